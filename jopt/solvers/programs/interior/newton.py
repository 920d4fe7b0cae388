"""The Newton step of the interior-point method, and how far to go along it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import divide, eps, max_norm
from jopt.linalg.sparse import entrywise
from jopt.problems.accuracy import resolution
from jopt.problems.programs import system as program_system
from jopt.problems.programs.measure import has_slack
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.interior.state import (
    Attempt,
    InteriorState,
    Iterate,
    Pass,
    elasticity,
    mean_product,
)

# The proximal terms' strength, as a power of the rounding unit. In a step it is just enough to
# keep the factorization going. A polish weighs its rows by the inverse, and errs by the term
# plus rounding over the term, which is least at the square root.
_STEP_POWER, _POLISH_POWER = 5 / 8, 1 / 2
# The term on x is stronger by this power, which bounds the entries of the Schur complement. Near
# the end it may hold back a variable that has far to go, so after idle steps it is as much weaker.
_PRIMAL_POWER = 1 / 16
# Without an objective the barrier pushes x further out at every step. This holds each such push
# to its inverse, in the variable's unit.
_BRAKE = 1e-4
# It does the same along a ray that costs nothing, until rounding swamps the rows. There the brake
# is this share of `μ`, but never more than a share of the objective's unit that any cost outweighs.
_RAY_BRAKE, _RAY_BRAKE_LIMIT = 1e-2, 1e-7
# Idle steps after which the safeguards against circling and jamming come on.
_RESTLESS = 2
# Steps jam where the multipliers must grow through many decades, as along a long chain of rows.
# With no more rows than this, guarding against that costs more steps than it saves.
_FEW_ROWS = 256
# The share of the way to the boundary that a step goes.
_FRACTION = 0.995
# The step sizes that long-step path following tries, as shares of the largest.
_BACKTRACKING = 0.7 ** np.arange(24)


class Step(NamedTuple):
    """A direction, and the largest shares of its primal and dual parts that stay inside."""

    x: Array
    slack: Array
    z: Array
    primal: Array
    dual: Array


def newton_step(rows: Rows, state: InteriorState, centering: Scalar | None) -> tuple[Step, Array]:
    """Solve the Newton system, and say whether its factorization succeeded.

    The factored system has proximal terms, so that it needs no assumption on rank. Each of two
    sweeps solves it for the residual of the true system, so the corrector is a refinement too.
    """
    problem, point, barrier = rows.problem, state.iterate, has_slack(rows)
    polishing, stepping = state.next_pass == Pass.POLISH, state.next_pass == Pass.STEP
    moving = barrier & ~polishing
    used = jnp.where(barrier, state.active | ~polishing, _tight(rows))
    inverse_z, inverse_slack = (divide(1, jnp.where(moving, v, 0)) for v in (point.z, point.slack))
    softness = point.slack * inverse_z
    primal_term, dual_term = _proximal_terms(rows, state)
    feasibility_phase, elastic = state.feasibility_phase, elasticity(rows, state)
    weights = jnp.where(used, 1 / (softness + elastic + dual_term), 0)
    P = problem.P
    P = None if P is None else entrywise(lambda entry: jnp.where(feasibility_phase, 0, entry), P)
    system = program_system.factor(rows, P, primal_term, weights, state.regularization)
    floor = 0 if problem.smoothing is None else jnp.where(feasibility_phase, 0, problem.smoothing)

    def sweep(index: Array, carry: tuple[Step, Array]) -> tuple[Step, Array]:
        step, target = carry
        x, z = point.x + step.x, point.z + step.z
        gradient = jnp.where(feasibility_phase, 0, problem.gradient(x))
        stationarity = gradient + rows.apply_transposed(z)
        primal = rows.apply(x) - rows.limits + target * inverse_z - softness * step.z - elastic * z
        dx, dz = system.solve(-stationarity, -primal)
        dx, dz = step.x + dx, step.z + dz
        ds = jnp.where(moving, target * inverse_z - point.slack - softness * dz, 0)
        step = Step(dx, ds, dz, _room(ds * inverse_slack), _room(dz * inverse_z))
        if centering is None:
            least = jnp.maximum(floor, _gap_of_infeasibility(rows, state, used, primal))
            corrected = _corrector(state, barrier, step, least)
            target = jnp.where(stepping & (index == 0), corrected, target)
        return step, target

    zero, whole = jnp.zeros_like(point.z), jnp.ones_like(state.mu)
    first = Step(jnp.zeros_like(point.x), zero, jnp.where(used, 0, -point.z), whole, whole)
    target = floor if centering is None else jnp.maximum(centering * state.mu, floor)
    step, _ = control.fori_loop(0, 2, sweep, (first, zero + jnp.where(stepping, target, 0)))
    return step, system.ok


def with_step_sizes(
    rows: Rows, state: InteriorState, step: Step, neighborhood: Scalar | None
) -> Step:
    """Choose the shares of the direction to take. Only a step along the path is cut short."""
    primal, dual = (jnp.minimum(_FRACTION * room, 1) for room in (step.primal, step.dual))
    # Where one residual holds both x and z, it falls for certain only under equal steps.
    coupled = rows.problem.P is not None or neighborhood is not None
    equal, least = coupled | (state.attempt == Attempt.ELASTIC), jnp.minimum(primal, dual)
    primal, dual = jnp.where(equal, least, primal), jnp.where(equal, least, dual)
    if neighborhood is not None:
        primal = dual = _within_neighborhood(has_slack(rows), state, step, primal, neighborhood)
    stepping = state.next_pass == Pass.STEP
    return step._replace(primal=jnp.where(stepping, primal, 1), dual=jnp.where(stepping, dual, 1))


def take(point: Iterate, step: Step) -> Iterate:
    """The point after the step."""
    x, slack = point.x + step.primal * step.x, point.slack + step.primal * step.slack
    return Iterate(x, slack, point.z + step.dual * step.z)


def _tight(rows: Rows) -> Array:
    """The rows that are solved as equations: equalities, and a fixed variable's lower bound."""
    p = rows.problem
    fixed = p.bounds.lower == p.bounds.upper
    eq, ineq = jnp.ones(p.b_eq.size, bool), jnp.zeros(p.b_ub.size, bool)
    return rows.present & rows.stack(eq, ineq, fixed, jnp.zeros_like(fixed))


def _proximal_terms(rows: Rows, state: InteriorState) -> tuple[Array, Array]:
    """The weights that tie `x` and `z` to the current point.

    Each is a small share of the curvature that the point itself suggests: the terms of a
    variable's gradient over its size, and a row's slack over its multiplier. So poorly
    estimated units do no harm.
    """
    unit, point = state.scaling, state.iterate
    rounding = eps(point.x)
    polishing = state.next_pass == Pass.POLISH
    share = jnp.where(polishing, rounding**_POLISH_POWER, rounding**_STEP_POWER)
    held_back = (state.progress.idle >= _RESTLESS) & (state.best < resolution(point.x))
    change = jnp.where(held_back, rounding**_PRIMAL_POWER, rounding**-_PRIMAL_POWER)
    costs = jnp.where(state.feasibility_phase, 0, jnp.abs(rows.problem.q))
    # Loose bounds may have suggested units in which the whole answer is tiny.
    shrink = jnp.minimum(max_norm((jnp.abs(point.x) + state.units.least) / state.units.typical), 1)
    size = jnp.abs(point.x) + shrink * unit.x
    terms = costs + rows.column_terms(point.z) + (state.mu + rounding * shrink * unit.cost) / size
    multiplier = jnp.abs(point.z) + unit.cost / unit.slack
    on_rays = jnp.minimum(_RAY_BRAKE * state.mu, _RAY_BRAKE_LIMIT * shrink * unit.cost)
    on_rays = jnp.where(held_back | polishing, 0, on_rays)
    brake = jnp.where(state.feasibility_phase, _BRAKE * state.mu, on_rays)
    primal = share * jnp.where(polishing, 1, change) * terms + brake / unit.x
    return primal / size, share * shrink * unit.slack / multiplier


def _room(relative_change: Array) -> Array:
    """The share of a step at which the first entry reaches zero; any share from 2 up is 2."""
    return 1 / jnp.max(-relative_change, initial=0.5)


def _gap_of_infeasibility(rows: Rows, state: InteriorState, used: Array, primal: Array) -> Array:
    """A floor for the products: if they fall below the gap that the residuals leave, steps jam."""
    point = state.iterate
    if rows.count <= _FEW_ROWS:
        return jnp.zeros_like(state.mu)
    residuals = jnp.where(used, jnp.abs(primal + point.slack), 0)
    gap = mean_product(has_slack(rows), residuals, jnp.abs(point.z))
    return jnp.where(state.attempt <= Attempt.COLD, gap, 0)


def _corrector(state: InteriorState, barrier: Array, affine: Step, floor: Array) -> Array:
    """Mehrotra's target for each slack times its multiplier."""
    primal, dual = jnp.minimum(affine.primal, 1), jnp.minimum(affine.dual, 1)
    reached = take(state.iterate, affine._replace(primal=primal, dual=dual))
    left = divide(mean_product(barrier, reached.slack, reached.z), state.mu)
    # The second-order term presumes a full step, and can make the method circle if it is not.
    trust = jnp.where(state.progress.idle >= _RESTLESS, primal * dual, 1)
    center = jnp.maximum(jnp.minimum(left, 1) ** 3 * state.mu, floor)
    return center - trust * affine.slack * affine.z


def _within_neighborhood(
    barrier: Array, state: InteriorState, step: Step, largest: Array, neighborhood: Scalar
) -> Array:
    """The largest step size after which no product is below its share of the mean."""
    point = state.iterate
    sizes = largest * jnp.asarray(np.append(_BACKTRACKING, 0), largest.dtype)
    products = (point.slack + sizes[:, None] * step.slack) * (point.z + sizes[:, None] * step.z)
    least = jnp.min(jnp.where(barrier, products, jnp.inf), axis=1, initial=jnp.inf)
    share = divide(least * jnp.maximum(jnp.sum(barrier), 1), jnp.sum(products, axis=1), jnp.inf)
    # A first point may lie outside, and then it is enough not to stray further.
    wanted = jnp.minimum(neighborhood, share[-1])
    # Where there is no solution there is no path either, and the iterate must be free to run off.
    return jnp.max(jnp.where((share >= wanted) | (state.progress.idle > _RESTLESS), sizes, 0))

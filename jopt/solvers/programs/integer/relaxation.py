"""A node's relaxation: the steps that solve it, and the bound that it proves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import dot, entry, eps, max_norm
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting import active_set
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.active_set import Face
from jopt.solvers.programs.pivoting.form import Form, tolerances
from jopt.solvers.programs.pivoting.iterate import SimplexIterate
from jopt.solvers.programs.pivoting.tableau import slack_basis

# How many times the feasibility threshold a quantity may be off after many pivots.
DRIFT = 100
# A gradient is known to about this many roundings of its terms.
_ROUNDINGS = 16
# The same for the value of a combination of rows.
_PROOF_ROUNDINGS = 2


class Relaxation(NamedTuple):
    """A lower bound on the objective over a node's box, in the user's units.

    Attributes:
        value: The bound; infinite if the box holds no feasible point.
        reduced: For each entry of `x`, the rate at which leaving its favoured bound adds to it.
        confirmed: Whether the bound is as good as the tableau claimed.
    """

    value: Array
    reduced: Array
    confirmed: Array


class Tangent(NamedTuple):
    """The linear function `cost·x + offset`, in the form's units, that the objective lies above.

    Attributes:
        noise: The rounding error of a cost.
    """

    cost: Array
    offset: Array | float = 0.0
    noise: Array | float = 0.0


def pivot_limit(model: Model) -> int:
    """The most steps that one relaxation may take: many times what a cold start needs."""
    return 200 + 20 * sum(model.form.A.shape)


def first_face(problem: IntegerProgram, iterate: SimplexIterate) -> Face | None:
    """What the active-set method keeps, if the objective needs that method."""
    return None if problem.P is None else Face.unknown(iterate)


def step(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    face: Face | None,
    aims: Array | bool = True,
    exact: Array | bool = False,
) -> tuple[SimplexIterate, Face | None]:
    """One step of the simplex or the active-set method.

    Unless it `aims`, any feasible point will do. `exact` is that of `simplex.refresh`.
    """
    if face is None:
        return simplex.step(model.form, jnp.where(aims, model.form.cost, 0), iterate, exact), None
    iterate, face = active_set.step(problem.replace(form=model.form), iterate, face, exact)
    aims = jnp.asarray(aims)
    # A face's minimum is optimal if the step after it has released nothing.
    solved = iterate.feasible & ((face.idle > 1) | ~aims)
    ended = (iterate.outcome == Status.INFEASIBLE) | ((iterate.outcome == Status.UNBOUNDED) & aims)
    outcome = jnp.where(ended, iterate.outcome, simplex.outcome_if(solved, Status.SUCCESS))
    return iterate.replace(outcome=outcome), face


def begin(
    problem: IntegerProgram, form: Form, x: Array, lower: Array, upper: Array
) -> SimplexIterate:
    """The first iterate, near a scaled point."""
    if problem.P is None:
        return simplex.begin(form, slack_basis(form, form.cost, x), lower, upper)
    x = jnp.clip(x, lower[: x.size], upper[: x.size])
    return _under_way(simplex.resting(form, slack_basis(form, jnp.zeros_like(x), x), lower, upper))


def take_up(
    problem: IntegerProgram, model: Model, iterate: SimplexIterate, lower: Array, upper: Array
) -> SimplexIterate:
    """Go on under other bounds on every variable."""
    if problem.P is None:
        return simplex.restart(model.form, iterate, lower, upper)
    # The last minimum is the best guess, but an integer without curvature prefers a bound.
    t, n = iterate.tableau, problem.q.size
    flat = problem.integrality & (jnp.diagonal(problem.P) == 0)
    snaps = (t.nonbasic < n) & flat[jnp.minimum(t.nonbasic, n - 1)]
    near = jnp.clip(t.point, lower[t.nonbasic], upper[t.nonbasic])
    point = jnp.where(snaps, simplex.favoured_point(model.form, t, lower, upper), near)
    return _under_way(simplex.restart(model.form, iterate, lower, upper, point))


def bounds_in(model: Model, node: Node) -> tuple[Array, Array]:
    """Every variable's bounds in a node."""
    n = node.lower.size
    lower = jnp.concatenate([node.lower, model.form.lower[n:]])
    return lower, jnp.concatenate([node.upper, model.form.upper[n:]])


def point_of(problem: IntegerProgram, iterate: SimplexIterate) -> Array:
    """The iterate's `x` in the user's units, within its bounds."""
    return problem.unscaled(jnp.clip(iterate.variables, iterate.lower, iterate.upper))


def is_cut_off(problem: IntegerProgram, iterate: SimplexIterate, cutoff: Array) -> Array:
    """Whether the dual simplex method has raised a linear objective to the cutoff."""
    bound = problem.lattice.lift(iterate.objective * problem.form.cost_scale)
    return iterate.priced & (bound >= cutoff)


def dual_simplex(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    cutoff: Array,
    limit: Array | int,
) -> tuple[SimplexIterate, Array, Array]:
    """A short solve on the side, which gives up where the tableau would need a rebuild.

    Returns the last iterate, which rows of the tableau have changed, and the number of pivots.
    """

    def going(carry: tuple[SimplexIterate, Array, Array]) -> Array:
        iterate, _, pivots = carry
        running = (iterate.outcome == Status.RUNNING) & ~iterate.feasible & ~iterate.stale
        return running & (pivots < limit) & ~is_cut_off(problem, iterate, cutoff)

    def pivot(carry: tuple[SimplexIterate, Array, Array]) -> tuple[SimplexIterate, Array, Array]:
        iterate, changed, pivots = carry
        move = simplex.dual_move(model.form, iterate)
        return simplex.apply(iterate, move), changed | (move.pivot.along_column != 0), pivots + 1

    first = iterate, jnp.zeros(iterate.values.shape, bool), jnp.int32(0)
    return control.while_loop(going, pivot, first)


def linearize(
    problem: IntegerProgram, iterate: SimplexIterate, aims: Array
) -> tuple[SimplexIterate, Tangent]:
    """The objective's tangent at the iterate, and the iterate with that tangent's reduced costs.

    At a convex program's minimum the tangent has the same minimum, so all that follows from a
    linear relaxation follows from it.
    """
    form, t = problem.form, iterate.tableau
    if problem.P is None:
        return iterate, Tangent(jnp.where(aims, form.cost, 0))
    x = point_of(problem, iterate)
    weight, scale = jnp.where(aims, 1 / form.cost_scale, 0), form.scale[: x.size]
    curvature = problem.P @ x
    cost = weight * scale * (problem.q + curvature)
    terms = weight * scale * (jnp.abs(problem.q) + jnp.abs(problem.P) @ jnp.abs(x))
    reduced = t.price(jnp.concatenate([cost, jnp.zeros_like(iterate.values)]))
    tangent = Tangent(cost, -weight * dot(x, curvature) / 2, _ROUNDINGS * eps(x) * max_norm(terms))
    return iterate.replace(tableau=t.replace(reduced=reduced)), tangent


def relax(model: Model, iterate: SimplexIterate, tangent: Tangent) -> Relaxation:
    """The Lagrangian bound for the tableau's multipliers, computed from the data.

    It holds for any multipliers, so errors in the tableau can weaken it but not falsify it.
    """
    form, t, cost, n = model.form, iterate.tableau, tangent.cost, tangent.cost.size
    empty = iterate.outcome == Status.INFEASIBLE
    multipliers = jnp.where(empty, simplex.proof(iterate), t.gather(t.reduced))[n:]
    total, terms = model.combine(multipliers)
    reduced = jnp.concatenate([jnp.where(empty, 0, cost) - total, multipliers])

    favoured = jnp.where(reduced > 0, iterate.lower, iterate.upper)
    small = jnp.maximum(tolerances(cost).feasible, form.cost_margin)
    small = jnp.where(empty, small, jnp.maximum(small, tangent.noise))
    negligible = jnp.abs(reduced) <= jnp.where(jnp.isinf(favoured), DRIFT * small, small)
    corner = jnp.where(
        negligible, jnp.clip(iterate.variables, iterate.lower, iterate.upper), favoured
    )
    bound = dot(reduced, corner)

    terms = jnp.concatenate([terms, jnp.abs(multipliers)])
    error = _PROOF_ROUNDINGS * eps(cost) * dot(terms, jnp.abs(corner))
    # A proof that the box is empty must outweigh its own rounding and the terms that it neglects.
    reach = jnp.minimum(jnp.abs(favoured - corner), 1 + jnp.abs(corner))
    proven = bound > error + dot(jnp.abs(reduced), jnp.where(negligible, reach, 0))
    # The estimate is a worst case, and a big M in whole numbers cancels exactly. So a bound pays
    # for it only if it is large and cuts take part, which may be nearly parallel.
    usual = DRIFT * tolerances(cost).feasible * (1 + dot(jnp.abs(cost), jnp.abs(corner[:n])))
    bound -= jnp.where((error > usual) & jnp.any(multipliers[model.own :] != 0), error, 0)
    bound = jnp.where(jnp.isnan(bound), -jnp.inf, bound)

    lost = iterate.objective - bound
    close = lost <= DRIFT * tolerances(cost).feasible * (1 + jnp.abs(iterate.objective))
    value = (bound + tangent.offset) * form.cost_scale
    value = jnp.where(empty, jnp.where(proven, jnp.inf, -jnp.inf), value)
    rates = jnp.where(negligible | empty, 0, reduced * form.cost_scale)[:n]
    return Relaxation(value, rates, jnp.where(empty, proven, close))


def penalties(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    relaxation: Relaxation,
    variable: Array,
    distances: Array,
) -> Array:
    """What it costs at least to move a basic variable down, and up, by the given distances.

    Some nonbasic variable has to move for it, and an integer one by a whole unit (Tomlin, 1971).
    The tableau must be optimal.
    """
    form, t, n = problem.form, iterate.tableau, problem.q.size
    row, own_scale = t.place[variable] - n, form.scale[variable]
    effect = jnp.array([[-1], [1]]) * entry(t.matrix, row) * own_scale
    lower, upper = iterate.bounds(t.nonbasic)
    helps = (effect != 0) & jnp.where(effect > 0, t.point < upper, t.point > lower)
    column = jnp.minimum(t.nonbasic, n - 1)
    scale, whole = form.scale[column], (t.nonbasic < n) & problem.integrality[column]
    whole &= jnp.round(t.point * scale) == t.point * scale
    move = jnp.maximum(distances[:, None] / jnp.abs(effect), jnp.where(whole, 1 / scale, 0))
    checked = jnp.sign(t.reduced) * relaxation.reduced[column] / form.cost_scale
    rate = jnp.where(t.nonbasic < n, checked, jnp.abs(t.reduced)) - DRIFT * form.cost_margin
    least = jnp.min(jnp.where(helps, jnp.where(rate > 0, rate * move, 0), jnp.inf), axis=1)
    # The result is shaded by the row's distance from the data, and void for a move of that size.
    equation = t.equation(row)
    residual = equation[:n] + model.combine(equation[n:])[0]
    doubt = DRIFT * tolerances(least).feasible * (1 + jnp.abs(entry(iterate.values, row)))
    doubt += dot(jnp.abs(residual), 1 + jnp.abs(iterate.variables[:n]))
    shade = 1 - doubt * own_scale / distances
    return jnp.where((row >= 0) & (shade > 0.5), shade * form.cost_scale * least, 0)


def _under_way(iterate: SimplexIterate) -> SimplexIterate:
    """The tableau's own test of optimality knows nothing of a quadratic term."""
    return iterate.replace(outcome=jnp.zeros_like(iterate.outcome))

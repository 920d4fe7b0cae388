"""The primal active-set method for convex quadratic programs."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, eps, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.problems.programs.conditions import optimality
from jopt.problems.programs.data import is_convex
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.base import (
    Pivoting,
    PivotState,
    basis_of,
    certificate_of,
    refined_duals,
    refined_point,
)
from jopt.solvers.programs.pivoting.form import ScaledProgram, tolerances
from jopt.solvers.programs.pivoting.iterate import Move, SimplexIterate
from jopt.solvers.programs.pivoting.ratio import pick
from jopt.solvers.programs.pivoting.tableau import build, pivot_at
from jopt.solvers.programs.state import first_fields

# A reduced gradient below this many roundings of its terms counts as zero.
_ROUNDINGS = 8
# Newton steps on one working set only refine the first; after this many, nothing is left to gain.
_MAX_IDLE = 6
# The growth of the damping after a failed factorization.
_DAMPING_GROWTH = 30


class Face(NamedTuple):
    """What the method knows of the face that the working set defines.

    Attributes:
        released: Whether a variable is free to move although it still lies on a bound.
        direction: The nonbasic variables' last direction.
        idle: The steps in a row that ended at the face's minimum and released nothing.
        damping: The share of the diagonal that makes the reduced Hessian definite.
    """

    released: Array
    direction: Array
    idle: Array
    damping: Array

    @staticmethod
    def unknown(iterate: SimplexIterate) -> "Face":
        """The face at a start."""
        zeros = jnp.zeros_like(iterate.tableau.point)
        damping = jnp.asarray(tolerances(zeros).noise, zeros.dtype)
        return Face(jnp.zeros(iterate.lower.shape, bool), zeros, jnp.int32(0), damping)


class ActiveSetState(PivotState):
    """The state of the active-set method. The working set is the nonbasic variables on a bound."""

    face: Face


class ActiveSet(Pivoting[ActiveSetState]):
    """Minimize on the face of a working set; add what blocks the step, drop a wrong multiplier.

    With `Z` a basis of the face, taken from a simplex tableau, the step is `−Z (ZᵀPZ)⁻¹ Zᵀg`, or a
    direction without curvature if `P` is singular there. Dual simplex pivots find the first
    feasible point, and every later point is feasible. Pick it for a sequence of similar small
    QPs, as in model predictive control: `warm_start` reuses the working set. Each step costs
    O(n³). Nocedal and Wright, section 16.5.

    Examples:
        >>> sol = jopt.quadprog(np.eye(2), [-3, -4], [[1, 1]], [5], solver=jopt.ActiveSet())
        >>> np.round(sol.x, 9).tolist()
        [2.0, 3.0]
    """

    handles: ClassVar = frozenset({"P"})

    def _start(self, problem: ScaledProgram, basic: Array, values: Array) -> ActiveSetState:
        # The tableau carries no objective: its own pivots only seek a feasible point.
        form, zeros = problem.form, jnp.zeros_like(problem.q)
        iterate = simplex.resting(form, build(form, zeros, basic, values), form.lower, form.upper)
        fields = first_fields(problem, problem.unscaled(iterate.variables), is_convex(problem))
        state = ActiveSetState(
            **fields, basis=basis_of(problem, iterate), iterate=iterate, face=Face.unknown(iterate)
        )
        return _measure(problem, state)

    def update(self, problem: ScaledProgram, state: ActiveSetState) -> ActiveSetState:
        iterate, face = step(problem, state.iterate, state.face)
        iterate = iterate.distrust(
            (iterate.outcome >= Status.INFEASIBLE) | (face.idle == _MAX_IDLE // 2)
        )

        spent = (face.idle >= _MAX_IDLE) | (face.damping > 1)
        status = jnp.where(spent, Status.STALLED, state.status)
        status = jnp.where(iterate.outcome >= Status.INFEASIBLE, iterate.outcome, status)
        state = state.replace(
            status=status,
            steps=state.steps + 1,
            basis=basis_of(problem, iterate),
            iterate=iterate,
            face=face,
        )
        return _measure(problem, state)

    def finish(self, problem: ScaledProgram, state: ActiveSetState) -> ActiveSetState:
        return state.replace(
            certificate=certificate_of(problem, state.iterate, state.face.direction)
        )


def step(
    problem: ScaledProgram, iterate: SimplexIterate, face: Face, exact: Array | bool = False
) -> tuple[SimplexIterate, Face]:
    """A dual simplex pivot toward a feasible point, or a step of descent from one."""
    iterate = simplex.refresh(problem.form, jnp.zeros_like(problem.q), iterate, exact)
    unknown = face._replace(released=jnp.zeros_like(face.released), idle=jnp.zeros_like(face.idle))
    move, face = control.cond(
        iterate.feasible,
        lambda: _descend(problem, iterate, face),
        lambda: (simplex.dual_move(problem.form, iterate), unknown),
    )
    return simplex.apply(iterate, move), face


def _measure(problem: ScaledProgram, state: ActiveSetState) -> ActiveSetState:
    x = refined_point(problem, state.iterate)
    duals = refined_duals(problem, state.iterate, problem.gradient(x))
    measured = optimality(problem, x, duals)
    return state.replace(x=x, value=problem.value(x), duals=duals, optimality=measured)


def _descend(problem: ScaledProgram, iterate: SimplexIterate, face: Face) -> tuple[Move, Face]:
    """One step from a feasible point, after releasing a constraint if the face is exhausted."""
    t = iterate.tableau
    model = _reduce(problem, iterate)
    lower, upper = iterate.bounds(t.nonbasic)
    columns = jnp.arange(t.point.size)
    free = face.released[t.nonbasic] | ((lower < t.point) & (t.point < upper))

    exhausted = (face.idle > 0) | ~jnp.any(free & (model.gradient != 0))
    gains = jnp.where(free, 0, iterate.gains(model.gradient))
    best = pick(gains > 0, gains**2 / (1 + jnp.sum(t.matrix**2, axis=0)), t.nonbasic, iterate.bland)
    releases = exhausted & (gains[best] > 0)
    free |= releases & (columns == best)
    direction, length, factored = _direction(model, free, face.damping)

    change = t.matrix @ direction
    row, to_row, target = simplex.blocking_row(iterate, change)
    far = jnp.where(direction > 0, upper, lower)
    reach = jnp.where(direction != 0, (far - t.point) / direction, jnp.inf)
    own = pick(reach <= jnp.min(reach), jnp.abs(direction), t.nonbasic, iterate.bland)
    step = jnp.minimum(length, jnp.minimum(reach[own], to_row))
    unbounded = jnp.isinf(step)
    stops = ~unbounded & (reach[own] == step)
    pivots = ~unbounded & ~stops & (to_row == step)

    # Any free variable can take the blocking row's place; the largest entry is the stablest.
    column = jnp.where(stops, own, jnp.argmax(jnp.where(free, jnp.abs(t.matrix[row]), -1)))
    point = jnp.clip(t.point + jnp.where(unbounded, 0, step) * direction, lower, upper)
    held = (stops | pivots) & (columns == column)
    move = Move(
        pivot=pivot_at(t, row, column, pivots),
        point=jnp.where(held, jnp.where(stops, far, target), point),
        prices=iterate.prices,
        margin=iterate.margin,
        pivot_index=iterate.pivot_index,
        outcome=simplex.outcome_if(unbounded, Status.UNBOUNDED),
        progress=step > tolerances(step).feasible,
        doubtful=jnp.asarray(False),
    )
    idle = jnp.where(stops | pivots | unbounded, 0, jnp.where(releases, 0, face.idle) + 1)
    return move, Face(
        released=t.gather(free & ~held) != 0,
        direction=direction,
        idle=jnp.where(factored, idle, 0),
        damping=face.damping * jnp.where(factored, 1, _DAMPING_GROWTH),
    )


class _Model(NamedTuple):
    """The objective in the nonbasic variables.

    Attributes:
        gradient: With zero for an entry that is within its `noise`.
        noise: The rounding error of each entry of the gradient.
        sizes: Positive bounds on the terms of the Hessian's diagonal.
    """

    gradient: Array
    hessian: Array
    noise: Array
    sizes: Array


def _reduce(problem: ScaledProgram, iterate: SimplexIterate) -> _Model:
    t, form, n = iterate.tableau, problem.form, problem.q.size
    place = t.place[:n, None]
    Z = jnp.where(place < n, place == jnp.arange(n), t.matrix[jnp.maximum(t.place[:n] - n, 0)])
    Z *= form.scale[:n, None]
    P = jnp.zeros_like(Z) if problem.P is None else problem.P / form.cost_scale
    x, q = refined_point(problem, iterate), problem.q / form.cost_scale

    terms = (jnp.abs(q) + jnp.abs(P) @ jnp.abs(x)) @ jnp.abs(Z)
    # A basis carries errors of its own, which grow with the gradient that it projects.
    slope = q + P @ x
    noise = _ROUNDINGS * eps(x) * terms + tolerances(x).noise * (jnp.abs(slope) @ jnp.abs(Z))
    gradient = slope @ Z
    sizes = (jnp.sqrt(jnp.abs(jnp.diagonal(P))) @ jnp.abs(Z)) ** 2
    floor = jnp.where(max_norm(sizes) > 0, eps(x) * max_norm(sizes), 1)
    gradient = jnp.where(jnp.abs(gradient) > noise, gradient, 0)
    return _Model(gradient, Z.T @ (P @ Z), noise, jnp.maximum(sizes, floor))


def _direction(model: _Model, free: Array, damping: Array) -> tuple[Array, Array, Array]:
    """A direction of unit size, the step to the minimum along it, and whether there is one.

    Solving again with the damped Hessian keeps what lies in the null space and shrinks the rest.
    That separates a direction without curvature from Newton's on the range.
    """
    shift, gradient = damping * model.sizes, jnp.where(free, model.gradient, 0)
    hessian = jnp.where(free[:, None] & free, model.hessian, 0)
    factored = cholesky(hessian + jnp.diag(shift))
    first = factored.solve(-gradient)
    second = factored.solve(shift * first)
    third = factored.solve(shift * second)

    flat = _unit(third)
    is_flat = dot(flat, hessian @ flat) <= dot(flat, shift * flat)
    is_flat &= -dot(gradient, flat) > dot(model.noise, jnp.abs(flat))
    direction = jnp.where(is_flat, flat, _unit(first + second - 2 * third))
    descent = -dot(gradient, direction)
    usable = factored.ok & (descent > 0)
    # What is left of the range in a flat direction must not block it far away.
    kept = usable & ~(is_flat & (jnp.abs(direction) <= tolerances(shift).noise))
    direction = jnp.where(kept, direction, 0)

    curvature = dot(direction, hessian @ direction)
    curved = curvature > _ROUNDINGS * eps(shift) * dot(direction, model.sizes * direction)
    length = jnp.where(curved, descent / curvature, jnp.where(is_flat, jnp.inf, 0))
    return direction, jnp.where(usable, length, 0), factored.ok


def _unit(vector: Array) -> Array:
    return divide(vector, max_norm(vector))

"""The augmented Lagrangian method."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.driver import loop
from jopt.driver.protocol import Solver, settle_types
from jopt.linalg.arithmetic import (
    all_finite,
    divide,
    dot,
    eps,
    finite_part,
    irregular,
    max_norm,
    select,
)
from jopt.problems.bounds import Bounds
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude, update_scale
from jopt.solvers.constrained.base import ConstrainedSolver
from jopt.solvers.constrained.state import ConstrainedState
from jopt.solvers.options import check_count
from jopt.solvers.smooth import LBFGSB
from jopt.solvers.smooth.gradient_state import GradientState

# The penalty's curvature as a multiple of the objective's: at first, and its factor of growth.
_PENALTY = 10.0
# The penalty grows unless a step cuts the violation to this share.
_CONTRACTION = 0.25
# An augmented Lagrangian may be unbounded below far from a solution, so each inner problem is
# kept within this many times the size of `x`.
_RADIUS = 10.0
# A new violation above this share of a constraint's width gives multipliers that overshoot.
_STRAY = 0.25
# An inner solve that stalls with a larger residual than this has not met rounding but an obstacle:
# most often a bound at which a logarithm ends. Later ones leave this share of the way to a bound.
_BLOCKED, _MARGIN = 0.1, 0.01
# The relative move over which a start's curvature is measured. It stays inside a bound's inset.
_PROBE = 5e-4


class AugmentedLagrangianState(ConstrainedState):
    """The state of `AugmentedLagrangian`.

    Attributes:
        penalty: The penalty's curvature, as a multiple of the objective's.
        weights: Each constraint's `ρ` for a `penalty` of 1.
        accuracy: The next inner problem's tolerance.
        radius: How far it may move `x`, as a multiple of its size.
        interior: Whether inner problems stay off the bounds, since one was blocked on its way.
    """

    penalty: Array
    weights: Array
    accuracy: Array
    radius: Array
    interior: Array


class AugmentedLagrangian(ConstrainedSolver[AugmentedLagrangianState]):
    """Minimize `f + Σ ρ/2 · (c + y/ρ)²` within the bounds, then set `y ← y + ρ c`.

    For an inequality only the positive parts count. `ρ` grows while the violation falls slowly.
    Pick it for large problems: it needs only gradients and Jacobian products, and forms no
    matrix. One step is one whole inner solve. Birgin and Martínez, *Practical Augmented
    Lagrangian Methods for Constrained Optimization*, chapter 4.

    Attributes:
        inner_solver: Solves each inner problem; it must handle bounds.
        inner_max_steps: The limit on its steps each time.

    Examples:
        >>> solver = jopt.AugmentedLagrangian()
        >>> eq = lambda x: jnp.mean(x) - 2
        >>> sol = jopt.minimize(lambda x: x @ x, jnp.zeros(1000), eq=eq, solver=solver)
        >>> round(float(sol.x[0]), 4)
        2.0
    """

    inner_solver: Solver = LBFGSB()
    inner_max_steps: int = 2000

    def __post_init__(self) -> None:
        inner = self.inner_solver
        kinds = inner.problem_types if isinstance(inner, Solver) else ()
        if not (issubclass(Minimization, kinds) and "bounds" in inner.handles):
            raise TypeError(
                "inner_solver must be a minimizer that handles bounds, such as jopt.LBFGSB(); "
                f"it is {inner!r}."
            )
        check_count("inner_max_steps", self.inner_max_steps)

    def default_max_steps(self, problem: Minimization) -> int:
        return 200

    def _begin(
        self, problem: Minimization, x: Array, multipliers: Array, scale: Array
    ) -> AugmentedLagrangianState:
        point, y, transposed = kkt.evaluate(problem, x, lambda _: multipliers)
        scale, one = _first_scale(problem, point, scale), jnp.ones_like(scale)
        state = AugmentedLagrangianState.start(
            problem,
            point,
            y,
            transposed,
            kkt.sizes_from_products(problem, point, y),
            scale,
            penalty=_PENALTY * one,
            weights=None,
            accuracy=0.01 * one,
            radius=_RADIUS * one,
            interior=jnp.asarray(False),
        )
        return state.replace(weights=_weights(state))

    def _step(
        self, problem: Minimization, state: AugmentedLagrangianState
    ) -> AugmentedLagrangianState:
        # After a trap the method starts afresh from a point nearby.
        penalty = jnp.where(state.trapped, _PENALTY, state.penalty)
        y = jnp.where(state.trapped, 0, state.multipliers)
        start = jnp.where(state.trapped, problem.clip(state.x + state.push()), state.x)
        unit = state.value_scale / magnitude(state.x)
        function = _Augmented(problem, y, penalty * state.weights, unit)
        reach = state.radius * magnitude(start)
        box = _inner_box(problem, start, reach, state.interior)
        x, blocked = self._minimize(function, start, box, state.accuracy, penalty)
        retry = blocked & ~state.interior & (problem.box is not None)

        point, y, transposed = kkt.evaluate(problem, x, function.shifted)
        sizes = kkt.sizes_from_products(problem, point, y, state.sizes.rows)
        error = _error(problem, point.constraints, y, state.weights)
        before = _error(problem, state.constraints, y, state.weights)
        at_edge = max_norm(x - start) > 0.99 * reach
        refused = _too_weak(error, before, at_edge, unit * magnitude(x))

        moved = state.accept(problem, point, y, transposed, sizes, jnp.asarray(False))
        moved = _adapt(moved, state.replace(penalty=penalty), error, before, at_edge)
        refused |= ~all_finite((point, transposed))
        moved = select(refused, _raise_penalty(problem, state, penalty), moved)
        return select(retry, state.replace(interior=retry, steps=state.steps + 1), moved)

    def _minimize(
        self, function: "_Augmented", start: Array, box: Bounds, tol: Array, penalty: Array
    ) -> tuple[Array, Array]:
        """The inner problem's answer, and whether its solver stalled far from one."""
        inner = Minimization(function, bounds=box, _layout=function.problem.layout)
        task = loop.Task(
            self.inner_solver.prepare(inner), self.inner_solver, start, tol, self.inner_max_steps
        )
        first = loop.start(task)
        if isinstance(first.state, GradientState):
            # Told the curvature, the solver does not open with a leap into another basin.
            told = first.state.replace(scale=penalty)
            earlier = Solution(
                start,
                told.value,
                told.status,
                told.optimality,
                tol,
                told.steps,
                Duals(),
                None,
                None,
                None,
                told,
            )
            first = first._replace(state=settle_types(task.solver.resume(task.problem, earlier)))
        # The outer step measures the answer, so the inner verdict is not needed.
        carry = control.while_loop(
            lambda c: loop.running(task, c), lambda c: loop.advance(task, c), first
        )
        last = self.inner_solver.finish(task.problem, carry.state)
        return last.x, (last.status == Status.STALLED) & (last.optimality > _BLOCKED)


class _Augmented(Record):
    """The augmented Lagrangian over `unit`, as the function of a flat `Minimization`."""

    problem: Minimization
    multipliers: Array
    rho: Array
    unit: Array

    def __call__(self, x: Array) -> Array:
        values = kkt.constraints(self.problem, x)
        floor = jnp.where(kkt.is_equality(self.problem), -jnp.inf, -self.multipliers / self.rho)
        values = jnp.where(values < floor, floor, values)
        penalty = dot(values, self.multipliers + self.rho / 2 * values)
        return ((self.problem.objective(x) + penalty) / self.unit)[None]

    def aux(self, x: Array) -> None:
        return None

    def shifted(self, values: Array) -> Array:
        """The next multipliers."""
        y = self.multipliers + self.rho * values
        return jnp.where(kkt.is_equality(self.problem), y, jnp.maximum(y, 0))


def _first_scale(problem: Minimization, point: kkt.Point, scale: Array) -> Array:
    """The given scale, or a probe's if the start is so flat that the gradient shows none."""
    near = problem.clip(point.x + _PROBE * kkt.lengths(point.x) * irregular(point.x, 0))
    change = finite_part(problem.value_and_gradient(near)[1] - point.gradient)
    flat = (scale == 0) & (max_norm(point.gradient) < max_norm(change))
    return jnp.where(flat, update_scale(scale, near, near - point.x, change), scale)


def _inner_box(problem: Minimization, start: Array, reach: Array, interior: Array) -> Bounds:
    """The bounds of an inner problem: the given ones, within reach of its start."""
    lower, upper = kkt.limits(problem, start)
    below, above = (
        jnp.where(interior, _MARGIN * finite_part(b - start), 0) for b in (lower, upper)
    )
    return Bounds(
        jnp.maximum(lower - below, start - reach), jnp.minimum(upper - above, start + reach)
    )


def _too_weak(error: Array, before: Array, at_edge: Array, value_scale: Array) -> Array:
    """Whether an inner solve let the violation grow large, or grow on the way to its box's edge."""
    tolerated = jnp.where(at_edge, eps(error) ** 0.25, _STRAY) * jnp.sqrt(value_scale)
    return error > jnp.maximum(2 * before, tolerated)


def _raise_penalty(
    problem: kkt.Problem, state: AugmentedLagrangianState, penalty: Array
) -> AugmentedLagrangianState:
    """The state after a refused step: the same point, with a stronger penalty."""
    zero, progress = jnp.zeros_like(state.x), penalty < 1 / eps(penalty)
    same = state.accept(problem, state.point, state.multipliers, zero, state.sizes, progress)
    return same.replace(optimality=state.optimality, trapped=False, penalty=_PENALTY * penalty)


def _weights(state: ConstrainedState) -> Array:
    """The `ρ` that gives each constraint's penalty the objective's curvature."""
    linear, values = state.sizes.slopes * magnitude(state.x), jnp.abs(state.constraints)
    # A small slope beside the value may mean that the constraint is flat here, or far away.
    widths = jnp.where(linear > 0, jnp.clip(values, linear, 1e3 * linear), values)
    return state.value_scale * divide(1, widths, 1) ** 2


def _error(problem: kkt.Problem, values: Array, y: Array, weights: Array) -> Array:
    """The largest weighted violation, or slack of a constraint with a multiplier."""
    return max_norm(jnp.sqrt(weights) * jnp.where(y == 0, kkt.violation(problem, values), values))


def _adapt(
    state: AugmentedLagrangianState,
    previous: AugmentedLagrangianState,
    error: Array,
    before: Array,
    at_edge: Array,
) -> AugmentedLagrangianState:
    """Set the penalty, tolerance and radius for the next step by how this one went."""
    rounding = eps(error)
    # Once the constraints are the smallest part of the measure, a large penalty only magnifies
    # their rounding and slows the inner solver.
    met = error <= 8 * rounding * max_norm(jnp.sqrt(previous.weights) * state.sizes.terms)
    slow = (error > _CONTRACTION * before) & (before > 0) & ~met & ~at_edge
    factor = jnp.where(slow, _PENALTY, jnp.where(met & (previous.penalty > 1), 1 / _PENALTY, 1))
    penalty = jnp.minimum(factor * previous.penalty, 1 / rounding)
    reference = state.value_scale / magnitude(state.x)
    needed = jnp.minimum(state.optimality, 1) * jnp.minimum(1, 1 / reference) / 100
    accuracy = jnp.maximum(
        jnp.minimum(previous.accuracy, jnp.maximum(previous.accuracy / 10, needed)), rounding
    )
    # A growing penalty is progress toward the proof that the constraints cannot be met.
    busy = at_edge | (slow & (penalty > previous.penalty) & (state.infeasibility > rounding**0.5))
    return state.replace(
        penalty=penalty,
        weights=jnp.where(slow, previous.weights, _weights(state)),
        accuracy=accuracy,
        radius=jnp.where(at_edge, jnp.minimum(_RADIUS * previous.radius, 1e6), _RADIUS),
        idle=jnp.where(busy, 0, state.idle),
        trapped=state.trapped & ~at_edge,
    )

"""The augmented Lagrangian method."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record
from jopt.core.solution import Duals, Solution
from jopt.driver import loop
from jopt.driver.protocol import Solver, settle_types
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, max_norm, select
from jopt.problems.bounds import Bounds
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.constrained.state import ConstrainedState, cold_start, warm_start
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


class AugmentedLagrangianState(ConstrainedState):
    """The state of `AugmentedLagrangian`.

    Attributes:
        penalty: The penalty's curvature, as a multiple of the objective's.
        weights: Each constraint's `ρ` for a `penalty` of 1.
        accuracy: The next inner problem's tolerance.
        radius: How far it may move `x`, as a multiple of its size.
    """

    penalty: Array
    weights: Array
    accuracy: Array
    radius: Array


class AugmentedLagrangian(Solver):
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

    problem_types: ClassVar = (Minimization,)
    handles: ClassVar = frozenset({"eq", "ineq", "bounds"})
    _unrolls = False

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

    def init(self, problem: Minimization, x0: Array) -> AugmentedLagrangianState:
        return _begin(problem, *cold_start(problem, x0))

    def update(
        self, problem: Minimization, state: AugmentedLagrangianState
    ) -> AugmentedLagrangianState:
        # After a trap the method starts afresh from a point nearby.
        penalty = jnp.where(state.trapped, _PENALTY, state.penalty)
        y = jnp.where(state.trapped, 0, state.multipliers)
        start = jnp.where(state.trapped, problem.clip(state.x + state.push()), state.x)
        unit = state.value_scale / magnitude(state.x)
        function = _Augmented(problem, y, penalty * state.weights, unit)
        reach = state.radius * magnitude(start)
        x = self._minimize(function, start, reach, state.accuracy, penalty)

        point, y, force = _observe(problem, x, function.shifted)
        sizes = kkt.sizes_from_products(problem, point, y, state.sizes.rows)
        error = _error(problem, point.constraints, y, state.weights)
        # An inner solve that let the violation grow large, or grow on the way to the edge, had too
        # weak a penalty.
        at_edge = max_norm(x - start) > 0.99 * reach
        before = _error(problem, state.constraints, y, state.weights)
        tolerated = jnp.where(at_edge, eps(x) ** 0.25, _STRAY) * jnp.sqrt(unit * magnitude(x))
        refused = (error > jnp.maximum(2 * before, tolerated)) | ~all_finite((point, force))

        moved = state.accept(problem, point, y, force, sizes, jnp.asarray(False))
        moved = _adapt(moved, state.replace(penalty=penalty), error, before, at_edge)
        stronger = state.accept(
            problem, state.point, state.multipliers, 0 * force, state.sizes, penalty < 1 / eps(x)
        ).replace(optimality=state.optimality, trapped=False, penalty=_PENALTY * penalty)
        return select(refused, stronger, moved)

    def resume(self, problem: Minimization, earlier: Solution) -> AugmentedLagrangianState:
        return _begin(problem, *warm_start(problem, earlier))

    def default_max_steps(self, problem: Minimization) -> int:
        return 200

    def _minimize(
        self, function: "_Augmented", start: Array, reach: Array, tol: Array, penalty: Array
    ) -> Array:
        lower, upper = kkt.limits(function.problem, start)
        box = Bounds(jnp.maximum(lower, start - reach), jnp.minimum(upper, start + reach))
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
        return self.inner_solver.finish(task.problem, carry.state).x


class _Augmented(Record):
    """The augmented Lagrangian over `unit`, as the function of a flat `Minimization`."""

    problem: Any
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


def _observe(problem: Any, x: Array, multipliers_for: Any) -> tuple[kkt.Point, Array, Array]:
    """The functions at `x`, the multipliers for the constraints' values, and `Jᵀ y`."""
    values, pull_back = jax.vjp(lambda x: kkt.constraints(problem, x), x)
    y = control.vary_like(multipliers_for(values), values)
    return kkt.point_at(problem, x, values), y, pull_back(y)[0]


def _begin(problem: Any, x: Array, y: Array, scale: Array) -> AugmentedLagrangianState:
    point, y, force = _observe(problem, x, lambda _: y)
    one = jnp.ones_like(scale)
    state = AugmentedLagrangianState.start(
        problem,
        point,
        y,
        force,
        kkt.sizes_from_products(problem, point, y),
        scale,
        penalty=_PENALTY * one,
        weights=None,
        accuracy=0.01 * one,
        radius=_RADIUS * one,
    )
    return state.replace(weights=_weights(state))


def _weights(state: ConstrainedState) -> Array:
    """The `ρ` that gives each constraint's penalty the objective's curvature."""
    linear, values = state.sizes.slopes * magnitude(state.x), jnp.abs(state.constraints)
    # A small slope beside the value may mean that the constraint is flat here, or far away.
    widths = jnp.where(linear > 0, jnp.clip(values, linear, 1e3 * linear), values)
    return state.value_scale * divide(1, widths, 1) ** 2


def _error(problem: Any, values: Array, y: Array, weights: Array) -> Array:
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

"""The subgradient method."""

from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.record import Record, UserFunction, UserInput, foreign, static
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, norm, select, sqrt
from jopt.problems.base import Verdict
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.options import call_as_traced, check_between, check_choice
from jopt.tracing import Lifted, lift

Rule = Literal["diminishing", "constant", "polyak"]
# The most that a step which goes uphill may multiply the sum of squared subgradients by.
_SURGE = 100


class Best(Record):
    """The best point seen."""

    x: Array
    value: Array
    optimality: Array


class SubgradientState(State):
    """The state of `Subgradient`; `x` is the current point until the solve ends.

    Attributes:
        gradient: A subgradient of `fun` at `x`.
        best: The point of least value so far.
        origin: The starting point.
        first_value: The value there.
        reach: The farthest distance from it so far, and at first its size. A surge halves it.
        scale: The largest entry of any subgradient so far.
        squares: The sum of their squared norms.
        step_size: That of the last step.
    """

    gradient: Array
    best: Best
    origin: Array
    first_value: Array
    reach: Array
    scale: Array
    squares: Array
    step_size: Array


class Subgradient(Solver[Minimization, SubgradientState]):
    """`x ← P(x − tₖgₖ)` with a subgradient `gₖ`, for a convex objective with kinks.

    It returns the best point seen, whose error after `k` steps is at most
    `(R² + Σtᵢ²‖gᵢ‖²) / (2Σtᵢ)` for a start at distance `R`. That is slow: where the kinks are
    those of a penalty, pass it as `penalty` and use `ProximalGradient`. See Shor (1985).

    `optimality` is the scaled gradient mapping of the subgradient that JAX computes. That seldom
    vanishes at a kink, so expect `MAX_STEPS`, with a good point. Given `optimal_value`, it is also
    at most the gap to that value, over the first gap if that is below 1.

    Attributes:
        rule: `"diminishing"` takes `step_size / √(k + 1)`. Without a `step_size` it divides the
            distance travelled by `√Σ‖gᵢ‖²`, which needs no tuning (Ivgi, Hinder and Carmon, 2023).
            `"constant"` takes `step_size`. `"polyak"` takes `(value − optimal_value) / ‖gₖ‖²`.
        step_size: A number; or an optax schedule, which is then followed as it is.
        optimal_value: The least value, where it is known.

    Examples:
        >>> solver = jopt.Subgradient(rule="polyak", optimal_value=0.0)
        >>> sol = jopt.minimize(lambda x: jnp.sum(jnp.abs(x - 2)), jnp.arange(3.0), solver=solver)
        >>> bool(sol.success), sol.x.round(4).tolist()
        (True, [2.0, 2.0, 2.0])
    """

    problem_types: ClassVar = (Minimization,)
    handles: ClassVar = frozenset({"bounds", "within", "penalty"})

    rule: Rule = static(default="diminishing")
    step_size: UserInput = None
    optimal_value: UserInput = None
    _schedule: UserFunction | None = foreign(default=None)

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, Rule)
        if self.rule == "constant" and self.step_size is None and self._schedule is None:
            raise ValueError('Subgradient(rule="constant") needs a step_size.')
        if self.rule == "polyak" and (self.optimal_value is None or self.step_size is not None):
            raise ValueError('Subgradient(rule="polyak") needs optimal_value, and no step_size.')
        if callable(self.step_size):
            # A function cannot be a leaf. It is traced for each solve, and then takes this place.
            object.__setattr__(self, "_schedule", self.step_size)
            object.__setattr__(self, "step_size", None)
        elif self.step_size is not None:
            check_between("step_size", self.step_size)

    def trace_options(self, problem: Minimization) -> Self:
        if self._schedule is None:
            return self
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return self.replace(
            step_size=lift(self._schedule, (count,), (), "step_size"), _schedule=None
        )

    def init(self, problem: Minimization, x0: Array) -> SubgradientState:
        x = problem.project(x0)
        value, gradient = problem.value_and_gradient(x)
        value += problem.penalty_value(x)
        state = SubgradientState(
            x=x,
            value=value,
            optimality=value,
            status=problem.data_status(),
            steps=jnp.int32(0),
            gradient=gradient,
            best=Best(x, value, value),
            origin=x,
            first_value=value,
            reach=magnitude(x),
            scale=max_norm(gradient),
            squares=dot(gradient, gradient),
            step_size=value,
        )
        state = self._measured(problem, state.replace(step_size=self._step_size(problem, state)))
        return state.replace(best=Best(x, value, state.optimality))

    def update(self, problem: Minimization, state: SubgradientState) -> SubgradientState:
        size = self._step_size(problem, state)
        x = problem.prox(state.x - size * state.gradient, size)
        value, gradient = problem.value_and_gradient(x)
        moved = state.replace(
            x=x,
            value=value + problem.penalty_value(x),
            steps=state.steps + 1,
            gradient=gradient,
            reach=jnp.maximum(state.reach, norm(x - state.origin)),
            scale=jnp.maximum(state.scale, max_norm(gradient)),
            squares=state.squares + dot(gradient, gradient),
            step_size=size,
        )
        moved = self._measured(problem, moved)
        # Of two values that rounding cannot tell apart, the one with the smaller residual wins.
        margin = 8 * eps(x) * jnp.abs(state.best.value)
        margin = jnp.where(moved.optimality < state.best.optimality, margin, 0)
        better = (moved.value < state.best.value + margin) & (moved.status == Status.RUNNING)
        moved = moved.replace(
            best=select(better, Best(x, moved.value, moved.optimality), state.best)
        )
        if self.step_size is not None or self.rule == "polyak":
            return moved
        # The rule without options backs away from the edge of the objective's domain, on either
        # side of it: one huge subgradient in the sum would shorten every later step.
        steep = (moved.value > state.value) & (moved.squares > _SURGE * state.squares)
        cautious = state.replace(steps=moved.steps, squares=4 * state.squares)
        moved = select(steep, state.replace(steps=moved.steps, reach=state.reach / 2), moved)
        return select(moved.status == Status.NONFINITE, cautious, moved)

    def finish(self, problem: Minimization, state: SubgradientState) -> SubgradientState:
        return state.replace(**vars(state.best))

    def judge(self, problem: Minimization, state: SubgradientState, tol: Array) -> Verdict:
        verdict = problem.judge(state, tol)
        if self.optimal_value is None:
            return verdict
        # At a kink only the gap can pass, and Newton's step means nothing.
        gap = self._gap(state.replace(value=verdict.value))
        assert verdict.correction is not None
        step = jnp.where(gap <= tol, 0, verdict.correction.step)
        return verdict._replace(
            optimality=jnp.minimum(verdict.optimality, gap),
            correction=verdict.correction._replace(step=step),
        )

    def default_max_steps(self, problem: Minimization) -> int:
        return 10_000

    def _step_size(self, problem: Minimization, state: SubgradientState) -> Array:
        if isinstance(self.step_size, Lifted):
            size = call_as_traced(self.step_size, state.steps)
        elif self.rule == "polyak":
            slope = state.gradient + jax.grad(problem.penalty_value)(state.x)
            size = divide(jnp.maximum(state.value - self.optimal_value, 0), dot(slope, slope))
        elif self.rule == "constant":
            size = self.step_size
        elif self.step_size is None:
            size = state.reach * divide(1, sqrt(state.squares), 1)
        else:
            size = self.step_size / jnp.sqrt(state.steps + 1)
        return jnp.asarray(size, state.x.dtype)

    def _measured(self, problem: Minimization, state: SubgradientState) -> SubgradientState:
        """The state with the optimality and the status of its point."""
        residual = problem.measured_at(state.step_size).optimality(
            state.x, state.gradient, state.scale
        )
        finite = jnp.isfinite(state.value) & jnp.isfinite(max_norm(state.gradient))
        return state.replace(
            optimality=jnp.minimum(residual, self._gap(state)),
            status=jnp.where(finite, state.status, Status.NONFINITE),
        )

    def _gap(self, state: SubgradientState) -> Array | float:
        if self.optimal_value is None:
            return jnp.inf
        first = jnp.minimum(1, jnp.abs(state.first_value - self.optimal_value))
        return divide(jnp.abs(state.value - self.optimal_value), first)

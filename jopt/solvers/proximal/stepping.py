"""What the methods that step along the gradient and then apply `prox` have in common."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Scalar
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, dot, eps, max_norm
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.smooth.gradient_state import GradientState

# Each rejection at least halves the step, so the last trial is below the rounding of the first.
MAX_TRIALS = 60
# Far from quadratic, the measured curvature overstates how short the next trial must be.
_DEEPEST_CUT = 1 / 16
# A move of this many rounding units is progress, even if the value is too coarse to show it.
_VISIBLE_MOVE = 256


class StepState(GradientState):
    """The state of a projected or proximal gradient method; `value` includes the penalty.

    Attributes:
        smooth_value: The value without the penalty.
        step_size: That of the last accepted step, which is `1/L`.
        trial_size: That of the next trial.
        trials: The rejections since the last accepted step.
    """

    smooth_value: Array
    step_size: Array
    trial_size: Array
    trials: Array


class Point(NamedTuple):
    """A point, with the smooth objective's value and gradient there."""

    x: Array
    value: Array
    gradient: Array

    @staticmethod
    def at(problem: Minimization, x: Array) -> "Point":
        return Point(x, *problem.value_and_gradient(x))

    @staticmethod
    def of(state: StepState) -> "Point":
        return Point(state.x, state.smooth_value, state.gradient)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(max_norm(self.gradient))


class Stepping(Solver):
    """A method whose `update` is one trial of `prox(x − t∇f(x), t)`."""

    problem_types: ClassVar = (Minimization,)
    max_trials: ClassVar[int] = MAX_TRIALS

    def default_max_steps(self, problem: Minimization) -> int:
        return 20_000

    def resume(self, problem: Minimization, earlier: Solution) -> StepState:
        state = self.init(problem, earlier.x)
        if isinstance(earlier.state, StepState) and self._adapts:
            # A run that ended in rounding noise may have cut its step to nothing.
            least = divide(magnitude(state.x) * _DEEPEST_CUT, earlier.state.scale)
            size = jnp.maximum(earlier.state.step_size, jnp.minimum(least, state.step_size))
            state = state.replace(step_size=size, trial_size=size)
        return state.with_scale_of(problem.measured_at(state.step_size), earlier.state)

    @property
    def _adapts(self) -> bool:
        """Whether the method chooses its own step size."""
        return True


def begin(kind: Any, problem: Minimization, x0: Array, size: Scalar | None, **fields: Any) -> Any:
    """The first state. Unless given, the first step is as long as `x` is large."""
    x, value, gradient = Point.at(problem, problem.project(x0))
    if size is None:
        size = lax.stop_gradient(_in_range(divide(magnitude(x), max_norm(gradient), 1)))
    step_size = jnp.asarray(size, x.dtype)
    fields.update(smooth_value=value, step_size=step_size, trial_size=step_size, trials=0)
    total = value + problem.penalty_value(x)
    state = kind.start(problem.measured_at(step_size), x, total, gradient, **fields)
    return state.replace(status=jnp.where(step_size > 0, state.status, Status.STALLED))


def advance(problem: Minimization, state: Any, point: Point, size: Array, following: Array) -> Any:
    """The state after a step of the given size; `following` is the size of the next trial."""
    visible = max_norm(point.x - state.x) > _VISIBLE_MOVE * eps(point.x) * max_norm(point.x)
    state = state.replace(idle=jnp.where(visible, 0, state.idle))
    total = point.value + problem.penalty_value(point.x)
    state = state.accept(problem.measured_at(size), point.x, total, point.gradient)
    return state.replace(
        smooth_value=point.value,
        step_size=size,
        trial_size=_in_range(following),
        trials=jnp.zeros_like(state.trials),
    )


def retreat(state: Any, size: Array) -> Any:
    """The state after a rejected trial; `size` is that of the next one."""
    status = jnp.where(state.trials + 1 >= MAX_TRIALS, Status.STALLED, state.status)
    return state.replace(trial_size=_in_range(size), trials=state.trials + 1, status=status)


def excess(start: Point, end: Point, noise: Array | float) -> Array:
    """How far the objective at `end` lies above its tangent at `start`.

    The gradients give this without cancellation, and exactly so for a quadratic. The values
    overrule them where the two differ by more than `noise`.
    """
    move = end.x - start.x
    by_gradients = dot(end.gradient - start.gradient, move) / 2
    by_values = end.value - start.value - dot(start.gradient, move)
    return jnp.where(jnp.abs(by_values - by_gradients) > noise, by_values, by_gradients)


def cut(allowed: Array, found: Array) -> Array:
    """The factor for a step whose excess was `found` where only `allowed` would pass."""
    ratio = lax.stop_gradient(divide(allowed, found, 1))
    return jnp.where(ratio > _DEEPEST_CUT, jnp.minimum(ratio, 1 / 2), _DEEPEST_CUT)


def descends(problem: Minimization, state: StepState, point: Point) -> Array:
    """Whether the value is no worse than the best so far, but for rounding."""
    total = point.value + problem.penalty_value(point.x)
    return total <= state.best_value + noise(state)


def noise(state: StepState) -> Array:
    """Changes of the value below this may be rounding."""
    return state.value_noise + projection_noise(state)


def projection_noise(state: StepState) -> Array:
    """How much the value changes because a projection misses the set by a few rounding units."""
    return 16 * eps(state.x) * dot(jnp.abs(state.gradient), jnp.abs(state.x))


def _in_range(size: Array) -> Array:
    """Keep a step size and its inverse finite."""
    least = float(jnp.finfo(size.dtype).tiny) / eps(size)
    return jnp.clip(size, least, 1 / least)

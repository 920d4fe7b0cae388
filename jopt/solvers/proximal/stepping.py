"""What the methods that step along the gradient and then apply `prox` have in common."""

import abc
from typing import ClassVar, NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, select
from jopt.problems.accuracy import Correction
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.smooth import units as unit_rules
from jopt.solvers.smooth.gradient_state import ScaledState, inherited_units

# Each rejection at least halves the step, so the last trial is below the rounding of the first.
MAX_TRIALS = 60
# Far from quadratic, the measured curvature overstates how short the next trial must be.
_DEEPEST_CUT = 1 / 16
# A move of this many rounding units is progress, even if the value is too coarse to show it.
_VISIBLE_MOVE = 256


class StepState(ScaledState):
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

    @property
    def metric(self) -> Array:
        """The factor on the step size for each unknown."""
        return unit_rules.metric(self.units)

    def inner(self, one: Array, other: Array) -> Array:
        """The inner product of two moves, in the metric."""
        return dot(one / self.metric, other)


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


S = TypeVar("S", bound=StepState)


class Stepping(Solver[Minimization, S]):
    """A method whose `update` is one trial of `prox(x − t∇f(x), t)`."""

    problem_types: ClassVar = (Minimization,)
    max_trials: ClassVar[int] = MAX_TRIALS
    _state_type: ClassVar[type[StepState]]

    def default_max_steps(self, problem: Minimization) -> int:
        return 20_000

    def resume(self, problem: Minimization, earlier: Solution) -> S:
        units = inherited_units(earlier.state, earlier.x) if self._adapts else None
        if units is not None and not problem.takes_metric:
            units = jnp.full_like(units, max_norm(units))
        state = self._start(problem, earlier.x, units)
        if isinstance(earlier.state, StepState) and self._adapts:
            # A run that ended in rounding noise may have cut its step to nothing.
            least = _DEEPEST_CUT * _step_for(state.x, state.units, earlier.state.scale, 0)
            size = jnp.maximum(earlier.state.step_size, jnp.minimum(least, state.step_size))
            state = state.replace(step_size=size, trial_size=size)
        return state.with_scale_of(problem.measured_at(state.step_size), earlier.state)

    def resume_rescaled(self, problem: Minimization, state: S, correction: Correction) -> S:
        if not self._adapts:
            return state
        rescaled, differ = state.rescaled(problem.measured_at(state.step_size), correction)
        size = _in_range(_step_for(state.x, rescaled.units, rescaled.scale, state.step_size))
        rescaled = rescaled.replace(step_size=size, trial_size=size, trials=0 * state.trials)
        return select(differ, rescaled.replace(**self._own_fields(state.x)), state)

    def init(self, problem: Minimization, x0: Array) -> S:
        return self._start(problem, x0, None)

    def _start(self, problem: Minimization, x0: Array, units: Array | None) -> S:
        """The first state. Unless given, the first step is as long as `x` is large."""
        point = Point.at(problem, problem.project(x0))
        if not self._adapts:
            units = jnp.ones_like(x0)
        elif units is None:
            units = unit_rules.at_start(problem, point.x, point.gradient)
        if problem.within is not None and problem.takes_metric:
            metric = unit_rules.metric(units)
            in_metric = lambda _: Point.at(problem, problem.project(x0, metric))  # noqa: E731
            point = control.when(jnp.any(metric != 1), in_metric, point)
        x, value, gradient = point
        size = self._first_step_size
        if size is None:
            size = lax.stop_gradient(_in_range(_step_for(x, units, max_norm(units * gradient), 1)))
        size = jnp.asarray(size, x.dtype)
        fields = {"smooth_value": value, "step_size": size, "trial_size": size, "units": units}
        fields |= {"trials": jnp.int32(0), **self._own_fields(x)}
        total = value + problem.penalty_value(x)
        state = self._state_type.start(problem.measured_at(size), x, total, gradient, **fields)
        stuck = ~(size > 0) & (state.status == Status.RUNNING)
        return cast(S, state.replace(status=jnp.where(stuck, Status.STALLED, state.status)))

    @abc.abstractmethod
    def _own_fields(self, x: Array) -> dict[str, Array]:
        """The fields that the method adds to a `StepState`, before any step."""

    @property
    @abc.abstractmethod
    def _first_step_size(self) -> Scalar | None:
        """The step size that the user gave."""

    @property
    def _adapts(self) -> bool:
        """Whether the method chooses its own step size."""
        return True


def advance(problem: Minimization, state: S, point: Point, size: Array, following: Array) -> S:
    """The state after a step of the given size; `following` is the size of the next trial."""
    length, size_of_x = max_norm((point.x - state.x) / state.units), max_norm(point.x / state.units)
    visible = length > _VISIBLE_MOVE * eps(point.x) * size_of_x
    state = state.replace(idle=jnp.where(visible, 0, state.idle))
    total = point.value + problem.penalty_value(point.x)
    state = state.accept(problem.measured_at(size), point.x, total, point.gradient)
    return state.replace(
        smooth_value=point.value,
        step_size=size,
        trial_size=_in_range(following),
        trials=jnp.zeros_like(state.trials),
    )


def retreat(state: S, size: Array) -> S:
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


def _step_for(x: Array, units: Array, slope: Array, otherwise: Scalar) -> Array:
    """The step size at which a gradient of this size, in the units, moves `x` by its own size."""
    return divide(max_norm(units) ** 2 * magnitude(x / units), slope, otherwise)


def _in_range(size: Array) -> Array:
    """Keep a step size and its inverse finite."""
    least = float(jnp.finfo(size.dtype).tiny) / eps(size)
    return jnp.clip(size, least, 1 / least)

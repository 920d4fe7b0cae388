"""The skeleton of every line-search method: each `update` is one trial along the direction."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import (
    cast_floats,
    cast_like,
    divide,
    dot,
    eps,
    max_norm,
    same_shapes,
    select,
)
from jopt.problems.accuracy import Correction
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.smooth.gradient_state import ScaledState, inherited_units
from jopt.solvers.smooth.linesearch.base import (
    MAX_TRIALS,
    Line,
    LineSearch,
    Outcome,
    Search,
    observe,
)
from jopt.solvers.smooth.linesearch.wolfe import Wolfe
from jopt.solvers.smooth.units import at_start


class DescentState(ScaledState):
    """The state of a line-search method.

    Attributes:
        direction: The line being searched.
        search: The search along it.
        memory: What the method has learned of the curvature.
        fresh: Whether the method has restarted, so that `direction` is that of steepest descent.
    """

    direction: Array
    search: Search
    memory: PyTree
    fresh: Array

    @property
    def restarted(self) -> Array:
        """`fresh`, by its usual name."""
        return self.fresh


class Direction(NamedTuple):
    """A direction, and the step size to try first."""

    vector: Array
    step_size: Array | float = 1.0


class Secant(NamedTuple):
    """An accepted step and the change of the gradient over it; zero after a rejected trial."""

    step: Array
    gradient_change: Array

    @staticmethod
    def between(before: DescentState, after: DescentState) -> "Secant":
        return Secant(after.x - before.x, after.gradient - before.gradient)

    def squared_length(self, units: Array) -> Array:
        return dot(self.step / units, self.step / units)

    @property
    def curvature(self) -> Array:
        return dot(self.step, self.gradient_change)

    @property
    def is_positive(self) -> Array:
        """Whether the curvature is positive by more than its own rounding."""
        terms = dot(jnp.abs(self.step), jnp.abs(self.gradient_change))
        return self.curvature > eps(self.step) * terms


class Descent(Solver[Minimization, DescentState]):
    """A method that searches along a direction. A failed search restarts it once, downhill."""

    problem_types: ClassVar = (Minimization,)
    max_trials: ClassVar[int] = 2 * MAX_TRIALS
    _scales_at_start: ClassVar[bool] = True

    line_search: LineSearch = Wolfe()

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                "line_search must be an object from jopt.linesearch, such as "
                f"jopt.linesearch.Wolfe(); it is {self.line_search!r}."
            )

    def init(self, problem: Minimization, x0: Array) -> DescentState:
        return self._first_search(problem, self._evaluate(problem, x0, None))

    def update(self, problem: Minimization, state: DescentState) -> DescentState:
        x = self._trial_point(problem, state)
        value, gradient = problem.value_and_gradient(x)
        search, accepted, failed = self._test_trial(problem, state, x, value, gradient)

        moved = select(accepted, state.accept(problem, x, value, gradient), state)
        memory, updated = self._update_curvature(state, moved)
        # A search that ran out of trials, as on an endless slope, also discredits the memory.
        exhausted = accepted & (state.search.trials >= MAX_TRIALS - 1)
        moved = moved.replace(
            search=search,
            memory=memory,
            fresh=failed | ((state.restarted | exhausted) & ~updated),
            status=jnp.where(failed & state.restarted, Status.STALLED, moved.status),
        )
        return self._next_search(problem, moved, accepted | failed)

    def resume(self, problem: Minimization, earlier: Solution) -> DescentState:
        state = self._evaluate(problem, earlier.x, earlier.state)
        is_descent = isinstance(earlier.state, DescentState)
        if not (is_descent and same_shapes(earlier.state.memory, state.memory)):
            return self._first_search(problem, state)
        # A run that ended in a failed search still knows the curvature.
        restarted = earlier.state.restarted & (earlier.state.steps == 0)
        restarted |= jnp.any(earlier.state.units != state.units)
        state = self._start_search(problem, state, self._steepest_descent(problem, state))
        memory = self._reuse_memory(earlier.state.memory, state)
        return self._next_search(problem, state.replace(memory=memory, fresh=restarted), True)

    def resume_rescaled(
        self, problem: Minimization, state: DescentState, correction: Correction
    ) -> DescentState:
        if not self.line_search.follows_guess:
            return state
        rescaled, differ = state.rescaled(problem, correction)
        rescaled = rescaled.replace(memory=self._empty_memory(state.x), fresh=jnp.asarray(True))
        return select(
            differ,
            self._start_search(problem, rescaled, self._steepest_descent(problem, rescaled)),
            state,
        )

    def default_max_steps(self, problem: Minimization) -> int:
        return 10_000

    @abc.abstractmethod
    def _empty_memory(self, x: Array) -> PyTree:
        """The memory before any step."""

    @abc.abstractmethod
    def _update_curvature(self, before: DescentState, after: DescentState) -> tuple[PyTree, Array]:
        """The memory after a pass, and whether the pass has added to it."""

    def _reuse_memory(self, memory: PyTree, state: DescentState) -> PyTree:
        """An earlier solve's memory, for use at this first point."""
        return memory

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        """Where the method goes next, given a memory that is not void."""
        return self._steepest_descent(problem, state)

    def _steepest_descent(self, problem: Minimization, state: DescentState) -> Direction:
        """Where it goes otherwise."""
        return Direction(steepest_descent(state, state.gradient))

    def _evaluate(self, problem: Minimization, x: Array, earlier: State | None) -> DescentState:
        """The state at a first point, without a search."""
        x = problem.clip(x)
        value, gradient = problem.value_and_gradient(x)
        units = jnp.ones_like(x)
        if self.line_search.follows_guess and earlier is not None:
            units = inherited_units(earlier, x)
        elif self.line_search.follows_guess and self._scales_at_start:
            units = at_start(problem, x, gradient)
        fields = {"direction": None, "search": None, "fresh": jnp.asarray(True), "units": units}
        state = DescentState.start(
            problem, x, value, gradient, memory=self._empty_memory(x), **fields
        )
        return state if earlier is None else state.with_scale_of(problem, earlier)

    def _first_search(self, problem: Minimization, state: DescentState) -> DescentState:
        """Start the first search."""
        return self._start_search(problem, state, self._steepest_descent(problem, state))

    def _trial_point(self, problem: Minimization, state: DescentState) -> Array:
        return state.x + state.search.step_size * state.direction

    def _test_trial(
        self, problem: Minimization, state: DescentState, x: Array, value: Array, gradient: Array
    ) -> Outcome:
        """Judge the trial at `x`."""
        trial = observe(state.search, value - state.value, dot(gradient, state.direction))
        return self.line_search.update(state.search, trial)

    def _next_search(
        self, problem: Minimization, state: DescentState, due: Array | bool
    ) -> DescentState:
        """If due, start a search along the method's direction, or downhill if that ascends."""
        chosen = self._direction(problem, state)
        slope = dot(state.gradient, chosen.vector) * chosen.step_size
        restarted = state.restarted | ~((slope < 0) & jnp.isfinite(slope))
        chosen = cast_floats(chosen, state.x.dtype)

        def downhill(chosen: Direction) -> Direction:
            return cast_like(self._steepest_descent(problem, state), chosen)

        chosen = control.when(restarted, downhill, chosen)
        return select(
            due, self._start_search(problem, state.replace(fresh=restarted), chosen), state
        )

    def _start_search(
        self, problem: Minimization, state: DescentState, chosen: Direction
    ) -> DescentState:
        """Start a search."""
        x, direction, rounding = state.x, chosen.vector, eps(state.x)
        # An entry at zero resolves any step, so it is given the size of a squared rounding unit.
        speed = max_norm(direction / jnp.maximum(jnp.abs(x), rounding**2 * state.units))
        line = Line(
            slope=dot(state.gradient, direction),
            noise=state.value_noise,
            resolution=lax.stop_gradient(divide(rounding, speed)),
            limit=self._limit(problem, x, direction),
        )
        search = self.line_search.start(line, jnp.asarray(chosen.step_size, x.dtype))
        return state.replace(direction=direction, search=search)

    def _limit(self, problem: Minimization, x: Array, direction: Array) -> Array:
        """The largest step size."""
        return jnp.asarray(jnp.inf, x.dtype)


def steepest_descent(state: ScaledState, gradient: Array) -> Array:
    """A step of steepest descent whose length does not depend on the objective's scale."""
    return -steepest_step_size(state, gradient) * scaled_gradient(state, gradient)


def steepest_step_size(state: ScaledState, gradient: Array) -> Array:
    """The inverse of the curvature seen so far, but no more than moves `x` by its own size."""
    return divide(state._magnitude, jnp.maximum(state.scale, max_norm(state.units * gradient)))


def scaled_gradient(state: ScaledState, gradient: Array) -> Array:
    """The direction of steepest ascent in the state's units."""
    return state.units * (state.units * gradient)

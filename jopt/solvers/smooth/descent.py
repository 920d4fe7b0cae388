"""The skeleton of every line-search method: each `update` is one trial along the direction."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, same_shapes, select
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.smooth.gradient_state import GradientState
from jopt.solvers.smooth.linesearch.base import (
    MAX_TRIALS,
    Line,
    LineSearch,
    Outcome,
    Search,
    observe,
)
from jopt.solvers.smooth.linesearch.wolfe import Wolfe


class DescentState(GradientState):
    """The state of a line-search method.

    Attributes:
        direction: The line being searched.
        search: The search along it.
        memory: What the method has learned of the curvature.
        fresh: Whether the memory is void, so that `direction` is that of steepest descent.
    """

    direction: Array
    search: Search
    memory: PyTree
    fresh: Array


class Heading(NamedTuple):
    """A direction, and the step size to try first."""

    direction: Array
    step_size: Array | float = 1.0


class Secant(NamedTuple):
    """An accepted step and the change of the gradient over it; zero after a rejected trial."""

    step: Array
    gradient_change: Array

    @staticmethod
    def between(before: DescentState, after: DescentState) -> "Secant":
        return Secant(after.x - before.x, after.gradient - before.gradient)

    @property
    def curvature(self) -> Array:
        return dot(self.step, self.gradient_change)

    @property
    def is_positive(self) -> Array:
        """Whether the curvature is positive by more than its own rounding."""
        terms = dot(jnp.abs(self.step), jnp.abs(self.gradient_change))
        return self.curvature > eps(self.step) * terms


class Descent(Solver):
    """A method that searches along a direction. A failed search restarts it once, downhill."""

    problem_types: ClassVar = (Minimization,)
    max_trials: ClassVar[int] = 2 * MAX_TRIALS

    line_search: LineSearch = Wolfe()

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                "line_search must be an object from jopt.linesearch, such as "
                f"jopt.linesearch.Wolfe(); it is {self.line_search!r}."
            )

    def init(self, problem: Minimization, x0: Array) -> DescentState:
        return self._begin(problem, self._evaluate(problem, x0))

    def update(self, problem: Minimization, state: DescentState) -> DescentState:
        x = self._trial_point(problem, state)
        value, gradient = problem.value_and_gradient(x)
        search, accepted, failed = self._assess(problem, state, x, value, gradient)

        moved = select(accepted, state.accept(problem, x, value, gradient), state)
        memory, learned = self._learn(state, moved)
        # A search that ran out of trials, as on an endless slope, also discredits the memory.
        exhausted = accepted & (state.search.trials >= MAX_TRIALS - 1)
        moved = moved.replace(
            search=search,
            memory=memory,
            fresh=failed | ((state.fresh | exhausted) & ~learned),
            status=jnp.where(failed & state.fresh, Status.STALLED, moved.status),
        )
        return self._turn(problem, moved, accepted | failed)

    def resume(self, problem: Minimization, earlier: Solution) -> DescentState:
        state = self._evaluate(problem, earlier.x).with_scale_of(problem, earlier.state)
        is_descent = isinstance(earlier.state, DescentState)
        if not (is_descent and same_shapes(earlier.state.memory, state.memory)):
            return self._begin(problem, state)
        # A run that ended in a failed search still knows the curvature.
        fresh = earlier.state.fresh & (earlier.state.steps == 0)
        state = self._aim(problem, state, self._downhill(problem, state))
        memory = self._recall(earlier.state.memory, state)
        return self._turn(problem, state.replace(memory=memory, fresh=fresh), True)

    def default_max_steps(self, problem: Minimization) -> int:
        return 10_000

    @abc.abstractmethod
    def _blank(self, x: Array) -> PyTree:
        """The memory before any step."""

    @abc.abstractmethod
    def _learn(self, before: DescentState, after: DescentState) -> tuple[PyTree, Array]:
        """The memory after a pass, and whether the pass has added to it."""

    def _recall(self, memory: PyTree, state: DescentState) -> PyTree:
        """An earlier solve's memory, for use at this first point."""
        return memory

    def _heading(self, problem: Any, state: DescentState) -> Heading:
        """Where the method goes next, given a memory that is not void."""
        return self._downhill(problem, state)

    def _downhill(self, problem: Any, state: DescentState) -> Heading:
        """Where it goes otherwise."""
        return Heading(downhill(state, state.gradient))

    def _evaluate(self, problem: Minimization, x: Array) -> DescentState:
        """The state at a first point, without a search."""
        x = problem.clip(x)
        value, gradient = problem.value_and_gradient(x)
        fields = {"direction": None, "search": None, "fresh": jnp.asarray(True)}
        return DescentState.start(problem, x, value, gradient, memory=self._blank(x), **fields)

    def _begin(self, problem: Minimization, state: DescentState) -> DescentState:
        """Start the first search."""
        return self._aim(problem, state, self._downhill(problem, state))

    def _trial_point(self, problem: Any, state: DescentState) -> Array:
        return state.x + state.search.step_size * state.direction

    def _assess(
        self, problem: Any, state: DescentState, x: Array, value: Array, gradient: Array
    ) -> Outcome:
        """Judge the trial at `x`."""
        trial = observe(state.search, value - state.value, dot(gradient, state.direction))
        return self.line_search.update(state.search, trial)

    def _turn(self, problem: Any, state: DescentState, due: Array | bool) -> DescentState:
        """If due, start a search along the method's direction, or downhill if that ascends."""
        heading = self._heading(problem, state)
        slope = dot(state.gradient, heading.direction) * heading.step_size
        fresh = state.fresh | ~((slope < 0) & jnp.isfinite(slope))
        heading = select(fresh, self._downhill(problem, state), heading)
        return select(due, self._aim(problem, state.replace(fresh=fresh), heading), state)

    def _aim(self, problem: Any, state: DescentState, heading: Heading) -> DescentState:
        """Start a search."""
        x, direction, rounding = state.x, heading.direction, eps(state.x)
        # An entry at zero resolves any step, so it is given the size of a squared rounding unit.
        speed = max_norm(direction / jnp.maximum(jnp.abs(x), rounding**2))
        line = Line(
            slope=dot(state.gradient, direction),
            noise=state.value_noise,
            resolution=lax.stop_gradient(divide(rounding, speed)),
            limit=self._limit(problem, x, direction),
        )
        search = self.line_search.start(line, jnp.asarray(heading.step_size, x.dtype))
        return state.replace(direction=direction, search=search)

    def _limit(self, problem: Any, x: Array, direction: Array) -> Array:
        """The largest step size."""
        return jnp.asarray(jnp.inf, x.dtype)


def downhill(state: GradientState, gradient: Array) -> Array:
    """A step of steepest descent whose length does not depend on the objective's scale."""
    return -downhill_step_size(state, gradient) * gradient


def downhill_step_size(state: GradientState, gradient: Array) -> Array:
    """The inverse of the curvature seen so far, but no more than moves `x` by its own size."""
    return divide(magnitude(state.x), jnp.maximum(state.scale, max_norm(gradient)))

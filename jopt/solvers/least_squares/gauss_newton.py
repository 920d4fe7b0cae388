"""The Gauss-Newton method with a line search."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, norm, select
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.least_squares.base import FitSolver, FitState
from jopt.solvers.least_squares.model import Region
from jopt.solvers.smooth.linesearch.armijo import Armijo
from jopt.solvers.smooth.linesearch.base import MAX_TRIALS, Line, LineSearch, Search, observe

# Steps without progress that end the run, and how many of them a failed search counts for.
_PATIENCE, _FAILURE_COST = 32, 8
# A search that keeps less than this share of its step shows that the direction was of no use.
_USELESS = 0.01


class GaussNewtonState(FitState):
    """The state of `GaussNewton`.

    Attributes:
        goal: The model's minimum, which a step size of 1 reaches.
        search: The search toward it.
    """

    goal: Array
    search: Search


class GaussNewton(FitSolver[GaussNewtonState]):
    """Search along the step `s` that minimizes `‖r + Js‖`, within the bounds.

    Pick it when the start is good or the model is nearly linear: it takes the full step at once.
    Where the Jacobian is so near singular that the search discards almost all of a step, the next
    one is damped. Nocedal and Wright, section 10.3.

    Attributes:
        line_search: From `jopt.linesearch`; `Constant()` gives the classical method.
        matrix_free: As for `LevenbergMarquardt`.

    Examples:
        >>> sol = jopt.least_squares(lambda x: jnp.exp(x) - 2, 0.0, solver=jopt.GaussNewton())
        >>> round(float(sol.x), 4)
        0.6931
    """

    max_trials: ClassVar[int] = MAX_TRIALS * _PATIENCE // _FAILURE_COST + 1

    line_search: LineSearch = Armijo()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                "line_search must be an object from jopt.linesearch, such as Armijo(); it is "
                f"{self.line_search!r}."
            )

    def init(self, problem: LeastSquares, x0: Array) -> GaussNewtonState:
        state = GaussNewtonState.start(problem, x0, self._model(problem), goal=None, search=None)
        return self._aim(problem, state, state.x)

    def update(self, problem: LeastSquares, state: GaussNewtonState) -> GaussNewtonState:
        step_size, direction = state.search.step_size, state.goal - state.x
        x = problem.clip(jnp.where(step_size == 1, state.goal, state.x + step_size * direction))
        trial = state.visit(problem, x)
        change = jnp.where(trial.status == Status.NONFINITE, jnp.inf, trial.value - state.value)
        seen = observe(state.search, change, dot(trial.model.gradient, direction))
        search, accepted, failed = self.line_search.update(state.search, seen)
        descends = state.search.line.slope < 0
        accepted, failed = accepted & descends, (failed | ~descends) & state.started

        moved = select(accepted | ~state.started, trial, state)
        length = norm(state.sizes.columns * direction)
        radius = jnp.where(accepted & (step_size < _USELESS), 10 * step_size * length, jnp.inf)
        radius = jnp.where(failed, _USELESS * jnp.minimum(length, state.sizes.residual), radius)
        drowned = accepted & (change >= -state.value_noise)
        idle = moved.idle + jnp.where(failed, _FAILURE_COST, drowned)
        status = jnp.where(idle >= _PATIENCE, Status.STALLED, moved.status)
        moved = moved.replace(search=search, idle=idle, status=status)

        def turn() -> GaussNewtonState:
            region = Region(moved.sizes.columns, radius)
            return self._aim(problem, moved, moved.model.propose(problem, moved.x, region).x)

        return control.cond(accepted | failed | ~state.started, turn, lambda: moved)

    def _aim(self, problem: LeastSquares, state: GaussNewtonState, goal: Array) -> GaussNewtonState:
        one, direction = jnp.ones_like(state.value), goal - state.x
        line = Line(
            slope=dot(state.model.gradient, direction),
            noise=state.value_noise,
            resolution=divide(
                eps(one), max_norm(divide(direction, state.x, direction / eps(one) ** 2))
            ),
            limit=one * (jnp.inf if problem.box is None else 1),
        )
        return state.replace(goal=goal, search=self.line_search.start(line, one))

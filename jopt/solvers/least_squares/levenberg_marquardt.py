"""The Levenberg-Marquardt method, as a trust region."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, norm, select
from jopt.problems.accuracy import Correction
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers import radii
from jopt.solvers.least_squares.balancing import exact_fit
from jopt.solvers.least_squares.base import FitSolver, FitState
from jopt.solvers.least_squares.dense import DenseModel
from jopt.solvers.least_squares.model import Region
from jopt.solvers.smooth.linesearch.base import denoise

# Trials without progress that are poor, or promise less than the value's rounding: enough to
# shrink the radius through every digit.
_PATIENCE = 64
# A trial that is both shows that nothing is left to gain, and counts this many times.
_FUTILE_COST = 8
# The radius stays within this many lengths of the last step. One that is left from a wild start
# would admit a leap onto a plateau.
_REACH = 10
# A scale this far above its column's length may be what has frozen an unknown.
_OUTDATED = 1e3


class LevenbergMarquardtState(FitState):
    """The state of `LevenbergMarquardt`.

    Attributes:
        region: The trust region. Its scale is the greatest length seen of each column.
        shortcut: An exact fit to take as the first step, or else the start.
    """

    region: Region
    shortcut: Array


class LevenbergMarquardt(FitSolver[LevenbergMarquardtState]):
    """Solve `(JᵀJ + λD²) s = −Jᵀr` with the least `λ ≥ 0` that keeps `‖Ds‖` within a radius.

    The default for least squares. `D` holds the lengths of the Jacobian's columns, so the units of
    the unknowns do not matter. The step comes from a Cholesky factorization, or from a
    rank-revealing one where the Jacobian is ill-conditioned. If a few residuals outweigh the rest,
    the first step goes to an exact fit, where one is found. Nocedal and Wright, section 10.3.

    Attributes:
        matrix_free: Whether to use conjugate gradients on products with the Jacobian, and never
            form it. `None` does so above 512 unknowns, or for a Jacobian of over 2²⁵ entries,
            unless it is sparse: then it is factored as a sparse matrix.

    Examples:
        >>> def residual(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> solver = jopt.LevenbergMarquardt()
        >>> jopt.least_squares(residual, jnp.array([-1.2, 1]), solver=solver).x.round(4).tolist()
        [1.0, 1.0]
    """

    max_trials: ClassVar[int] = _PATIENCE + 2

    def init(self, problem: LeastSquares, x0: Array) -> LevenbergMarquardtState:
        region = Region(jnp.zeros_like(x0), jnp.ones((), x0.dtype))
        kind, x = self._model(problem), problem.clip(x0)
        shortcut = exact_fit(problem, x) if kind is DenseModel else x
        return LevenbergMarquardtState.start(problem, x, kind, region=region, shortcut=shortcut)

    def update(
        self, problem: LeastSquares, state: LevenbergMarquardtState
    ) -> LevenbergMarquardtState:
        x, predicted = state.model.propose(problem, state.x, state.region)
        leaps = state.started & jnp.any(state.shortcut != state.x)
        trial = state.visit(problem, jnp.where(leaps, state.shortcut, x))
        ratio = _gain_ratio(state, trial, predicted)
        ratio = jnp.where(leaps & (trial.status != Status.NONFINITE), 1, ratio)
        moved = select((ratio > radii.ACCEPTED) | ~state.started, trial, state)

        drowned, poor = jnp.abs(predicted) <= state.value_noise, ratio < radii.POOR
        cost = jnp.where(drowned & poor, _FUTILE_COST, drowned | poor)
        idle = moved.idle + jnp.where(state.started, cost, 0)
        return moved.replace(
            region=_next_region(state, moved, trial.x - state.x, ratio, drowned),
            shortcut=jnp.where(state.started, moved.x, state.shortcut),
            idle=idle,
            status=jnp.where(idle >= _PATIENCE, Status.STALLED, moved.status),
        )

    def resume_rescaled(
        self, problem: LeastSquares, state: LevenbergMarquardtState, correction: Correction
    ) -> LevenbergMarquardtState:
        columns = state.sizes.columns
        radius = radii.first(norm(columns * state.x), state.sizes.residual)
        restarted = state.replace(
            region=Region(columns, radius), idle=jnp.int32(0), status=jnp.int32(Status.RUNNING)
        )
        outdated = jnp.any((state.region.scale > _OUTDATED * columns) & (columns > 0))
        return select(outdated & (state.status == Status.STALLED), restarted, state)


def _gain_ratio(state: FitState, trial: FitState, predicted: Array) -> Array:
    """The share of its predicted decrease that a trial achieved; −1 if it is of no use."""
    trapezoid = dot(state.model.gradient + trial.model.gradient, trial.x - state.x) / 2
    decrease = -denoise(trial.value - state.value, trapezoid, state.value_noise)
    usable = (trial.status != Status.NONFINITE) & (predicted > 0)
    return jnp.where(usable, divide(decrease, predicted), -1)


def _next_region(
    state: LevenbergMarquardtState, moved: FitState, step: Array, ratio: Array, drowned: Array
) -> Region:
    """The trust region after a trial of `step`; the first one if the model is new."""
    length = norm(state.region.scale * step)
    radius = radii.revise(state.region.radius, length, ratio)
    radius = jnp.where(drowned | (length == 0), radius, jnp.minimum(radius, _REACH * length))
    scale = jnp.maximum(state.region.scale, moved.sizes.columns)
    first = radii.first(norm(scale * moved.x), moved.sizes.residual)
    return Region(scale, jnp.where(state.started, radius, first))

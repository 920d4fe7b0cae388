"""The Levenberg-Marquardt method, as a trust region."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, norm, select
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers import radii
from jopt.solvers.least_squares.base import FitSolver, FitState
from jopt.solvers.least_squares.model import Region
from jopt.solvers.smooth.linesearch.base import denoise

# Trials without progress that are poor, or promise less than the value's rounding: enough to
# shrink the radius through every digit.
_PATIENCE = 64
# A trial that is both shows that nothing is left to gain, and counts this many times.
_FUTILE_COST = 8


class LevenbergMarquardtState(FitState):
    """The state of `LevenbergMarquardt`.

    Attributes:
        region: The trust region. Its scale is the greatest length seen of each column.
    """

    region: Region


class LevenbergMarquardt(FitSolver):
    """Solve `(JᵀJ + λD²) s = −Jᵀr` with the least `λ ≥ 0` that keeps `‖Ds‖` within a radius.

    The default for least squares. `D` holds the lengths of the Jacobian's columns, so the units of
    the unknowns do not matter. The step comes from a Cholesky factorization, or from QR where the
    Jacobian is ill-conditioned or rank-deficient. Nocedal and Wright, section 10.3.

    Attributes:
        matrix_free: Whether to use conjugate gradients on products with the Jacobian, and never
            form it. `None` does so above 512 unknowns, or for a Jacobian of over 2²⁵ entries.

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
        return LevenbergMarquardtState.start(problem, x0, self._model(problem), region=region)

    def update(
        self, problem: LeastSquares, state: LevenbergMarquardtState
    ) -> LevenbergMarquardtState:
        x, predicted = state.model.propose(problem, state.x, state.region)
        trial = state.visit(problem, x)
        step, noise = x - state.x, state.value_noise
        trapezoid = dot(state.model.gradient + trial.model.gradient, step) / 2
        decrease = -denoise(trial.value - state.value, trapezoid, noise)
        usable = (trial.status != Status.NONFINITE) & (predicted > 0)
        ratio = jnp.where(usable, divide(decrease, predicted), -1)

        moved = select((ratio > radii.ACCEPTED) | ~state.started, trial, state)
        scale = jnp.maximum(state.region.scale, moved.sizes.columns)
        radius = jnp.where(
            state.started,
            radii.revise(state.region.radius, norm(state.region.scale * step), ratio),
            radii.first(norm(scale * x), trial.sizes.residual),
        )
        drowned, poor = jnp.abs(predicted) <= noise, ratio < radii.POOR
        cost = jnp.where(drowned & poor, _FUTILE_COST, drowned | poor)
        idle = moved.idle + jnp.where(state.started, cost, 0)
        status = jnp.where(idle >= _PATIENCE, Status.STALLED, moved.status)
        return moved.replace(region=Region(scale, radius), idle=idle, status=status)

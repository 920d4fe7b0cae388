"""The nonlinear conjugate gradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, dot
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.smooth.descent import (
    Descent,
    DescentState,
    Direction,
    Secant,
    scaled_gradient,
    steepest_step_size,
)
from jopt.solvers.smooth.linesearch.base import LineSearch
from jopt.solvers.smooth.linesearch.wolfe import Wolfe

# Powell's restart test: on a quadratic successive gradients are orthogonal, and this much overlap
# shows that the directions are no longer conjugate.
_OVERLAP = 0.2


class Momentum(NamedTuple):
    """The share of the last direction to keep, and the curvature that was seen along it."""

    share: Array
    curvature: Array


class NonlinearCG(Descent):
    """Step along `d ← −g + β d`, with Polak and Ribière's `β = max(0, gᵀ(g − g₋) / g₋ᵀg₋)`.

    Pick it when even L-BFGS takes too much memory: it keeps one extra vector. It restarts with
    `β = 0` when successive gradients are far from orthogonal or `d` does not descend. Nocedal and
    Wright, section 5.2.

    Attributes:
        line_search: From `jopt.linesearch`. Conjugacy needs a fairly accurate one.

    Examples:
        >>> sol = jopt.minimize(lambda x: jnp.cosh(x - 2), 0.0, solver=jopt.NonlinearCG())
        >>> round(float(sol.x), 6)
        2.0
    """

    line_search: LineSearch = Wolfe(curvature=0.1)

    def _empty_memory(self, x: Array) -> Momentum:
        return Momentum(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def _update_curvature(
        self, before: DescentState, after: DescentState
    ) -> tuple[Momentum, Array]:
        secant, units = Secant.between(before, after), before.units
        old, new = units * before.gradient, units * after.gradient
        square, overlap = dot(new, new), dot(new, old)
        # Passing the restart test makes the share positive.
        conjugate = jnp.abs(overlap) < _OVERLAP * square
        share = jnp.where(conjugate, divide(square - overlap, dot(old, old)), 0)
        curvature = divide(secant.curvature, secant.squared_length(units))
        return Momentum(share, curvature), secant.is_positive

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        share, curvature = state.memory
        direction = share * state.direction - scaled_gradient(state, state.gradient)
        scaled = direction / state.units
        inverse = divide(-dot(state.gradient, direction), dot(scaled, scaled))
        return Direction(direction, divide(inverse, curvature))

    def _steepest_descent(self, problem: Minimization, state: DescentState) -> Direction:
        return Direction(
            -scaled_gradient(state, state.gradient), steepest_step_size(state, state.gradient)
        )

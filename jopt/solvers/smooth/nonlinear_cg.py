"""The nonlinear conjugate gradient method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, dot
from jopt.solvers.smooth.descent import Descent, DescentState, Heading, Secant, downhill_step_size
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

    def _blank(self, x: Array) -> Momentum:
        return Momentum(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def _learn(self, before: DescentState, after: DescentState) -> tuple[Momentum, Array]:
        secant, old, new = Secant.between(before, after), before.gradient, after.gradient
        square, overlap = dot(new, new), dot(new, old)
        # Passing the restart test makes the share positive.
        conjugate = jnp.abs(overlap) < _OVERLAP * square
        share = jnp.where(conjugate, divide(square - overlap, dot(old, old)), 0)
        curvature = divide(secant.curvature, dot(secant.step, secant.step))
        return Momentum(share, curvature), secant.is_positive

    def _heading(self, problem: Any, state: DescentState) -> Heading:
        share, curvature = state.memory
        direction = share * state.direction - state.gradient
        inverse = divide(-dot(state.gradient, direction), dot(direction, direction))
        return Heading(direction, divide(inverse, curvature))

    def _downhill(self, problem: Any, state: DescentState) -> Heading:
        return Heading(-state.gradient, downhill_step_size(state, state.gradient))

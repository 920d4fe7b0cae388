"""Steepest descent."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.smooth.descent import (
    Descent,
    DescentState,
    Direction,
    Secant,
    scaled_gradient,
    steepest_step_size,
)


class GradientDescent(Descent):
    """Step along the negative gradient: `x ← x − t·g`.

    Pick it to study line searches, or for a well-conditioned problem with little memory to spare.
    With `t = 1/L` on a `μ`-strongly convex function, the error shrinks by `1 − μ/L` a step. A
    search starts at `t = sᵀs/sᵀy`, the inverse curvature along the last step (Barzilai and
    Borwein, 1988). Nocedal and Wright, section 3.3. It scales its unknowns only if it stops at a
    point that does not pass.

    Attributes:
        line_search: From `jopt.linesearch`.

    Examples:
        >>> solver = jopt.GradientDescent(line_search=jopt.linesearch.Armijo())
        >>> round(float(jopt.minimize(lambda x: jnp.cosh(x - 2), 0.0, solver=solver).x), 6)
        2.0
    """

    _scales_at_start: ClassVar[bool] = False

    def _empty_memory(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _update_curvature(self, before: DescentState, after: DescentState) -> tuple[Array, Array]:
        secant = Secant.between(before, after)
        inverse_curvature = divide(secant.squared_length(before.units), secant.curvature)
        # Without curvature the step can grow, which a backtracking search would never let it do.
        longer = jnp.where(jnp.any(secant.step != 0), 4 * before.search.step_size, before.memory)
        return jnp.where(secant.is_positive, inverse_curvature, longer), secant.is_positive

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        return Direction(-scaled_gradient(state, state.gradient), state.memory)

    def _steepest_descent(self, problem: Minimization, state: DescentState) -> Direction:
        return Direction(
            -scaled_gradient(state, state.gradient), steepest_step_size(state, state.gradient)
        )

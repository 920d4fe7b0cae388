"""The BFGS quasi-Newton method."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.smooth.descent import Descent, DescentState, Direction, Secant


class BFGS(Descent):
    """Step along `−H g`, and update `H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ`, `ρ = 1/sᵀy`.

    Pick it for smooth problems of up to a few hundred unknowns: it keeps the n × n inverse
    Hessian `H`, which is `state.memory`. Before an update `H` is scaled up by `sᵀy / yᵀHy` if that
    exceeds 1 (Oren and Luenberger's self-scaling). Nocedal and Wright, section 6.1.

    Attributes:
        line_search: From `jopt.linesearch`.

    Examples:
        >>> sol = jopt.minimize(lambda x: jnp.cosh(x - 2), 0.0, solver=jopt.BFGS())
        >>> round(float(sol.x), 4)
        2.0
    """

    def _empty_memory(self, x: Array) -> Array:
        return jnp.eye(x.size, dtype=x.dtype)

    def _update_curvature(self, before: DescentState, after: DescentState) -> tuple[Array, Array]:
        secant = Secant.between(before, after)
        return update_inverse(
            before.memory, secant, before.restarted, before.units
        ), secant.is_positive

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        return Direction(-jnp.sum(state.memory * state.gradient, axis=1))


def update_inverse(inverse: Array, secant: Secant, restarted: Array, units: Array) -> Array:
    """The BFGS update; if `restarted`, of the multiple of `diag(units²)` that fits the secant."""
    s, y = secant
    positive = secant.is_positive
    weight = jnp.where(positive, divide(1, secant.curvature), 0)

    def fitted(_: Array) -> Array:
        return weight * secant.squared_length(units) * units**2 * jnp.eye(s.size, dtype=s.dtype)

    inverse = control.when(restarted & positive, fitted, inverse)
    image = jnp.sum(inverse * y, axis=1)
    fit = weight * dot(y, image)
    # The update is quick to correct a matrix that is too large, and slow with one too small.
    growth = jnp.maximum(1, divide(1, fit))
    half = weight * ((1 + growth * fit) / 2 * s - growth * image)
    return growth * inverse + (half[:, None] * s + s[:, None] * half)

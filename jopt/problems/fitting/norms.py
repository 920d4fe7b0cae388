"""The p-norms, and smooth stand-ins for those with corners. Vectors are of about unit size."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jopt.linalg.arithmetic import divide, max_norm


def p_norm(vector: Array, p: float) -> Array:
    """`‖vector‖ₚ`, without overflow."""
    size = max_norm(vector)
    if p == math.inf:
        return size
    unit = lax.stop_gradient(size)
    total = jnp.sum(jnp.abs(divide(vector, unit)) ** p)
    return unit * jnp.where(unit > 0, total, 1) ** (1 / p)


def conjugate(p: float) -> float:
    """The `q` with `1/p + 1/q = 1`."""
    return math.inf if p == 1 else 1 / (1 - 1 / p)


def gradient(residual: Array, p: float, smoothing: Array) -> Array:
    """A positive multiple of the gradient of the norm, rounded off over `smoothing` if it must be.

    Below `p = 2` each `|r|` becomes `√(r² + smoothing²)`; the maximum becomes a log-sum-exp.
    """
    if p == 2:
        return residual
    if p < 2:
        return residual * (residual**2 + smoothing**2) ** (p / 2 - 1)
    if p == math.inf:
        above, below = softmax_parts(residual, smoothing)
        return above - below
    unit = divide(residual, lax.stop_gradient(max_norm(residual)))
    return jnp.sign(unit) * jnp.abs(unit) ** (p - 1)


def softmax_parts(residual: Array, smoothing: Array) -> tuple[Array, Array]:
    """The softmax weights of the residuals and of their negatives, which together sum to 1."""
    top = max_norm(residual)
    above, below = jnp.exp((residual - top) / smoothing), jnp.exp((-residual - top) / smoothing)
    total = jnp.sum(above + below)
    return above / total, below / total

"""The first two derivatives of `lgamma`, which a likelihood's gradient and Hessian need."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

# The recurrence moves an argument up by this much, to where the asymptotic series is accurate.
_SHIFT = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _series(x: Array, coefficients: list[float]) -> Array:
    """The sum of the coefficients over `x²`, `x⁴` and so on."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * (1 / x**2)
    return total


def _digamma(x: Array) -> Array:
    y, angle = jnp.where(x < 0, 1 - x, x), jnp.pi * (x - jnp.round(x))
    far, terms = y + _SHIFT, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    value = jnp.log(far) - 0.5 / far - _series(far, terms) - sum(1 / (y + k) for k in range(_SHIFT))
    value = jnp.where(x < 0, value - jnp.pi * jnp.cos(angle) / jnp.sin(angle), value)
    return jnp.where((x <= 0) & (angle == 0), jnp.nan, value)


def _trigamma(x: Array) -> Array:
    y, angle = jnp.where(x < 0, 1 - x, x), jnp.pi * (x - jnp.round(x))
    far = y + _SHIFT
    value = (1 + 0.5 / far + _series(far, list(_BERNOULLI))) / far
    value += sum(1 / (y + k) ** 2 for k in range(_SHIFT))
    return jnp.where(x < 0, (jnp.pi / jnp.sin(angle)) ** 2 - value, value)


RULES: dict[str, Callable[..., Any]] = {"digamma": _digamma, "trigamma": _trigamma}

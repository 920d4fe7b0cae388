"""The float64 logarithm in plain arithmetic.

XLA calls the C library for it, one entry at a time, which is most of the cost of a likelihood.
These run on all lanes at once, and are off by two rounding units at most.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_ROOT_HALF = math.sqrt(0.5)
# The terms of the series shrink 34-fold each, so the eleventh is lost in rounding.
_TERMS = 10


def log(x: Array) -> Array:
    """`jnp.log`."""
    exponent, mantissa = _split(x)
    return _where_regular(x, exponent, mantissa - 1)


def log1p(x: Array) -> Array:
    """`jnp.log1p`."""
    exponent, mantissa = _split(1 + x)
    return _where_regular(1 + x, exponent, jnp.where(exponent == 0, x, mantissa - 1))


def _split(x: Array) -> tuple[Array, Array]:
    """`x = 2ᵉ m`, with `m` between `√½` and `√2`."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(_ROOT_HALF).view(np.int64)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    return exponent.astype(np.int32), mantissa


def _where_regular(x: Array, exponent: Array, excess: Array) -> Array:
    """`e log 2 + log(1 + f)`, by the series of `2 artanh(f / (2 + f))`; or the limit at `x`."""
    ratio = excess / (2 + excess)
    square = ratio * ratio
    series = jnp.zeros_like(x)
    for k in range(_TERMS, 0, -1):
        series = square * (series + 2 / (2 * k + 1))
    regular = exponent.astype(x.dtype) * math.log(2) + (excess - ratio * (excess - series))
    # XLA takes a subnormal number for zero.
    normal = np.finfo(np.float64).tiny
    limit = jnp.where(x < 0, jnp.nan, jnp.where(x < normal, -jnp.inf, x))
    return jnp.where((x >= normal) & (x < jnp.inf), regular, limit)

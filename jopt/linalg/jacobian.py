"""The Jacobian of a function between flat vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control


def jacobian_columns(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The function's value and its transposed Jacobian, in the mode that takes fewer products."""
    value, push = jax.linearize(function, x)
    # A product in reverse mode costs about two in forward mode.
    forward = x.size <= 2 * value.size
    basis = jnp.eye(x.size if forward else value.size, dtype=x.dtype)
    basis = control.vary(basis, control.varying_axes((x, value)))
    if forward:
        return value, jax.vmap(push)(basis)
    return value, jax.vmap(jax.linear_transpose(push, x), out_axes=1)(basis)[0]

"""Loops over some entries of an array, for the `loops` side of a native kernel."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import entry

T = TypeVar("T")


def put(array: Array, index: Array, value: Array) -> Array:
    """The array with `value` at one index of its first axis."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def column_of(matrix: Array, index: Array) -> Array:
    """`matrix[:, index]`, as `entry` is for a row."""
    return lax.dynamic_index_in_dim(matrix, index, 1, keepdims=False, allow_negative_indices=False)


def repeat(count: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """`fori_loop` from zero, with a 32-bit counter."""
    return control.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)


def positions(flags: Array) -> tuple[Array, Array]:
    """The indices of the flags that are set, at the front of an array, and their number."""

    def note(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(carry[0], carry[1], k), carry[1] + entry(flags, k)

    return repeat(flags.size, note, (jnp.zeros(flags.size, jnp.int32), jnp.int32(0)))


def for_each(flags: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """Run the body with the index of each flag that is set."""
    indices, count = positions(flags)
    return repeat(count, lambda k, carry: body(entry(indices, k), carry), carry)

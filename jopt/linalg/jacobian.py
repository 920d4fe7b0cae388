"""The Jacobian of a function between flat vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jopt import native
from jopt.core import control
from jopt.linalg import scaling
from jopt.linalg.arithmetic import divide
from jopt.linalg.cg import Product
from jopt.linalg.sparse import Matrix, entrywise, magnitudes, row_maxima

# Rounds in which the sizes of rows spread through unknowns that are zero.
_ROUNDS = 4


def jacobian_columns(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The function's value and its transposed Jacobian, in the mode that takes fewer products."""
    value, push = jax.linearize(function, x)
    # A product in reverse mode costs about two in forward mode.
    forward = x.size <= 2 * value.size
    basis = native.basis(x.size if forward else value.size, x.dtype)
    basis = control.vary(basis, control.varying_axes((x, value)))
    if forward:
        return value, jax.vmap(push)(basis)
    return value, jax.vmap(jax.linear_transpose(push, x), out_axes=1)(basis)[0]


def row_sizes(columns: Matrix, x: Array, value: Array) -> Array:
    """The summed sizes of each row's terms, which scale with its unit and with no unknown's.

    An unknown that is zero counts with the least change that would match some row's size. A row
    whose size is still unknown then gets 0.
    """
    slopes = magnitudes(columns)

    def spread(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units, rows = carry
        guess = divide(1, row_maxima(entrywise(divide, slopes, columns=rows)))
        units = jnp.where(units > 0, units, guess)
        return units, units @ slopes + jnp.abs(value)

    first = jnp.abs(x), jnp.abs(x) @ slopes + jnp.abs(value)
    return control.while_loop(
        lambda c: (c[0] < _ROUNDS) & jnp.any(c[1][1] == 0),
        lambda c: (c[0] + 1, spread(*c)),
        (jnp.int32(0), first),
        _ROUNDS,
    )[1][1]


def columns_alike(product: Product, x: Array) -> Array:
    """Whether a square Jacobian's columns are of one size, once its rows are."""
    return scaling.spread(column_lengths(product, x, None)) <= scaling.SPREAD**2


def column_lengths(product: Product, x: Array, rows: Array | None) -> Array:
    """Estimate them for a square Jacobian whose rows are multiplied by `rows`, or of length 1."""
    if rows is None:
        rows = scaling.reciprocal(scaling.row_lengths(product, jnp.ones_like(x))[0])
    transposed = jax.linear_transpose(product, x)
    return scaling.row_lengths(lambda vector: transposed(vector)[0], rows)[0]

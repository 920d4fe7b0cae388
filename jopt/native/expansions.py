"""Primitives that are rewritten in simpler ones: sorts, running sums, convolutions, factors."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.native.graph import UnsupportedError


def _row(matrix: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(matrix, k, axis, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, k, 0, allow_negative_indices=False)


def _repeat(count: int, step: Callable[[Array, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(count), step, carry) if count else carry


def _ordinal(x: Array) -> Array:
    """Integers in the total order of the floats."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _order(keys: list[Array], axis: int) -> Array:
    """The stable sorting permutation, by Batcher's bitonic network: no index depends on data."""
    keys = [jnp.moveaxis(key, axis, 0) for key in keys]
    n, place = len(keys[0]), lax.broadcasted_iota(np.int32, keys[0].shape, 0)
    stages = range(1, max(n - 1, 0).bit_length() + 1)
    flips = [f for s in stages for f in (2**s - 1, *(2**k for k in range(s - 2, -1, -1)))]

    def exchange(rows: list[Array], flip: Array) -> tuple[list[Array], None]:
        own = lax.iota(np.int32, n)
        partner = jnp.where(own ^ flip < n, own ^ flip, own)
        others = [jnp.take(row, partner, axis=0, mode="clip") for row in rows]
        greater = jnp.zeros(place.shape, bool)
        for row, other in zip(rows[::-1], others[::-1], strict=True):
            greater = (row > other) | ((row == other) & greater)
        swap = greater == lax.broadcast_in_dim(own < partner, place.shape, (0,))
        return [jnp.where(swap, b, a) for a, b in zip(rows, others, strict=True)], None

    rows = lax.scan(exchange, [*keys, place], jnp.array(flips, np.int32))[0] if flips else [place]
    return jnp.moveaxis(rows[-1], 0, axis)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    def key(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.floating):
            x = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x == 0, 0, x))
        return _ordinal(x)

    order = _order([key(x) for x in operands[:num_keys]], dimension)
    return [jnp.take_along_axis(x, order, dimension, mode="clip") for x in operands]


def _top_k(x: Array, *, k: int, axis: int = -1, **_: object) -> list[Array]:
    order = lax.slice_in_dim(_order([~_ordinal(x)], axis), 0, k, axis=axis)
    return [jnp.take_along_axis(x, order, axis, mode="clip"), order]


def _running(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    if x.size == 0:
        return x
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = combine(carry[0], _row(x, k + 1))
        return total, _with_row(carry[1], k + 1, total)

    result = jnp.moveaxis(_repeat(len(x) - 1, step, (x[0], x))[1], 0, axis)
    return jnp.flip(result, axis) if reverse else result


def cholesky(matrix: Array) -> Array:
    """The lower factor, column by column; NaN if the matrix is not positive definite."""
    n = len(matrix)
    index = lax.iota(np.int32, n)

    def step(k: Array, upper: Array) -> Array:
        row = _row(matrix, k, 1) - _row(upper, k, 1) @ upper
        return _with_row(upper, k, jnp.where(index >= k, row * lax.rsqrt(_row(row, k)), 0))

    upper = _repeat(n, step, jnp.zeros_like(matrix))
    return jnp.tril(jnp.where(jnp.all(jnp.diagonal(upper) > 0), upper.T, jnp.nan))


def substitute(matrix: Array, rhs: Array, lower: bool, unit_diagonal: bool) -> Array:
    """`matrix⁻¹ rhs` for a triangular matrix, whose other half is not read."""
    n = len(matrix)
    index = lax.iota(np.int32, n)

    def step(count: Array, solved: Array) -> Array:
        k = count if lower else n - 1 - count
        row = _row(matrix, k)
        rest = _row(rhs, k) - jnp.where(index < k if lower else index > k, row, 0) @ solved
        return _with_row(solved, k, rest if unit_diagonal else rest / _row(row, k))

    return _repeat(n, step, jnp.zeros_like(rhs))


def eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gaussian elimination with partial pivoting: both factors in one array, and the pivots."""
    rows, columns = (lax.iota(np.int32, extent) for extent in matrix.shape)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, pivots = carry
        largest = lax.argmax(jnp.where(rows >= k, jnp.abs(_row(work, k, 1)), -1), 0, np.int32)
        row, old = _row(work, largest), _row(work, k)
        work = _with_row(_with_row(work, largest, old), k, row)
        pivot = _row(row, k)
        multiples = (_row(work, k, 1) / jnp.where(pivot == 0, 1, pivot))[:, None]
        below = jnp.where(columns > k, work - multiples * row, multiples)
        work = jnp.where((rows[:, None] > k) & (columns >= k), below, work)
        return work, _with_row(pivots, k, largest)

    return _repeat(min(matrix.shape), step, (matrix, jnp.zeros(min(matrix.shape), np.int32)))


def permutation(pivots: Array, size: int) -> Array:
    """The order of the rows after a sequence of exchanges."""

    def step(k: Array, order: Array) -> Array:
        other = _row(pivots, k)
        return _with_row(_with_row(order, other, _row(order, k)), k, _row(order, other))

    return _repeat(len(pivots), step, lax.iota(np.int32, size))


def _convolve(
    x: Array,
    weights: Array,
    *,
    window_strides: tuple[int, ...],
    padding: tuple[tuple[int, int], ...],
    lhs_dilation: tuple[int, ...],
    rhs_dilation: tuple[int, ...],
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    **_: object,
) -> Array:
    """A convolution as the product of the weights with the input's windows."""
    if x.size == 0 or weights.size == 0:
        raise UnsupportedError("a convolution of an empty array")
    of_x, of_weights, of_result = dimension_numbers
    x, weights = x.transpose(of_x), weights.transpose(of_weights)
    edges = [(*pair, step - 1) for pair, step in zip(padding, lhs_dilation, strict=True)]
    x, extents = lax.pad(x, x.dtype.type(0), [(0, 0, 0)] * 2 + edges), []
    for k, (stride, step) in enumerate(zip(window_strides, rhs_dilation, strict=True)):
        taps = step * np.arange(weights.shape[2 + k], dtype=np.int32)
        starts = np.arange(0, x.shape[2 + k] - taps[-1], stride, dtype=np.int32)
        x = jnp.moveaxis(jnp.take(x, starts[:, None] + taps, 2 + k, mode="clip"), 3 + k, -1)
        extents.append(len(starts))
    groups, taps_size = feature_group_count * batch_group_count, weights[0, 0].size
    batch, features = len(x) // batch_group_count, weights.shape[1]
    x = x.reshape(batch_group_count, batch, feature_group_count, features, -1, taps_size)
    x = jnp.moveaxis(x, 1, 0).reshape(batch, groups, features, -1, taps_size)
    result = jnp.einsum("bgipt,goit->bgop", x, weights.reshape(groups, -1, features, taps_size))
    return result.reshape(batch, len(weights), *extents).transpose(np.argsort(of_result))


_RUNNING = {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}
RULES: dict[str, Callable[..., Any]] = {
    **{f"cum{name}": functools.partial(_running, op) for name, op in _RUNNING.items()},
    "conv_general_dilated": _convolve,
    "cumlogsumexp": functools.partial(_running, jnp.logaddexp),
    "sort": _sort,
    "top_k": _top_k,
}

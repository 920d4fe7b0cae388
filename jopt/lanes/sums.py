"""Reductions and products on lanes, written out term by term."""

import functools
import graphlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jopt.lanes.graph import Kind, Node
from jopt.lanes.values import Value, cut, pointwise, spread, transposed

# LLVM vectorizes only innermost loops, so a sum must be written out for the lanes to be innermost.
# A longer one is folded in stages of this many terms, to keep the code short.
_TERMS = 8
# The lanes make a product with a shared matrix one matrix product. Above this many entries the
# library does that best.
_LIBRARY_PRODUCT = 256
# Up to this order, all the sums of a symmetric product fit into a kernel or two.
_GRAM_ORDER = 6

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _reduce(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    return _fold(_REDUCTIONS[eqn.primitive.name], operands[0], eqn.params["axes"])


def _extreme_place(
    combine: Callable[[Any, Any], Any], eqn: JaxprEqn, operands: Sequence[Value], width: int
) -> Node:
    """`argmax` or `argmin`: the first entry that equals the extreme, or the first NaN."""
    (node,), (axis,) = operands, eqn.params["axes"]
    others = [i for i in range(len(node.shape)) if i != axis]
    best = spread(_fold(combine, node, [axis]), width, node.shape, others)
    places = np.arange(node.shape[axis], dtype=eqn.params["index_dtype"])

    def place(entries: Any, best: Any, places: Any) -> Any:
        return jnp.where((entries == best) | (entries != entries), places, node.shape[axis] - 1)

    found = pointwise(place, node, best, spread(places, width, node.shape, [axis]))
    return _fold(lax.min, found, [axis])


def _dot(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if len({aval.dtype for aval in avals}) > 1 or avals[0].dtype == bool:
        return None
    if any(not isinstance(v, Node) and jnp.size(v) > _LIBRARY_PRODUCT for v in operands):
        return None
    # As in einsum, each axis gets a label; the result's are 0, 1, … and summed ones are negative.
    lengths: dict[int, int] = {}
    factors, free = [], itertools.count(len(eqn.params["dimension_numbers"][1][0]))
    for value, aval, summed, paired in zip(
        operands, avals, *eqn.params["dimension_numbers"], strict=False
    ):
        named = {axis: ~i for i, axis in enumerate(summed)} | {
            axis: i for i, axis in enumerate(paired)
        }
        labels = [named[axis] if axis in named else next(free) for axis in range(aval.ndim)]
        lengths.update(zip(labels, aval.shape, strict=True))
        if isinstance(value, Node) and (permutation := value.permutation):
            value, labels = value.inputs[0], [labels[i] for i in np.argsort(permutation)]
        factors.append((value, labels))

    (left, first), (right, second) = factors
    if left is right and (first, second) == ([0, -1], [1, -1]) and _is_thin(left.shape):
        return _gram(left)
    order = _merged(range(avals[2].ndim), *(labels for _, labels in factors))
    shape = [lengths[label] for label in order]
    terms = []
    for value, labels in factors:
        axes = [order.index(label) for label in labels]
        terms.append(
            spread(transposed(value, np.argsort(axes).tolist()), width, shape, sorted(axes))
        )
    return _fold(lax.add, pointwise(lax.mul, *terms), [i for i, v in enumerate(order) if v < 0])


def _fold(combine: Callable[[Any, Any], Any], node: Node, axes: Sequence[int]) -> Node:
    """Reduce over the axes."""
    for axis in sorted(axes, reverse=True):
        rank = len(node.shape)
        while len(node.shape) == rank:
            node = _fold_once(combine, node, axis)
    return node


def _fold_once(combine: Callable[[Any, Any], Any], node: Node, axis: int) -> Node:
    """Combine up to `_TERMS` blocks of an axis; a block of length one drops the axis."""
    length = node.shape[axis]
    block = -(-length // _TERMS)
    starts = [min(start, length - block) for start in range(0, length, block)]

    def issue(part: Callable[[Callable[[Any], Any]], Any]) -> Any:
        def term(start: int) -> Any:
            if block == 1:
                return part(lambda array: lax.index_in_dim(array, start, axis, keepdims=False))
            return part(lambda array: lax.slice_in_dim(array, start, start + block, axis=axis))

        if length % block == 0:
            return functools.reduce(combine, map(term, starts))
        # The last block overlaps the one before it, and counts only where it is new.
        total = functools.reduce(combine, map(term, starts[:-1]))
        new = lax.broadcasted_iota(jnp.int32, total.shape, axis) >= -length % block
        return lax.select(new, combine(total, term(starts[-1])), total)

    shape = (*node.shape[:axis], *[block] * (block > 1), *node.shape[axis + 1 :])
    return Node(Kind.FOLD, shape, (node,), issue, len(starts))


def _is_thin(shape: Sequence[int]) -> bool:
    return 1 < shape[0] <= _GRAM_ORDER and shape[1] >= shape[0] * _TERMS


def _gram(node: Node) -> Node:
    """`A Aᵀ` entry by entry, so that one kernel makes half of it from one reading of `A`."""
    n = node.shape[0]
    rows = [cut(node, i, i + 1) for i in range(n)]
    pairs = itertools.combinations_with_replacement(range(n), 2)
    half = {(i, j): _fold(lax.add, pointwise(lax.mul, rows[i], rows[j]), [1]) for i, j in pairs}
    entries = [half[min(i, j), max(i, j)] for i in range(n) for j in range(n)]
    return Node(Kind.OPAQUE, (n, n), entries, lambda *a: lax.concatenate(a, 0).reshape(n, n, -1))


def _merged(result: Sequence[int], *operands: Sequence[int]) -> list[int]:
    """An order of all labels that keeps the result's order, and the operands' if it can.

    XLA carries a transpose into the memory layout, which can move the lanes off the last axis.
    """
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for labels in (result, *operands):
        for i, label in enumerate(labels):
            sorter.add(label, *labels[:i])
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return sorted({*result, *operands[0]})


RULES: dict[str, Callable[[JaxprEqn, Sequence[Value], int], Any]] = {
    **dict.fromkeys(_REDUCTIONS, _reduce),
    "argmax": functools.partial(_extreme_place, lax.max),
    "argmin": functools.partial(_extreme_place, lax.min),
    "dot_general": _dot,
}

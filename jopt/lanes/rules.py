"""Each array operation, with the lanes on the last axis."""

import functools
import graphlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jopt.lanes import logarithm
from jopt.lanes.graph import Kind, Node, several
from jopt.lanes.kernels import in_one_kernel

Value: TypeAlias = Any
"""A `Node`, or an array that all lanes share."""

# LLVM vectorizes only innermost loops, so a sum must be written out for the lanes to be innermost.
# A longer one is folded in stages of this many terms, to keep the code short.
_TERMS = 8
# The lanes make a product with a shared matrix one matrix product. Above this many entries the
# library does that best.
_LIBRARY_PRODUCT = 256
# Up to this order, all the sums of a symmetric product fit into a kernel or two.
_GRAM_ORDER = 6

_ARITHMETIC = """abs add add_any and ceil clamp convert_element_type copy div eq floor ge gt
    integer_pow is_finite le lt max min mul ne neg not or rem round rsqrt select_n sign sqrt square
    stop_gradient sub xor"""
# These call the C library for each entry, which would keep a whole kernel from being vectorized.
_CALLS = [
    "acos",
    "asin",
    "atan",
    "atan2",
    "cbrt",
    "cos",
    "erf",
    "erfc",
    "expm1",
    "log",
    "log1p",
    "pow",
    "sin",
    "tan",
    "tanh",
]
_IN_FLOAT64 = {"log": logarithm.log, "log1p": logarithm.log1p}
_COSTS = dict.fromkeys(_ARITHMETIC.split(), 1) | dict.fromkeys(["exp", "logistic", *_CALLS], 20)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def bind(eqn: JaxprEqn, *arrays: Any) -> list[Any]:
    """Apply the equation's operation as it stands."""
    result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def apply(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> list[Node]:
    """The nodes for an operation with at least one operand that differs by lane."""
    name = eqn.primitive.name
    if name == "concatenate":
        operands = [value for value in operands if 0 not in value.shape]
        if len(operands) == 1:
            return operands
    rule = _pointwise if name in _COSTS else _reduce if name in _REDUCTIONS else _RULES.get(name)
    plain = all(is_plain(var.aval) for var in (*eqn.invars, *eqn.outvars))
    result = rule(eqn, operands, width) if rule and plain else None
    if result is None:
        return _by_vmap(eqn, operands)
    return result if isinstance(result, list) else [result]


def is_plain(aval: Any) -> bool:
    """Whether a type is an array of real numbers or booleans."""
    return getattr(getattr(aval, "dtype", None), "kind", "?") in "biuf"


def spread(value: Value, width: int, shape: Any = None, axes: Any = None) -> Node:
    """Broadcast to `shape` on every lane, with the value's own axes at `axes`."""
    own = value.shape if isinstance(value, Node) else jnp.shape(value)
    shape = tuple(own if shape is None else shape)
    axes = tuple(range(len(own)) if axes is None else axes)
    full = (*shape, width)
    if not isinstance(value, Node):
        return Node(Kind.SPREAD, shape, (), lambda: lax.broadcast_in_dim(value, full, axes))
    if own == shape:
        return value
    kind = Kind.VIEW if math.prod(own) == math.prod(shape) else Kind.SPREAD
    return Node(kind, shape, (value,), lambda a: lax.broadcast_in_dim(a, full, (*axes, len(shape))))


def pointwise(function: Callable[..., Any], *nodes: Node) -> Node:
    """A cheap function of nodes of one shape."""
    return Node(Kind.POINTWISE, nodes[0].shape, nodes, function, 1)


def _fill(operands: Sequence[Value], arrays: Sequence[Any]) -> list[Any]:
    rest = iter(arrays)
    return [next(rest) if isinstance(value, Node) else value for value in operands]


def _nodes(operands: Sequence[Value]) -> list[Node]:
    return [value for value in operands if isinstance(value, Node)]


def _by_vmap(eqn: JaxprEqn, operands: Sequence[Value]) -> list[Node]:
    axes = tuple(len(value.shape) if isinstance(value, Node) else None for value in operands)
    batched = jax.vmap(functools.partial(bind, eqn), axes, -1)
    shapes = [getattr(var.aval, "shape", ()) for var in eqn.outvars]
    return several(shapes, _nodes(operands), lambda *arrays: batched(*_fill(operands, arrays)))


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    aval: Any = eqn.outvars[0].aval
    return aval.shape


def _pointwise(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    shape, takes_scalars = _shape(eqn), eqn.primitive.name not in ("select_n", "clamp", "add_any")
    operands = [
        value
        if takes_scalars and not isinstance(value, Node) and jnp.ndim(value) == 0
        else spread(value, width, shape)
        for value in operands
    ]

    def issue(*arrays: Any) -> Any:
        return bind(eqn, *_fill(operands, arrays))[0]

    if eqn.primitive.name in _CALLS:
        wide = getattr(eqn.outvars[0].aval, "dtype", None) == np.float64
        call = _IN_FLOAT64.get(eqn.primitive.name, issue) if wide else issue
        return Node(Kind.OPAQUE, shape, _nodes(operands), lambda *a: in_one_kernel([call(*a)])[0])
    return Node(Kind.POINTWISE, shape, _nodes(operands), issue, _COSTS[eqn.primitive.name])


def _reshaped(node: Node, shape: Sequence[int]) -> Node:
    if node.shape == tuple(shape):
        return node
    return Node(Kind.VIEW, shape, (node,), lambda a: lax.reshape(a, (*shape, a.shape[-1])))


def _transposed(value: Value, order: Sequence[int]) -> Value:
    if not isinstance(value, Node):
        return lax.transpose(value, order)
    if list(order) == sorted(order):
        return value
    shape = [value.shape[axis] for axis in order]
    node = Node(Kind.VIEW, shape, (value,), lambda a: lax.transpose(a, (*order, len(order))))
    node.permutation = order
    return node


def _cut(node: Node, start: int, stop: int, axis: int = 0) -> Node:
    shape = (*node.shape[:axis], stop - start, *node.shape[axis + 1 :])
    return Node(Kind.VIEW, shape, (node,), lambda a: lax.slice_in_dim(a, start, stop, axis=axis))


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
        return jnp.where((entries == best) | (entries != entries), places, node.shape[axis])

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
            spread(_transposed(value, np.argsort(axes).tolist()), width, shape, sorted(axes))
        )
    return _fold(lax.add, pointwise(lax.mul, *terms), [i for i, v in enumerate(order) if v < 0])


def _is_thin(shape: Sequence[int]) -> bool:
    return 1 < shape[0] <= _GRAM_ORDER and shape[1] >= shape[0] * _TERMS


def _gram(node: Node) -> Node:
    """`A Aᵀ` entry by entry, so that one kernel makes half of it from one reading of `A`."""
    n = node.shape[0]
    rows = [_cut(node, i, i + 1) for i in range(n)]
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


def _broadcast(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    return spread(operands[0], width, _shape(eqn), eqn.params["broadcast_dimensions"])


def _reshape(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    transposes = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
    return None if transposes else _reshaped(operands[0], _shape(eqn))


def _slice(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    starts, limits, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    limits = ((*starts, 0), (*limits, width), strides and (*strides, 1))
    return Node(Kind.VIEW, _shape(eqn), operands, lambda a: lax.slice(a, *limits))


def _split(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> list[Node]:
    sizes, axis = eqn.params["sizes"], eqn.params["axis"]
    return [_cut(operands[0], sum(sizes[:i]), sum(sizes[: i + 1]), axis) for i in range(len(sizes))]


def _dynamic_slice(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    node, *starts = operands
    if _nodes(starts):
        return _gathered(node, starts, _shape(eqn), width) if isinstance(node, Node) else None
    starts.append(jnp.zeros((), jnp.result_type(starts[0])))
    sizes = (*_shape(eqn), width)
    return Node(
        Kind.VIEW,
        sizes[:-1],
        (node,),
        lambda a: lax.dynamic_slice(a, starts, sizes, allow_negative_indices=False),
    )


def _gathered(node: Node, starts: Sequence[Value], sizes: Sequence[int], width: int) -> Node | None:
    """Each lane's own slice. A batched gather would first transpose the whole array."""
    if math.prod(node.shape) * width >= 2**31:
        return None

    def issue(array: Any, *arrays: Any) -> Any:
        strides = np.cumprod(array.shape[::-1])[-2::-1].tolist()
        indices = [np.arange(size, dtype=np.int32) for size in (*sizes, width)]
        *within, places = jnp.ix_(*indices)
        for axis, start in enumerate(_fill(starts, arrays)):
            start = jnp.clip(start, 0, node.shape[axis] - sizes[axis]).astype(np.int32)
            places += (start + within[axis]) * strides[axis]
        return array.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return Node(Kind.OPAQUE, sizes, (node, *_nodes(starts)), issue)


def _pad(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    node, filler = operands
    if isinstance(filler, Node):
        return None
    config = (*eqn.params["padding_config"], (0, 0, 0))
    return Node(Kind.VIEW, _shape(eqn), (node,), lambda a: lax.pad(a, filler, config))


def _barrier(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    """Around one array a barrier only fixes its layout; one that ties several must stay."""
    return operands[0] if len(operands) == 1 else None


def _on_leading_axes(kind: Kind, eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    nodes = [spread(value, width) for value in operands]
    return Node(kind, _shape(eqn), nodes, lambda *arrays: bind(eqn, *arrays)[0])


_RULES: dict[str, Callable[[JaxprEqn, Sequence[Value], int], Any]] = {
    "argmax": functools.partial(_extreme_place, lax.max),
    "argmin": functools.partial(_extreme_place, lax.min),
    "broadcast_in_dim": _broadcast,
    "concatenate": functools.partial(_on_leading_axes, Kind.OPAQUE),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "optimization_barrier": _barrier,
    "pad": _pad,
    "reshape": _reshape,
    "rev": functools.partial(_on_leading_axes, Kind.VIEW),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": functools.partial(_on_leading_axes, Kind.OPAQUE),
    "transpose": lambda eqn, operands, _: _transposed(operands[0], eqn.params["permutation"]),
}

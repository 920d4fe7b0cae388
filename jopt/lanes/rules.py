"""Each array operation, with the lanes on the last axis."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jopt.lanes import logarithm, sums
from jopt.lanes.graph import Kind, Node, several
from jopt.lanes.kernels import in_one_kernel
from jopt.lanes.values import Value, cut, reshaped, spread, transposed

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
    rule = _pointwise if name in _COSTS else _RULES.get(name)
    plain = all(is_plain(var.aval) for var in (*eqn.invars, *eqn.outvars))
    result = rule(eqn, operands, width) if rule and plain else None
    if result is None:
        return _by_vmap(eqn, operands)
    return result if isinstance(result, list) else [result]


def is_plain(aval: Any) -> bool:
    """Whether a type is an array of real numbers or booleans."""
    return getattr(getattr(aval, "dtype", None), "kind", "?") in "biuf"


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


def _broadcast(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    return spread(operands[0], width, _shape(eqn), eqn.params["broadcast_dimensions"])


def _reshape(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node | None:
    transposes = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
    return None if transposes else reshaped(operands[0], _shape(eqn))


def _slice(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> Node:
    starts, limits, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    limits = ((*starts, 0), (*limits, width), strides and (*strides, 1))
    return Node(Kind.VIEW, _shape(eqn), operands, lambda a: lax.slice(a, *limits))


def _split(eqn: JaxprEqn, operands: Sequence[Value], width: int) -> list[Node]:
    sizes, axis = eqn.params["sizes"], eqn.params["axis"]
    return [cut(operands[0], sum(sizes[:i]), sum(sizes[: i + 1]), axis) for i in range(len(sizes))]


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
            last = min(node.shape[axis] - sizes[axis], np.iinfo(jnp.result_type(start)).max)
            start = jnp.clip(start, 0, last).astype(np.int32)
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
    **sums.RULES,
    "broadcast_in_dim": _broadcast,
    "concatenate": functools.partial(_on_leading_axes, Kind.OPAQUE),
    "dynamic_slice": _dynamic_slice,
    "optimization_barrier": _barrier,
    "pad": _pad,
    "reshape": _reshape,
    "rev": functools.partial(_on_leading_axes, Kind.VIEW),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": functools.partial(_on_leading_axes, Kind.OPAQUE),
    "transpose": lambda eqn, operands, _: transposed(operands[0], eqn.params["permutation"]),
}

"""Rules for elementwise primitives, reductions and products."""

from collections.abc import Sequence

import numpy as np
from jax import lax

from jopt.native.affine import Shape
from jopt.native.graph import BOOL, INDEX, Graph, Node, UnsupportedError
from jopt.native.indexing import Params, Rule

_DIRECT = """
    abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clz cos cosh div eq erf erfc exp
    exp2 expm1 floor le lgamma log log1p lt max min mul ne neg nextafter not or population_count
    rem shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt sub tan tanh xor
"""
_REDUCTIONS = {"sum": "add", "prod": "mul", **{op: op for op in ("max", "min", "and", "or", "xor")}}


def _direct(op: str) -> Rule:
    return lambda graph, args, *_: graph.apply(op, *args)


def _convert(graph: Graph, operand: Node, dtype: np.dtype) -> Node:
    return graph.apply("convert", operand, dtype=np.dtype(dtype))


def _reciprocal(graph: Graph, x: Node) -> Node:
    return graph.apply("div", graph.full(1, x.dtype), x)


def _integer_power(graph: Graph, x: Node, exponent: int) -> Node:
    if exponent < 0:
        return _reciprocal(graph, _integer_power(graph, x, -exponent))
    if exponent < 2:
        return x if exponent else graph.full(1, x.dtype, x.shape)
    half = _integer_power(graph, x, exponent // 2)
    square = graph.apply("mul", half, half)
    return graph.apply("mul", square, x) if exponent % 2 else square


def _power(graph: Graph, args: Sequence[Node], shape: Shape, _: Params) -> Node:
    base, exponent = args[0], _convert(graph, args[1], args[0].dtype)
    if exponent.op == "constant" and exponent.number in (-1, 0, 1, 2):
        base = graph.broadcast(base, shape, range(len(base.shape)))
        return _integer_power(graph, base, int(exponent.number))
    return graph.apply("pow", base, exponent)


def _logistic(graph: Graph, args: Sequence[Node], *_: object) -> Node:
    decay = graph.apply("exp", graph.apply("neg", args[0]))
    return _reciprocal(graph, graph.apply("add", decay, graph.full(1, decay.dtype)))


def _is_finite(graph: Graph, args: Sequence[Node], *_: object) -> Node:
    return graph.apply("lt", graph.apply("abs", args[0]), graph.full(np.inf, args[0].dtype))


def _select(graph: Graph, args: Sequence[Node], *_: object) -> Node:
    which, result, *others = args
    for k, case in enumerate(others):
        past = (
            which if which.dtype == BOOL else graph.apply("lt", graph.full(k, which.dtype), which)
        )
        result = graph.apply("select", past, case, result)
    return result


def _clamp(graph: Graph, args: Sequence[Node], *_: object) -> Node:
    low, x, high = args
    truth = x.op == "convert" and x.args[0].dtype == BOOL
    if truth and low.op == high.op == "constant" and low.number <= 0 and high.number >= 1:
        return x
    return graph.apply("min", graph.apply("max", x, low), high)


def _round(graph: Graph, args: Sequence[Node], _: Shape, params: Params) -> Node:
    to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return graph.apply("roundeven" if to_even else "round", *args)


def _bitcast(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    """Between types of different sizes, the last axis runs over the parts, lowest first."""
    (x,), dtype = args, np.dtype(params["new_dtype"])
    if dtype.itemsize == x.dtype.itemsize:
        return graph.apply("bitcast", x, dtype=dtype)
    narrow, wide = (np.dtype(f"u{size}") for size in sorted((dtype.itemsize, x.dtype.itemsize)))
    parts = max(shape, x.shape, key=len)
    last, bits = len(parts) - 1, graph.apply("bitcast", x, dtype=np.dtype(f"u{x.dtype.itemsize}"))
    shifts = graph.apply(
        "mul", graph.iota(wide, parts, last), graph.full(8 * narrow.itemsize, wide)
    )
    if dtype.itemsize < x.dtype.itemsize:
        bits = graph.broadcast(bits, parts, range(last))
        bits = _convert(graph, graph.apply("shift_right_logical", bits, shifts), narrow)
    else:
        bits = graph.reduce(
            "or", [last], graph.apply("shift_left", _convert(graph, bits, wide), shifts)
        )
    return graph.apply("bitcast", bits, dtype=dtype)


def _reduce_precision(graph: Graph, args: Sequence[Node], _: Shape, params: Params) -> Node:
    info = np.finfo(args[0].dtype)
    if params["exponent_bits"] < info.nexp or params["mantissa_bits"] < info.nmant:
        raise UnsupportedError("`reduce_precision`")
    return args[0]


def _total_order(op: str) -> Rule:
    def key(graph: Graph, x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = graph.apply("bitcast", x, dtype=np.dtype(f"i{x.dtype.itemsize}"))
        flipped = graph.apply("xor", bits, graph.full(np.iinfo(bits.dtype).max, bits.dtype))
        negative = graph.apply("lt", bits, graph.full(0, bits.dtype))
        return graph.apply("select", negative, flipped, bits)

    return lambda graph, args, *_: graph.apply(op, *(key(graph, arg) for arg in args))


def _reduction(op: str) -> Rule:
    return lambda graph, args, _, params: graph.reduce(op, params["axes"], args[0])


def _position_of(op: str) -> Rule:
    """The first extreme entry, or the first NaN. As two reductions, it vectorizes."""

    def rule(graph: Graph, args: Sequence[Node], _: Shape, params: Params) -> Node:
        (x,), (axis,) = args, params["axes"]
        others = [a for a in range(len(x.shape)) if a != axis]
        extreme = graph.broadcast(graph.reduce(op, [axis], x), x.shape, others)
        found = graph.apply("or", graph.apply("eq", x, extreme), graph.apply("ne", x, x))
        last = graph.full(x.shape[axis] - 1, INDEX)
        places = graph.apply("select", found, graph.iota(INDEX, x.shape, axis), last)
        return _convert(graph, graph.reduce("min", [axis], places), params["index_dtype"])

    return rule


def _dot(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    contracted, batched = params["dimension_numbers"]
    dtype = np.dtype(params["preferred_element_type"] or np.result_type(*(a.dtype for a in args)))
    if len(contracted[0]) == 1 and not batched[0] and args[0].dtype == args[1].dtype == dtype:
        # A product with a basis only moves the other factor's summed axis to the basis's place.
        for k, (summed,) in enumerate(contracted):
            if args[1 - k] in graph.bases:
                rest = [axis for axis in range(len(args[k].shape)) if axis != summed]
                return graph.keep(args[k], [summed, *rest] if k else [*rest, summed])
    whole = (*shape, *(args[0].shape[axis] for axis in contracted[0]))
    free, factors = iter(range(len(batched[0]), len(shape))), []
    for arg, summed, batch in zip(args, contracted, batched, strict=True):
        places = {axis: k for k, axis in enumerate(batch)}
        places |= {axis: len(shape) + k for k, axis in enumerate(summed)}
        axes = [places[axis] if axis in places else next(free) for axis in range(len(arg.shape))]
        factors.append(graph.broadcast(_convert(graph, arg, dtype), whole, axes))
    if dtype == BOOL:
        return graph.reduce("or", range(len(shape), len(whole)), graph.apply("and", *factors))
    return graph.reduce("add", range(len(shape), len(whole)), *factors)


RULES: dict[str, Rule] = {
    **{op: _direct(op) for op in _DIRECT.split()},
    **{f"reduce_{name}": _reduction(op) for name, op in _REDUCTIONS.items()},
    **{f"{op}_to": _total_order(op) for op in ("eq", "lt", "le")},
    "add_any": _direct("add"),
    "argmax": _position_of("max"),
    "argmin": _position_of("min"),
    "bitcast_convert_type": _bitcast,
    "clamp": _clamp,
    "convert_element_type": lambda g, args, _, p: _convert(g, args[0], p["new_dtype"]),
    "dot_general": _dot,
    "ge": lambda g, args, *_: g.apply("le", args[1], args[0]),
    "gt": lambda g, args, *_: g.apply("lt", args[1], args[0]),
    "integer_pow": lambda g, args, _, p: _integer_power(g, args[0], p["y"]),
    "is_finite": _is_finite,
    "logistic": _logistic,
    "one_minus_square": lambda g, args, *_: g.apply(
        "mul", *(g.apply(op, g.full(1, args[0].dtype), args[0]) for op in ("add", "sub"))
    ),
    "pow": _power,
    "reduce_precision": _reduce_precision,
    "round": _round,
    "rsqrt": lambda g, args, *_: _reciprocal(g, g.apply("sqrt", *args)),
    "select_n": _select,
    "square": lambda g, args, *_: _integer_power(g, args[0], 2),
}

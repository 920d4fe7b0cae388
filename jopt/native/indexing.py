"""Rules for the primitives that move entries: each is a view, or a chain of updates.

Every computed start is clamped here, so no later phase can index out of range.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jopt.native.affine import Coordinate, Shape
from jopt.native.graph import BOOL, INDEX, Graph, Node, UnsupportedError

Params = dict[str, Any]
Rule = Callable[[Graph, Sequence[Node], Shape, Params], Node | list[Node]]
"""From the operands, the shape of the first result and the parameters, to the results."""

_VIEW_STARTS, _UPDATE_STARTS = 1, 3


def _window(graph: Graph, operand: Node, axis: int, offset: int, extent: int) -> Node:
    shape = (*operand.shape[:axis], extent, *operand.shape[axis + 1 :])
    index = [Coordinate(a, 1, offset if a == axis else 0) for a in range(len(shape))]
    return graph.view(operand, shape, index)


def _entry(graph: Graph, operand: Node, axis: int, position: int) -> Node:
    others = [a for a in range(len(operand.shape)) if a != axis]
    return graph.keep(_window(graph, operand, axis, position, 1), others)


def _clamped(graph: Graph, start: Node, last: int) -> tuple[Node, Node]:
    """The start within `[0, last]`, and whether it was there already."""
    # As an operation of its own it is never a loop's variable too, whose idle lanes are stale.
    high = graph.full(min(last, np.iinfo(start.dtype).max), start.dtype)
    within = graph.apply("confine", start, high)
    valid = graph.apply("eq", within, start)
    return graph.apply("convert", within, dtype=INDEX) if last else graph.full(0, INDEX), valid


def _with_starts(
    graph: Graph,
    shape: Shape,
    axes: Sequence[int | None],
    starts: dict[int, Node],
    first: int,
    batch_axes: Sequence[int] = (),
) -> tuple[list[Coordinate], list[Node]]:
    """An index along `axes`, from the given starts; and those of them that are computed."""
    index = [Coordinate(axis) for axis in axes]
    computed: list[Node] = []
    for dimension, start in starts.items():
        if start.op == "constant":
            index[dimension] = Coordinate(axes[dimension], 1, int(start.number))
        else:
            index[dimension] = Coordinate(axes[dimension], 1, 0, first + len(computed))
            computed.append(graph.broadcast(start, shape, batch_axes))
    return index, computed


def _block(
    graph: Graph, whole: Shape, part: Shape, starts: Sequence[Node], first: int
) -> tuple[list[Coordinate], list[Node]]:
    clamped = {d: _clamped(graph, start, whole[d] - part[d])[0] for d, start in enumerate(starts)}
    return _with_starts(graph, part, range(len(part)), clamped, first)


def _dynamic_slice(graph: Graph, args: Sequence[Node], shape: Shape, _: Params) -> Node:
    return graph.view(args[0], shape, *_block(graph, args[0].shape, shape, args[1:], _VIEW_STARTS))


def _dynamic_update(graph: Graph, args: Sequence[Node], shape: Shape, _: Params) -> Node:
    base, value, *starts = args
    return graph.update(base, value, *_block(graph, shape, value.shape, starts, _UPDATE_STARTS))


def _windows(
    graph: Graph, whole: Shape, indices: Node, shape: Shape, numbers: Any, first: int
) -> tuple[list[Coordinate], list[Node], Node]:
    """The index of a gather or a scatter, its starts, and where its windows are in range."""
    window_axes, dropped, indexed, batching, indices_batching = numbers
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    axes: list[int | None] = [None] * len(whole)
    sliced = [d for d in range(len(whole)) if d not in dropped and d not in batching]
    extents = [1] * len(whole)
    for dimension, axis in zip(sliced, window_axes, strict=True):
        axes[dimension], extents[dimension] = axis, shape[axis]
    for dimension, other in zip(batching, indices_batching, strict=True):
        axes[dimension] = batch_axes[other]
    starts, valid = {}, graph.full(True, BOOL, indices.shape[:-1])
    for k, dimension in enumerate(indexed):
        start = _entry(graph, indices, len(indices.shape) - 1, k)
        starts[dimension], inside = _clamped(graph, start, whole[dimension] - extents[dimension])
        valid = graph.apply("and", valid, inside)
    index, computed = _with_starts(graph, shape, axes, starts, first, batch_axes)
    return index, computed, graph.broadcast(valid, shape, batch_axes)


def _gather(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    operand, indices = args
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    fill = graph.full(params["fill_value"] if fills else 0, operand.dtype, shape)
    if operand.size == 0:
        return fill
    numbers = params["dimension_numbers"]
    index, starts, valid = _windows(graph, operand.shape, indices, shape, numbers, _VIEW_STARTS)
    taken = graph.view(operand, shape, index, starts)
    return graph.apply("select", valid, taken, fill) if fills else taken


def _scatter(combine: str | None) -> Rule:
    def rule(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
        base, indices, value = args
        function = params["update_jaxpr"]
        if combine is None and function and function.outvars[0] is not function.invars[1]:
            raise UnsupportedError("a scatter that applies a function")
        numbers = params["dimension_numbers"]
        index, starts, valid = _windows(graph, shape, indices, value.shape, numbers, _UPDATE_STARTS)
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        return graph.update(base, value, index, starts, combine, None if clips else valid)

    return rule


def _join(graph: Graph, parts: Sequence[Node], shape: Shape, axis: int) -> Node:
    if all(part is parts[0] for part in parts) and axis not in parts[0].axes:
        others = [a for a in range(len(shape)) if a != axis]
        return graph.broadcast(graph.keep(parts[0], others), shape, others)
    result, offset = graph.pure("undefined", (), shape, parts[0].dtype), 0
    for part in parts:
        index = [Coordinate(a, 1, offset if a == axis else 0) for a in range(len(shape))]
        result, offset = graph.update(result, part, index), offset + part.shape[axis]
    return result


def _stack(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    axis = params["axis"]
    layer = (*shape[:axis], 1, *shape[axis + 1 :])
    return _join(graph, [graph.reshape(arg, layer) for arg in args], shape, axis)


def _pad(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    operand, index = args[0], []
    for axis, (low, high, interior) in enumerate(params["padding_config"]):
        step = interior + 1
        before, after = (max(0, -(edge // step)) for edge in (low, high))
        extent = max(0, operand.shape[axis] - before - after)
        operand = _window(graph, operand, axis, before, extent)
        index.append(Coordinate(axis, step, low + before * step))
    return graph.update(graph.broadcast(args[1], shape, ()), operand, index)


def _slice(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    strides = params["strides"] or [1] * len(shape)
    index = map(Coordinate, range(len(shape)), map(int, strides), map(int, params["start_indices"]))
    return graph.view(args[0], shape, index)


def _reverse(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    flipped = params["dimensions"]
    index = [
        Coordinate(a, -1, n - 1) if a in flipped else Coordinate(a) for a, n in enumerate(shape)
    ]
    return graph.view(args[0], shape, index)


def _reshape(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    order = params.get("dimensions")
    return graph.reshape(args[0] if order is None else graph.keep(args[0], list(order)), shape)


def _split(graph: Graph, args: Sequence[Node], _: Shape, params: Params) -> list[Node]:
    sizes = [int(size) for size in params["sizes"]]
    pairs = zip(itertools.accumulate([0, *sizes]), sizes, strict=False)
    return [_window(graph, args[0], params["axis"], offset, size) for offset, size in pairs]


def _unstack(graph: Graph, args: Sequence[Node], _: Shape, params: Params) -> list[Node]:
    axis = params["axis"]
    return [_entry(graph, args[0], axis, k) for k in range(args[0].shape[axis])]


def _tile(graph: Graph, args: Sequence[Node], shape: Shape, params: Params) -> Node:
    paired = tuple(itertools.chain(*zip(params["reps"], args[0].shape, strict=True)))
    return graph.reshape(graph.broadcast(args[0], paired, range(1, len(paired), 2)), shape)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda g, a, shape, p: g.broadcast(a[0], shape, p["broadcast_dimensions"]),
    "concatenate": lambda g, args, shape, p: _join(g, args, shape, p["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "empty": lambda g, _, shape, p: g.pure("undefined", (), shape, np.dtype(p["dtype"])),
    "gather": _gather,
    "iota": lambda g, _, shape, p: g.iota(np.dtype(p["dtype"]), shape, p["dimension"]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": _scatter(None),
    **{f"scatter{s}{op}": _scatter(op) for op in ("add", "sub", "mul", "min", "max") for s in "-_"},
    "slice": _slice,
    "split": _split,
    "squeeze": lambda g, args, shape, _: g.reshape(args[0], shape),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda g, args, _, p: g.keep(args[0], list(p["permutation"])),
    "unstack": _unstack,
}

"""A value on lanes, and the simple nodes that every rule is built from."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax

from jopt.lanes.graph import Kind, Node

Value: TypeAlias = Any
"""A `Node`, or an array that all lanes share."""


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


def reshaped(node: Node, shape: Sequence[int]) -> Node:
    """The node with another shape on each lane."""
    if node.shape == tuple(shape):
        return node
    return Node(Kind.VIEW, shape, (node,), lambda a: lax.reshape(a, (*shape, a.shape[-1])))


def transposed(value: Value, order: Sequence[int]) -> Value:
    """The value with its own axes in another order."""
    if not isinstance(value, Node):
        return lax.transpose(value, order)
    if list(order) == sorted(order):
        return value
    shape = [value.shape[axis] for axis in order]
    node = Node(Kind.VIEW, shape, (value,), lambda a: lax.transpose(a, (*order, len(order))))
    node.permutation = order
    return node


def cut(node: Node, start: int, stop: int, axis: int = 0) -> Node:
    """A slice along one axis."""
    shape = (*node.shape[:axis], stop - start, *node.shape[axis + 1 :])
    return Node(Kind.VIEW, shape, (node,), lambda a: lax.slice_in_dim(a, start, stop, axis=axis))

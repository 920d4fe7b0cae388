"""Affine indices: where a view reads its operand, and where an update writes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

Shape: TypeAlias = tuple[int, ...]


class Coordinate(NamedTuple):
    """One coordinate of an affine index: `offset + stride * index[axis] + start[index]`.

    A `start` is the position of an integer array among the node's `args`. Whoever makes the node
    clamps it, so that the coordinate is in range whatever the data.
    """

    axis: int | None = None
    stride: int = 1
    offset: int = 0
    start: int | None = None


def identity(shape: Shape) -> tuple[Coordinate, ...]:
    """The index of a view that changes nothing."""
    return tuple(Coordinate(axis if extent > 1 else None) for axis, extent in enumerate(shape))


def compose(inner: Iterable[Coordinate], outer: Sequence[Coordinate]) -> tuple[Coordinate, ...]:
    """The index `inner`, taken at the index `outer`. A start only marks a computed coordinate."""

    def at(c: Coordinate, o: Coordinate) -> Coordinate:
        stride = 1 if o.axis is None else c.stride * o.stride
        return Coordinate(o.axis, stride, c.offset + c.stride * o.offset, c.start or o.start)

    return tuple(c if c.axis is None else at(c, outer[c.axis]) for c in inner)


def canonical(index: Iterable[Coordinate], shape: Shape) -> tuple[Coordinate, ...]:
    """The index without its axes of length 1, so that equal indices compare equal."""
    return tuple(
        c._replace(axis=None, stride=1) if c.axis is None or shape[c.axis] == 1 else c
        for c in index
    )

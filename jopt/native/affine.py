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


def misses(
    index: Sequence[Coordinate], shape: Shape, block: Sequence[Coordinate], extents: Shape
) -> bool:
    """Whether one index without starts surely reaches no entry that another does."""
    pairs = zip(_ranges(index, shape), _ranges(block, extents), strict=True)
    return any(high < first or low > last for (low, high), (first, last) in pairs)


def within(
    index: Sequence[Coordinate], shape: Shape, block: Sequence[Coordinate], extents: Shape
) -> list[Coordinate] | None:
    """An index relative to a block without gaps, if it stays inside that block."""
    pairs = zip(_ranges(index, shape), _ranges(block, extents), block, strict=True)
    if any(low < first or high > last or c.stride != 1 for (low, high), (first, last), c in pairs):
        return None
    relative = [Coordinate()] * len(extents)
    for read, written in zip(index, block, strict=True):
        if written.axis is not None:
            relative[written.axis] = read._replace(offset=read.offset - written.offset)
    return relative


def _ranges(index: Iterable[Coordinate], shape: Shape) -> list[list[int]]:
    """The least and the greatest value of each coordinate."""
    spans = ((c.offset, 0 if c.axis is None else c.stride * (shape[c.axis] - 1)) for c in index)
    return [sorted((offset, offset + span)) for offset, span in spans]

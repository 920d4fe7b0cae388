"""Splitting a list by flags, and joining it again."""

from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def split(
    items: Iterable[T], flags: Iterable[object]
) -> tuple[list[T], Callable[[Iterable[T]], list[T]]]:
    """The flagged items, and a function that returns all the items with others in their place."""
    pairs = list(zip(items, map(bool, flags), strict=True))
    # The flagged items may be tracers or large arrays, which the function must not keep alive.
    others = [(None if flag else item, flag) for item, flag in pairs]

    def rejoin(replacements: Iterable[T]) -> list[T]:
        rest = iter(replacements)
        return [next(rest) if flag else item for item, flag in others]  # type: ignore[misc]

    return [item for item, flag in pairs if flag], rejoin

"""Compute once what a program computes twice. XLA cannot see such repeats across kernels."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jopt.lanes.graph import Kind, Node
from jopt.lanes.rules import Value


class Results:
    """The results of the operations so far in one straight stretch of a program."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Sequence[Value]] = {}
        # Each value's first twin. The value is held too, so that its `id` is not given out again.
        self._twins: dict[int, tuple[Value, Value]] = {}

    def of(
        self, eqn: JaxprEqn, operands: Sequence[Value], compute: Callable[[], Sequence[Value]]
    ) -> Sequence[Value]:
        """The result of an earlier, equal operation if that is worth keeping; else `compute()`."""
        try:
            key = (eqn.primitive, *eqn.params.items(), *map(self._name, operands))
            earlier = self._results.get(key)
        except TypeError:  # A parameter cannot be hashed.
            return compute()
        if earlier is None:
            return self._results.setdefault(key, compute())
        if not any(map(_is_cheap, earlier)):
            return earlier
        results = compute()
        for value, twin in zip(results, earlier, strict=True):
            self._twins[id(value)] = value, self._first(twin)
        return results

    def _first(self, value: Value) -> Value:
        return self._twins.setdefault(id(value), (value, value))[1]

    def _name(self, value: Any) -> Hashable:
        if isinstance(value, int | float | np.generic | np.ndarray) and np.ndim(value) == 0:
            dtype = getattr(value, "dtype", None), getattr(value, "weak_type", None)
            return type(value), dtype, np.asarray(value).tobytes()
        if 0 in getattr(value, "shape", ()) and not isinstance(value, Node):
            return value.shape, value.dtype
        return id(self._first(value))


def _is_cheap(value: Value) -> bool:
    """Whether to compute a value again, since a node with two readers is stored in memory."""
    return isinstance(value, Node) and value.kind not in (Kind.FOLD, Kind.OPAQUE) and value.cost <= 1

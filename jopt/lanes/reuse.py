"""Compute once what a program computes twice. XLA cannot see such repeats across kernels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jopt.lanes import rules
from jopt.lanes.graph import Kind, Node
from jopt.lanes.values import Value, pointwise, spread

_INLINED = (Kind.POINTWISE, Kind.VIEW, Kind.SPREAD)


class Results:
    """The results of the operations so far in one straight stretch of a program."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._results: dict[Hashable, Sequence[Value]] = {}
        # Each value's first twin, and each broadcast's source. Both tables also hold the value
        # itself, so that its `id` is not given out again.
        self._twins: dict[int, tuple[Value, Value]] = {}
        self._broadcasts: dict[int, tuple[Value, JaxprEqn, Value]] = {}

    def of(self, eqn: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value]:
        """The operation's results: those of an earlier, equal one, if they are worth keeping."""
        try:
            key = (eqn.primitive, *eqn.params.items(), *map(self._name, operands))
            earlier = self._results.get(key)
        except TypeError:  # A parameter cannot be hashed.
            return self._compute(eqn, operands)
        if earlier is None:
            return self._results.setdefault(key, self._compute(eqn, operands))
        if not any(map(_is_cheap, earlier)):
            return earlier
        results = self._compute(eqn, operands)
        for value, twin in zip(results, earlier, strict=True):
            self._twins[id(value)] = value, self._first(twin)
        return results

    def _compute(self, eqn: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value]:
        name, width = eqn.primitive.name, self._width
        if not any(isinstance(value, Node) for value in operands):
            results = rules.bind(eqn, *operands)
        elif name == "div" and id(operands[0]) in self._broadcasts and not np.shape(operands[1]):
            # Forward mode spreads a parameter's tangent over all the data before it divides.
            _, broadcast, base = self._broadcasts[id(operands[0])]
            pair = (spread(value, width, np.shape(base)) for value in (base, operands[1]))
            results = rules.apply(broadcast, [pointwise(lax.div, *pair)], width)
        else:
            results = rules.apply(eqn, operands, width)
        if name == "broadcast_in_dim":
            self._broadcasts[id(results[0])] = results[0], eqn, operands[0]
        return results

    def _first(self, value: Value) -> Value:
        return self._twins.setdefault(id(value), (value, value))[1]

    def _name(self, value: Any) -> Hashable:
        if isinstance(value, int | float | np.generic | np.ndarray) and np.ndim(value) == 0:
            dtype = getattr(value, "dtype", None), getattr(value, "weak_type", None)
            return type(value).__name__, dtype, np.asarray(value).tobytes()
        if 0 in getattr(value, "shape", ()) and not isinstance(value, Node):
            return value.shape, value.dtype
        return id(self._first(value))


def _is_cheap(value: Value) -> bool:
    """Whether to compute a value again, since a node with two readers is stored in memory."""
    return isinstance(value, Node) and value.kind in _INLINED and value.cost <= 1

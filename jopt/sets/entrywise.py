"""Sets whose projection keeps each entry or replaces it."""

import math
import operator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree, static
from jopt.problems.bounds import Bounds
from jopt.problems.smooth.terms import Set


class Box(Set):
    """`lower ≤ x ≤ upper`. As `within` it means the same as `bounds`, multipliers included.

    Attributes:
        lower: `None`, a scalar, or an array or pytree like `x`.
        upper: Likewise.

    Examples:
        >>> jopt.sets.Box(0, 1).project(jnp.array([-1.0, 0.5, 2.0])).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: PyTree = None
    upper: PyTree = None

    def _flatten(self) -> Self:
        lower, upper = self._like_x("lower", -math.inf), self._like_x("upper", math.inf)
        return self.replace(lower=lower, upper=upper)

    def _project(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def _as_bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)


class NonNegative(Set):
    """`x ≥ 0`. As `within` it means the same as `bounds=(0, None)`.

    Examples:
        >>> jopt.sets.NonNegative().project(jnp.array([-1.0, 2.0])).tolist()
        [0.0, 2.0]
    """

    def _project(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, x)

    def _as_bounds(self) -> Bounds:
        return Bounds(0.0, None)


class Sparse(Set):
    """At most `k` entries are not zero. The set is not convex.

    The projection keeps the `k` entries of largest magnitude; of equal ones, the earlier.

    Attributes:
        k: A Python integer.

    Examples:
        >>> jopt.sets.Sparse(2).project(jnp.array([1.0, -3.0, 1.0])).tolist()
        [1.0, -3.0, 0.0]
    """

    _convex: ClassVar[bool] = False
    _sparse: ClassVar[bool] = True

    k: int = static()

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "k", operator.index(self.k))
        except TypeError:
            raise TypeError(f"The k of Sparse must be a Python integer, not {self.k!r}.") from None
        if self.k < 0:
            raise ValueError(f"The k of Sparse must not be negative; it is {self.k}.")

    def _project(self, x: Array) -> Array:
        _, largest = lax.top_k(jnp.abs(lax.stop_gradient(x)), min(self.k, x.size))
        kept = jnp.zeros_like(x, bool).at[largest].set(True)
        return jnp.where(kept | jnp.isnan(x), x, 0)

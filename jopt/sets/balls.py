"""Balls and the simplex."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import PyTree, Scalar
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, max_norm, norm
from jopt.problems.smooth.terms import Set, failure_if

# Up to this length, comparing all pairs of entries is cheaper than XLA's sort, and it fuses.
_PAIRWISE_LIMIT = 64


class Ball(Set):
    """`‖x − center‖₂ ≤ radius`.

    Attributes:
        radius: A scalar.
        center: A scalar, or an array or pytree like `x`.

    Examples:
        >>> jopt.sets.Ball(5.0).project(jnp.array([6.0, 8.0])).tolist()
        [3.0, 4.0]
    """

    _takes_complex: ClassVar[bool] = True

    radius: Scalar = 1.0
    center: PyTree = 0.0

    def _flatten(self) -> Self:
        def center(part: Callable[[Array], Array]) -> Array:
            return self.replace(center=jax.tree.map(part, self.center))._like_x("center")

        if not self._layout.is_complex:
            return self.replace(radius=self._scalar("radius"), center=self._like_x("center"))
        imaginary = np.diff(self._layout.owners(), prepend=-1) == 0
        parts = jnp.where(imaginary, center(jnp.imag), center(jnp.real))
        return self.replace(radius=self._scalar("radius"), center=parts)

    def _status(self) -> Array:
        return failure_if(jnp.less(self.radius, 0), Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        offset = x - self.center
        distance = length(offset)
        inside = (distance <= self.radius) & (self.radius > 0)
        shrink = divide(jnp.where(inside, 0, self.radius), distance)
        return jnp.where(inside, x, self.center + shrink * offset)


class Simplex(Set):
    """`x ≥ 0` and `Σx = total`. The projection is that of Held, Wolfe and Crowder (1974).

    Attributes:
        total: A scalar.

    Examples:
        >>> jopt.sets.Simplex().project(jnp.array([1.0, 0.5, -2.0])).tolist()
        [0.75, 0.25, 0.0]
    """

    total: Scalar = 1.0

    def _flatten(self) -> Self:
        return self.replace(total=self._scalar("total"))

    def _status(self) -> Array:
        return failure_if(jnp.less(self.total, 0), Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        return _onto_simplex(x, self.total)


class L1Ball(Set):
    """`‖x‖₁ ≤ radius`. The projection puts the magnitudes on a simplex, and leaves exact zeros.

    Attributes:
        radius: A scalar.

    Examples:
        >>> jopt.sets.L1Ball(1.0).project(jnp.array([-1.0, 0.5, 0.1])).tolist()
        [-0.75, 0.25, 0.0]
    """

    radius: Scalar = 1.0

    def _flatten(self) -> Self:
        return self.replace(radius=self._scalar("radius"))

    def _status(self) -> Array:
        return failure_if(jnp.less(self.radius, 0), Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        size = jnp.abs(x)
        inside = (jnp.sum(size) <= self.radius) & (self.radius > 0)
        surface = _onto_simplex(size, jnp.where(inside, 1, self.radius))
        return jnp.where(inside, x, jnp.sign(x) * surface)


def length(vector: Array) -> Array:
    """The Euclidean norm, free of overflow and with derivative 0 at the origin."""
    size = lax.stop_gradient(max_norm(vector))
    return size * norm(divide(vector, size))


def _onto_simplex(x: Array, total: Scalar) -> Array:
    """`max(x − level, 0)` for the level that makes the sum `total`."""
    # The shift changes nothing, but keeps `total` from drowning beside large entries.
    x = x - lax.stop_gradient(jnp.max(x))
    fixed, target = lax.stop_gradient((x, total))
    # Any set of the largest entries gives a level no higher than the true one.
    if x.size <= _PAIRWISE_LIMIT:
        above = fixed[:, None] >= fixed
        sums = jnp.sum(jnp.where(above, fixed[:, None], 0), axis=0)
        counts = jnp.sum(above, axis=0, dtype=x.dtype)
    else:
        sums, counts = jnp.cumsum(-jnp.sort(-fixed)), jnp.arange(1, x.size + 1, dtype=x.dtype)
    dropped = (fixed <= jnp.max((sums - target) / counts)) & (fixed < 0)
    # Computed again from the support alone, the level has the right derivative at ties.
    level = (jnp.sum(jnp.where(dropped, 0, x)) - total) / jnp.sum(~dropped, dtype=x.dtype)
    result = jnp.where(dropped, 0, x - level)
    return result - lax.stop_gradient(jnp.minimum(result, 0))

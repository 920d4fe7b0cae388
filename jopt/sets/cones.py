"""The second-order and the semidefinite cone."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide
from jopt.linalg.spectral import positive_part
from jopt.problems.smooth.terms import Set
from jopt.sets.balls import length


class SecondOrderCone(Set):
    """`‖x[:-1]‖₂ ≤ x[-1]`: the last entry bounds the others. A pair `(v, t)` means `‖v‖₂ ≤ t`.

    Examples:
        >>> jopt.sets.SecondOrderCone().project(jnp.array([4.0, 0.0, 2.0])).tolist()
        [3.0, 0.0, 3.0]
    """

    def _project(self, x: Array) -> Array:
        base, height = x[:-1], x[-1]
        radius = length(base)
        middle = (radius + height) / 2
        surface = jnp.append(divide(middle, radius) * base, middle)
        return jnp.where(radius <= height, x, jnp.where(radius <= -height, 0, surface))


class PSDCone(Set):
    """Symmetric matrices with no negative eigenvalue.

    Each leaf of `x` is a square matrix, or a stack of them. The projection takes the symmetric
    part and sets its negative eigenvalues to zero (Higham, 1988).

    Examples:
        >>> jopt.sets.PSDCone().project(jnp.array([[0.0, 2.0], [2.0, 0.0]])).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    def _flatten(self) -> Self:
        for shape in self._layout.shapes:
            if len(shape) < 2 or shape[-1] != shape[-2]:
                raise ValueError(f"PSDCone needs square matrices, but x has shape {shape}.")
        return self

    def _project(self, x: Array) -> Array:
        nearest = jnp.vectorize(lambda m: positive_part((m + m.T) / 2), signature="(n,n)->(n,n)")
        return self._layout.flatten(jax.tree.map(nearest, self._layout.unflatten(x)))

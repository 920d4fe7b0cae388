"""The cones of equalities and inequalities."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import static
from jopt.problems.conic.cone import Cone, Pair, check_count
from jopt.problems.conic.scalings import ConeScaling, Explicit, active_weight


class _Entrywise(Cone):
    _entrywise: ClassVar = True

    m: int = static()

    def __post_init__(self) -> None:
        check_count(self, "the number of rows", self.m, 0)

    @property
    def size(self) -> int:
        return int(self.m)

    def _blocks(self) -> tuple[Self, int]:
        return self.replace(m=1), self.size


class Zero(_Entrywise):
    """`m` equalities: `s = 0`. Their multipliers are free.

    Examples:
        >>> jopt.cones.Zero(2).project([1.0, -1.0]).tolist()
        [0.0, 0.0]
    """

    _equality: ClassVar = True

    @property
    def _degree(self) -> int:
        return 0

    def _center(self, dtype: np.dtype) -> Array:
        return jnp.zeros(1, dtype)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(vector), -vector

    def _is_interior(self, s: Array) -> Array:
        return jnp.isfinite(s[0])

    def _shadow(self, z: Array) -> Array:
        return jnp.zeros_like(z)

    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        return self._active_scaling(s, 0), jnp.zeros_like(s)

    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        return jnp.zeros_like(point.s)

    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        # The linear system holds these rows exactly, whatever their scaling.
        return Explicit(jnp.ones((1, 1), vector.dtype))


class NonNegative(_Entrywise):
    """`m` inequalities: `s ≥ 0`, that is `Ax ≤ b`.

    Examples:
        >>> jopt.cones.NonNegative(2).project([1.0, -1.0]).tolist()
        [1.0, 0.0]
    """

    @property
    def _degree(self) -> int:
        return 1

    def _center(self, dtype: np.dtype) -> Array:
        return jnp.ones(1, dtype)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return jnp.where(vector < 0, 0, vector), jnp.where(vector < 0, -vector, 0)

    def _is_interior(self, s: Array) -> Array:
        return s[0] > 0

    def _shadow(self, z: Array) -> Array:
        return 1 / z

    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        weight = jnp.sqrt(z / s)
        return Explicit(weight[:, None]), weight * s

    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        return point.scaled_s + (predictor.s * predictor.z - mu) / point.scaled_s

    def _rate(self, point: Pair, step: Pair) -> Array:
        return -jnp.minimum(step.scaled_s, step.scaled_z)[0] / point.scaled_s[0]

    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        return Explicit(active_weight((vector < 0).astype(vector.dtype), regularization)[:, None])

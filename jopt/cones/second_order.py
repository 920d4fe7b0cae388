"""The second-order cone, with Nesterov and Todd's scaling (Alizadeh and Goldfarb, 2003)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import static
from jopt.linalg.arithmetic import divide, dot, norm
from jopt.problems.conic.cone import Cone, Pair, check_count
from jopt.problems.conic.scalings import Axial, ConeScaling, active_weight


class SecondOrder(Cone):
    """`s[0] ≥ ‖s[1:]‖₂`, on `m` rows.

    Examples:
        >>> jopt.cones.SecondOrder(3).project([2.0, 4.0, 0.0]).tolist()
        [3.0, 3.0, 0.0]
    """

    _axial: ClassVar = True

    m: int = static()

    def __post_init__(self) -> None:
        check_count(self, "the number of rows", self.m, 1)

    @property
    def size(self) -> int:
        return int(self.m)

    @property
    def _degree(self) -> int:
        return 1

    def _center(self, dtype: np.dtype) -> Array:
        return jnp.asarray(np.arange(self.size) == 0, dtype)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        height, radius = vector[0], norm(vector[1:])
        ray = _joined(jnp.ones_like(height), divide(vector[1:], radius))
        inside, polar = radius <= height, radius < -height
        s, z = (radius + height) / 2 * ray, (radius - height) / 2 * _reflected(ray)
        return (
            jnp.where(inside, vector, jnp.where(polar, 0, s)),
            jnp.where(inside, 0, jnp.where(polar, -vector, z)),
        )

    def _is_interior(self, s: Array) -> Array:
        return s[0] > _length(s[1:])

    def _shadow(self, z: Array) -> Array:
        radius = norm(z[1:])
        # Unlike the radius, its square is smooth on the axis.
        axial = z[0] ** 2 - dot(z[1:], z[1:])
        return _reflected(z) / jnp.where(
            2 * radius < z[0], axial, (z[0] - radius) * (z[0] + radius)
        )

    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        primal, dual = _size(s), _size(z)
        s, z = s / primal, z / dual
        cosh = jnp.sqrt((1 + jnp.maximum(dot(s, z), 1)) / 2)
        boost = (s[1:] - z[1:]) / (2 * cosh)
        sinh, rest = _length(boost), jnp.sqrt(dual / primal)
        stretch = sinh + jnp.sqrt(1 + sinh**2)
        tail = ((cosh + z[0]) * s[1:] + (cosh + s[0]) * z[1:]) / (s[0] + z[0] + 2 * cosh)
        scaling = Axial(_direction(boost, sinh), rest / stretch, rest * stretch, rest)
        return scaling, rest * primal * _joined(cosh, tail)

    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        scaled, ds, dz = point.scaled_s, predictor.scaled_s, predictor.scaled_z
        # The Jordan product of the predictor's parts, less mu, divided by the scaled point.
        head, tail = dot(ds, dz) - mu, ds[0] * dz[1:] + dz[0] * ds[1:]
        first = (scaled[0] * head - dot(scaled[1:], tail)) / _size(scaled) ** 2
        return scaled + _joined(first, (tail - first * scaled[1:]) / scaled[0])

    def _rate(self, point: Pair, step: Pair) -> Array:
        size = _size(point.scaled_s)
        unit = point.scaled_s / size

        def rate(change: Array) -> Array:
            head = dot(_reflected(unit), change)
            return _length(change[1:] - (head + change[0]) / (unit[0] + 1) * unit[1:]) - head

        return jnp.maximum(rate(step.scaled_s), rate(step.scaled_z)) / size

    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        height, radius = vector[0], _length(vector[1:])
        plus, minus = (
            (value < 0).astype(height.dtype) for value in (height + radius, height - radius)
        )
        rest = jnp.where(plus == minus, plus, (1 - divide(height, radius)) / 2)
        weights = (active_weight(slope, regularization) for slope in (plus, minus, rest))
        return Axial(_direction(vector[1:], radius), *weights)


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def _reflected(vector: Array) -> Array:
    return jnp.where(np.arange(vector.size) == 0, vector, -vector)


def _length(vector: Array) -> Array:
    """The norm of a vector in equilibrated units, which cannot overflow."""
    return jnp.sqrt(dot(vector, vector))


def _size(point: Array) -> Array:
    """The root of the determinant of an interior point."""
    radius = _length(point[1:])
    return jnp.sqrt((point[0] - radius) * (point[0] + radius))


def _direction(vector: Array, length: Array) -> Array:
    """The unit vector along a vector, or any if it is zero."""
    return divide(vector, length, (np.arange(vector.size) == 0).astype(vector.dtype))

"""What the exponential and power cones share: Dahl and Andersen's scaling and corrector (2022)."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, max_norm
from jopt.linalg.scaling import power_of_two
from jopt.linalg.spectral import eigh
from jopt.problems.conic.cone import Cone, Pair
from jopt.problems.conic.scalings import ConeScaling, Explicit, active_weight

# From a start within a factor of two, this many of Newton's steps reach rounding.
NEWTON_STEPS = 5


class Nonsymmetric(Cone):
    """A cone of three rows, whose dual has an explicit barrier with the Hessian `F`."""

    _symmetric: ClassVar = False

    @property
    def size(self) -> int:
        return 3

    @property
    def _degree(self) -> int:
        return 3

    @abc.abstractmethod
    def _is_dual_interior(self, z: Array) -> Array:
        """Whether the point lies strictly within `K*`."""

    @abc.abstractmethod
    def _hessian_rows(self, z: Array) -> Array:
        """`R` with `RᵀR = F`, whose condition is only the root of that of `F`."""

    @abc.abstractmethod
    def _conjugate(self, s: Array) -> Array:
        """The point whose shadow is `s`."""

    @abc.abstractmethod
    def _onto_boundary(self, vector: Array) -> Array:
        """The projection of a point of about unit size, outside both the cone and its polar."""

    def _split(self, vector: Array) -> tuple[Array, Array]:
        fixed = lax.stop_gradient(vector)
        size = max_norm(fixed)
        inside, polar = self._is_interior(fixed) | (size == 0), self._is_dual_interior(-fixed)
        size = power_of_two(jnp.where(size > 0, size, 1))
        outside = jnp.where(inside | polar, np.array([1, -1, 1], size.dtype), vector / size)
        s = jnp.where(inside, vector, jnp.where(polar, 0, size * self._onto_boundary(outside)))
        return s, s - vector

    def _are_central(self, s: Array, z: Array, least: Array) -> Array:
        return self._is_dual_interior(z) & self._is_interior(s - least * self._shadow(z))

    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        # `(BᵀB)⁻¹` is the BFGS update of `μF` that maps `z` to `s`, and the conjugate of `s` to the
        # shadow of `z`. The second pair acts in the plane that is conjugate to `z` under `F`.
        root, inverse = _triangular(self._hessian_rows(z))
        gap, local = dot(s, z), _times(root, z)
        mu, mirror = gap / 3, local + jnp.array([1, 0, 0], z.dtype) * jnp.copysign(3**0.5, local[0])
        plane = jnp.eye(3, dtype=z.dtype)[1:] - 2 / dot(mirror, mirror) * mirror[1:, None] * mirror
        basis = jnp.sum(plane[:, None] * inverse, axis=2)
        ds, dz = _times(basis, s), -mu * _times(plane, _times(root, self._conjugate(s)))
        # Close to the central path that pair is mostly rounding, and `μF` is right without it.
        curvature = dot(ds, dz)
        apart = curvature > eps(s) ** 0.25 * mu
        normal = jnp.stack([-ds[1], ds[0]]) * jnp.sqrt(dot(dz, dz) / mu) / curvature
        update = jnp.stack([dz * lax.rsqrt(curvature), normal])
        weights = jnp.where(apart, update, jnp.eye(2, dtype=z.dtype) * lax.rsqrt(mu))
        others = jnp.sum(weights[:, :, None] * (basis - ds[:, None] / gap * z), axis=1)
        scaling = Explicit(jnp.concatenate([z[None] * lax.rsqrt(gap), others]))
        return scaling, jnp.array([1, 0, 0], z.dtype) * jnp.sqrt(gap)

    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        _, inverse = _triangular(self._hessian_rows(point.z))
        along = _times(inverse, _times(inverse.T, predictor.s))
        (shadow, _), (_, bend) = jax.jvp(
            lambda z: jax.jvp(self._shadow, (z,), (along,)), (point.z,), (predictor.z,)
        )
        return point.scaled_s + scaling.apply(bend / 2 - mu * shadow)

    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        jacobian = -jax.jacfwd(lambda v: self._split(v)[1])(vector)
        slopes, vectors = eigh(jacobian)
        return Explicit(active_weight(slopes, regularization)[:, None] * vectors.T)


def root_between(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function turns from negative to positive, with derivatives in what it closes over."""
    low, high = lax.stop_gradient((low, high))
    bits = 8 * low.dtype.itemsize
    integer, sign = np.dtype(f"int{bits}"), -(2 ** (bits - 1))

    def reorder(code: Array) -> Array:
        return jnp.where(code < 0, np.array(sign, integer) - code, code)

    # Halving the floats between two, rather than the distance, ends within `bits` steps.
    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
            beyond = function(reorder(middle).view(low.dtype)) > 0
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        first = reorder(low.view(integer)), reorder(high.view(integer))
        return reorder(control.fori_loop(0, bits, halve, first)[0]).view(low.dtype)

    return lax.custom_root(function, low, bisect, lambda g, y: y * divide(1, g(jnp.ones_like(low))))


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1)


def _triangular(rows: Array) -> tuple[Array, Array]:
    """The upper triangle `T` with `TᵀT = rowsᵀ rows`, by Gram and Schmidt; and its inverse."""
    first, second, third = rows.T
    a = jnp.sqrt(dot(first, first))
    first = first / a
    b, c = dot(first, second), dot(first, third)
    second, third = second - b * first, third - c * first
    d = jnp.sqrt(dot(second, second))
    e = dot(second, third) / d
    third = third - e / d * second
    f, o = jnp.sqrt(dot(third, third)), jnp.zeros_like(a)
    inverse = [[1 / a, -b / a / d, (b / d * e - c) / a / f], [o, 1 / d, -e / d / f], [o, o, 1 / f]]
    return jnp.array([[a, b, c], [o, d, e], [o, o, f]]), jnp.array(inverse)

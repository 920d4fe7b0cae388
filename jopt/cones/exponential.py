"""The exponential cone."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.cones.nonsymmetric import NEWTON_STEPS, Nonsymmetric, root_between
from jopt.core import control
from jopt.linalg.arithmetic import divide, eps

# The solution of `shadow(z) = z`.
_CENTER = (-1.051383945322714, 0.556409619469370, 1.258967884768947)


class Exponential(Nonsymmetric):
    """Three rows `(x, y, z)` with `y·exp(x/y) ≤ z` and `y > 0`, and the closure of those.

    The dual cone holds `(u, v, w)` with `−u·exp(v/u − 1) ≤ w` and `u < 0`.

    Examples:
        >>> jopt.cones.Exponential().project([-1.0, -1.0, 2.0]).tolist()
        [-1.0, 0.0, 2.0]
    """

    def _center(self, dtype: np.dtype) -> Array:
        return jnp.array(_CENTER, dtype)

    def _is_interior(self, s: Array) -> Array:
        return (s[1] > 0) & (s[2] > 0) & (_margin(s) > 0)

    def _is_dual_interior(self, z: Array) -> Array:
        return (z[0] < 0) & (z[2] > 0) & (_dual_margin(z)[0] > 0)

    def _shadow(self, z: Array) -> Array:
        # The barrier is `−log(margin) − log(−u) − log(w)`.
        (u, _, w), (margin, logarithm) = z, _dual_margin(z)
        return jnp.stack([1 / u - logarithm / margin, 1 / margin, (1 - u / margin) / w])

    def _hessian_rows(self, z: Array) -> Array:
        (u, _, w), (margin, logarithm) = z, _dual_margin(z)
        bend, o = jnp.sqrt(-u / margin), jnp.zeros_like(u)
        normal = [-logarithm / margin, 1 / margin, -u / w / margin]
        return jnp.array([normal, [bend / u, o, -bend / w], [1 / u, o, o], [o, o, 1 / w]])

    def _conjugate(self, s: Array) -> Array:
        (_, y, z), margin = s, _margin(s)

        def newton(_: Array, t: Array) -> Array:
            return t - (t + jnp.log1p(t) - margin) * (1 + t) / (2 + t)

        t = control.fori_loop(0, NEWTON_STEPS, newton, margin / 2)
        u, w = -1 / (t * y), (1 + 1 / t) / z
        return jnp.stack([u, 1 / y + u * (1 + jnp.log(-w / u)), w])

    def _onto_boundary(self, vector: Array) -> Array:
        # Friberg (2023): the vector is a multiple of `(ρ, 1, exp ρ)` on the cone plus one of
        # `(1, 1 − ρ, −exp −ρ)` on its polar. The first two rows give both multiples.
        flat = (vector[0] <= 0) & (vector[1] <= 0)
        x, y, z = curved = jnp.where(flat, np.array([1, -1, 1], vector.dtype), vector)

        def parts(ratio: Array) -> tuple[Array, Array, Array]:
            determinant = ratio * (ratio - 1) + 1
            decay = jnp.exp(jnp.where(ratio > 0, -ratio, ratio))
            return ((ratio - 1) * x + y) / determinant, (x - ratio * y) / determinant, decay

        def last_row(ratio: Array) -> Array:
            primal, polar, decay = parts(ratio)
            mismatch = jnp.where(ratio > 0, primal - polar * decay**2, primal * decay**2 - polar)
            return mismatch - z * decay

        far = 1 / eps(vector)
        ends = jnp.where(x > 0, 1 - divide(y, x), -far), jnp.where(y > 0, divide(x, y), far)
        ratio = root_between(last_row, *(jnp.clip(end, -far, far) for end in ends))
        (primal, polar, decay), one = parts(ratio), jnp.ones_like(ratio)
        # The multiple that goes with the large exponential is lost to cancellation.
        nearest = jnp.where(
            ratio > 0,
            curved - polar * jnp.stack([one, 1 - ratio, -decay]),
            primal * jnp.stack([ratio, one, decay]),
        )
        face = jnp.stack([vector[0], 0 * one, jnp.where(vector[2] < 0, 0, vector[2])])
        return jnp.where(flat, face, nearest)


def _margin(s: Array) -> Array:
    return jnp.log(s[2] / s[1]) - s[0] / s[1]


def _dual_margin(z: Array) -> tuple[Array, Array]:
    logarithm = jnp.log(-z[2] / z[0])
    return z[1] - z[0] * (1 + logarithm), logarithm

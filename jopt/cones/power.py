"""The power cone."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.cones.nonsymmetric import NEWTON_STEPS, Nonsymmetric, root_between
from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import dot, eps


class Power(Nonsymmetric):
    """Three rows `(x, y, z)` with `x^α · y^(1−α) ≥ |z|` and `x, y ≥ 0`.

    The dual cone holds `(u, v, w)` with `(u/α)^α · (v/(1−α))^(1−α) ≥ |w|`.

    Attributes:
        alpha: Strictly between 0 and 1. It may be traced, and differentiated.

    Examples:
        >>> jopt.cones.Power(0.5).project([1.0, 1.0, 4.0]).round(6).tolist()
        [2.0, 2.0, 2.0]
    """

    alpha: Scalar

    def __post_init__(self) -> None:
        traced = isinstance(self.alpha, jax.core.Tracer)
        if np.ndim(self.alpha) != 0 or not (traced or 0 < self.alpha < 1):
            raise ValueError(f"Power takes a number strictly between 0 and 1, not {self.alpha!r}.")

    @property
    def _weights(self) -> Array:
        # A traced exponent cannot raise an error, so a wrong one spoils the numbers.
        alpha = jnp.where((self.alpha > 0) & (self.alpha < 1), self.alpha, jnp.nan)
        return jnp.stack([alpha, 1 - alpha])

    def _center(self, dtype: np.dtype) -> Array:
        return jnp.pad(jnp.sqrt(1 + self._weights), (0, 1))

    def _is_interior(self, s: Array) -> Array:
        return jnp.all(s[:2] > 0) & (self._mean(s[:2]) > jnp.abs(s[2]))

    def _is_dual_interior(self, z: Array) -> Array:
        return jnp.all(z[:2] > 0) & (self._mean(z[:2] / self._weights) > jnp.abs(z[2]))

    def _shadow(self, z: Array) -> Array:
        # The barrier is `−log(mean² − w²) − (1 − α) log u − α log v`.
        weights, w = self._weights, z[2:]
        mean = self._mean(z[:2] / weights)
        slope = 2 * w / ((mean - w) * (mean + w))
        return jnp.concatenate([(1 + weights * (1 + slope * w)) / z[:2], -slope])

    def _hessian_rows(self, z: Array) -> Array:
        (u, v, w), (a, b) = z, self._weights
        mean, o = self._mean(z[:2] / self._weights), jnp.zeros_like(w)
        below, above = mean / (mean - w), mean / (mean + w)
        bend = jnp.sqrt(2 * a * b * below * above)
        return jnp.array(
            [
                [below * a / u, below * b / v, -below / mean],
                [above * a / u, above * b / v, above / mean],
                [bend / u, -bend / v, o],
                [jnp.sqrt(b) / u, o, o],
                [o, jnp.sqrt(a) / v, o],
            ]
        )

    def _conjugate(self, s: Array) -> Array:
        # With `k = 2w² / (mean² − w²)`, the shadow's three rows leave one equation in `k`.
        weights = self._weights
        margin = -2 * jnp.log(jnp.maximum(jnp.abs(s[2]) / self._mean(s[:2]), eps(s)))

        def excess(k: Array) -> Array:
            spread = 2 * dot(weights, jnp.log1p(1 / (weights * (1 + k))))
            return spread + jnp.log1p(1 / (k * (k + 2))) - margin

        def newton(_: Array, k: Array) -> Array:
            value, slope = jax.jvp(excess, (k,), (k,))
            return k * jnp.exp(-value / slope)

        k = control.fori_loop(0, NEWTON_STEPS, newton, 4 / jnp.expm1(margin))
        base = (1 + weights * (1 + k)) / s[:2]
        return jnp.concatenate([base, -s[2:] * self._mean(base / weights) ** 2 / (k + 2)])

    def _onto_boundary(self, vector: Array) -> Array:
        # Hien (2015): given the share of `z` that is kept, the other two rows solve quadratics.
        base, weights, least = vector[:2], self._weights, eps(vector)
        height = jnp.maximum(jnp.abs(vector[2]), least)

        def raised(odds: Array) -> Array:
            product = weights * height**2 * jax.nn.sigmoid(odds) * jax.nn.sigmoid(-odds)
            larger = (jnp.where(base < 0, -base, base) + jnp.sqrt(base**2 + 4 * product)) / 2
            return jnp.where(base < 0, product / jnp.where(base < 0, larger, 1), larger)

        def excess(odds: Array) -> Array:
            return jnp.log(height * jax.nn.sigmoid(odds)) - dot(weights, jnp.log(raised(odds)))

        far = jnp.full_like(height, -math.log(least))
        odds = root_between(excess, -far, far)
        return jnp.concatenate([raised(odds), vector[2:] * jax.nn.sigmoid(odds)])

    def _mean(self, pair: Array) -> Array:
        return pair[1] * jnp.exp(self._weights[0] * jnp.log(pair[0] / pair[1]))

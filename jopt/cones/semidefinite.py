"""The semidefinite cone, with Nesterov and Todd's scaling (Todd, Toh and Tütüncü, 1998)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import UserInput, static
from jopt.linalg.arithmetic import divide, eps
from jopt.linalg.spectral import eigh, positive_part
from jopt.native import kernel
from jopt.problems.conic.cone import Cone, Pair, check_count
from jopt.problems.conic.scalings import ConeScaling, Congruence, active_weight, pack, unpack


class PSD(Cone):
    """Symmetric `k × k` matrices with no negative eigenvalue, packed into `k(k+1)/2` rows.

    The rows hold the upper triangle by columns, with the entries off the diagonal times √2, so that
    the inner product of two vectors is that of their matrices.

    Examples:
        >>> cone = jopt.cones.PSD(2)
        >>> cone.unpack(cone.project(cone.pack([[0.0, 2.0], [2.0, 0.0]]))).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    k: int = static()

    def __post_init__(self) -> None:
        check_count(self, "the order of the matrix", self.k, 1)

    @property
    def size(self) -> int:
        return int(self.k * (self.k + 1) // 2)

    @staticmethod
    def pack(matrix: UserInput) -> Array:
        """The rows of a matrix's symmetric part. Leading axes are kept."""
        matrix = jnp.asarray(matrix)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"pack takes a square matrix, not an array of shape {matrix.shape}.")
        return pack(matrix.astype(jnp.result_type(matrix, float)))

    @staticmethod
    def unpack(vector: UserInput) -> Array:
        """The symmetric matrix that the rows stand for. Leading axes are kept."""
        vector = jnp.asarray(vector)
        order = math.isqrt(2 * vector.shape[-1]) if vector.ndim else 0
        if vector.shape[-1:] != (order * (order + 1) // 2,):
            raise ValueError(
                f"unpack takes a vector of k(k+1)/2 entries, not an array of shape {vector.shape}."
            )
        return unpack(vector.astype(jnp.result_type(vector, float)))

    @property
    def _degree(self) -> int:
        return int(self.k)

    def _center(self, dtype: np.dtype) -> Array:
        return pack(jnp.eye(self.k, dtype=dtype))

    def _split(self, vector: Array) -> tuple[Array, Array]:
        s = pack(positive_part(unpack(vector)))
        # An interior point keeps its small entries, which rounding in the eigenvectors would not.
        s = jnp.where(self._is_interior(lax.stop_gradient(vector)), vector, s)
        return s, s - vector

    def _is_interior(self, s: Array) -> Array:
        return jnp.all(jnp.diagonal(_root(s)) > 0)

    def _shadow(self, z: Array) -> Array:
        identity = jnp.eye(self.k, dtype=z.dtype)
        inverse = lax.linalg.triangular_solve(_root(z), identity, left_side=True, lower=True)
        return pack(inverse.T @ inverse)

    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        # Near the central path the product of the factors is well conditioned, and may be squared.
        dual = _root(z).T
        product = dual @ _root(s)
        squares, vectors = eigh(product @ product.T)
        values = jnp.sqrt(jnp.maximum(squares, eps(s) * squares[-1]))
        factor = lax.rsqrt(values)[:, None] * (vectors.T @ dual)
        return Congruence(factor, jnp.ones_like(factor)), pack(_diagonal(values))

    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        values = jnp.diagonal(unpack(point.scaled_s))
        product = unpack(predictor.scaled_s) @ unpack(predictor.scaled_z)
        return pack(_diagonal(values - mu / values) + 2 * product / (values[:, None] + values))

    def _rate(self, point: Pair, step: Pair) -> Array:
        weights = lax.rsqrt(jnp.diagonal(unpack(point.scaled_s)))
        changes = weights[:, None] * weights * unpack(jnp.stack([step.scaled_s, step.scaled_z]))
        return -jnp.min(eigh(changes)[0])

    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        values, vectors = eigh(unpack(vector))
        below, sizes = jnp.maximum(-values, 0), jnp.abs(values)
        slopes = divide(below[:, None] + below, sizes[:, None] + sizes, 0.5)
        return Congruence(vectors.T, active_weight(slopes, regularization))


def _root(vector: Array) -> Array:
    """The Cholesky factor, by a kernel for the reason that `eigh` has."""
    return kernel(lax.linalg.cholesky, lax.linalg.cholesky)(unpack(vector))


def _diagonal(values: Array) -> Array:
    return jnp.where(np.eye(values.size, dtype=bool), values, 0)

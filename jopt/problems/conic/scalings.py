"""Linear maps `B` on the rows of one cone, such that `BᵀB` is their weight in a Newton system."""

import functools
import math
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import Record
from jopt.linalg.arithmetic import dot


class ConeScaling(Protocol):
    """A square matrix `B`, as a pytree."""

    def apply(self, vector: Array) -> Array:
        """`B v`."""

    def transposed(self, vector: Array) -> Array:
        """`Bᵀ v`."""


class Explicit(Record):
    """A small matrix."""

    matrix: Array

    def apply(self, vector: Array) -> Array:
        return jnp.sum(self.matrix * vector, axis=1)

    def transposed(self, vector: Array) -> Array:
        return jnp.sum(self.matrix * vector[:, None], axis=0)


class Axial(Record):
    """A symmetric matrix with the eigenvectors `(1, axis)`, `(1, −axis)` and all that are normal.

    Attributes:
        axis: A unit vector.
        plus: The eigenvalue of the first.
        minus: That of the second.
        rest: That of the others.
    """

    axis: Array
    plus: Array
    minus: Array
    rest: Array

    def apply(self, vector: Array) -> Array:
        along = dot(self.axis, vector[1:])
        up, down = self.plus * (vector[0] + along) / 2, self.minus * (vector[0] - along) / 2
        tail = self.rest * (vector[1:] - along * self.axis) + (up - down) * self.axis
        return jnp.concatenate([(up + down)[None], tail])

    transposed = apply


class Congruence(Record):
    """`S ↦ weights ∘ (factor S factorᵀ)` on packed symmetric matrices."""

    factor: Array
    weights: Array

    def apply(self, vector: Array) -> Array:
        return pack(self.weights * (self.factor @ unpack(vector) @ self.factor.T))

    def transposed(self, vector: Array) -> Array:
        return pack(self.factor.T @ (self.weights * unpack(vector)) @ self.factor)


def active_weight(slope: Array, regularization: float) -> Array:
    """The eigenvalue of `B` where the projection that gives the multiplier has this slope."""
    slope = jnp.clip(slope, 0, 1)
    return jnp.sqrt(slope / (1 - slope + regularization))


def pack(matrix: Array) -> Array:
    """The upper triangle of the symmetric part by columns, entries off the diagonal times √2."""
    rows, columns, _ = _triangle(matrix.shape[-1])
    weights = np.where(rows == columns, 0.5, 0.5**0.5).astype(matrix.dtype)
    entries = (matrix + matrix.mT)[..., rows, columns]
    return jnp.broadcast_to(weights, entries.shape) * entries


def unpack(vector: Array) -> Array:
    """The symmetric matrix that `pack` makes this vector of."""
    order = math.isqrt(2 * vector.shape[-1])
    weights = np.where(np.eye(order, dtype=bool), 1, 0.5**0.5).astype(vector.dtype)
    entries = vector[..., _triangle(order)[2]]
    return jnp.broadcast_to(weights, entries.shape) * entries


@functools.lru_cache(maxsize=32)
def _triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and the column of each packed entry; and where each entry of the matrix is packed."""
    columns, rows = (index.astype(np.int32) for index in np.tril_indices(order))
    places = np.zeros((order, order), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return rows, columns, places

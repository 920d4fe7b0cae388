"""The Cholesky factorization."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jopt.core import control
from jopt.core.record import Record

# Up to this order, inverting the factor costs less than a few calls of a triangular solve, and
# row operations on a whole batch at once beat a call of LAPACK for each matrix.
_INVERTED = 32
# From this many right-hand entries, OpenBLAS shares a triangular solve among threads. On a small
# matrix, waking them can cost tens of times the work, so an inverse is solved for in panels. A
# matrix that would need more panels than this is large enough for the threads.
_THREADED, _PANELS = 1024, 5


class Cholesky(Record):
    """A symmetric matrix as `A = L Lᵀ`.

    Attributes:
        factor: `L`; or for a small matrix `L⁻¹`, which makes each solve two products.
        pivots: The squares of the diagonal of `L`. After a failure, some are not positive or NaN.
    """

    factor: Array
    pivots: Array

    @property
    def ok(self) -> Array:
        """Whether the matrix is positive definite to working precision."""
        return jnp.all(self.pivots > 0)

    @property
    def inverse_factor(self) -> Array:
        """`L⁻¹`."""
        return self.factor if self.pivots.size <= _INVERTED else _inverse(self.factor)

    def solve(self, rhs: Array) -> Array:
        """`A⁻¹ rhs`, for a vector or a matrix."""
        if self.pivots.size <= _INVERTED:
            return (self.whiten(rhs).T @ self.factor).T
        return solve_triangular(self.factor, self.whiten(rhs), lower=True, trans="T")

    def whiten(self, rhs: Array) -> Array:
        """`W = L⁻¹ rhs`, so that `WᵀW = rhsᵀ A⁻¹ rhs` is semidefinite whatever the rounding."""
        if self.pivots.size <= _INVERTED:
            return self.factor @ rhs
        return solve_triangular(self.factor, rhs, lower=True)


def cholesky(matrix: Array) -> Cholesky:
    """Factor a symmetric matrix."""
    if len(matrix) > _INVERTED or len(matrix) == 0:
        return _by_library(matrix)
    return _by_rows(matrix)


def _by_library(matrix: Array) -> Cholesky:
    n, factor = len(matrix), lax.linalg.cholesky(matrix, symmetrize_input=False)
    pivots = jnp.diagonal(factor) ** 2
    return Cholesky(_inverse(factor) if 0 < n <= _INVERTED else factor, pivots)


def _inverse(factor: Array) -> Array:
    n = len(factor)
    identity, step = jnp.eye(n, dtype=factor.dtype), max((_THREADED - 1) // n, -(-n // _PANELS))
    panels = (identity[:, start : start + step] for start in range(0, n, step))
    return jnp.hstack([solve_triangular(factor, panel, lower=True) for panel in panels])


def _by_rows(matrix: Array) -> Cholesky:
    n = len(matrix)
    index = np.arange(n, dtype=np.int32)
    rows, columns = index[:, None], index[None, :]

    def eliminate(k: Array, work: Array) -> Array:
        # Above the diagonal is what remains of the matrix. Below it, the same row operations
        # build up the inverse of the unit triangular factor.
        row = lax.dynamic_index_in_dim(work, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_slice(work, (k, k), (1, 1), allow_negative_indices=False)[0, 0]
        multiples = lax.broadcast_in_dim(jnp.where(index > k, row / pivot, 0), (n, n), (0,))
        row = lax.broadcast_in_dim(jnp.where(index == k, 1, row), (n, n), (1,))
        column = lax.dynamic_index_in_dim(work, k, 1, allow_negative_indices=False)
        column = jnp.where(rows > k, 0, column)
        work = lax.dynamic_update_index_in_dim(work, column, k, 1, allow_negative_indices=False)
        return work - multiples * row

    matrix = control.fori_loop(0, n - 1, eliminate, matrix)
    pivots = jnp.sum(jnp.where(rows == columns, matrix, 0), axis=0)
    unit = jnp.where(rows > columns, matrix, rows == columns)
    return Cholesky(lax.broadcast_in_dim(lax.rsqrt(pivots), (n, n), (0,)) * unit, pivots)

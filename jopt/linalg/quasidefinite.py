"""Symmetric systems whose pivots have known signs, dense or sparse: whichever costs less.

A matrix is quasi-definite if its rows of positive sign form a positive definite block, and the
others a negative definite one. Then `LDLᵀ` exists in every order of elimination (Vanderbei, 1995),
so the order can be chosen for little fill before the values are known. Without pivoting the factor
is only as accurate as the two blocks are definite: regularize them, and `refine` the solution.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import Record, Scalar
from jopt.linalg.arithmetic import eps, max_norm
from jopt.linalg.sparse import Matrix, SparseMatrix, to_dense
from jopt.linalg.sparse.factorization import factor
from jopt.linalg.sparse.structure import Pattern
from jopt.linalg.sparse.symbolic import DENSE_SPEED, analyze
from jopt.linalg.sparse.tail import DenseLDL, dense_ldl

# Half the memory of a small laptop. A factorization of this size already takes minutes.
MEMORY_LIMIT = 4 * 2**30


class Factorization(Protocol):
    """A factored matrix, as a pytree."""

    @property
    def ok(self) -> Array:
        """Whether every pivot has the sign that was expected."""

    def solve(self, rhs: Array) -> Array:
        """Multiply a vector by the inverse of the matrix as regularized."""


class _Permuted(Record):
    inner: DenseLDL
    order: Array
    ok: Array

    def solve(self, rhs: Array) -> Array:
        return rhs.at[self.order].set(self.inner.solve(rhs[self.order]))


class Price(NamedTuple):
    """What a factorization takes: about so many nanoseconds of a processor, and so many bytes."""

    time: float
    memory: int


def price(
    triangle: Pattern | None, signs: np.ndarray, itemsize: int, first: np.ndarray | None = None
) -> Price:
    """The price of `factor_quasidefinite` for a pattern, or for a dense matrix."""
    if triangle is None:
        return Price(signs.size**3 / (6 * DENSE_SPEED), 4 * signs.size**2 * itemsize)
    analysis = analyze(triangle, signs, first)
    return Price(analysis.cost, analysis.memory(itemsize))


def factor_quasidefinite(
    triangle: Matrix,
    signs: np.ndarray,
    regularization: Scalar = 0.0,
    first: np.ndarray | None = None,
) -> Factorization:
    """Factor a symmetric matrix. If the result is not `ok`, raise the regularization.

    Args:
        triangle: The diagonal, and of each pair of entries off it only one, on either side.
        signs: 1 or −1 for each row.
        regularization: The share of its terms by which each pivot is moved away from zero.
        first: Marks rows whose pivots are safe, which go first where that causes little fill.
    """
    if isinstance(triangle, SparseMatrix) and triangle.pattern is not None:
        return factor(analyze(triangle.pattern, signs, first), triangle.data, regularization)
    order = np.argsort(-signs, kind="stable")
    matrix = to_dense(triangle)[order][:, order]
    diagonal, share = jnp.diagonal(matrix), jnp.asarray(regularization, matrix.dtype)
    upper = jnp.triu(matrix + matrix.T, 1)
    inner = dense_ldl(upper, diagonal, jnp.abs(diagonal), share, int(np.sum(signs > 0)))

    return _Permuted(inner, jnp.asarray(order), inner.ok)


def refine(
    solve: Callable[[Array], Array],
    product: Callable[[Array], Array],
    rhs: Array,
    sweeps: int,
    weights: Array | float = 1,
) -> tuple[Array, Array]:
    """Iterative refinement: the solution, and its weighted residual relative to the `rhs`.

    It ends at rounding, or once a sweep fails to halve the residual.
    """
    size = max_norm(weights * rhs)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, left, error = carry
        trial = x + solve(left)
        remaining = rhs - product(trial)
        reached = max_norm(weights * remaining)
        better = (reached < error) | (count == sweeps)
        going = ((2 * reached < error) | (count == sweeps)) & (reached > 16 * eps(rhs) * size)
        x, error = jnp.where(better, trial, x), jnp.where(better, reached, error)
        return jnp.where(going, count - 1, 0), x, remaining, error

    first: tuple[Array, ...] = jnp.int32(sweeps), jnp.zeros_like(rhs), rhs, size
    _, x, _, error = control.while_loop(lambda carry: carry[0] > 0, sweep, first, sweeps)
    return x, error / jnp.where(size > 0, size, 1)

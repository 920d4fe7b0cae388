"""Sparse normal equations `P + diag(d) + AᵀA`, whose product is never formed.

They are factored as `[P + diag(d), Aᵀ; A, −I]` with the rows first. A dense row goes last
instead, and so fills nothing.
"""

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Record, Scalar, static
from jopt.core.status import Status
from jopt.linalg.arithmetic import eps, max_norm
from jopt.linalg.cg import Product, cg
from jopt.linalg.least_norm import Direct
from jopt.linalg.quasidefinite import Factorization, Price, factor_quasidefinite, price
from jopt.linalg.scaling import reciprocal
from jopt.linalg.sparse import Matrix, SparseMatrix, entrywise, row_sums, scale
from jopt.linalg.sparse import diagonal as diagonal_of
from jopt.linalg.sparse.operations import positions, to_sparse
from jopt.linalg.sparse.structure import Pattern, saddle_triangle

# Each direction that is weaker than the regularization may take a step of its own.
_STEPS = 200
# A curvature within this many rounding units of zero may be nothing but rounding.
_ULPS = 16


class _Leading(Record):
    """The factored system, for right-hand sides that are zero in its last `rows`."""

    whole: Factorization
    rows: int = static()
    ok: Array

    def solve(self, rhs: Array) -> Array:
        return self.whole.solve(jnp.pad(rhs, (0, self.rows)))[: rhs.size]


def normal_price(n: int, P: Pattern | None, A: Pattern | None, itemsize: int) -> Price:
    """The price of `factor_normal` for these patterns."""
    half = saddle_triangle(n, P, () if A is None else (A,))
    return price(half.pattern, half.signs, itemsize, half.signs < 0)


def factor_normal(
    P: Matrix | None, diagonal: Array, A: Matrix | None, regularization: Scalar
) -> Factorization:
    """Factor `P + diag(diagonal) + AᵀA`, for a symmetric `P`. If that is `ok`, it is definite."""
    n, m = diagonal.size, 0 if A is None else A.shape[0]
    blocks = () if A is None else (positions(A),)
    half = saddle_triangle(n, None if P is None else positions(P), blocks)
    data = [diagonal, jnp.full(m, -1, diagonal.dtype)]
    data += [] if P is None else [to_sparse(P).data[half.upper]]
    data += [] if A is None else [to_sparse(A).data]
    matrix = SparseMatrix.on(half.pattern, jnp.concatenate(data))
    factored = factor_quasidefinite(matrix, half.signs, regularization, half.signs < 0)
    return _Leading(factored, m, factored.ok)


def solve_definite(
    product: Product, factored: Factorization, rhs: Array, tol: Scalar
) -> tuple[Array, Array]:
    """Conjugate gradients with the factor of a matrix close by; and whether they converged."""
    found = cg(product, rhs, tol, _STEPS, factored.solve)
    return found.x, factored.ok & (found.status == Status.SUCCESS)


def direct_definite(
    P: SparseMatrix | None, A: SparseMatrix | None, free: Array, product: Product
) -> Direct:
    """Solve with a matrix that is near `P + AᵀA` among the free unknowns, and else the identity."""
    squares = (0 if P is None else diagonal_of(P)) + (
        0 if A is None else row_sums(entrywise(jnp.square, A).T)
    )
    inverse = jnp.where(free, reciprocal(jnp.sqrt(squares)), 0)
    units, rounding = jnp.where(inverse > 0, inverse, 1), eps(inverse)
    P, A = P and scale(P, inverse, inverse), A and scale(A, columns=inverse)
    shift = jnp.where(inverse > 0, rounding ** (3 / 4), jnp.ones_like(inverse))
    factored = factor_normal(P, shift, A, 4 * rounding)

    def solve(_: bool, rhs: Array) -> tuple[Array, Array]:
        def scaled(vector: Array) -> Array:
            return units * product(units * vector)

        x, solved = solve_definite(scaled, factored, units * rhs, rounding ** (3 / 4))
        # Along a flat direction the iteration follows rounding, to an answer of absurd length.
        return units * x, solved & (_ULPS * rounding * max_norm(x) <= max_norm(units * rhs))

    return solve

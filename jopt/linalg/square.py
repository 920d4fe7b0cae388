"""Sparse square systems without symmetry.

`LU` cannot pivot within a static pattern. So the rows are matched to the columns beforehand, tiny
pivots are raised, and a Krylov method removes the error (Li and Demmel, 1998).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jopt.core import control
from jopt.linalg.arithmetic import eps, finite_part
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import Direct
from jopt.linalg.minimal_residual import solve_near
from jopt.linalg.normal import factor_normal, normal_price
from jopt.linalg.quasidefinite import Price, refine
from jopt.linalg.scaling import reciprocal
from jopt.linalg.sparse import SparseMatrix, row_maxima, scale
from jopt.linalg.sparse.factorization import factor
from jopt.linalg.sparse.structure import Pattern
from jopt.linalg.sparse.symbolic import Analysis, analyze

# Krylov steps and the directions that they keep. Each raised pivot may take one.
_STEPS, _WINDOW = 32, 8
_SWEEPS = 8


def square_price(pattern: Pattern, itemsize: int) -> Price:
    """The price of `solve_square`, with the memory of its second method."""
    analysis, normal = _matched(pattern)[0], normal_price(pattern.shape[1], None, pattern, itemsize)
    return Price(2 * analysis.cost, 2 * analysis.memory(itemsize) + normal.memory)


def factor_square(matrix: SparseMatrix, product: Product | None = None) -> Direct:
    """Factor a matrix whose pattern is static. With `product`, it need only be close to that."""
    assert matrix.pattern is not None
    (analysis, sources), rounding = _matched(matrix.pattern), eps(matrix.data)
    rows = reciprocal(row_maxima(matrix), 1)
    columns = reciprocal(row_maxima(scale(matrix, rows).T), 1)
    scaled = matrix.with_data(rows[matrix.rows] * matrix.data * columns[matrix.columns])
    factored = factor(analysis, scaled.data, rounding**0.5)

    def solve(transposed: bool, rhs: Array) -> tuple[Array, Array]:
        def precondition(vector: Array) -> Array:
            if transposed:
                return factored.solve(vector, transposed=True)[np.argsort(sources)]
            return factored.solve(vector[sources])

        A, before, after = (scaled.T, columns, rows) if transposed else (scaled, rows, columns)

        def apply(vector: Array) -> Array:
            if product is None:
                return A @ vector
            if transposed:
                return before * jax.linear_transpose(product, rhs)(after * vector)[0]
            return before * product(after * vector)

        x, solved = solve_near(apply, precondition, before * rhs, _STEPS, _WINDOW)
        return after * x, solved

    return solve


def solve_square(matrix: SparseMatrix, rhs: Array) -> tuple[Array, Array]:
    """The solution, and whether `LU` found it. If not, the least-squares answer of least norm."""
    x, solved = factor_square(matrix)(False, rhs)

    def by_normal_equations(_: Array) -> Array:
        inverse = reciprocal(row_maxima(matrix.T), 1)
        A, damping = scale(matrix, columns=inverse), jnp.full_like(rhs, eps(rhs) ** (2 / 3))
        factored = factor_normal(None, damping, A, 4 * eps(rhs))
        found, _ = refine(factored.solve, lambda v: (A @ v) @ A, rhs @ A, _SWEEPS)
        return inverse * finite_part(found)

    return control.when(~solved, by_normal_equations, x), solved


@functools.lru_cache(maxsize=16)
def _matched(pattern: Pattern) -> tuple[Analysis, np.ndarray]:
    """The analysis with as full a diagonal as there can be, and the row that goes in each place."""
    n, marks = pattern.shape[0], pattern.to_scipy()
    sources = np.arange(n)
    if not marks.diagonal().all():
        marks.indices, marks.indptr = (a.astype(np.int32) for a in (marks.indices, marks.indptr))
        sources = maximum_bipartite_matching(marks, perm_type="row")
        sources[sources < 0] = np.setdiff1d(np.arange(n), sources)
    moved = Pattern(np.argsort(sources)[pattern.rows], pattern.columns, pattern.shape)
    return analyze(moved, np.zeros(n)), sources.astype(np.int32)

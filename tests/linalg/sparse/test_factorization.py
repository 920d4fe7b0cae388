"""The sparse factorizations, on random patterns, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from jopt import SparseMatrix
from jopt.linalg.quasidefinite import factor_quasidefinite, price, refine
from jopt.linalg.sparse import columns, levels
from jopt.linalg.sparse.factorization import factor
from jopt.linalg.sparse.storage import assemble
from jopt.linalg.sparse.structure import Pattern
from jopt.linalg.sparse.symbolic import analyze


def quasidefinite(seed, n, degree, dense_rows=0):
    """A symmetric matrix with dominant diagonal blocks, and its signs."""
    rng = np.random.default_rng(seed)
    rows, cols = rng.integers(n, size=(2, int(degree * n)))
    rows = np.append(rows, np.repeat(rng.integers(n, size=dense_rows), n))
    cols = np.append(cols, np.tile(np.arange(n), dense_rows))
    half = sparse.csr_array((rng.normal(size=rows.size), (rows, cols)), (n, n))
    signs, matrix = rng.choice([-1, 1], n), half + half.T
    return matrix + sparse.diags_array(signs * (0.1 + abs(matrix).sum(axis=1))), signs


def triangle_of(matrix):
    return SparseMatrix.from_scipy(sparse.triu(matrix))


@pytest.mark.parametrize("seed", range(40))
def test_the_pattern_of_the_factor_is_that_of_elimination(seed):
    rng = np.random.default_rng(seed)
    matrix, signs = quasidefinite(seed, int(rng.integers(1, 200)), 6 * rng.random() ** 2, seed % 2)
    analysis = analyze(Pattern.of(matrix), signs, rng.random(signs.size) < seed % 3 / 2)
    filled = matrix.toarray()[np.ix_(analysis.order, analysis.order)] != 0
    starts, rows = analysis.columns[:2]
    assert sorted(analysis.order) == list(range(signs.size))
    for k in range(signs.size - analysis.tail):
        below = k + 1 + np.flatnonzero(filled[k + 1 :, k])
        assert rows[starts[k] : starts[k + 1]].tolist() == below.tolist()
        filled[np.ix_(below, below)] = True


SHAPES = [(1, 1, 0), (30, 0, 0), (60, 1, 1), (500, 4, 2)]


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_ldl_agrees_with_scipy(shape, dtype):
    matrix, signs = quasidefinite(1, *shape)
    triangle, rhs = triangle_of(matrix.astype(dtype)), np.cos(np.arange(signs.size), dtype=dtype)

    @jax.jit
    def solve(triangle):
        factored = factor_quasidefinite(triangle, signs)
        return factored.solve(jnp.asarray(rhs)), factored.ok

    x, ok = solve(triangle)
    assert ok
    assert x.dtype == dtype
    np.testing.assert_allclose(x, spsolve(matrix.tocsc(), rhs), atol=300 * np.finfo(dtype).eps)
    assert not solve(-triangle)[1]
    assert not solve(triangle.with_data(triangle.data * np.nan))[1]


@pytest.mark.parametrize("shape", SHAPES[2:])
def test_lu_agrees_with_scipy(shape):
    symmetric, signs = quasidefinite(2, *shape)
    matrix = (sparse.triu(symmetric) + sparse.tril(symmetric, -9) / 2).tocoo()
    analysis, rhs = analyze(Pattern.of(matrix), 0 * signs), jnp.cos(np.arange(signs.size) + 0.0)
    assert (analysis.tail > 0) == (shape[0] > 100)

    @jax.jit
    def solve(data):
        factored = factor(analysis, data, 0)
        return factored.solve(rhs), factored.solve(rhs, transposed=True)

    for x, exact in zip(solve(matrix.data), (matrix, matrix.T), strict=True):
        np.testing.assert_allclose(x, spsolve(exact.tocsc(), np.asarray(rhs)), atol=1e-13)


@pytest.mark.parametrize("symmetric", [True, False])
def test_levels_agree_with_columns(symmetric):
    matrix, signs = quasidefinite(3, 400, 4, 1)
    matrix = (sparse.triu(matrix) + sparse.tril(matrix, -1) * (0 if symmetric else 0.5)).tocoo()
    analysis = analyze(Pattern.of(matrix), signs * symmetric)
    schedule, widths = levels.schedule(analysis)
    assert analysis.tail

    @jax.jit
    def both(data, factor, schedule):
        given = (
            assemble(analysis, data, symmetric),
            jnp.asarray(analysis.signs, float),
            1e-3,
            factor,
        )
        lower, rhs = jnp.cos(factor.rows) / 9, jnp.sin(jnp.arange(400.0))
        solves = [f(lower, rhs, *factor[:2]) for f in (columns.forward, columns.backward)]
        plain = [
            levels.substitute(lower, rhs, factor.rows, schedule, widths.solving, transposed)
            for transposed in (False, True)
        ]
        return (columns.eliminate(*given), solves), (
            levels.eliminate(*given, schedule, widths),
            plain,
        )

    for one, other in zip(
        *map(jax.tree.leaves, both(matrix.data, analysis.columns, schedule)), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=1e-6 if one.dtype == np.float32 else 1e-11)


@pytest.mark.slow
def test_a_batch_keeps_a_failure_to_its_instance_and_has_derivatives():
    matrix, signs = quasidefinite(4, 50, 2)
    triangle, rhs = triangle_of(matrix), jnp.ones(50)

    def solve(scale):
        return factor_quasidefinite(triangle.with_data(scale * triangle.data), signs).solve(rhs)

    exact = spsolve(matrix.tocsc(), np.ones(50))
    x = jax.jit(jax.vmap(solve))(jnp.array([1, jnp.nan, 2]))
    np.testing.assert_allclose(x[::2], [exact, exact / 2], atol=1e-13)
    assert jax.jit(jax.grad(lambda s: solve(s).sum()))(1.0) == pytest.approx(-exact.sum())


def test_refinement_removes_the_regularization_of_a_dense_matrix():
    matrix, signs = quasidefinite(5, 40, 3)
    dense, rhs = matrix.toarray(), np.ones(40)

    @jax.jit
    def solve(dense):
        factored = factor_quasidefinite(jnp.tril(dense), signs, 1e-3)
        return refine(factored.solve, lambda x: dense @ x, jnp.asarray(rhs), 10)

    x, error = solve(dense)
    np.testing.assert_allclose(x, np.linalg.solve(dense, rhs), atol=1e-13)
    assert error < 1e-14


def test_dense_rows_and_columns_do_not_make_the_factor_dense():
    n, signs = 5000, np.ones(5000)
    arrow = sparse.eye_array(n, k=1).tolil()
    arrow[[0, 77]] = 1
    assert price(Pattern.of(arrow), signs, 8, np.arange(n) % 2 == 0).memory < 500 * n

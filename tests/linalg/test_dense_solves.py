"""Cholesky and least-norm solves against NumPy."""

import jax
import numpy as np
import pytest

from jopt.linalg.cholesky import cholesky
from jopt.linalg.least_norm import solve_least_norm


@pytest.mark.parametrize("n", [1, 3, 12, 32, 40])
def test_cholesky(n):
    @jax.jit
    def parts(matrix, rhs):
        factored = cholesky(matrix)
        halves = factored.whiten(rhs), factored.inverse_factor @ rhs
        return factored.ok, factored.pivots, factored.solve(rhs), halves

    rng = np.random.default_rng(n)
    root = rng.normal(size=(n, 2 * n)) * np.logspace(-6, 6, n)[:, None]
    matrix, rhs = root @ root.T, root @ rng.normal(size=(2 * n, 2))
    ok, pivots, x, halves = parts(matrix, rhs)
    assert ok
    np.testing.assert_allclose(pivots, np.diag(np.linalg.cholesky(matrix)) ** 2, rtol=1e-9)
    np.testing.assert_allclose(matrix @ x, rhs, rtol=1e-8)
    for half in halves:
        np.testing.assert_allclose(half.T @ half, rhs.T @ x, rtol=1e-8)
    matrix[-1, -1] = 0
    assert not parts(matrix, rhs)[0]


@pytest.mark.parametrize("n", [6, 300])
def test_least_norm_of_regular_and_singular_unsymmetric_systems(n):
    solve = jax.jit(lambda A, b: solve_least_norm(lambda x: A @ x, b, semidefinite=False))
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    for rank in (n, n - 2):
        A, b = left[:, :rank] * np.linspace(1, 10, rank) @ right[:rank], rng.normal(size=n)
        np.testing.assert_allclose(solve(A, b), np.linalg.pinv(A, 1e-10) @ b, atol=1e-8)

import jax
import numpy as np
import pytest

from jopt.linalg.rank_revealing import factorize


@jax.jit
def solve(A, b):
    factors = factorize(A.T)
    x = factors.solve(b)
    return x, factors.kept.sum(), factors.unresolved(b, abs(A) @ abs(x))


@pytest.mark.parametrize(
    ("rows", "columns"), [(9, 5), pytest.param(60, 20, marks=pytest.mark.slow)]
)
def test_the_rank_of_a_product_is_found(rows, columns):
    rng = np.random.default_rng(0)
    for rank in 10 * [1, 2, columns - 1, columns]:
        A = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
        b = rng.standard_normal(rows)
        x, found, unresolved = solve(A, b)
        assert found == rank and not unresolved.any()
        np.testing.assert_allclose(A @ x, A @ np.linalg.pinv(A, rtol=1e-12) @ b, atol=1e-9)


def test_rows_and_columns_in_any_units_keep_their_digits():
    rng = np.random.default_rng(0)
    for _ in range(50):
        A = rng.standard_normal((9, 5)) * (rng.uniform(size=(9, 5)) < 0.6) + np.eye(9, 5)
        rows, units = 10 ** rng.uniform(-20, 20, 9), 10 ** rng.uniform(-20, 20, 5)
        x, _, _ = solve(rows[:, None] * A / units, rows * A.sum(axis=1))
        np.testing.assert_allclose(x, units, rtol=1e-9)

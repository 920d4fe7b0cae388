"""Norms, scalings and solves do not depend on units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jopt.linalg.arithmetic import norm, safe_norm
from jopt.linalg.least_norm import solve_least_norm


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e35), (np.float64, 1e300)])
def test_norms_last_as_long_as_their_result(dtype, size):
    vectors = np.outer([size, 1, 1 / size, 0], [3, 4]).astype(dtype)
    lengths = jax.jit(lambda a: safe_norm(a, axis=1))(vectors)
    np.testing.assert_allclose(lengths, [5 * size, 5, 5 / size, 0], rtol=1e-6)
    assert jax.jit(lambda a: a * (norm(jnp.zeros(2, dtype)) + norm(jnp.zeros(2, dtype))))(1.0) == 0


@pytest.mark.parametrize("semidefinite", [True, False])
@pytest.mark.parametrize("n", [5, 300])
def test_a_solve_and_its_transpose_in_any_units(n, semidefinite):
    @jax.jit
    def both(A, b, c, sizes):
        def solve(b):
            return solve_least_norm(lambda x: A @ x, b, semidefinite, sizes=sizes, strict=True)

        return solve(b), jax.linear_transpose(solve, b)(c)[0]

    rng = np.random.default_rng(0)
    for _ in range(5):
        natural = np.eye(n) + rng.normal(size=(n, n)) / (4 * n**0.5)
        natural = natural @ natural.T if semidefinite else natural
        columns, rows = 10 ** rng.uniform(-5, 5, (2, n))
        rows = columns if semidefinite else rows
        b = rng.normal(size=n)
        given = rows[:, None] * natural * columns, rows * b, columns * b, 1 / columns
        x, y = both(*map(np.float32, given))
        np.testing.assert_allclose(columns * x, np.linalg.solve(natural, b), atol=1e-3)
        np.testing.assert_allclose(rows * y, np.linalg.solve(natural.T, b), atol=1e-3)


def test_an_iteration_that_does_not_converge_gives_nan():
    def second_difference(x):
        return -jnp.diff(x, 2, prepend=0.0, append=0.0)

    def product(x):
        return second_difference(second_difference(x))

    load = np.random.default_rng(0).normal(size=3000)
    assert np.isnan(jax.jit(lambda b: solve_least_norm(product, b, True, strict=True))(load)).all()

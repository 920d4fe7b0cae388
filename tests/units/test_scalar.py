"""Small answers in brackets of ordinary size."""

import jax
import numpy as np
import pytest

import jopt


@pytest.mark.parametrize("solver", [None, pytest.param(jopt.Bisection(), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("dtype", "square", "upper"), [(np.float64, 1e-20, 1e3), (np.float32, 1e-12, 1)]
)
def test_a_small_square_root(solver, dtype, square, upper):
    def root(square):
        bracket = np.array([0, upper], dtype)
        solution = jopt.root_scalar(lambda x: x**2 - square, bracket, solver=solver)
        return solution.x, solution.success

    (x, success), slope = jax.jit(jax.value_and_grad(root, has_aux=True))(dtype(square))
    assert success
    np.testing.assert_allclose([x, slope], [square**0.5, square**-0.5 / 2], rtol=2e-4)


@pytest.mark.parametrize(
    "solver", [None, pytest.param(jopt.GoldenSection(), marks=pytest.mark.slow)]
)
def test_a_minimum_at_an_atomic_length(solver):
    solution = jopt.minimize_scalar(lambda x: (x / 3e-10 - 1) ** 2, (0, 10), solver=solver)
    assert solution.success
    np.testing.assert_allclose(solution.x, 3e-10, rtol=2e-7)

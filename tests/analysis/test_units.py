"""`check_optimality` tells right points from wrong ones whatever the units."""

import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Minimization, check_optimality

UNITS = {
    np.float64: [(1e8, 1), (1e-9, 1), (3e-12, 2e7), (1e-9, 1e-9), (1e9, 1e9)],
    np.float32: [(1e5, 1), (1e-5, 1), (1e-5, 1e4)],
}
dtypes = pytest.mark.parametrize("dtype", UNITS)


def bowl(x, units):
    return jnp.sum((x / units - jnp.array([1, 2], x.dtype)) ** 2)


def budget(x, units):
    return units[0] * (jnp.sum(x / units) - 2)


@dtypes
@pytest.mark.parametrize(
    ("parts", "right", "wrong"),
    [
        ({}, (1, 2), [(0.5, 2), (0, 2), (1, 2.5)]),
        ({"bounds": (0, None)}, (1, 2), [(0.5, 2), (0, 2), (1.5, 2)]),
        ({"eq": budget}, (0.5, 1.5), [(1, 1), (1, 2), (0, 2)]),
        ({"ineq": budget}, (0.5, 1.5), [(1, 1), (1, 2), (0.25, 1.25)]),
    ],
    ids=["free", "bounds", "eq", "ineq"],
)
def test_smooth_problems(dtype, parts, right, wrong):
    for units in np.array(UNITS[dtype], dtype):
        problem = Minimization(bowl, (units,), **parts)
        near = units * np.array(right, dtype) * (1 + 4 * np.finfo(dtype).eps)
        assert check_optimality(problem, near).verdict == "strict local minimizer", units
        for point in np.array(wrong, dtype):
            assert not check_optimality(problem, units * point).first_order, (units, point)


def test_duals_and_eigenvalues_are_in_the_users_units():
    units = np.array([1e-6, 1e3])
    upper = units * [0.5, 9]
    problem = Minimization(bowl, (units,), bounds=jopt.Bounds(None, upper))
    report = check_optimality(problem, units * [0.5, 2])
    np.testing.assert_allclose(report.duals.upper, [1e6, 0])
    np.testing.assert_allclose(report.eigenvalues, [2e-6])


@pytest.mark.parametrize(
    "parts", [{"penalty": jopt.penalties.L1(0.0)}, {"within": jopt.sets.Sparse(2)}]
)
def test_sets_and_penalties(parts):
    for units in np.array(UNITS[np.float64]):
        problem = Minimization(bowl, (units,), **parts)
        assert check_optimality(problem, units * [1, 2]).first_order, units
        assert not check_optimality(problem, units * [0.5, 2]).first_order, units


def test_an_entry_that_is_all_but_zero_passes_only_if_zero_does():
    problem = Minimization(lambda x, a: (x[0] - a) ** 2 + (x[1] - 1) ** 2, (0.0,))
    assert check_optimality(problem, np.array([1e-9, 1])).verdict == "strict local minimizer"
    assert not check_optimality(problem.replace(args=(3e-10,)), np.array([1e-9, 1])).first_order
    held = problem.replace(args=(-1.0,), bounds=(0, None))
    assert check_optimality(held, np.array([1e-9, 1])).verdict == "strict local minimizer"

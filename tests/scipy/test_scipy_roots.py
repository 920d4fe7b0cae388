"""The roots and scalar problems of `jopt.scipy`, against closed forms and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as theirs
from numpy.testing import assert_allclose

import jopt.scipy as ours

pytestmark = pytest.mark.slow


def system(x, level):
    return [x[0] + (x[0] - x[1]) ** 3 / 2 - level, (x[1] - x[0]) ** 3 / 2 + x[1]]


@pytest.mark.parametrize("method", ["hybr", "lm", "broyden1", "anderson", "krylov", "df-sane"])
def test_root(method):
    result, expected = ours.root(system, [0, 0], 1.0, method), theirs.root(system, [0, 0], 1.0)
    assert (result.success, result.status, result.method) == (True, 1, method)
    assert_allclose([result.x, result.fun], [expected.x, [0, 0]], atol=1e-8)


def test_root_with_a_jacobian_by_columns():
    A = np.array([[2.0, 1], [0, 3]])
    result = ours.root(lambda x: (A @ x - 3, A.T), [0, 0], jac=True, options={"col_deriv": 1})
    triangle = np.zeros((2, 2))
    triangle[np.triu_indices(2)] = result.r
    assert_allclose(result.x, [1, 1])
    assert_allclose(result.fjac.T @ triangle, A, atol=1e-12)


def test_root_fails_without_raising_and_keeps_shapes():
    assert ours.root(lambda x: x**2 + 1, [2.0]).status == 5
    result = ours.root(lambda z: z**2 + 4, np.full((2, 2), 1 + 1j), method="broyden1")
    assert_allclose(result.x, np.full((2, 2), 2j), atol=1e-8)
    assert_allclose(ours.root(lambda z: z - 1j, [0.0], method="df-sane").x, [1j])


def test_root_has_a_gradient():
    slope = jax.jit(jax.grad(lambda p: ours.root(lambda x: x**3 - p, 1).x[0]))(8.0)
    assert_allclose(slope, 1 / 12)


@pytest.mark.parametrize(
    "call",
    [
        {"bracket": [0, 5]},
        {"bracket": np.array([5, 0]), "method": "bisect", "xtol": 1e-3},
        {"x0": 1},
        {"x0": 1, "x1": 3},
        {"x0": 1, "fprime": lambda x, p: 3 * x**2, "fprime2": lambda x, p: 6 * x},
    ],
)
def test_root_scalar(call):
    mine, other = (m.root_scalar(lambda x, p: x**3 - p, 8, **call) for m in (ours, theirs))
    assert mine.keys() == other.keys()
    assert (mine.converged, mine.flag, mine.method) == (True, other.flag, other.method)
    assert_allclose(mine.root, 2)


@pytest.mark.parametrize("x64", [True, False])
def test_brentq(x64):
    def root(p, **options):
        return ours.brentq(lambda x: x**2 - p, 0, 1e9, **options)

    with jax.enable_x64(x64):
        for p in (2.0, 2e-12, 2e15):
            assert_allclose(root(p), p**0.5, rtol=1e-10 if x64 else 1e-6)
        with pytest.raises(ValueError, match="different signs"):
            root(-1.0)
        with pytest.raises(RuntimeError, match="Failed to converge"):
            root(2.0, maxiter=2)
        assert root(2.0, maxiter=2, disp=False, full_output=True)[1].flag == "convergence error"
        x, slope = jax.jit(jax.vmap(jax.value_and_grad(root)))(jnp.array([4.0, -1.0]))
    assert_allclose([x, slope], [[2, np.nan], [0.25, 0]], rtol=1e-6)


def wavy(x):
    return (x - 7) ** 2 / 50 + (x**2 - 9) ** 2 / 100


@pytest.mark.parametrize(
    "call",
    [{}, {"bracket": (5, 6)}, {"bracket": (9, 4, -2)}, {"bounds": (-1, 1)}, {"method": "Golden"}],
)
def test_minimize_scalar(call):
    mine, other = ours.minimize_scalar(wavy, **call), theirs.minimize_scalar(wavy, **call)
    assert mine.success and other.keys() <= mine.keys()
    assert_allclose([mine.x, mine.fun], [other.x, other.fun], atol=1e-4)


def test_minimize_scalar_without_a_minimum():
    assert not ours.minimize_scalar(lambda x: x).success
    with pytest.raises(ValueError, match="middle of a bracket"):
        ours.minimize_scalar(lambda x: x, (0, 1, 2))


def test_minimize_scalar_has_a_gradient():
    def argmin(p):
        return ours.minimize_scalar(lambda x, p: jnp.cosh(x - p**2), args=p).x

    x, slope = jax.jit(jax.vmap(jax.value_and_grad(argmin)))(jnp.array([0.5, -4.0]))
    assert_allclose([x, slope], [[0.25, 16], [1, -8]], rtol=1e-6)

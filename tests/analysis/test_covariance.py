"""The covariance of a fit, against SciPy, NIST and simulation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt

T = np.linspace(0, 4, 60)
NOISE = np.random.default_rng(0).standard_normal((600, 60))
CLEAN = 3 * np.exp(-T / 2)
START = np.array([1.0, 0.0])


def decay(x, y):
    return x[0] * jnp.exp(-x[1] * T) - y


@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_curve_fit(absolute):
    y = CLEAN + 0.1 * NOISE[0]
    x, expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), T, y, START, absolute_sigma=absolute
    )
    np.testing.assert_allclose(
        jopt.covariance(decay, x, y, absolute_sigma=absolute), expected, 1e-4
    )


@pytest.mark.slow
def test_robust_error_bars_match_the_scatter_of_a_batch_and_spare_it_a_failure():
    def fit(y):
        options = {"loss": "huber", "loss_scale": 0.1}
        solution = jopt.least_squares(decay, START, y, **options)
        return solution.x, jopt.covariance(decay, solution, y, **options)

    data = CLEAN + 0.1 * NOISE * np.where(np.roll(NOISE, 1) > 1.5, 10, 1)
    data[0, 0] = np.nan
    x, covariances = jax.lax.map(fit, data, batch_size=60)
    assert np.isnan(covariances[0]).all()
    np.testing.assert_allclose(np.mean(covariances[1:], axis=0), np.cov(x[1:].T), rtol=0.25)


@pytest.mark.slow
def test_undetermined_parameters_are_infinite_and_held_ones_zero():
    def residual(x, y):
        return x["a"] + x["b"] + x["slope"] * T + x["top"] * T**2 - y

    x0, y = dict.fromkeys(["a", "b", "slope", "top"], 0.0), T**2 + NOISE[0]
    solution = jopt.least_squares(
        residual, x0, y, bounds=(None, dict.fromkeys(x0, np.inf) | {"top": 0})
    )
    variances = np.diag(jopt.covariance(residual, solution, y))
    np.testing.assert_allclose(
        variances, [np.inf, np.inf, np.polyfit(T, y, 1, cov=True)[1][0, 0], 0]
    )
    with pytest.raises(ValueError, match="batch"):
        jopt.covariance(residual, jax.tree.map(lambda leaf: leaf[None], solution), y)


def test_the_derivative_in_a_design():
    def variance(spacing):
        return jopt.covariance(lambda x: x * spacing * T, 1.0, absolute_sigma=True)[0, 0]

    assert jax.grad(variance)(2.0) == pytest.approx(-2 / 2**3 / (T @ T))


@pytest.mark.slow
def test_nist_certified_values(data):
    text = (data / "nist" / "MGH10.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)).T
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T

    def residual(b):
        return b[0] * jnp.exp(b[1] / (x + b[2])) - y

    for start in table[:2]:
        solution = jopt.least_squares(residual, start)
        assert solution.success
        np.testing.assert_allclose(solution.x, table[2], rtol=1e-6)
        np.testing.assert_allclose(
            np.diag(jopt.covariance(residual, solution)), table[3] ** 2, 1e-5
        )

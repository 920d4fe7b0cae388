"""Fits in awkward units: the right answer and derivative, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

slow = pytest.mark.slow
SOLVERS = [
    pytest.param(jopt.LevenbergMarquardt(), id="LM"),
    pytest.param(jopt.GaussNewton(), id="GN", marks=slow),
    pytest.param(jopt.LevenbergMarquardt(matrix_free=True), id="matrix-free", marks=slow),
]
Y = np.linspace(3, 5, 10)
YEARS = np.arange(2015.0, 2025)


def stamps(span):
    return 1.7e9 + np.linspace(0, span, 10)


def line(solver):
    """From times and values to the slope's gradient in the values, and the solution."""

    def slope(y, t):
        if solver == "lstsq":
            solution = jopt.lstsq(jnp.stack([t, jnp.ones_like(t)], axis=1), y)
        else:
            x0 = jnp.zeros(2, t.dtype)
            solution = jopt.least_squares(lambda p: p[0] * t + p[1] - y, x0, solver=solver)
        return solution.x[0], solution

    return jax.jit(jax.grad(slope, has_aux=True))


def slope_gradient(t):
    centred = t.astype(float) - t.astype(float).mean()
    return centred / (centred @ centred)


@pytest.mark.parametrize("solver", [*SOLVERS, "lstsq"])
def test_a_line_far_from_the_origin_in_float32(solver):
    fit, rng = line(solver), np.random.default_rng(0)
    gradient, solution = fit(Y.astype("f"), YEARS.astype("f"))
    assert solution.success, solution
    assert solution.x[0] == pytest.approx(2 / 9, rel=1e-3)
    np.testing.assert_allclose(gradient, slope_gradient(YEARS), rtol=1e-2)

    solved = 0
    for span in [3456, *np.geomspace(2e3, 1e7, 40)]:
        for noise in (0, 0.1):
            t, y = stamps(span).astype("f"), (Y + noise * rng.standard_normal(10)).astype("f")
            (gradient, solution), exact = fit(y, t), slope_gradient(t)
            if solution.success:
                solved += 1
                assert solution.x[0] == pytest.approx(exact @ y, rel=0.05), span
                error = np.abs(gradient - exact).max() / exact.max()
                assert np.isnan(gradient).all() or error < 0.05, span
            else:
                assert np.isfinite(gradient).all()
    assert solved >= (30 if getattr(solver, "matrix_free", None) is None else 1)

    # A level line is right, but float32 cannot say how it would tilt.
    gradient, solution = fit(np.full(10, 4, "f"), stamps(3456).astype("f"))
    assert not solution.success or np.isnan(gradient).all()


@pytest.mark.parametrize("solver", [*SOLVERS, pytest.param("lstsq", marks=slow)])
def test_a_line_over_timestamps_in_float64(solver):
    gradient, solution = line(solver)(Y, stamps(600))
    assert solution.success, solution
    assert solution.x[0] == pytest.approx(2 / 600, rel=1e-6)
    np.testing.assert_allclose(gradient, slope_gradient(stamps(600)), rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_growth_over_calendar_years_in_float32(solver):
    t = np.arange(1990, 2021, dtype="f")
    y = 50 * np.exp(0.03 * (t - 1990))
    solution = jopt.least_squares(
        lambda p: p[0] * jnp.exp(p[1] * t) - y, np.array([1, 0], "f"), solver=solver
    )
    assert not solution.success or solution.x[1] == pytest.approx(0.03, rel=1e-2), solution


@pytest.mark.parametrize("solver", SOLVERS)
def test_growth_from_a_rate_that_is_far_too_high(solver):
    t = np.arange(30.0, 61)

    def residual(p):
        return p[0] * jnp.exp(p[1] * t) + p[2] - 2 * np.exp(0.11 * t) - 5

    fit = jax.jit(lambda x0: jopt.least_squares(residual, x0, solver=solver))
    for start in [(1, 0.5, 1), (1, 0.3, 1), (0.1, 0.9, 3), (10, 0.4, 0)]:
        solution = fit(np.array(start, float))
        if solution.success or solver == jopt.LevenbergMarquardt():
            assert solution.success, solution
            np.testing.assert_allclose(solution.x, [2, 0.11, 5], rtol=1e-4)


@slow
def test_columns_whose_squares_are_out_of_range():
    t = np.linspace(0, 1, 10, dtype="f")

    @jax.jit
    def fit(units):
        def residual(p):
            return p[0] / units[0] * jnp.exp(p[1] / units[1] * t) - 2 * np.exp(-t)

        return jopt.least_squares(residual, units)

    for units in np.array([[1e-25, 1], [1, 1e24], [1e24, 1e-25]], "f"):
        solution = fit(units)
        assert solution.success, solution
        np.testing.assert_allclose(solution.x / units, [2, -1], rtol=1e-4)


@slow
def test_second_derivatives_of_an_ill_conditioned_fit():
    """The slope is a ratio of sums in centred times, and the intercept enters through `sinh`."""
    bend = np.cos(np.arange(10.0))

    def fitted(shift):
        t = 1e6 + np.arange(10.0) + shift * bend
        y = Y + bend

        def residual(p):
            return p[0] * t + 1e5 * jnp.sinh(p[1]) - y

        return jopt.least_squares(residual, np.array([0.2, -1.4])).x[0]

    def exact(shift):
        t = np.arange(10.0) + shift * bend
        return (t - t.mean()) @ (Y + bend) / jnp.sum((t - t.mean()) ** 2)

    found, expected = (jax.jit(jax.jacfwd(jax.value_and_grad(f)))(0.5) for f in (fitted, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@slow
def test_the_derivative_where_only_the_residuals_bend():
    """The Jacobian of `(x − p)² + 2` vanishes at the minimum."""

    def lowest(p):
        return jopt.least_squares(lambda x: (x - p) ** 2 + 2, 3.0).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(lowest))(1.5), [1.5, 1], rtol=1e-6)


@slow
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_truly_deficient_rank_still_succeeds(dtype):
    @jax.jit
    def fits(A, b):
        by_steps = jopt.least_squares(lambda x: A @ x - b, jnp.zeros(5, dtype))
        return jopt.lstsq(A, b), by_steps

    rng = np.random.default_rng(0)
    for rank in 25 * [1, 2, 3, 4]:
        left, right = rng.standard_normal((12, rank)), rng.standard_normal((rank, 5))
        b, units = rng.standard_normal(12), 10 ** rng.uniform(-2, 2, 5)
        A = (left.astype(dtype) @ right.astype(dtype)) * units.astype(dtype)
        direct, by_steps = fits(A, b.astype(dtype))
        assert direct.success and by_steps.success
        expected = np.linalg.pinv(right * units) @ np.linalg.pinv(left) @ b
        np.testing.assert_allclose(direct.x, expected, atol=1e-3 * np.abs(expected).max())
        np.testing.assert_allclose(A @ by_steps.x, A @ expected, atol=1e-3)


@slow
def test_covariance_keeps_its_digits_far_from_the_origin():
    t, y = YEARS.astype("f"), (Y + np.cos(YEARS) / 10).astype("f")
    x, expected = np.polyfit(YEARS, y.astype(float), 1, cov=True)
    found = jopt.covariance(lambda p: p[0] * t + p[1] - y, x.astype("f"))
    np.testing.assert_allclose(found, expected, rtol=1e-2)

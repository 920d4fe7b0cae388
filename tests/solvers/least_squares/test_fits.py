"""Least squares on standard and awkward problems. All share one compilation for each solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt
from jopt import Status
from tests.choice import choice

UNKNOWNS, RESIDUALS = 4, 21
T = np.arange(20.0)
NOISE = np.random.default_rng(0).standard_normal(20)
POWERS = np.vander(T / 19 + 3, 4)
DECAY = 3 * np.exp(-T / 5) + 0.05 * NOISE


def brown_dennis(x):
    t = (T + 1) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def powell(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def freudenstein_roth(x):
    a, b = x[:2]
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@jax.custom_jvp
def misled(x):
    return x - 2


misled.defjvp(lambda primals, tangents: (misled(*primals), -tangents[0]))

FITS = {
    "rosenbrock": lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
    "decay": lambda x: x[0] * jnp.exp(-x[1] * T) - DECAY,
    "exact decay": lambda x: x[0] * jnp.exp(-x[1] * T[:5]) - 3 * np.exp(-T[:5] / 2),
    "product": lambda x: x[0] * x[2] * jnp.exp(-x[1] * T) - DECAY,
    "hidden offset": lambda x: (
        (x[0] * T.astype(x.dtype) + 300) - (300 + T / 7 + NOISE / 100).astype(x.dtype)
    ),
    "cubic": lambda x: POWERS @ x - POWERS @ np.array([1.0, -2, 3, -4]),
    "noisy cubic": lambda x: POWERS @ x - NOISE,
    "brown dennis": brown_dennis,
    "powell": powell,
    "freudenstein roth": freudenstein_roth,
    "no root": lambda x: [x[0] ** 2 + 2],
    "origin": lambda x: [jnp.sin(x[0]) + x[1] / 3, x[1] - x[0] / 7],
    "steep": lambda x: [1e13 * x[0] - 4],
    "logarithm": lambda x: [jnp.log(x[0]) + 5],
    "edge": lambda x: [(2 - x[0]) ** 1.5 + 3 - x[0]],
    "fading": lambda x: [1 / x[0]],
    "plane": lambda x: [x[0] + x[1] - 2],
    "wrong slope": lambda x: [misled(x[0])],
}
SOLVERS = {
    "LM": jopt.LevenbergMarquardt(),
    "GN": jopt.GaussNewton(),
    "matrix-free": jopt.LevenbergMarquardt(matrix_free=True),
}
slow = pytest.mark.slow
OTHERS = [pytest.param(name, marks=slow) for name in ("GN", "matrix-free")]
every_solver = pytest.mark.parametrize("solver", ["LM", *OTHERS])


def padded(values, size, fill=0.0):
    return np.append(values, np.full(size - len(values), fill))


def branch(fit, x):
    values = jnp.asarray(fit(x)).astype(x.dtype)
    return jnp.pad(values, (0, RESIDUALS - 1 - values.size))


EVALUATE = choice((functools.partial(branch, fit) for fit in FITS.values()), jax.jacfwd)


def residual(x, index, scale, constant):
    return jnp.append(scale * EVALUATE(index, x), constant)


@functools.partial(jax.jit, static_argnums=0)
def compiled(solver, x0, args, lower, upper):
    return jopt.least_squares(residual, x0, args, solver=SOLVERS[solver], bounds=(lower, upper))


def solve(solver, name, x0, scale=1, constant=0, lower=(), upper=(), dtype=np.float64):
    sides = padded(lower, UNKNOWNS, -np.inf), padded(upper, UNKNOWNS, np.inf)
    args = list(FITS).index(name), dtype(scale), dtype(constant)
    return compiled(solver, padded(x0, UNKNOWNS).astype(dtype), args, *np.array(sides, dtype))


def check(solution, answer, rtol=1e-6, atol=0.0):
    assert solution.success, solution
    np.testing.assert_allclose(solution.x[: len(answer)], answer, rtol=rtol, atol=atol)


DECAY_FIT = scipy.optimize.least_squares(
    lambda x: x[0] * np.exp(-x[1] * T) - DECAY, [1, 0], "cs", ftol=1e-15, xtol=1e-15, gtol=1e-15
).x
ANSWERS = [
    ("rosenbrock", [-1.2, 1], [1, 1]),
    ("decay", [1, 0], DECAY_FIT),
    ("exact decay", [1, 0], [3, 0.5]),
    ("hidden offset", [0], [1 / 7 + T @ NOISE / (T @ T) / 100]),
    ("logarithm", [1], [np.exp(-5)]),
    ("origin", [1, 2], [0, 0]),
    ("powell", [3, -1, 0, 1], [0, 0, 0, 0]),
    ("no root", [1.3], [0]),
]


@every_solver
@pytest.mark.parametrize(("name", "x0", "answer"), ANSWERS, ids=[row[0] for row in ANSWERS])
def test_the_scale_of_the_residuals_does_not_matter(solver, name, x0, answer):
    for scale in (1e-8, 1, 1e8):
        check(solve(solver, name, x0, scale), answer, atol=0 if any(answer) else 1e-5)


@slow
@pytest.mark.parametrize(("name", "x0", "answer"), ANSWERS, ids=[row[0] for row in ANSWERS])
def test_float32(name, x0, answer):
    for scale in (1e-8, 1, 1e8):
        solution = solve("LM", name, x0, scale, dtype=np.float32)
        check(solution, answer, rtol=1e-4, atol=0 if any(answer) else 2e-3)


@every_solver
def test_a_constant_residual_does_not_matter(solver):
    check(solve(solver, "decay", [1, 0], constant=1e8), DECAY_FIT)
    check(solve(solver, "rosenbrock", [-1.2, 1], constant=1e6), [1, 1])


@every_solver
def test_large_residuals_reach_the_published_minima(solver):
    for name, x0, twice in [
        ("brown dennis", [25, 5, -5, -1], 85822.2),
        ("freudenstein roth", [11, -1], 48.9842),
    ]:
        solution = solve(solver, name, x0)
        assert solution.success, solution
        assert 2 * solution.value == pytest.approx(twice, rel=2e-6) or solution.value < 1e-20


@every_solver
def test_a_rank_deficient_jacobian(solver):
    solution = solve(solver, "product", [1, 0, 2])
    assert solution.success, solution
    np.testing.assert_allclose([solution.x[0] * solution.x[2], solution.x[1]], DECAY_FIT, 1e-6)
    if solver != "matrix-free":
        check(solve(solver, "plane", [0, 0]), [1, 1])


@slow
@pytest.mark.parametrize("solver", ["LM", "GN"])
def test_an_ill_conditioned_fit_keeps_the_digits_that_qr_gives(solver):
    check(solve(solver, "cubic", [0, 0, 0, 0]), [1, -2, 3, -4], rtol=1e-8)
    check(solve("LM", "cubic", [0, 0, 0, 0], dtype=np.float32), [1, -2, 3, -4], rtol=2e-2)


@every_solver
def test_bounds(solver):
    check(solve(solver, "exact decay", [1, 0], lower=[0, 0]), [3, 0.5])
    for start in (0, 1):
        check(solve(solver, "steep", [start], lower=[0]), [4e-13])
    check(solve(solver, "edge", [0.5], lower=[0], upper=[2]), [2], rtol=0)
    solution = solve(solver, "rosenbrock", [9, 9], upper=[0.5])
    check(solution, [0.5, 0.25])
    np.testing.assert_allclose(solution.duals.upper, [0.5, 0, 0, 0], atol=1e-6)
    assert solve(solver, "plane", [0], lower=[1], upper=[0]).status == Status.INFEASIBLE


@every_solver
def test_random_bounds_agree_with_scipy(solver):
    rng = np.random.default_rng(1)
    for _ in range(20):
        lower = rng.uniform(-30, 10, 4)
        upper = lower + rng.uniform(0, 60, 4)
        expected = scipy.optimize.lsq_linear(POWERS, NOISE, (lower, upper), "bvls", tol=1e-14)
        solution = solve(solver, "noisy cubic", lower, lower=lower, upper=upper)
        assert solution.success, solution
        assert solution.value == pytest.approx(expected.cost, rel=1e-7)


@every_solver
def test_failures_are_reported(solver):
    assert solve(solver, "wrong slope", [3]).status == Status.STALLED
    assert not solve(solver, "fading", [1]).success
    assert not solve(solver, "decay", [1, 0], scale=1e-170).success
    for broken in (solve(solver, "decay", [1, 0], np.nan), solve(solver, "decay", [np.inf, 0])):
        assert (broken.status, broken.steps) == (Status.NONFINITE, 0)

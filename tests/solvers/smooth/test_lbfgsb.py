import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jopt
from jopt import Status
from tests.choice import choice

INF = np.inf
TIMES = np.arange(5.0)
FUNCTIONS = {
    "linear": lambda x, y: 3 * x,
    "edge": lambda x, y: (2 - x) ** 1.5 - x,
    "decay": lambda a, k: jnp.sum((a * jnp.exp(-k * TIMES) - 3 * np.exp(-TIMES / 2)) ** 2),
    "steep": lambda x, y: (1e13 * x - 4) ** 2,
    "valley": lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
}
EVALUATE = choice(lambda x, f=f: f(*x) for f in FUNCTIONS.values())
memories = pytest.mark.parametrize("memory", [None, 5])


@functools.cache
def tracer(memory):
    """A compiled solve that also lists every point at which the function is evaluated."""
    points = []

    def fun(x, index, scale):
        jax.debug.callback(points.append, lax.stop_gradient(x))
        return scale * EVALUATE(index, x)

    def run(x0, bounds, *args):
        return jopt.minimize(fun, x0, args, bounds=bounds, solver=jopt.LBFGSB(memory=memory))

    return jax.jit(run), points


def solve(memory, function, x0, lower, upper, scale=1.0):
    run, points = tracer(memory)
    points.clear()
    x0, lower, upper = (np.array(v, float) for v in (x0, lower, upper))
    solution = run(x0, jopt.Bounds(lower, upper), list(FUNCTIONS).index(function), float(scale))
    jax.effects_barrier()
    if np.all(lower <= upper):
        assert points and all(np.all((lower <= x) & (x <= upper)) for x in points)
    return jax.device_get(solution)


@pytest.mark.slow
@memories
@pytest.mark.parametrize(
    ("function", "x0", "lower", "upper", "answer"),
    [
        ("linear", [-2, 1], [-2, 0], [5, 4], [-2, 1]),
        ("linear", [9, 1], [-2, 0], [5, 4], [-2, 1]),
        ("linear", [0, 1], [-1e9, 0], [5, 4], [-1e9, 1]),
        ("edge", [0.5, 0], [0, 0], [2, 0], [2, 0]),
        ("decay", [1, 0], [0, 0], [INF, INF], [3, 0.5]),
        ("steep", [0, 0], [0, 0], [INF, INF], [4e-13, 0]),
        ("steep", [1, 0], [0, 0], [INF, INF], [4e-13, 0]),
        ("valley", [-1.2, 1], [-INF, -INF], [0.5, INF], [0.5, 0.25]),
        ("valley", [-1.2, 1], [0.3, -INF], [0.3, INF], [0.3, 0.09]),
        ("valley", [-1.2, 1], [-INF, -INF], [1, 1], [1, 1]),
    ],
)
def test_answers_from_inside_the_box(memory, function, x0, lower, upper, answer):
    for scale in 1e-8, 1, 1e8:
        solution = solve(memory, function, x0, lower, upper, scale)
        assert solution.success, solution.message
        np.testing.assert_allclose(solution.x, answer, rtol=1e-5)


@memories
def test_a_start_at_the_best_corner_keeps_its_value(memory):
    assert solve(memory, "linear", [-2, 1], [-2, 0], [5, 4]).value == -6


@memories
def test_trouble_is_a_status(memory):
    assert solve(memory, "linear", [0, 0], [1, 0], [0, 1]).status == Status.INFEASIBLE
    assert solve(memory, "linear", [0, 0], [np.nan, 0], [1, 1]).status == Status.NONFINITE
    assert solve(memory, "linear", [0, 0], [-INF, 0], [1, 1]).status == Status.UNBOUNDED


@pytest.mark.slow
@memories
def test_random_least_squares_match_scipy_with_duals(memory):
    def residual_norm(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2

    rng, solver = np.random.default_rng(0), jopt.LBFGSB(memory=memory)
    for _ in range(20):
        A, b = rng.normal(size=(40, 30)) * rng.uniform(0.2, 3, 30), 3 * rng.normal(size=40)
        lower = np.where(rng.random(30) < 0.2, -INF, -rng.random(30) / 2)
        upper = np.where(rng.random(30) < 0.2, INF, rng.random(30) / 2)
        solution = jopt.minimize(
            residual_norm, rng.normal(size=30), (A, b), bounds=(lower, upper), solver=solver
        )
        expected = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14).x
        gradient = A.T @ (A @ expected - b)
        assert solution.success, solution.message
        np.testing.assert_allclose(solution.x, expected, atol=1e-6)
        np.testing.assert_allclose(solution.duals.lower, np.maximum(gradient, 0), atol=1e-6)
        np.testing.assert_allclose(solution.duals.upper, np.maximum(-gradient, 0), atol=1e-6)


def test_derivatives_at_active_bounds_and_in_the_bounds():
    def outputs(parameters, scale):
        low, high, slope = parameters

        def fun(x):
            return scale * (slope * x[0] + (x[1] - x[0] * x[2]) ** 2 + (x[2] - 5) ** 2)

        bounds = jopt.Bounds(jnp.array([low, -INF, -INF]), jnp.array([INF, INF, high]))
        solution = jopt.minimize(fun, jnp.ones(3), bounds=bounds)
        scaled = jnp.stack([solution.duals.lower[0], solution.duals.upper[2], solution.value])
        return jnp.append(solution.x, scaled / scale)

    def closed_form(parameters):
        low, high, slope = parameters
        return jnp.stack(
            [low, low * high, high, slope, 10 - 2 * high, slope * low + (high - 5) ** 2]
        )

    parameters, jacobian = np.array([0.5, 2.0, 3.0]), jax.jit(jax.jacrev(outputs))
    expected = jax.jit(jax.jacfwd(closed_form))(parameters)
    for scale in 1e-16, 1e-8, 1.0, 1e8, 1e16:
        np.testing.assert_allclose(jacobian(parameters, scale), expected, atol=1e-6)


def test_thousands_of_bounds_become_active_in_few_steps():
    target = np.random.default_rng(1).normal(size=5000)
    solution = jopt.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), np.ones(5000), bounds=(0, 1))
    assert solution.success and solution.steps < 30
    np.testing.assert_allclose(solution.x, np.clip(target, 0, 1), atol=1e-7)

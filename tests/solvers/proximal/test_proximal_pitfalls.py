"""Small problems on which solvers are known to fail or to lie."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jopt
from jopt import Status
from tests.choice import choice

pytestmark = pytest.mark.slow


@jax.custom_jvp
def misled(x):
    return (x - 2) ** 2


misled.defjvp(lambda x, t: (misled(*x), 2 * (x[0] - 5) * t[0]))

TIMES = np.arange(5.0)
FREE, POSITIVE = ([-np.inf] * 2, [np.inf] * 2), ([0, 0], [np.inf] * 2)


def bowl(x):
    return (x[0] - 1) ** 2 + 4 * (x[1] - 2) ** 2


def decay(x):
    return jnp.sum((x[0] * jnp.exp(-x[1] * TIMES) - 3 * np.exp(-TIMES / 2)) ** 2)


# The objective, the start, the bounds, and the answer or the status.
ROWS = {
    "zero value": (lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2 - 10, [0, 0], FREE, [3, -1]),
    "cosh": (lambda x: 50 + jnp.cosh(x[0] - 2), [0, 0], FREE, [2, 0]),
    "tiny": (lambda x: 1e-8 * bowl(x), [0, 0], FREE, [1, 2]),
    "huge": (lambda x: 1e12 * bowl(x), [0, 0], FREE, [1, 2]),
    "offset": (lambda x: 1e8 + bowl(x), [0, 0], FREE, [1, 2]),
    "logarithm": (lambda x: 20 * x[0] - jnp.log(x[0]), [1, 0], FREE, [0.05, 0]),
    "barrier": (lambda x: 20 * x[0] - jnp.log(x[0] + 1e-12), [1, 0], FREE, [0.05, 0]),
    "huber": (lambda x: optax.huber_loss(x[0] - 40), [0, 0], FREE, [40, 0]),
    "corner": (lambda x: 3 * x[0], [-2, 1], ([-2, 0], [5, 4]), [-2, 1]),
    "edge": (lambda x: (2 - x[0]) ** 1.5 - x[0], [0.5, 0], ([0, 0], [2, 2]), [2, 0]),
    "decay": (decay, [1, 0], POSITIVE, [3, 0.5]),
    "steep": (lambda x: (1e13 * x[0] - 4) ** 2, [0, 0], POSITIVE, [4e-13, 0]),
    "nan": (lambda x: jnp.sum((x - jnp.array([1, np.nan])) ** 2), [0, 0], FREE, Status.NONFINITE),
    "wrong gradient": (lambda x: misled(x[0]), [3, 0], FREE, Status.STALLED),
    "crossed bounds": (bowl, [0, 0], ([1, 0], [0, 1]), Status.INFEASIBLE),
    "line": (lambda x: -x[0], [0, 0], FREE, None),
    "exponential": (lambda x: jnp.exp(x[0]) + x[0], [0, 0], FREE, None),
}
EVALUATE = choice(entry[0] for entry in ROWS.values())
SOLVERS = {
    "fista": jopt.ProximalGradient(),
    "arc": jopt.ProjectedGradient(),
    "direction": jopt.ProjectedGradient(rule="direction"),
    "adaptive": jopt.ProjectedGradient(rule="adaptive"),
    "subgradient": jopt.Subgradient(),
    "thresholding": jopt.IterativeHardThresholding(),
}


@functools.cache
def compiled(name):
    def solve(row, x0, lower, upper):
        def fun(x):
            return EVALUATE(row, x)

        parts = {"bounds": jopt.Bounds(lower, upper)}
        if name == "fista":
            parts["penalty"] = jopt.penalties.L1(0.0)
        elif name == "thresholding":
            parts = {"within": jopt.sets.Sparse(2)}
        return jopt.minimize(fun, x0, solver=SOLVERS[name], **parts)

    return jax.jit(solve)


@pytest.mark.parametrize(
    ("name", "row"),
    [(n, r) for n in SOLVERS for r in ROWS if n != "thresholding" or ROWS[r][2] is FREE],
)
def test_pitfall(name, row):
    _, x0, bounds, expected = ROWS[row]
    solution = compiled(name)(list(ROWS).index(row), *np.array([x0, *bounds], float))
    # Without a line search, a wrong gradient just uses up the steps.
    if expected is None or (name == "subgradient" and row == "wrong gradient"):
        assert not solution.success
    elif isinstance(expected, Status):
        assert solution.status == expected
        assert solution.steps < 100
    else:
        assert solution.success, solution.message
        np.testing.assert_allclose(solution.x, expected, rtol=1e-6)


def test_entropy_on_the_simplex_and_its_derivative():
    def first(p):
        def fun(x):
            return jnp.sum(x * jnp.log(x) - p * x)

        solution = jopt.minimize(fun, np.full(2, 0.5), within=jopt.sets.Simplex())
        return solution.x[0], solution.success

    solve = jax.jit(jax.value_and_grad(first, has_aux=True))
    for odds in (3, 1e4):
        (x, success), gradient = solve(np.array([np.log(odds), 0]))
        share = odds / (1 + odds)
        assert success
        np.testing.assert_allclose([x, gradient[0]], [share, share * (1 - share)], rtol=1e-5)


def test_small_slopes_on_a_large_simplex():
    def fun(x):
        return -0.001 * (jnp.sqrt(x[0]) + 2 * jnp.sqrt(x[1]))

    solution = jopt.minimize(fun, np.full(2, 5000.0), within=jopt.sets.Simplex(10_000))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2000, 8000], rtol=1e-6)


@jax.jit
def shrunk(scale, target, x0, weight):
    def fun(x):
        return scale * jnp.sum(jnp.array([1, 10], x.dtype) * (x - target) ** 2) / 2

    return jopt.minimize(fun, x0, penalty=jopt.penalties.L1(scale * weight))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-10, 1, 1e8])
@pytest.mark.parametrize("x0", [[0, 0], [3, 2]], ids=["zero", "least of the smooth part"])
def test_the_scale_of_a_penalized_problem_does_not_matter(dtype, scale, x0):
    solution = shrunk(*map(dtype, (scale, [3, 2], x0, 1)))
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x, [2, 1.9], rtol=1e3 * float(solution.tol) / 10)


def test_a_large_unknown_does_not_hide_a_small_one():
    solution = shrunk(*map(np.float64, (1, [1e10, 0], [1e10 - 1, 0.5], 1)))
    assert solution.success
    assert solution.x[1] == 0


@pytest.mark.parametrize(("weight", "status"), [(-1, Status.NONCONVEX), (np.nan, Status.NONFINITE)])
def test_a_bad_weight_is_a_status(weight, status):
    solution = shrunk(*map(np.float64, (1, [3, 2], [0, 0], weight)))
    assert (solution.status, solution.steps) == (status, 0)

"""Minimization in awkward units, and the minima beside which no relative test is easy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jopt
from tests.choice import choice

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
RNG = np.random.default_rng(0)
DTYPES = [np.float32, np.float64]
SOLVERS = {
    "default": None,
    "LBFGS": jopt.LBFGS(),
    "LBFGSB": jopt.LBFGSB(),
    "Newton": jopt.Newton(),
    "TrustRegion": jopt.TrustRegion(),
    "steihaug": jopt.TrustRegion(step="steihaug"),
    "NonlinearCG": jopt.NonlinearCG(),
    "GradientDescent": jopt.GradientDescent(),
    "NelderMead": jopt.NelderMead(),
    "ProximalGradient": jopt.ProximalGradient(),
    "ProjectedGradient": jopt.ProjectedGradient(),
    "Subgradient": jopt.Subgradient(),
    "Optax": jopt.Optax(optax.sgd(0.1)),
}
UNSCALED = {"Subgradient", "Optax"}
BOUNDED = ["LBFGSB", "ProximalGradient", "ProjectedGradient", "Subgradient"]


def names(chosen):
    return [name if name in ("default", "LBFGSB") else slow(name) for name in chosen]


def assert_right_or_honest(name, solution, answer, may_fail=UNSCALED):
    assert solution.success or name in may_fail, solution.message
    if solution.success:
        np.testing.assert_allclose(solution.x, answer, rtol=1e-2)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e5), slow(np.float64, 1e8)])
@pytest.mark.parametrize(
    ("name", "bounds"),
    [("default", None), ("default", (0, None))]
    + [slow(name, None) for name in list(SOLVERS)[1:]]
    + [slow(name, (0, None)) for name in BOUNDED[1:]],
)
def test_one_unknown_in_a_large_unit(name, bounds, dtype, unit):
    def fun(p):
        return (p[0] / unit - 1) ** 2 + (p[1] - 2) ** 2

    solve = jax.jit(lambda x0: jopt.minimize(fun, x0, solver=SOLVERS[name], bounds=bounds))
    # The second start gives no hint of the unit.
    for x0 in [unit / 2, 1], [1, 1]:
        assert_right_or_honest(name, solve(np.array(x0, dtype)), [unit, 2])


@pytest.mark.parametrize("name", ["default", *map(slow, list(SOLVERS)[1:])])
def test_extended_likelihood_in_float32(name):
    lengths = RNG.exponential(1000, 100_000).astype(np.float32)

    def fun(p):
        return p[0] - jnp.sum(jnp.log(p[0] * p[1]) - p[1] * lengths)

    solution = jopt.minimize(fun, np.float32([5e4, 2e-3]), solver=SOLVERS[name], max_steps=500)
    answer = [1e5, 1 / lengths.mean(dtype=float)]
    assert_right_or_honest(name, solution, answer, UNSCALED | {"GradientDescent", "NelderMead"})


@pytest.mark.parametrize("name", names(BOUNDED))
def test_circuit_in_ohms_and_farads(name):
    frequencies, answer = np.logspace(1, 7, 40), np.array([2e7, 3e-12, 500])

    def magnitude(p):
        return p[2] + p[0] / jnp.sqrt(1 + (2 * np.pi * frequencies * p[0] * p[1]) ** 2)

    def fun(p):
        return jnp.sum((magnitude(p) / magnitude(answer) - 1) ** 2)

    start = np.array([1e7, 1e-12, 100])
    solution = jopt.minimize(fun, start, bounds=(0, None), solver=SOLVERS[name])
    assert_right_or_honest(name, solution, answer)


SAMPLE = RNG.normal(size=(50, 3))
SAMPLE -= SAMPLE.mean(axis=0)
YEARS = np.arange(2015.0, 2025)
SINGULAR = SAMPLE[:2].T @ SAMPLE[:2]


def like(array, z):
    return jnp.asarray(array, z.dtype)


def line(z, t):
    return jnp.sum((z[0] * like(t, z) + z[1] - like(np.linspace(3, 5, 10), z)) ** 2) + z[2] ** 2


# Each function, a start, and what vanishes at its minima.
MINIMA = {
    "zero": (lambda z: jnp.sum(z**2) + z[0] * z[1] + z[2] ** 4, [1, -2, 3], lambda z: z),
    "one zero": (
        lambda z: jnp.sum(jnp.cosh(z - like([1, 0, 2], z))),
        [3, 1, 0],
        lambda z: z - np.array([1, 0, 2]),
    ),
    "zero among data": (lambda z: jnp.sum((z - like(SAMPLE, z)) ** 2), [1, 2, 3], lambda z: z),
    "start at zero among data": (
        lambda z: jnp.sum((z - like(SAMPLE, z)) ** 2),
        [0, 0, 0],
        lambda z: z,
    ),
    "quartic at zero": (lambda z: jnp.sum(z**4), [1, 2, -1], lambda z: z),
    "turned quartic": (
        lambda z: (z[0] + z[1] - 3) ** 2 + (z[0] - z[1] - 1) ** 4 + (z[2] - 1) ** 4,
        [0, 0, 0],
        lambda z: (z - np.array([2, 1, 1])) / 4,
    ),
    "plane": (
        lambda z: (0.3 * z[0] + 0.7 * z[1] - 1) ** 2,
        [0, 0, 0],
        lambda z: z @ [0.3, 0.7, 0] - 1,
    ),
    "valley": (lambda z: (z[0] * z[1] * z[2] - 2) ** 2, [1, 2, 3], lambda z: np.prod(z) - 2),
    "singular matrix": (
        lambda z: z @ like(SINGULAR, z) @ (z / 2 - 1),
        [0, 0, 0],
        lambda z: SINGULAR @ (z - 1),
    ),
    "softmax": (
        lambda z: jax.nn.logsumexp(z) - z @ like([0.2, 0.3, 0.5], z),
        [0, 0, 0],
        lambda z: np.exp(z) / np.exp(z).sum() - [0.2, 0.3, 0.5],
    ),
    "all but zero": (
        lambda z: jnp.sum((z / 1e-6 - 1) ** 2) * 1e-12,
        [1, 2, 3],
        lambda z: z / 1e-6 - 1,
    ),
}
HARD = {
    "years": (lambda z: line(z, YEARS), [0, 0, 0], lambda z: z[0] * 4.5 - 1),
    "timestamps": (
        lambda z: line(z, 2.0**24 + 2**10 * np.arange(10)),
        [0, 0, 0],
        lambda z: z[0] * 4.5 * 2**10 - 1,
    ),
    "double well": (
        lambda z: jnp.sum((z**2 - 1e-8) ** 2),
        [1, 2, 3],
        lambda z: np.abs(z) / 1e-4 - 1,
    ),
}
EVALUATE = choice(entry[0] for entry in MINIMA.values())


@functools.cache
def compiled(name):
    """`choice` forms the Hessian, which costs an ill-conditioned one its digits."""

    def solve(start, index, units):
        fun = HARD[name][0] if name else functools.partial(EVALUATE, index)
        return jopt.minimize(lambda x: units[3] * fun(x / units[:3]), start * units[:3])

    return jax.jit(solve)


def in_many_units(name, dtype):
    """The success and the error in natural units, then in random ones."""
    _, start, error = (MINIMA | HARD)[name]
    solve = compiled(name if name in HARD else None)
    decades = 9 if dtype == np.float64 else 5
    draws = 10 ** np.random.default_rng(1).uniform(-decades, decades, (20, 4))
    for units in np.vstack([np.ones(4), draws]).astype(dtype):
        found = solve(np.array(start, dtype), list(MINIMA | HARD).index(name), units)
        yield bool(found.success), np.max(np.abs(error(np.array(found.x / units[:3], float))))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", MINIMA)
def test_zero_singular_and_flat_minima_succeed(name, dtype):
    success, errors = zip(*in_many_units(name, dtype), strict=True)
    assert all(success), (success, errors)
    assert max(errors) < 1e-2


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("name", HARD)
def test_an_ill_conditioned_minimum_is_right_or_a_failure(name, dtype):
    outcomes = list(in_many_units(name, dtype))
    assert all(error < 0.05 for success, error in outcomes if success), outcomes
    assert dtype == np.float32 or all(success for success, _ in outcomes), outcomes


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("size", [30, 2000])
def test_entries_that_decay_to_nothing(size, dtype):
    def fun(x):
        return jnp.sum(x**2) + jnp.sum(jnp.diff(x) ** 2) / 2 - x[0]

    matrix = np.diag([3.0, *[4.0] * (size - 2), 3.0]) - np.eye(size, k=1) - np.eye(size, k=-1)
    solution = jopt.minimize(fun, np.zeros(size, dtype))
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x, np.linalg.inv(matrix)[0], atol=1e-5)


def test_a_gradient_that_has_no_derivative():
    @jax.custom_jvp
    def fun(x):
        return jnp.sum((x / units - 1) ** 2) + jnp.sum(x / units - 1) ** 2

    @fun.defjvp
    def _(primals, tangents):
        def gradient(x):
            return 2 * (x / units - 1 + np.sum(x / units - 1)) / units

        (x,), (change,) = primals, tangents
        return fun(x), jax.pure_callback(gradient, x, x, vmap_method="sequential") @ change

    units = np.array([1e9, 1.0, 1e-9])
    assert_right_or_honest("default", jopt.minimize(fun, units * [0.5, 3, 0]), units)


@pytest.mark.parametrize(("dtype", "resolves"), [(np.float32, False), (np.float64, True)])
def test_a_derivative_that_the_dtype_cannot_resolve_is_nan(dtype, resolves):
    t, y = YEARS.astype(dtype), np.linspace(3, 5, 10, dtype=dtype)

    def slope(y):
        start = np.array([2 / 9, 3 - 2015 * 2 / 9], dtype)
        found = jopt.minimize(lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2), start)
        return found.x[0], found.success

    gradient, success = jax.jit(jax.grad(slope, has_aux=True))(y)
    centred = YEARS - YEARS.mean()
    right = np.allclose(gradient, centred / (centred @ centred), rtol=0.05)
    assert (success and right) if resolves else (right or np.isnan(gradient).all() or not success)

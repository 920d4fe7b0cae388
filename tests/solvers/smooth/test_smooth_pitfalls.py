"""Inputs on which minimizers are known to go wrong, for every unconstrained solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jopt
from jopt import Status
from jopt.linesearch import Armijo, Exact
from tests.choice import choice

pytestmark = pytest.mark.slow

SECOND_ORDER = {
    "Newton": jopt.Newton(),
    "TrustRegion": jopt.TrustRegion(),
    "dogleg": jopt.TrustRegion(step="dogleg"),
    "steihaug": jopt.TrustRegion(step="steihaug"),
    "cauchy": jopt.TrustRegion(step="cauchy"),
}
ON_GRADIENTS = SECOND_ORDER | {
    "BFGS": jopt.BFGS(),
    "LBFGS": jopt.LBFGS(),
    "LBFGSB": jopt.LBFGSB(),
    "NonlinearCG": jopt.NonlinearCG(),
    "Armijo": jopt.GradientDescent(line_search=Armijo()),
    "Exact": jopt.GradientDescent(line_search=Exact()),
}
SOLVERS = ON_GRADIENTS | {"NelderMead": jopt.NelderMead()}
IN_FLOAT32 = ["BFGS", "Newton", "TrustRegion", "NelderMead"]


def wrong_gradient(x, y):
    """The value of (x − 2)² with the gradient of (x − 5)²."""
    return (x - 5) ** 2 + lax.stop_gradient((x - 2) ** 2 - (x - 5) ** 2) + y**2


# One compilation per solver serves all of these.
FUNCTIONS = {
    "round": lambda x, y: (x - 3) ** 2 + (y + 1) ** 2,
    "oval": lambda x, y: (x - 1) ** 2 + 4 * (y - 2) ** 2,
    "wrong": wrong_gradient,
    "wells": lambda x, y: (x**2 - 4) ** 2 + (y**2 - 1) ** 2,
    "cosh": lambda x, y: jnp.cosh(x - 2) + y**2,
    "slope": lambda x, y: -x,
    "ramp": lambda x, y: jnp.exp(x) + x + y**2,
    "log": lambda x, y: 20 * x - jnp.log(x) + y**2,
    "huber": lambda x, y: jnp.where(jnp.abs(x - 40) < 1, (x - 40) ** 2 / 2, jnp.abs(x - 40) - 0.5),
    "steep": lambda x, y: (1e13 * x - 4) ** 2,
    "ridge": lambda x, y: 10 * jnp.abs(x - y) + (x + y - 6) ** 2,
    "inexact": lambda x, y: (x * x - 2) ** 2 + (y - x) ** 2,
}
EVALUATE = choice(lambda x, f=f: f(*x) for f in FUNCTIONS.values())


@functools.cache
def compiled(name):
    def fun(x, index, scale, offset):
        return scale * EVALUATE(index, x) + offset

    return jax.jit(lambda x0, *args: jopt.minimize(fun, x0, args, solver=SOLVERS[name]))


def solve(name, function, x0, scale=1.0, offset=0.0, dtype=np.float64):
    index = list(FUNCTIONS).index(function)
    return jax.device_get(compiled(name)(np.array(x0, dtype), index, dtype(scale), dtype(offset)))


def assert_solves(solution, answer, atol=1e-6):
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x[: len(answer)], answer, rtol=0, atol=atol)


@pytest.mark.parametrize("name", SOLVERS)
class TestEverySolver:
    def test_value_zero_at_the_start_is_no_answer(self, name):
        assert_solves(solve(name, "round", [0, 0], offset=-10), [3, -1])

    def test_nan_ends_at_once(self, name):
        for solution in solve(name, "round", [0, 0], np.nan), solve(name, "round", [np.inf, 0]):
            assert (solution.status, solution.steps) == (Status.NONFINITE, 0)

    def test_flat_minimum_above_zero(self, name):
        assert_solves(solve(name, "cosh", [0, 0], offset=50), [2, 0])

    def test_endless_descent_is_unbounded(self, name):
        assert solve(name, "slope", [0, 0]).status == Status.UNBOUNDED
        assert not solve(name, "ramp", [0, 0]).success

    def test_scale_does_not_matter(self, name):
        for scale in 1e-8, 1, 1e8, 1e12:
            assert_solves(solve(name, "oval", [0, 0], scale), [1, 2])
            assert_solves(solve(name, "inexact", [1, 0], scale), [2**0.5, 2**0.5])

    def test_added_constant_does_not_matter(self, name):
        # Without gradients, the rounding of the value limits the accuracy.
        atol = 1e-3 if name == "NelderMead" else 1e-6
        for offset in 1e8, -1e8:
            assert_solves(solve(name, "inexact", [1, 0], offset=offset), [2**0.5, 2**0.5], atol)

    def test_backs_away_from_outside_the_domain(self, name):
        assert_solves(solve(name, "log", [1, 0]), [0.05, 0])

    def test_crosses_a_stretch_without_curvature(self, name):
        assert_solves(solve(name, "huber", [0, 0]), [40])

    def test_start_at_the_answer(self, name):
        assert_solves(solve(name, "round", [3, -1]), [3, -1])
        for scale in 1e-8, 1, 1e8:
            assert_solves(solve(name, "inexact", [2**0.5, 2**0.5], scale), [2**0.5, 2**0.5])

    def test_kink_is_not_taken_for_a_minimum(self, name):
        for x0 in [0, 0], [1, 0], [-2.3, 0.7]:
            solution = solve(name, "ridge", x0)
            assert not solution.success or solution.value < 1e-6


@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_wrong_gradient_stalls(name):
    for scale in 1e-8, 1, 1e8:
        solution = solve(name, "wrong", [3, 0], scale)
        assert solution.status == Status.STALLED
        np.testing.assert_allclose(solution.x[0], 3, atol=1e-6)


@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_tiny_answer_keeps_its_digits(name):
    for start in 0, 1:
        assert_solves(solve(name, "steep", [start, 0]), [4e-13], atol=1e-19)


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_leaves_maxima_and_saddles(name):
    # The third start converges to a saddle first, since its gradient stays on an axis.
    for x0 in [0, 0], [2, 0], [1, 0]:
        for scale, offset in (1, 0), (1e-8, 0), (1e8, 0), (1, 1e8):
            solution = solve(name, "wells", x0, scale, offset)
            assert_solves(solution.replace(x=np.abs(solution.x)), [2, 1])


@pytest.mark.parametrize("name", IN_FLOAT32)
def test_float32(name):
    atol = 5e-3 if name == "NelderMead" else 1e-4
    single = functools.partial(solve, name, dtype=np.float32)
    assert_solves(single("cosh", [0, 0], offset=50), [2, 0], atol)
    assert_solves(single("log", [1, 0]), [0.05, 0], atol)
    assert_solves(single("huber", [0, 0]), [40], 10 * atol)
    for scale in 1e-8, 1, 1e8:
        assert_solves(single("inexact", [1, 0], scale), [2**0.5, 2**0.5], atol)
    assert not single("slope", [0, 0]).success
    assert not single("ramp", [0, 0]).success
    for x0 in [0, 0], [1, 0], [-2.3, 0.7]:
        solution = single("ridge", x0)
        assert not solution.success or solution.value < 1e-3
    if name != "NelderMead":
        assert single("wrong", [3, 0]).status == Status.STALLED

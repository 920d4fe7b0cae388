"""Roots and minima in one unknown. They share one compilation for each solver and dtype."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from tests.choice import choice

FUNCTIONS = {
    "line": lambda x: x - 3,
    "cubic": lambda x: x**3 - 2 * x - 5,
    "triple": lambda x: ((x - 3) * x + 3) * x - 1,
    "cube root": lambda x: jnp.cbrt(x - 0.3),
    "wall": lambda x: jnp.tanh(1e4 * (x - 0.3)),
    "tiny": lambda x: jnp.log(x) + 27,
    "origin": lambda x: jnp.expm1(x),
    "no root": lambda x: x**2 + 1,
    "tangent": jnp.tan,
    "inverse": lambda x: 1 / x,
    "jump": lambda x: x - 0.3 + jnp.where(x > 0.3, 0.01, -0.01),
    "gap": lambda x: x * jnp.sqrt(x**2 - 1),
    "raised": lambda x: 50 + jnp.cosh(x - 2),
    "expanded": lambda x: x**2 - 4 * x + 4,
    "quartic": lambda x: (x - 2) ** 4,
    "kink": lambda x: jnp.maximum(x - 2, 5 * (2 - x)),
    "cusp": lambda x: jnp.sqrt(jnp.abs(x - 2)),
    "barrier": lambda x: 20 * x - jnp.log(x),
    "edge": lambda x: (2 - x) ** 1.5 - x,
    "funnel": lambda x: jnp.log(jnp.abs(x - 0.3)),
}
EVALUATE = choice(FUNCTIONS.values(), jax.jacfwd)
SOLVERS = {"Brent": jopt.Brent(), "Bisection": jopt.Bisection(), "Golden": jopt.GoldenSection()}
finders = pytest.mark.parametrize("solver", ["Brent", "Bisection"])
minimizers = pytest.mark.parametrize("solver", ["Brent", "Golden"])
dtypes = pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-8), (np.float32, 2e-5)])


def fun(x, index, scale, shift):
    return scale * EVALUATE(index, x) + shift


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled(door, solver, bracket, args, tol):
    return door(fun, bracket, args, solver=SOLVERS[solver], tol=tol)


def solve(door, solver, name, bracket, scale=1, shift=0, dtype=np.float64, tol=None):
    args = list(FUNCTIONS).index(name), dtype(scale), dtype(shift)
    tol = (1e-8 if dtype == np.float64 else 1e-5) if tol is None else tol
    return compiled(door, solver, np.array(bracket, dtype), args, dtype(tol))


root = functools.partial(solve, jopt.root_scalar)
minimum = functools.partial(solve, jopt.minimize_scalar)


def check(solution, answer, error):
    assert solution.success, solution
    assert abs(solution.x - answer) <= error, solution


@pytest.mark.slow
@finders
@dtypes
def test_roots_at_any_scale(solver, dtype, error):
    cases = [("line", bracket, 3, error) for bracket in [(2, 4), (3, 4), (2, 3), (4, 2), (3, 3)]]
    cases += [
        ("line", (-1e30, 1e29), 3, error),
        ("cubic", (2, 3), 2.0945514815423265, error),
        ("triple", (0, 3), 1, 2 * np.finfo(dtype).eps ** (1 / 3)),
        ("cube root", (0, 1), 0.3, error),
        ("wall", (0, 1), 0.3, error),
        ("tiny", (0, 1), np.exp(-27), 1e-3 * np.exp(-27)),
        ("origin", (-1, 2), 0, error),
    ]
    for name, bracket, answer, allowed in cases:
        for scale in (1e-8, 1, -1e8):
            check(root(solver, name, bracket, scale, dtype=dtype), answer, allowed)


@finders
@dtypes
def test_a_pole_or_a_jump_is_not_a_root(solver, dtype, error):
    cases = {
        "no root": (0, 1),
        "tangent": (1, 2),
        "inverse": (-1, 2),
        "jump": (0, 1),
        "line": (0, np.inf),
    }
    for name, bracket in cases.items():
        for scale in (1e-12, 1, 1e8):
            assert root(solver, name, bracket, scale, dtype=dtype).status == Status.BAD_BRACKET, (
                name
            )


@finders
def test_nan_is_reported(solver):
    for name, bracket in [("line", (np.nan, 4)), ("tiny", (-1, 1)), ("gap", (-2, 3))]:
        assert root(solver, name, bracket).status == Status.NONFINITE


@pytest.mark.slow
def test_step_counts():
    for width, tol in [(1, 1e-8), (100, 1e-4), (7, 1e-12)]:
        steps = root("Bisection", "cubic", (2, 2 + width), tol=tol).steps
        assert steps == math.ceil(math.log2(width / tol))
    assert root("Brent", "cubic", (2, 3)).steps <= 8
    assert minimum("Golden", "raised", (0, 5)).steps <= math.log(5e8, (1 + 5**0.5) / 2) + 2
    assert minimum("Brent", "raised", (0, 5)).steps <= 14


@pytest.mark.slow
@minimizers
@dtypes
def test_minima_at_any_scale_and_height(solver, dtype, error):
    for name in ("raised", "expanded", "quartic", "kink", "cusp"):
        for scale, shift in [(1e-8, 0), (1, 0), (1e8, 0), (1, 1e8)]:
            check(minimum(solver, name, (0, 5), scale, shift, dtype), 2, error)
    check(minimum(solver, "barrier", (-1, 1), dtype=dtype), 0.05, error)


@minimizers
def test_a_minimum_at_an_end(solver):
    solution = minimum(solver, "line", (5, -2), scale=3)
    check(solution, -2, 0)
    assert (solution.duals.lower, solution.duals.upper) == (3, 0)
    check(minimum(solver, "edge", (0, 2)), 2, 0)
    check(minimum(solver, "line", (1, 1)), 1, 0)


@minimizers
def test_a_pole_is_not_a_minimum(solver):
    for name, bracket in [("tangent", (1.5, 3)), ("funnel", (0, 1)), ("tiny", (0, 1))]:
        for scale in (1e-8, 1, 1e8):
            assert minimum(solver, name, bracket, scale).status == Status.UNBOUNDED, (name, scale)
    assert minimum(solver, "line", (0, 1), np.nan).status == Status.NONFINITE


def test_a_function_without_a_derivative():
    def opaque(x):
        return jax.pure_callback(lambda x: (x - 2) ** 2, x, x, vmap_method="sequential")

    check(jopt.minimize_scalar(opaque, (0, 5), solver=jopt.Brent(use_slopes=False)), 2, 1e-7)
    check(jopt.root_scalar(lambda x: opaque(x) - 1, (2, 5)), 3, 1e-8)


def test_derivatives_of_a_root():
    def cube_root(p):
        return jopt.root_scalar(lambda x: x**3 - p, (0, 5)).x

    def square_root(p):
        return jopt.root_scalar(lambda x: x**2 - p, (0, abs(p) + 1))

    def total(p):
        found = jax.vmap(square_root)(p)
        return jnp.sum(jnp.where(found.success, found.x, 0))

    found = jax.jit(lambda p: jax.jvp(jax.value_and_grad(cube_root), (p,), (1.0,)))(8.0)
    np.testing.assert_allclose(found, [[2, 1 / 12], [1 / 12, -1 / 144]], rtol=1e-7)
    value, gradient = jax.jit(jax.value_and_grad(total))(np.array([4.0, -1, 9]))
    np.testing.assert_allclose([value, *gradient], [5, 1 / 4, 0, 1 / 6], rtol=1e-7)


def test_a_traced_bracket_with_jit_inside_or_outside():
    def square_root(p):
        return jopt.root_scalar(lambda x: x**2 - p, (0, p + 1)).x

    for both in (
        jax.value_and_grad(jax.jit(square_root)),
        jax.jit(jax.value_and_grad(square_root)),
    ):
        np.testing.assert_allclose(both(9.0), [3, 1 / 6])


@pytest.mark.slow
def test_derivatives_of_a_minimum_inside_and_at_an_end():
    def argmin(p):
        solution = jopt.minimize_scalar(lambda x: (x - 4) ** 2 / 2 + p[0] * x**2 / 2, (0, p[1]))
        return jnp.stack([solution.x, solution.value])

    jacobian = jax.jit(jax.jacrev(argmin))
    np.testing.assert_allclose(jacobian(np.array([1.0, 9])), [[-1, 0], [2, 0]], atol=1e-7)
    np.testing.assert_allclose(jacobian(np.array([1.0, 1])), [[0, 1], [0.5, -2]], atol=1e-7)


def test_a_warm_start_is_tried_first():
    first = root("Brent", "line", (0, 7))
    again = jopt.root_scalar(lambda x: x - 3, (0, 7), solver=jopt.Bisection(), warm_start=first)
    assert (again.x, again.steps) == (3, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jopt.root_scalar(jnp.sin, 1.0), "bracket must be two numbers"),
        (lambda: jopt.minimize_scalar(jnp.sin, (0, None)), "bracket must be two numbers"),
        (lambda: jopt.root_scalar(lambda x: x * np.ones(2), (0, 1)), "one number"),
        (lambda: jopt.solve(jopt.ScalarRoot(jnp.sin, (0, 1)), np.ones(2)), "x0 must be a number"),
        (lambda: jopt.root_scalar(jnp.sin, (0, 1), solver=jopt.GoldenSection()), "GoldenSection"),
        (lambda: jopt.minimize_scalar(jnp.sin, (0, 1), solver=jopt.Bisection()), "Bisection"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()

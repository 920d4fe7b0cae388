"""Answers many decades away from the bracket's width, and at exactly zero."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from tests.choice import choice

pytestmark = pytest.mark.slow

FUNCTIONS = {
    "line": lambda x: x - 1,
    "square": lambda x: x**2 - 1,
    "cube": lambda x: x**3 - 1,
    "growth": lambda x: jnp.exp(x) - np.e,
    "saturating": lambda x: jnp.tanh(x - 1),
    "triple": lambda x: (x - 1) ** 3,
    "pole": lambda x: 1 / (x - 1),
    "step": lambda x: jnp.where(x > 1, 1, -1) + 0 * x,
    "bowl": lambda x: (x - 1) ** 2,
    "raised": lambda x: 1000 + jnp.cosh(x - 1),
    "two wells": lambda x: (x**2 - 1) ** 2,
    "flat": lambda x: (x - 1) ** 4,
    "kink": lambda x: jnp.abs(x - 1),
    "funnel": lambda x: jnp.log(jnp.abs(x - 1)),
    "identity": lambda x: x,
    "odd": lambda x: x**3,
    "even": lambda x: x**2,
    "cosh": jnp.cosh,
    "quartic": lambda x: x**4,
    "abs": jnp.abs,
    "jump at zero": lambda x: x + jnp.where(x > 0, 0.01, -0.01),
    "hole at zero": lambda x: x * jnp.log(jnp.abs(x) / 9),
    "interest": lambda x: (1 + x) ** 12 - 1.001,
    "cancelling": lambda x: jnp.exp(x) - 1 - 1.001 * x,
}
EVALUATE = choice(FUNCTIONS.values(), jax.jacfwd)
SOLVERS = {
    "Brent": jopt.Brent(),
    "Bisection": jopt.Bisection(),
    "Golden": jopt.GoldenSection(),
    "Brent without slopes": jopt.Brent(use_slopes=False),
}
UNITS = {np.float64: (1e-100, 3e-10, 1e-3, 1, 7e8), np.float32: (1e-15, 1e-6, 1e-3, 1, 7e4)}
finders = pytest.mark.parametrize("solver", ["Brent", "Bisection"])
minimizers = pytest.mark.parametrize("solver", ["Brent", "Golden"])
dtypes = pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-7), (np.float32, 2e-4)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled(door, solver, bracket, index, unit):
    return door(lambda x: EVALUATE(index, x / unit), bracket, solver=SOLVERS[solver])


def solve(door, solver, name, bracket, dtype, unit=1):
    index = list(FUNCTIONS).index(name)
    return jax.device_get(compiled(door, solver, np.array(bracket, dtype), index, dtype(unit)))


root = functools.partial(solve, jopt.root_scalar)
minimum = functools.partial(solve, jopt.minimize_scalar)


def brackets(dtype, unit):
    largest = np.finfo(dtype).max
    top = max(10, 10 * unit)
    return [(0, top), (-top, 3 * top), (unit / 1e9, 1e12 * unit), (-largest, largest)]


def check(solution, answer, error, *context):
    assert solution.success, (*context, solution)
    assert abs(solution.x - answer) <= error, (*context, solution)


@finders
@dtypes
def test_a_root_has_relative_accuracy_in_few_steps(solver, dtype, error):
    for unit in UNITS[dtype]:
        for name in ("line", "square", "cube", "growth", "saturating", "triple"):
            for low, high in brackets(dtype, unit):
                bracket = max(low, 0) if name == "square" else low, high
                solution = root(solver, name, bracket, dtype, unit)
                check(solution, unit, error * unit, name, bracket, unit)
                most = 200 if name == "triple" else 40 if solver == "Brent" else 90
                assert solution.steps <= most, (name, bracket, unit)


@minimizers
@dtypes
def test_a_minimum_has_relative_accuracy_in_few_steps(solver, dtype, error):
    for unit in UNITS[dtype]:
        for name in ("bowl", "raised", "two wells", "flat", "kink"):
            for low, high in brackets(dtype, unit):
                bracket = max(low, 0) if name == "two wells" else low, high
                solution = minimum(solver, name, bracket, dtype, unit)
                check(solution, unit, error * unit, name, bracket, unit)
                assert solution.steps <= 130, (name, bracket, unit)


def test_values_alone_find_a_small_minimum():
    for unit in UNITS[np.float64]:
        for name in ("bowl", "raised", "two wells"):
            solution = minimum("Brent without slopes", name, (0, 1e10), np.float64, unit)
            check(solution, unit, 1e-5 * unit, name, unit)


@finders
@dtypes
def test_a_root_at_zero(solver, dtype, error):
    for unit in (1e-5, 1, 1e5):
        for name in ("identity", "odd"):
            check(root(solver, name, (-unit, 2.3 * unit), dtype, unit), 0, 0, name, unit)
        check(root(solver, "hole at zero", (-unit, 2.3 * unit), dtype, unit), 0, 1e-25, unit)


@minimizers
@dtypes
def test_a_minimum_at_zero(solver, dtype, error):
    for unit in (1e-5, 1, 1e5):
        for name in ("even", "cosh", "quartic", "abs"):
            for bracket in [(-unit, 2.3 * unit), (0, unit), (-unit, 0)]:
                solution = minimum(solver, name, bracket, dtype, unit)
                # Within 1e-30 of zero, x / unit underflows.
                check(solution, 0, 1e-30 * (name == "abs"), name, bracket)
                assert solution.steps <= 50, (name, bracket)
        solution = minimum(solver, "identity", (0, unit), dtype, unit)
        check(solution, 0, 0, unit)
        assert solution.duals.lower == pytest.approx(1 / unit)


@finders
@dtypes
def test_poles_and_jumps_in_any_unit(solver, dtype, error):
    for unit in UNITS[dtype]:
        for name in ("pole", "step"):
            for bracket in brackets(dtype, unit)[:3]:
                status = root(solver, name, bracket, dtype, unit).status
                assert status == Status.BAD_BRACKET, (name, bracket, unit)
        status = root(solver, "jump at zero", (-unit, 2.3 * unit), dtype, unit).status
        assert status == Status.BAD_BRACKET, unit


@minimizers
@dtypes
def test_a_pole_in_any_unit_is_no_minimum(solver, dtype, error):
    for unit in UNITS[dtype]:
        for bracket in brackets(dtype, unit)[:3]:
            status = minimum(solver, "funnel", bracket, dtype, unit).status
            assert status == Status.UNBOUNDED, (bracket, unit)


def test_rounding_near_zero_is_not_taken_for_a_jump_or_a_minimum():
    for solver in ("Brent", "Bisection"):
        check(root(solver, "interest", (0, 1), np.float32), 1.001 ** (1 / 12) - 1, 3e-7)
    for solver in ("Brent", "Golden"):
        check(minimum(solver, "cancelling", (-1, 1), np.float32), np.log(1.001), 1e-6)


@pytest.mark.parametrize(
    ("door", "solver", "fun", "answer"),
    [
        (jopt.root_scalar, "Brent", lambda x: jnp.exp(x) - 2, np.log(2)),
        (jopt.minimize_scalar, "Brent", lambda x: jnp.cosh(x - 2), 2),
        (jopt.root_scalar, "Bisection", jnp.sinh, 0),
        (jopt.minimize_scalar, "Golden", jnp.cosh, 0),
    ],
)
@pytest.mark.parametrize("eager", [False, True])
def test_no_nan_is_made_even_where_the_function_overflows(door, solver, fun, answer, eager):
    with jax.debug_nans(True), jax.disable_jit(eager):
        check(door(fun, (-1.0, 5000.0), solver=SOLVERS[solver]), answer, 1e-8)

"""Hard and hopeless problems in two unknowns, all through one compilation for each solver."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from tests.choice import choice

pytestmark = pytest.mark.slow

INF = np.inf
SOLVERS = {
    "SQP": jopt.SQP(),
    "SQP-bfgs": jopt.SQP(hessian="bfgs"),
    "AugmentedLagrangian": jopt.AugmentedLagrangian(),
}


class Plane(NamedTuple):
    """`answer` is a point or a status. `eq` and `ineq` return up to two values each."""

    fun: Callable
    x0: tuple
    answer: object
    eq: Callable = lambda x, y: []
    ineq: Callable = lambda x, y: []
    lower: tuple = (-INF, -INF)
    upper: tuple = (INF, INF)


def circle(x, y):
    return [x**2 + y**2 - 1]


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


@jax.custom_jvp
def misleading(x):
    return (x - 2) ** 2


misleading.defjvp(lambda p, t: (misleading(*p), 2 * (p[0] - 5) * t[0]))

SOLVABLE = {
    "allocation": Plane(
        lambda x, y: -0.001 * (jnp.sqrt(x) + 2 * jnp.sqrt(y)),
        (5000, 5000),
        (2000, 8000),
        eq=lambda x, y: [x + y - 10000],
        lower=(0, 0),
    ),
    "entropy from a corner": Plane(
        lambda x, y: x * jnp.log(x) + y * jnp.log(y) - math.log(3) * x,
        (0, 1),
        (0.75, 0.25),
        eq=lambda x, y: [x + y - 1],
        lower=(0, 0),
    ),
    "value zero at the start": Plane(
        lambda x, y: (x - 3) ** 2 + (y + 1) ** 2 - 10, (0, 0), (3, -1), ineq=lambda x, y: [x - 9]
    ),
    "start at the centre": Plane(lambda x, y: 3 * x + 4 * y, (0, 0), (-0.6, -0.8), eq=circle),
    "start at the free minimum": Plane(
        lambda x, y: x**2 + y**2, (0, 0), (1, 1), eq=lambda x, y: [x + y - 2]
    ),
    "maratos": Plane(lambda x, y: 2 * (x**2 + y**2 - 1) - x, (0.8, 0.6), (1, 0), eq=circle),
    "inconsistent linearization": Plane(
        lambda x, y: (x - 1) ** 2 + y**2, (0.1, 1), (2, 0), ineq=lambda x, y: [4 - x**2, x - 3]
    ),
    "redundant": Plane(
        lambda x, y: 3 * x + 4 * y, (2, 1), (-0.6, -0.8), eq=lambda x, y: 2 * circle(x, y)
    ),
    "overdetermined": Plane(
        lambda x, y: y,
        (3, 2),
        (1, 1),
        eq=lambda x, y: [x**2 + y**2 - 2, x - y],
        ineq=lambda x, y: [1 - x * y, 1 - x],
    ),
    "distant": Plane(lambda x, y: x**2 + y**2, (0, 0), (1e9, 1e9), ineq=lambda x, y: [2e9 - x - y]),
    "vertex": Plane(
        lambda x, y: x + 2 * y,
        (0, 0),
        (1, 2),
        ineq=lambda x, y: [3 - x - y, y - INF],
        lower=(0, 0),
        upper=(1, INF),
    ),
    "valley": Plane(rosenbrock, (-1.2, 1), (0.78641515, 0.61769831), ineq=circle),
    "domain": Plane(
        lambda x, y: 20 * x - jnp.log(x) + y**2, (1, 1), (0.05, 0), ineq=lambda x, y: [y - 2]
    ),
    "fixed unknown": Plane(
        lambda x, y: x + y, (1, -1), (0.6, -0.8), eq=circle, lower=(0.6, -INF), upper=(0.6, INF)
    ),
    "origin": Plane(lambda x, y: x**2 + y**2, (3, 1), (0, 0), eq=lambda x, y: [x + 2 * y]),
    "origin with a multiplier": Plane(
        lambda x, y: x**2 + y**2 + x + 2 * y, (3, 1), (0, 0), eq=lambda x, y: [x + 2 * y]
    ),
    "corner at the origin": Plane(
        lambda x, y: x + y, (1, 2), (0, 0), ineq=lambda x, y: [x - 3 * y, y - 3 * x]
    ),
    "weakly active": Plane(
        lambda x, y: x**2 + (y - 1) ** 2, (2, 3), (0, 1), ineq=lambda x, y: [1 - y], lower=(0, 0)
    ),
    "no objective": Plane(
        lambda x, y: 0 * x, (1, 2), (0.6, 0.8), eq=lambda x, y: [*circle(x, y), 4 * x - 3 * y]
    ),
}
HOPELESS = {
    "disc and half plane": Plane(
        lambda x, y: x - y, (0, 0), Status.INFEASIBLE, ineq=lambda x, y: [*circle(x, y), 3 - x - y]
    ),
    "parallel lines": Plane(
        lambda x, y: x**2 + y**2,
        (3, 0),
        Status.INFEASIBLE,
        eq=lambda x, y: [x + y - 1, x + y - 1.5],
    ),
    "no real root": Plane(
        lambda x, y: x + y**2, (1, 1), Status.INFEASIBLE, eq=lambda x, y: [x**2 + 2]
    ),
    "constant": Plane(lambda x, y: x**2 + y**2, (1, 1), Status.INFEASIBLE, eq=lambda x, y: [2.0]),
    "beyond the bounds": Plane(
        lambda x, y: x - y, (0, 0), Status.INFEASIBLE, eq=circle, lower=(2, 0)
    ),
    "empty bounds": Plane(
        lambda x, y: x, (0, 0), Status.INFEASIBLE, eq=circle, lower=(1, 0), upper=(0, 1)
    ),
    "nan": Plane(lambda x, y: x, (1, 1), Status.NONFINITE, ineq=lambda x, y: [x - np.nan]),
    "line": Plane(lambda x, y: -x, (0, 0), Status.UNBOUNDED, eq=lambda x, y: [x - y]),
    "wrong gradient": Plane(
        lambda x, y: misleading(x), (3, 0), Status.STALLED, eq=lambda x, y: [y]
    ),
}
# Each solver and dtype is one long compilation, so the quick tests leave two of them out.
EVERY = ["SQP", "SQP-bfgs", "AugmentedLagrangian"]
MAIN = ["SQP", "AugmentedLagrangian"]
ORIGIN = Plane(lambda x, y: x**2 + y**2, (0, 0), None, eq=lambda x, y: [x * y - 1])
PLANES = {**SOLVABLE, **HOPELESS, "flat start": ORIGIN}


CURVED = ["allocation", "entropy from a corner", "valley", "domain", "wrong gradient"]
EVALUATE = choice([*(lambda x, n=n: PLANES[n].fun(*x) for n in CURVED), lambda x: 0 * x[0]])


def coefficients(quadratic):
    """Those of 1, x, y, x², xy and y², so that one compiled function stands for all quadratics."""
    points = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)]
    middle, east, west, north, south, corner = (np.array(quadratic(*p), float) for p in points)
    with np.errstate(invalid="ignore"):
        slopes = [(east - west) / 2, (north - south) / 2]
        bends = [(east + west) / 2 - middle, corner - east - north + middle]
        rest = np.nan_to_num([*slopes, *bends, (north + south) / 2 - middle])
    return np.array([middle, *rest]).T


def monomials(x, y):
    return jnp.stack([jnp.ones_like(x), x, y, x * x, x * y, y * y])


def objective(x, data):
    x = x / data["units"]
    value = EVALUATE(data["index"], x) + data["fun"] @ monomials(*x)
    return data["scale"] * value + data["offset"]


def equalities(x, data):
    return data["eq"] @ monomials(*x / data["units"])


def inequalities(x, data):
    return data["ineq"] @ monomials(*x / data["units"])


def solve(solver, name, scale=1.0, offset=0.0, row_scale=1.0, dtype=np.float64, units=(1, 1)):
    plane, units = PLANES[name], np.array(units, dtype)
    data = {
        "fun": np.zeros(6) if name in CURVED else coefficients(plane.fun),
        "eq": row_scale * coefficients(lambda *x: [*plane.eq(*x), 0, 0][:2]),
        "ineq": row_scale * coefficients(lambda *x: [*plane.ineq(*x), -1, -1][:2]),
        "scale": scale,
        "offset": offset,
        "units": units,
    }
    data = {key: np.asarray(entry, dtype) for key, entry in data.items()}
    data["index"] = np.int32(CURVED.index(name) if name in CURVED else len(CURVED))
    return jopt.minimize(
        objective,
        units * np.array(plane.x0, dtype),
        data,
        eq=equalities,
        ineq=inequalities,
        bounds=jopt.Bounds(*units * np.array([plane.lower, plane.upper], dtype)),
        solver=SOLVERS[solver],
    )


def assert_solved(solution, name, accuracy=1e-6):
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x, SOLVABLE[name].answer, rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("solver", EVERY)
class TestSolvable:
    def test_as_given(self, solver, name):
        assert_solved(solve(solver, name), name)

    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_scaled_objective(self, solver, name, scale):
        assert_solved(solve(solver, name, scale=scale), name)

    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_scaled_constraints(self, solver, name, scale):
        assert_solved(solve(solver, name, row_scale=scale), name)

    def test_added_constant(self, solver, name):
        assert_solved(solve(solver, name, offset=1e6), name)


@pytest.mark.parametrize("name", [name for name in SOLVABLE if name != "distant"])
@pytest.mark.parametrize("solver", MAIN)
def test_float32(solver, name):
    assert_solved(solve(solver, name, dtype=np.float32), name, 1e-3)


def in_random_units(solver, name, dtype, count=10):
    """The solution and its point in natural units, with a unit for each unknown and function."""
    decades = {np.float64: 9, np.float32: 5}[dtype]
    for factors in 10 ** np.random.default_rng(0).uniform(-decades, decades, (count, 5)):
        options = {"row_scale": factors[3:, None], "dtype": dtype, "units": factors[:2]}
        solution = solve(solver, name, factors[2], **options)
        yield solution, solution.x / factors[:2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [name for name in SOLVABLE if name != "distant"])
@pytest.mark.parametrize("solver", MAIN)
def test_any_units(solver, name, dtype):
    found = [x for solution, x in in_random_units(solver, name, dtype) if solution.success]
    # The long inner solves may end at a local minimum of the violation.
    assert len(found) >= (10 if solver == "SQP" else 9)
    for x in found:
        np.testing.assert_allclose(x, SOLVABLE[name].answer, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.parametrize("solver", MAIN)
def test_no_units_make_a_hopeless_problem_succeed(solver, name, dtype):
    assert not any(solution.success for solution, _ in in_random_units(solver, name, dtype, 4))


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.parametrize("solver", EVERY)
def test_failure_is_named(solver, name, scale):
    solution = solve(solver, name, scale=scale)
    # BFGS keeps its curvature across the line, which limits how fast it can run along it.
    expected = Status.MAX_STEPS if (solver, name) == ("SQP-bfgs", "line") else HOPELESS[name].answer
    assert solution.status == expected, solution.message


@pytest.mark.parametrize("solver", MAIN)
def test_contradiction_is_found_in_float32(solver):
    assert solve(solver, "disc and half plane", dtype=np.float32).status == Status.INFEASIBLE


@pytest.mark.parametrize("solver", EVERY)
def test_tiny_contradictory_constraints_do_not_pass(solver):
    assert solve(solver, "parallel lines", row_scale=1e-12).status == Status.INFEASIBLE


@pytest.mark.parametrize("solver", EVERY)
def test_nan_ends_at_once(solver):
    assert solve(solver, "nan").steps == 0


@pytest.mark.parametrize("solver", EVERY)
def test_a_saddle_of_the_violation_is_not_taken_for_infeasibility(solver):
    solution = solve(solver, "flat start")
    assert solution.success, solution.message
    np.testing.assert_allclose(np.abs(solution.x), 1, atol=1e-6)


@pytest.mark.parametrize("solver", EVERY)
def test_duals_at_a_vertex(solver):
    duals = solve(solver, "vertex").duals
    found = [duals.ineq, duals.lower, duals.upper]
    np.testing.assert_allclose(found, [[2, 0], [0, 0], [1, 0]], atol=1e-7)


def test_exact_hessian_keeps_newtons_rate_on_a_curved_constraint():
    assert solve("SQP", "maratos").steps <= 8

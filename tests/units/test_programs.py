"""Every solver of programs in random units, and rows and values whose terms cancel."""

import jax
import numpy as np
import pytest

import jopt
from jopt import Status
from jopt.problems.programs import conditions, integer
from tests.units import trial
from tests.units.cases import programs as models

INF = np.inf
SOLVERS = [
    (jopt.InteriorPoint(), [models.MINIMAX, models.DEGENERATE, models.PORTFOLIO]),
    (jopt.Simplex(), [models.FLOW, models.TRANSPORT]),
    (jopt.ActiveSet(), [models.SOFT, models.PROJECTION]),
    (jopt.PDHG(), [models.PRODUCTION, models.DEGENERATE]),
    (jopt.BoxQP(), [models.BOX]),
    (jopt.CoordinateDescent(), [models.BOX]),
]
DTYPES = [pytest.param(np.float32, marks=pytest.mark.slow), np.float64]


def flat(*data, **options):
    return jopt.QuadraticProgram(*data, **options).trace(None).flatten()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(models.case(model, solver), id=f"{type(solver).__name__}, {model.name}")
        for solver, chosen in SOLVERS
        for model in chosen
    ],
)
def test_every_solver_in_random_units(case, dtype):
    p, units = trial.draw(case, dtype, 100, seed=0)
    assert trial.count(case, p, *trial.with_jopt(case, p, units)) == (100, 100, 0, 0)


def test_a_wrong_point_fails_in_any_units():
    @jax.jit
    def measured(p, units, x, ineq, lower):
        problem = models.in_units(models.PRODUCTION, p, units).trace(None).flatten()
        ineq, lower = ineq * units.objective / units.rows, lower * units.objective / units.x
        return conditions.optimality(problem, x * units.x, jopt.Duals(x[:0], ineq, lower, 0 * x))

    _, drawn = trial.draw(models.case(models.PRODUCTION), np.float64, 100, seed=0)
    answer = np.array([[2.0, 1, 0], [1, 1, 0], [0, 0, 3]])
    for units in map(trial.Units, *drawn):
        assert measured(1.0, units, *answer * (1 + 2e-16)) <= 1e-8
        for change in np.eye(9).reshape(9, 3, 3):
            assert measured(1.0, units, *answer + 1e-4 * change) > 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_statuses_hold_in_any_units(dtype):
    def data(kind):
        """Infeasible, unbounded and nonconvex, for 0, 1 and 2."""
        P = [[1, 0, 0], [0, 1 - kind, 0], [0, 0, 1]]
        A_ub = [[1, 0, 1], [-2, 0, -1], [1, -1, 0]]
        return {"P": P, "q": [1, -1, 1], "A_ub": A_ub, "b_ub": [1, 2 * kind - 3, 1], "lower": 0}

    case = models.case(models.Model("no solution", data, lambda _: [0, 0, 0]))
    status = jax.jit(lambda kind, units: case.solve(kind, units).status)
    for units in map(trial.Units, *trial.draw(case, dtype, 100, seed=0)[1]):
        statuses = [status(kind, units) for kind in np.arange(3, dtype=dtype)]
        assert statuses == [Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jopt.InteriorPoint(), jopt.Simplex()], ids=repr)
def test_loose_bounds_and_thin_margins_do_not_set_the_scale(solver):
    def solve(size, cap, margin):
        """The least x + 2y + w with x + y ≥ 3, x − y ≤ margin, w ≥ x, in units of the size."""
        A_ub, b_ub = [[-1, -1, 0], [1, -1, 0], [1, 0, -1]], [-3 * size, margin * size, 0]
        return jopt.linprog([0.5, 2, 1], A_ub, b_ub, bounds=(0, cap), solver=solver)

    for size in 1e-12, 1e-9, 1e-4, 1.0, 1e6:
        for cap in max(1, 10 * size), 1e9, 1e20:
            for margin in 0, 1e-17, 1e-9:
                solution = solve(size, float(cap), float(margin))
                assert solution.success, (size, cap, margin)
                np.testing.assert_allclose(solution.x, 1.5 * size, rtol=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_big_m_excuses_no_violation(dtype):
    @jax.jit
    def order(M, unit):
        """Two jobs of lengths 3 and 5 on one machine; z says which goes first."""
        A = unit * jax.numpy.array([[1, -1, M], [-1, 1, -M]])
        b = unit * jax.numpy.array([M - 3, -5])
        return jopt.milp([1, 1, 0], A, b, bounds=(0, [INF, INF, 1]), integrality=[0, 0, 1])

    surely, last = (11, 15) if dtype == np.float64 else (5, 7)
    for power in range(1, last + 1):
        for unit in 1, 2.0**-30, 2.0**20:
            solution = order(dtype(10**power), dtype(unit))
            assert solution.success or power > surely, (power, unit)
            if solution.success and (unit == 1 or power <= surely):
                np.testing.assert_allclose(solution.x, [0, 3, 1], atol=1e-4)


@pytest.mark.slow
def test_a_qp_whose_gradient_vanishes_at_the_answer(data):
    """A robot at rest: forces without a cost, and states that rounding alone moves off zero."""
    problem = jopt.read_mps(data / "mpc" / "quadcmpc4.qps.gz")
    solution = jopt.solve(problem, solver=jopt.ActiveSet(), max_steps=500)
    assert solution.success and solution.value == pytest.approx(0, abs=1e-20)


def test_rows_of_integers_are_judged_by_what_is_left():
    violation = jax.jit(lambda p, x: integer.infeasibility(p, integer.leeway_of(p), x))
    problem = flat(None, np.ones(3), [[1, 1, 1e11], [0.1, 0.2, 0]], [1e11 + 2, 0.3], integrality=1)
    assert violation(problem, np.array([1.0, 1, 1])) <= 1e-8
    assert violation(problem, np.array([3.0, 0, 1])) > 0.1


@pytest.mark.slow
def test_the_value_is_right_when_a_constant_cancels_most_of_it():
    rng = np.random.default_rng(0)
    for _ in range(20):
        root, target = rng.normal(size=(6, 6)), rng.uniform(1, 2, 6)
        P, best = root.T @ root + np.eye(6) / 10, target * (np.arange(6) > 0)
        q = np.eye(6)[0] - P @ best
        objective = best @ (q + P @ best / 2)
        problem = jopt.QuadraticProgram(P, q, bounds=(0, None), constant=-objective * (1 + 1e-4))
        for solver in jopt.CoordinateDescent(), None:
            solution = jopt.solve(problem, solver=solver)
            assert solution.success
            assert solution.value == pytest.approx(-1e-4 * objective, rel=1e-6)


def test_a_gap_counts_beside_what_the_constant_leaves():
    measure = jax.jit(conditions.optimality)
    duals = jopt.Duals(np.zeros(0), np.zeros(0), np.ones(1), np.zeros(1))
    for constant, passes in (0.0, True), (1e6, True), (-0.9999, False):
        problem = flat(None, [1.0], bounds=(1, None), constant=constant)
        assert (measure(problem, np.array([1 + 1e-9]), duals) <= 1e-8) == passes

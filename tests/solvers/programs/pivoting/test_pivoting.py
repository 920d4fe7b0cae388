import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from jopt.solvers.programs.pivoting import iterate
from tests.solvers.programs.pivoting.padded import (
    Padded,
    assert_evidence,
    by_highs,
    degenerate,
    program,
)

INF = np.inf
BOTH = pytest.mark.parametrize("kind", [jopt.Simplex, jopt.ActiveSet])


@functools.cache
def padded(kind, dtype=np.float64):
    return Padded(kind(), 12, 12, 6, dtype)


@functools.cache
def reference(seed):
    return by_highs(degenerate(seed))


def quadratic(seed):
    """`P` has any rank from zero to full."""
    rng = np.random.default_rng(seed)
    factor = rng.integers(-2, 3, (seed % 8, 7))
    return degenerate(seed)._replace(P=factor.T @ factor * 1.0)


@pytest.mark.slow
@BOTH
def test_degenerate_lps_agree_with_highs(kind):
    for seed in range(120):
        (status, value), solution = reference(seed), padded(kind)(degenerate(seed))
        assert solution.status == status, seed
        assert value is None or solution.value == pytest.approx(value, abs=1e-8)
        assert_evidence(degenerate(seed), solution)
    assert len({reference(seed)[0] for seed in range(120)}) == 3


def test_degenerate_qps_carry_their_proof():
    statuses = set()
    for seed in range(300):
        solution = padded(jopt.ActiveSet)(quadratic(seed))
        assert_evidence(quadratic(seed), solution)
        statuses.add(int(solution.status))
    assert len(statuses) == 3


@BOTH
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_scale_of_the_objective_and_of_the_rows_does_not_matter(kind, factor):
    for seed in range(40):
        p, rows = degenerate(seed), 10.0 ** np.arange(-3, 3)
        scaled = p._replace(c=factor * p.c, A_ub=rows[:, None] * p.A_ub, b_ub=rows * p.b_ub)
        (status, value), solution = reference(seed), padded(kind)(scaled)
        assert solution.status == status, seed
        assert value is None or solution.value / factor == pytest.approx(value, abs=1e-8)


@BOTH
def test_huge_bounds_that_stand_for_infinity(kind):
    for seed in range(60):
        p, (status, value) = degenerate(seed), reference(seed)
        boxed = p._replace(lower=np.maximum(p.lower, -1e20), upper=np.minimum(p.upper, 1e20))
        if status == Status.SUCCESS:
            solution = padded(kind)(boxed)
            assert solution.success and solution.value == pytest.approx(value, abs=1e-8), seed


TRANSPORT = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
DECAY = np.eye(6, 7, 1) - 0.1 * np.eye(6, 7)
# The textbook rule cycles on Beale's example, and visits every vertex of Klee and Minty's cube.
BEALE = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
CUBE = np.eye(10) + np.tril(2.0 ** (1 + np.subtract.outer(range(10), range(10))), -1)
LPS = {
    "transport": (program([3, 5, 4, 2], (), (), TRANSPORT, [6000, 9000, 4000, 11000]), 40000),
    "decay": (program(-np.eye(7)[6], (), (), DECAY, np.zeros(6), upper=1000), -0.001),
    "beale": (program([-0.75, 150, -0.02, 6], BEALE, [0, 0, 1]), -0.05),
    "cube": (program(-(2.0 ** np.arange(9, -1, -1)), CUBE, 5.0 ** np.arange(1, 11)), -(5.0**10)),
    "row switched off": (program([-1, -1], np.eye(2), [1, INF], upper=4), -5),
    "penalty": (program([1, 1.001, 1e9], [[-1, -1, -1]], [-1]), 1),
}


@BOTH
@pytest.mark.parametrize("name", LPS)
def test_known_lps(kind, name):
    p, value = LPS[name]
    solution = padded(kind)(p)
    assert solution.success and solution.value == pytest.approx(value, rel=1e-12)
    assert solution.steps < 40


@BOTH
def test_lps_without_a_solution(kind):
    empty = [program([1, 1], (), (), [[0, 0]], [2]), program([1], lower=2, upper=1)]
    for p in [*empty, program([1, 1], (), (), [[1, 1], [1, 1]], [1, 1.5])]:
        solution = padded(kind)(p)
        assert solution.status == Status.INFEASIBLE
        assert_evidence(p, solution)
    solution = padded(kind)(program([-1, -1], (), (), [[1, -1]], [2]))
    assert solution.status == Status.UNBOUNDED
    np.testing.assert_allclose(solution.certificate.ray[:2], [1, 1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_known_qps(dtype):
    solve, eye = padded(jopt.ActiveSet, dtype), np.eye(2)
    cases = [
        (program([-3, -4], eye, [1, INF], lower=-INF, P=eye), [1, 4]),
        (program([-6], [[0]], [0], [[0]], [0], lower=-INF, P=2), [3]),
        (program([-30000, 2], (), (), [[1, 1]], [20000], P=eye), [20000, 0]),
    ]
    for p, x in cases:
        solution = solve(p)
        assert solution.success
        np.testing.assert_allclose(solution.x[: len(x)], x, rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(solve(cases[0][0]).duals.ineq[:2], [2, 0], rtol=1e-6)
    assert solve(program([0, 0], upper=1, P=np.diag([1, -1]))).status == Status.NONCONVEX


def test_float32_qps_agree_with_float64():
    for seed in range(100):
        single, double = (
            padded(jopt.ActiveSet, t)(quadratic(seed)) for t in (np.float32, np.float64)
        )
        assert single.status == double.status, seed
        assert not double.success or single.value == pytest.approx(double.value, rel=1e-4, abs=1e-4)


@pytest.mark.slow
def test_constraint_blocks_without_rows():
    rows, limits = np.zeros((0, 2)), np.zeros(0)
    P, q = np.diag([2.0, 4.0]), [-4, 4]
    solution = jopt.quadprog(P, q, rows, limits, rows, limits, solver=jopt.ActiveSet())
    assert solution.success and solution.state.basis.size == 0
    np.testing.assert_allclose(solution.x, [2, -1])


def test_active_set_stays_feasible_and_descends():
    rng = np.random.default_rng(0)
    p = program(10 * rng.normal(size=12), rng.normal(size=(12, 12)), np.ones(12), P=np.eye(12))
    solve = padded(jopt.ActiveSet)
    path = [solve(p, max_steps=steps) for steps in range(solve(p).steps + 1)]
    assert all(point.status == Status.MAX_STEPS for point in path[:-1]) and len(path) > 5
    assert max((p.A_ub @ point.x).max() for point in path) <= 1 + 1e-12
    assert np.diff([point.value for point in path]).max() <= 1e-12


def test_simplex_returns_a_vertex_and_its_basis():
    solve = padded(jopt.Simplex)
    for seed in range(40):
        # With no objective every feasible point is optimal, and few of them are vertices.
        p = solve.pad(degenerate(seed)._replace(c=np.zeros(7)))
        solution, rows = solve(p), np.vstack([p.A_ub, p.A_eq])
        every = np.vstack([np.eye(12), rows])
        lower, upper = np.r_[p.lower, p.b_ub - INF, p.b_eq], np.r_[p.upper, p.b_ub, p.b_eq]
        if solution.success:
            nonbasic = np.setdiff1d(range(30), solution.state.basis)
            values = every @ solution.x
            assert np.linalg.matrix_rank(every[nonbasic]) == nonbasic.size == 12
            assert np.minimum(values - lower, upper - values)[nonbasic].max() < 1e-12, seed


@BOTH
def test_any_warm_start_is_safe_and_the_answer_itself_is_free(kind):
    solve = padded(kind)
    earlier = solve(degenerate(1))
    for seed in range(60):
        (status, value), solution = reference(seed), solve(degenerate(seed), earlier)
        assert solution.status == status, seed
        if solution.success:
            assert solution.value == pytest.approx(value, abs=1e-8)
            assert solve(degenerate(seed), solution).steps == 0
            earlier = solution


def drifting(t):
    rng = np.random.default_rng(0)
    A, c, b = rng.normal(size=(12, 12)), rng.normal(size=(2, 12)), rng.normal(size=12)
    return 5 * (c[0] + 0.02 * t * c[1]), A, 1 + 0.01 * t * b


@BOTH
def test_a_warm_start_cuts_the_pivots_on_a_drifting_problem(kind):
    P = np.eye(12) * (kind is jopt.ActiveSet)
    solve, programs = padded(kind), [program(*drifting(t), upper=3, P=P) for t in range(20)]
    colds = [solve(p) for p in programs]
    warms = [solve(p, earlier) for p, earlier in zip(programs[1:], colds, strict=False)]
    assert 3 * sum(warm.steps for warm in warms) < sum(cold.steps for cold in colds[1:])
    np.testing.assert_allclose([warm.value for warm in warms], [cold.value for cold in colds[1:]])


@pytest.mark.slow
def test_simplex_guesses_a_basis_from_another_methods_answer():
    p = program(*drifting(0), upper=3)
    near = padded(jopt.Simplex)(p)
    foreign = near.replace(x=near.x + 1e-9, state=jopt.State(**state_fields(near)))
    solution = jopt.linprog(*p[:3], bounds=(0, 3), solver=jopt.Simplex(), warm_start=foreign)
    assert solution.success and solution.steps == 0 < near.steps
    np.testing.assert_allclose(solution.x, near.x, atol=1e-12)


def state_fields(solution):
    return {
        name: getattr(solution, name) for name in ("x", "value", "optimality", "status", "steps")
    }


@pytest.mark.slow
def test_blands_rule_and_rebuilding_reach_the_same_answers(monkeypatch):
    """Neither is ever needed on small problems, so here both are used on every pivot."""
    monkeypatch.setattr(iterate.SimplexIterate, "bland", jnp.asarray(True))
    monkeypatch.setattr(iterate, "_REBUILD_AFTER", 1)
    monkeypatch.setattr(iterate, "_REBUILD_FACTOR", 0)
    # A shape of its own keeps the patched program apart. Its width turns long dual steps off.
    solve = Padded(jopt.Simplex(), 65, 6, 2)
    assert solve(LPS["beale"][0]).value == pytest.approx(-0.05)
    for seed in range(120):
        (status, value), solution = reference(seed), solve(degenerate(seed))
        assert solution.status == status, seed
        assert value is None or solution.value == pytest.approx(value, abs=1e-8)


def test_wrong_pairings_raise():
    with pytest.raises(TypeError, match="does not handle P"):
        jopt.quadprog(np.eye(1), [1], solver=jopt.Simplex())
    with pytest.raises(TypeError, match="does not handle integrality"):
        jopt.milp([1], integrality=1, solver=jopt.ActiveSet())
    with pytest.raises(ValueError, match="GiB"):
        jopt.linprog(np.ones(50_000), solver=jopt.ActiveSet())

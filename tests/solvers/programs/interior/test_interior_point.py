"""The interior-point method, mostly through one compiled solve that takes any small program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt
from jopt import Status
from jopt.solvers.programs.interior.state import Attempt

INF = np.inf
N, UB, EQ = 7, 6, 6


def padded(q, P=None, A_ub=(), b_ub=(), A_eq=(), b_eq=(), lower=-INF, upper=INF):
    """A program in the one shape: spare variables are fixed, and spare rows are void."""
    n = len(q)

    def grow(block, shape, fill=0.0):
        full, block = np.full(shape, fill), np.asarray(block, float)
        if block.size:
            full[tuple(map(slice, block.shape))] = block
        return full

    sides = [grow(np.broadcast_to(side, n), N) for side in (lower, upper)]
    rows = grow(A_ub, (UB, N)), grow(b_ub, UB, INF), grow(A_eq, (EQ, N)), grow(b_eq, EQ)
    return grow(() if P is None else P, (N, N)), grow(q, N), *rows, *sides


@functools.cache
def compiled(kind):
    def solve(P, q, A_ub, b_ub, A_eq, b_eq, lower, upper):
        solver = jopt.InteriorPoint(centering=0.1 if kind == "long" else None)
        solver, P = None if "default" in kind else solver, None if "lp" in kind else P
        return jopt.quadprog(P, q, A_ub, b_ub, A_eq, b_eq, (lower, upper), solver=solver)

    return jax.jit(solve)


def solve(data, kind="qp", dtype=np.float64):
    return jax.device_get(compiled(kind)(*(part.astype(dtype) for part in data)))


def assert_certified(data, solution):
    """Check the evidence for any definite status, without jopt."""
    P, q, A_ub, b_ub, A_eq, b_eq, lower, upper = data
    x, limits = solution.x, np.concatenate([b_ub, -lower, upper])
    G, finite = np.vstack([A_ub, -np.eye(N), np.eye(N)]), np.isfinite(limits)
    y = solution.certificate.farkas if solution.status == Status.INFEASIBLE else solution.duals
    z = np.concatenate([y.ineq, y.lower, y.upper])
    assert z.min() >= 0 and not z[~finite].any()
    combined, worth = A_eq.T @ y.eq + G.T @ z, b_eq @ y.eq + limits[finite] @ z[finite]
    if solution.status == Status.INFEASIBLE:
        assert worth < 0 and np.abs(combined).max() <= -1e-7 * worth
        return
    assert np.all(G @ x <= limits + 1e-6) and np.allclose(A_eq @ x, b_eq, atol=1e-6)
    if solution.status == Status.UNBOUNDED:
        ray = solution.certificate.ray
        assert q @ ray < -1e-4 and np.all((G @ ray)[finite] <= 1e-7)
        np.testing.assert_allclose(np.vstack([A_eq, P]) @ ray, 0, atol=1e-7)
        return
    assert solution.status == Status.SUCCESS
    np.testing.assert_allclose(P @ x + q + combined, 0, atol=1e-6)
    np.testing.assert_allclose(x @ P @ x + q @ x + worth, 0, atol=1e-6)


def integer_program(seed, curved):
    rng = np.random.default_rng(seed)

    def integers(*shape):
        return rng.integers(-3, 4, shape) * (rng.random(shape) < 0.7)

    n, ub, eq = rng.integers(1, N + 1), rng.integers(UB + 1), rng.integers(4)
    A_ub, A_eq, root, x = integers(ub, n), integers(eq, n), integers(2, n), abs(integers(n))
    b_ub, b_eq = integers(ub), integers(eq)
    if seed % 3:
        b_ub, b_eq = A_ub @ x + b_ub.clip(0), A_eq @ x
    lower = np.where(rng.random(n) < 0.75, 0, -INF)
    upper = np.where(rng.random(n) < 0.35, x + rng.integers(0, 2, n), INF)
    return padded(integers(n), curved * root.T @ root, A_ub, b_ub, A_eq, b_eq, lower, upper)


TRANSPORT = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
CHAIN = np.eye(6, 7, 1) - 0.1 * np.eye(6, 7)
FAR = padded([-30000, 2], np.eye(2), A_eq=[[1, 1]], b_eq=[20000], lower=0)
KNOWN = {
    "infinite row": (padded([-3, -4], np.eye(2), np.eye(2), [1, INF]), [1, 4]),
    "no rows": (padded([-4, 4], np.diag([2, 4])), [2, -1]),
    "zero rows": (padded([-6], [[2]], [[0]], [0], [[0]], [0]), [3]),
    "far": (FAR, [20000, 0]),
    "redundant": (
        padded([3, 5, 4, 2], A_eq=TRANSPORT, b_eq=[6000, 9000, 4000, 11000], lower=0),
        [4000, 2000, 0, 9000],
    ),
    "chain": (
        padded(-np.eye(7)[6], A_eq=CHAIN, b_eq=np.zeros(6), lower=0, upper=1000),
        1000 * 0.1 ** np.arange(7),
    ),
    "huge bounds": (padded([1, 2], None, [[-1, -1]], [-3], lower=0, upper=1e20), [3, 0]),
    "huge penalty": (padded([1, 2, 1e9], None, [[-1, -1, -1]], [-3], lower=0), [3, 0, 0]),
    "tiny row": (padded([-1], None, [[1e-10]], [2e-10], lower=0), [2]),
    "tiny column": (padded([-1, 5], np.diag([1, 0]), [[1e-9, -1]], [0], lower=0), [1, 0]),
    "no costs": (padded([0, 0], None, [[1, 1]], [0], lower=0), [0, 0]),
    "asymmetric": (padded([-6, -5], [[4, 2], [0, 2]], lower=0), [1, 2]),
}
FAILING = {
    "zero row": (padded([1, 1], A_eq=[[0, 0]], b_eq=[2], lower=0), Status.INFEASIBLE),
    "parallel": (padded([1, 1], A_eq=np.ones((2, 2)), b_eq=[1, 1.5], lower=0), Status.INFEASIBLE),
    "crossed": (padded([1, 1], lower=[0, 2], upper=1), Status.INFEASIBLE),
    "ray": (padded([-1, -1], A_eq=[[1, -1]], b_eq=[2], lower=0), Status.UNBOUNDED),
    "ray, no point": (padded([-1, 0], None, [[0, 1]], [-1], lower=0), Status.INFEASIBLE),
    "flat": (padded([1, -1], np.diag([1, 0]), lower=0), Status.UNBOUNDED),
}


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("name", KNOWN)
def test_known_answers_at_any_scale_of_the_objective(name, scale):
    (P, q, *rest), answer = KNOWN[name]
    for kind in ["qp", "long", "default qp"] + ["lp", "default lp"] * (not P.any()):
        solution = solve((scale * P, scale * q, *rest), kind)
        assert solution.success, kind
        np.testing.assert_allclose(solution.x[: len(answer)], answer, rtol=1e-7, atol=1e-7)


def test_the_polish_leaves_exact_zeros():
    duals = solve(padded([-3, -4], np.eye(2), np.eye(2), [1, 9])).duals
    assert duals.ineq[1] == 0 and duals.ineq[0] == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("name", FAILING)
def test_problems_without_a_solution_come_with_proof(name):
    data, status = FAILING[name]
    for kind in ("qp", "long", "default qp"):
        solution = solve(data, kind)
        assert solution.status == status
        assert_certified(data, solution)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (padded([0, 0], np.diag([1, -1e-3]), lower=-1, upper=1), Status.NONCONVEX),
        (padded([1], None, [[1]], [-INF]), Status.INFEASIBLE),
        (padded([1], lower=INF), Status.INFEASIBLE),
        (padded([INF], lower=0), Status.NONFINITE),
    ],
)
def test_what_the_data_shows_takes_no_step(data, status):
    solution = solve(data)
    assert (solution.status, solution.steps) == (status, 0)


@pytest.mark.parametrize("part", range(8))
def test_a_nan_anywhere_is_nonfinite(part):
    data = [array.copy() for array in KNOWN["zero rows"][0]]
    data[part].flat[0] = np.nan
    solution = solve(data)
    assert (solution.status, solution.steps) == (Status.NONFINITE, 0)


def test_integer_lps_agree_with_highs():
    for seed in range(150):
        data = _, q, A_ub, b_ub, A_eq, b_eq, lower, upper = integer_program(seed, curved=False)
        solution = solve(data, "lp")
        assert_certified(data, solution)
        rows = A_ub[b_ub < INF], b_ub[b_ub < INF], A_eq, b_eq, np.c_[lower, upper]
        highs = scipy.optimize.linprog(q, *rows)
        assert solution.success == highs.success
        assert not highs.success or solution.value == pytest.approx(highs.fun, abs=1e-7)


@pytest.mark.parametrize("kind", ["qp", "long"])
def test_integer_qps_end_with_evidence(kind):
    programs = [integer_program(seed, curved=True) for seed in range(150)]
    solutions = [solve(data, kind) for data in programs]
    for data, solution in zip(programs, solutions, strict=True):
        assert_certified(data, solution)
    assert {int(s.status) for s in solutions} == {1, Status.INFEASIBLE, Status.UNBOUNDED}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lp", "qp"])
def test_dual_pivoting_changes_no_answer(kind):
    rng, pivoted = np.random.default_rng(0), []
    for seed in range(300):
        P, q, A_ub, b_ub, *rest = integer_program(seed, curved=True)
        P += np.diag(10 ** rng.uniform(-2, 1, N)) * (seed % 5 > 0)
        # Integer data makes ties, where the pivots are not used.
        jitter = rng.uniform(0, 0.5, N) * (seed % 4 > 0)
        data = (P, q + jitter, A_ub, b_ub + jitter[:UB], *rest)
        quick, plain = solve(data, f"default {kind}"), solve(data, kind)
        assert quick.status == plain.status
        if plain.success:
            np.testing.assert_allclose(quick.x, plain.x, atol=1e-5)
            pivoted.append(quick.state.progress.mu == INF)
    assert 0.5 < np.mean(pivoted) < 1


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.slow
def test_a_batch_of_regular_programs_needs_only_pivots(curved):
    rng, size, n = np.random.default_rng(0), 70, 4
    A, inside = rng.normal(size=(size, 7, n)), rng.uniform(-1, 1, (size, n))
    b = np.einsum("bij,bj->bi", A, inside) + rng.uniform(0, 1, (size, 7)) * (np.arange(7) > 0)
    q, P = 3 * rng.normal(size=(size, n)), (np.eye(n) + 0.5) * curved

    def default(q, A, b):
        return jopt.quadprog(P if curved else None, q, A[1:], b[1:], A[:1], b[:1], (-2, 2))

    found = jax.device_get(jax.jit(jax.vmap(default))(q, A, b))
    assert found.success.all() and (found.state.attempt == Attempt.PIVOTED).all()
    duals = found.duals
    z = np.hstack([duals.eq, duals.ineq, duals.lower, duals.upper])
    residuals = np.hstack([np.einsum("bij,bj->bi", A, found.x) - b, -2 - found.x, found.x - 2])
    combined = np.einsum("bij,bi->bj", A, z[:, :7]) - duals.lower + duals.upper
    assert z[:, 1:].min() >= 0 and residuals.max() < 1e-13 and np.abs(residuals[:, 0]).max() < 1e-13
    np.testing.assert_allclose(found.x @ P + q + combined, 0, atol=1e-11)
    np.testing.assert_allclose(z * residuals, 0, atol=1e-11)


def test_a_repeated_row_shares_its_multiplier():
    data = padded([-3], [[1]], [[1], [1]], [1, 1])
    np.testing.assert_allclose(
        solve((data[0] + np.eye(N), *data[1:]), "default qp").duals.ineq[:2], 0.5
    )


def test_scaling_rows_and_columns_changes_nothing():
    rng = np.random.default_rng(0)
    for seed in range(100):
        data = P, q, A_ub, b_ub, A_eq, b_eq, lower, upper = integer_program(seed, seed % 2)
        c, u, e = (10 ** rng.uniform(-2, 2, size) for size in (N, UB, EQ))
        rows = u[:, None] * A_ub * c, u * b_ub, e[:, None] * A_eq * c, e * b_eq
        plain, skewed = solve(data), solve((c[:, None] * P * c, q * c, *rows, lower / c, upper / c))
        assert skewed.status == plain.status
        assert not plain.success or skewed.value == pytest.approx(plain.value, abs=1e-6)


@pytest.mark.slow
def test_float32_agrees_with_float64():
    for data in [FAR] + [integer_program(seed, seed % 2) for seed in range(60)]:
        single, double = solve(data, dtype=np.float32), solve(data)
        assert single.status == double.status
        assert not double.success or single.value == pytest.approx(double.value, 1e-4, 1e-3)


@pytest.mark.slow
def test_a_batch_keeps_its_statuses_apart():
    programs = [data for data, _ in FAILING.values()] + [FAR, padded([np.nan])]
    batch = jax.vmap(compiled("qp"))(*map(np.stack, zip(*programs, strict=True)))
    assert batch.status.tolist() == [solve(data).status for data in programs]


@pytest.mark.slow
def test_warm_start_cuts_the_steps_on_a_drifting_problem():
    rng = np.random.default_rng(0)
    G, h = rng.normal(size=(12, 6)), rng.uniform(0.1, 1, 12)
    costs = 3 * rng.normal(size=6) + np.cumsum(0.2 * rng.normal(size=(30, 6)), axis=0)

    def step(earlier, q):
        solution = jopt.quadprog(np.eye(6), q, G, h, bounds=(-1, 1), warm_start=earlier)
        return solution, solution

    cold = [jopt.quadprog(np.eye(6), q, G, h, bounds=(-1, 1)) for q in costs]
    _, warm = jax.lax.scan(step, cold[0], jnp.asarray(costs))
    assert warm.success.all()
    np.testing.assert_allclose(warm.x, [s.x for s in cold], atol=1e-7)
    assert warm.steps.sum() < sum(s.steps for s in cold) / 2


def test_options_are_checked():
    with pytest.raises(ValueError, match="centering must lie"):
        jopt.InteriorPoint(centering=1.5)
    with pytest.raises(ValueError, match="memory_limit"):
        jopt.quadprog(np.eye(9), np.ones(9), solver=jopt.InteriorPoint(memory_limit=100))


@pytest.mark.slow
def test_a_netlib_problem(data):
    solution = jopt.solve(jopt.read_mps(data / "netlib" / "bore3d.mps.gz"))
    assert solution.success and solution.value == pytest.approx(1373.080394208, rel=1e-8)

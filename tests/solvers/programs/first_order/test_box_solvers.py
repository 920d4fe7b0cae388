"""BoxQP and CoordinateDescent, dense and sparse. Problems are padded to one shape."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jopt
from jopt import Status
from jopt.linalg.sparse import SparseMatrix
from jopt.solvers.programs.first_order.path import first_minimizer

pytestmark = pytest.mark.slow

INF = np.inf
N = 8
FORMATS = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
SOLVERS = pytest.mark.parametrize(
    "solver", [jopt.BoxQP(), jopt.CoordinateDescent()], ids=lambda solver: type(solver).__name__
)


def padded(P, q, lower=-INF, upper=INF, sparse=False):
    def fill(values):
        return np.pad(np.broadcast_to(np.asarray(values, float), len(q)), (0, N - len(q)))

    P = np.pad(np.asarray(P, float), (0, N - len(q)))
    if sparse:
        order = np.random.default_rng(0).permutation(N * N)
        P = SparseMatrix(P.ravel()[order], order // N, order % N, (N, N))
    return jopt.QuadraticProgram(P, fill(q), bounds=jopt.Bounds(fill(lower), fill(upper)))


@SOLVERS
@FORMATS
def test_agrees_with_bounded_least_squares(solver, sparse):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        # Every third problem is rank-deficient; the columns' units vary by 1e±2.
        units = 10.0 ** rng.integers(-2, 3, N)
        A = rng.integers(-3, 4, (12 if seed % 3 else 4, N)) * units
        b = rng.integers(-9, 10, len(A))
        lower, upper = rng.choice([0, -1, -INF], N) / units, rng.choice([1, INF], N) / units
        reference = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14)
        sol = jopt.solve(padded(A.T @ A, -A.T @ b, lower, upper, sparse), solver=solver)
        assert sol.success, (seed, sol.message)
        np.testing.assert_allclose(sol.value + b @ b / 2, reference.cost, rtol=1e-7, atol=1e-7)


@SOLVERS
@FORMATS
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_known_answers_at_any_scale(solver, sparse, scale):
    for P, q, lower, upper, answer, duals in [
        ([[2, 0], [0, 4]], [-4, 4], -INF, INF, [2, -1], [0, 0]),
        ([[4, 1], [1, 2]], [-6, -5], 0, INF, [1, 2], [0, 0]),
        ([[1, 0], [0, 1]], [-3, -4], -INF, [1, INF], [1, 4], [2, 0]),
        ([[0, 0], [0, 0]], [3, -1], [-2, 0], [5, 4], [-2, 4], [-3, 1]),
        ([[1, 0], [0, 0]], [-1, -1], -INF, [INF, 1e9], [1, 1e9], [0, 1]),
    ]:
        problem = padded(scale * np.array(P), scale * np.array(q), lower, upper, sparse)
        sol = jopt.solve(problem, solver=solver)
        assert sol.success, sol.message
        np.testing.assert_allclose(sol.x[:2], answer, rtol=1e-6)
        np.testing.assert_allclose(
            (sol.duals.upper - sol.duals.lower)[:2] / scale, duals, atol=1e-6
        )


@SOLVERS
@FORMATS
def test_unbounded_comes_with_its_ray(solver, sparse):
    for P, q, lower, ray in [
        ([[1, 0], [0, 0]], [-1, -1], 0, [0, 1]),
        ([[0]], [-1], 0, [1]),
        ([[1, -1], [-1, 1]], [-1, -2], 0, [1, 1]),
        ([[9, 3, 0], [3, 1, 0], [0, 0, 2]], [1, -1, 4], -INF, [-1 / 3, 1, 0]),
    ]:
        sol = jopt.solve(padded(P, q, lower, sparse=sparse), solver=solver)
        assert sol.status == Status.UNBOUNDED, sol.message
        np.testing.assert_allclose(sol.certificate.ray[: len(q)], ray, atol=1e-7)


@SOLVERS
@FORMATS
def test_bad_data_is_a_status_at_once(solver, sparse):
    for problem, status in [
        (padded([[np.nan]], [1], sparse=sparse), Status.NONFINITE),
        (padded([[1]], [1], 2, 1, sparse), Status.INFEASIBLE),
    ]:
        sol = jopt.solve(problem, solver=solver)
        assert (sol.status, sol.steps) == (status, 0)


@FORMATS
def test_coordinate_descent_refuses_an_indefinite_matrix(sparse):
    for P in ([[1, 0], [0, -1]], [[0, 1], [1, 0]], [[1, 2], [2, 1]]):
        sol = jopt.solve(padded(P, [1, 0.5], -9, 9, sparse), solver=jopt.CoordinateDescent())
        assert sol.status == Status.NONCONVEX


@FORMATS
def test_box_qp_finds_local_minima_of_indefinite_problems(sparse):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        half, q = rng.normal(size=(N, N)), rng.normal(size=N) * (seed % 2)
        P = half + half.T + (seed % 5) * np.eye(N)
        sol = jopt.solve(padded(P, q, -1, 2, sparse), solver=jopt.BoxQP())
        assert sol.success, (seed, sol.message)
        x = np.asarray(sol.x)
        np.testing.assert_allclose(np.clip(x - (P @ x + q), -1, 2), x, atol=1e-7)
        free = (x > -1) & (x < 2)
        assert np.all(np.linalg.eigvalsh(P[np.ix_(free, free)]) > -1e-9), seed


@FORMATS
def test_box_qp_leaves_saddles_and_maxima(sparse):
    for P, lower, value in [(-np.eye(3), -1, -1.5), (-np.eye(3), 0, -1.5), (1 - np.eye(2), -1, -1)]:
        sol = jopt.solve(padded(P, np.zeros(len(P)), lower, 1, sparse), solver=jopt.BoxQP())
        assert (sol.success, sol.value) == (True, value)
    sol = jopt.solve(padded(np.diag([1, -1]), [1, 0], 0, sparse=sparse), solver=jopt.BoxQP())
    assert sol.status == Status.UNBOUNDED


@FORMATS
def test_box_qp_is_not_slowed_by_conditioning(sparse):
    rng = np.random.default_rng(0)
    rotation, answer = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(-1, 1, N)
    P = rotation * np.logspace(0, 8, N) @ rotation.T
    sol = jopt.solve(padded(P, -P @ answer, -2, 2, sparse), solver=jopt.BoxQP())
    assert sol.success
    assert sol.steps <= 10
    np.testing.assert_allclose(sol.x, answer, atol=1e-4)


def test_the_cauchy_point_is_the_first_minimizer_on_a_fine_grid():
    search = jax.jit(lambda p, x, d: first_minimizer(p.trace(None).flatten(), x, d))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        half, q, x = rng.integers(-2, 3, (N, N)), rng.integers(-9, 10, N), rng.integers(-1, 2, N)
        P = half @ half.T / 4 - seed % 3 * np.eye(N)
        direction = -(P @ x + q)
        path = np.clip(x + np.linspace(0, 8, 160_001)[:, None] * direction, -1, 1)
        values = np.sum(path * (path @ P / 2 + q), axis=1)
        expected = path[np.argmax(np.append(np.diff(values) >= 0, True))]
        np.testing.assert_allclose(
            search(padded(P, q, -1, 1), 1.0 * x, direction), expected, atol=2e-3
        )


def test_an_lp_with_only_bounds():
    sol = jopt.linprog([3, -1], bounds=[(-2, 5), (0, 4)], solver=jopt.CoordinateDescent())
    assert (sol.success, sol.x.tolist()) == (True, [-2, 4])


@SOLVERS
def test_rows_are_refused(solver):
    with pytest.raises(TypeError, match="handles bounds only, not A_ub"):
        jopt.quadprog(np.eye(2), np.ones(2), [[1, 1]], [1], solver=solver)

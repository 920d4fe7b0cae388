"""PDHG against HiGHS and closed forms. Most problems are padded to one shape, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jopt
from jopt import Status

INF = np.inf
N, M = 8, 6


def padded(c, A_ub=(), b_ub=(), A_eq=(), b_eq=(), lower=0, upper=INF):
    def fill(values, shape, filler=0.0):
        values, whole = np.array(values, float, ndmin=len(shape)), np.full(shape, filler)
        whole[tuple(map(slice, values.shape))] = values
        return whole

    bounds = (fill(np.broadcast_to(side, len(c)), (N,)) for side in (lower, upper))
    rows = fill(A_ub, (M, N)), fill(b_ub, (M,), INF), fill(A_eq, (M, N)), fill(b_eq, (M,))
    return jopt.QuadraticProgram(None, fill(c, (N,)), *rows, jopt.Bounds(*bounds))


def solve(problem, **options):
    return jopt.solve(problem, solver=jopt.PDHG(), **options)


def random_program(seed):
    rng = np.random.default_rng(seed)
    ub, eq = rng.integers(1, M), rng.integers(1, 4)
    blocks = [rng.integers(-3, 4, shape) for shape in (6, (ub, 6), ub, (eq, 6), eq)]
    return padded(*blocks, rng.choice([0, 0, -2, -INF], 6), rng.choice([3, INF], 6))


def highs(p, costs):
    rows = np.isfinite(p.b_ub)
    bounds = np.stack([p.bounds.lower, p.bounds.upper], 1)
    return scipy.optimize.linprog(costs, p.A_ub[rows], p.b_ub[rows], p.A_eq, p.b_eq, bounds)


def assert_proof(p, sol):
    if sol.status == Status.UNBOUNDED:
        ray = np.asarray(sol.certificate.ray)
        assert p.q @ ray < -1e-6
        assert max(*p.A_ub @ ray, *abs(p.A_eq @ ray)) < 1e-7
        assert np.all(np.isinf(np.where(ray > 0, p.bounds.upper, p.bounds.lower))[ray != 0])
        return
    y = jax.device_get(sol.certificate.farkas)
    left = p.A_eq.T @ y.eq + p.A_ub.T @ y.ineq - y.lower + y.upper
    pairs = [
        (y.eq, p.b_eq),
        (y.ineq, p.b_ub),
        (y.lower, -p.bounds.lower),
        (y.upper, p.bounds.upper),
    ]
    assert sum(z[z != 0] @ limit[z != 0] for z, limit in pairs) < -1e-6
    assert abs(left).max() < 1e-7
    assert min(*y.ineq, *y.lower, *y.upper) >= 0


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_highs_on_status_and_value(seed):
    p = random_program(seed)
    sol, reference = solve(p), highs(p, p.q)
    if reference.success:
        assert sol.success, sol.message
        np.testing.assert_allclose(sol.value, reference.fun, rtol=1e-6, atol=1e-6)
    else:
        assert sol.status == (Status.UNBOUNDED if highs(p, 0 * p.q).success else Status.INFEASIBLE)
        assert_proof(p, sol)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (padded([1, 1], A_eq=[[0, 0]], b_eq=[2]), Status.INFEASIBLE),
        (padded([1, 1], A_eq=[[1, 1], [1, 1]], b_eq=[1, 1.5]), Status.INFEASIBLE),
        (padded([-1, 0], A_eq=[[1, -1], [1, -1]], b_eq=[1, 2]), Status.INFEASIBLE),
        (padded([1, 1], lower=[0, 2], upper=1), Status.INFEASIBLE),
        (padded([-1, -1], A_eq=[[1, -1]], b_eq=[2]), Status.UNBOUNDED),
        (padded([-1, 1]), Status.UNBOUNDED),
    ],
)
def test_no_solution_comes_with_a_proof(problem, status):
    sol = solve(problem)
    assert sol.status == status
    assert_proof(problem, sol)


TRANSPORT = padded(
    [3, 5, 4, 2],
    A_eq=[[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]],
    b_eq=[6000, 9000, 4000, 11000],
)
CHAIN = padded(-np.eye(7)[6], A_eq=(np.eye(7, k=1) - 0.1 * np.eye(7))[:6], upper=1000)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (TRANSPORT, 40000),
        (CHAIN, -0.001),
        (padded([-1, 2], upper=1e6), -1e6),
        (padded([0, 0], A_eq=[[1, 1]], b_eq=[3]), 0),
    ],
)
def test_known_values_at_any_scale_of_the_costs(problem, value, scale):
    sol = solve(problem.replace(q=scale * problem.q, constant=5 * scale))
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.value / scale - 5, value, rtol=1e-5, atol=1e-12)


def test_nan_is_found_at_once():
    sol = solve(padded([1, 1], [[1, np.nan]], [1]))
    assert (sol.status, sol.steps) == (Status.NONFINITE, 0)


@pytest.mark.slow
def test_warm_starts_continue_the_run_or_use_its_point():
    whole, sol = solve(TRANSPORT), solve(TRANSPORT, max_steps=1)
    assert whole.steps > 2
    for _ in range(int(whole.steps) - 1):
        assert sol.status == Status.MAX_STEPS
        sol = solve(TRANSPORT, max_steps=1, warm_start=sol)
    assert sol.success
    np.testing.assert_allclose(sol.x, whole.x, rtol=1e-12)
    assert solve(TRANSPORT, warm_start=whole).steps == 0
    moved = solve(TRANSPORT.replace(b_eq=2 * TRANSPORT.b_eq), warm_start=whole)
    np.testing.assert_allclose(moved.value, 80000, rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_problem_and_its_gradient_stay_sparse():
    """As a dense array this matrix would take 28 GB."""
    n = 60_000
    A = scipy.sparse.eye_array(n, format="coo")

    def value(b):
        return jopt.linprog(-np.ones(n), A, b, solver=jopt.PDHG(), tol=1e-4).x.sum()

    total, gradient = jax.jit(jax.value_and_grad(value))(jnp.full(n, 2.0))
    np.testing.assert_allclose(total, 2 * n, rtol=1e-4)
    np.testing.assert_allclose(gradient, 1, rtol=1e-6)


@pytest.mark.slow
def test_transport_with_few_routes_in_use_takes_few_steps():
    """With one metric throughout, this takes over twice the steps allowed here."""
    rng, side = np.random.default_rng(0), 100
    sources, sinks = rng.random((2, side, 2))
    costs = np.linalg.norm(sources[:, None] - sinks, axis=-1).ravel()
    supply, demand = rng.uniform(10, 100, (2, side))
    amounts = np.append(supply, demand * supply.sum() / demand.sum())
    ones, identity = np.ones((1, side)), scipy.sparse.eye_array(side)
    pairs = [(identity, ones), (ones, identity)]
    A = scipy.sparse.vstack([scipy.sparse.kron(*pair, "coo") for pair in pairs])
    sol = jopt.linprog(costs, A_eq=A, b_eq=amounts, solver=jopt.PDHG(), tol=1e-4, max_steps=38)
    assert sol.success, sol.message
    reference = scipy.optimize.linprog(costs, A_eq=A, b_eq=amounts)
    np.testing.assert_allclose(sol.value, reference.fun, rtol=1e-4)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="does not handle P"):
        jopt.quadprog(np.eye(2), np.ones(2), solver=jopt.PDHG())
    with pytest.raises(ValueError, match="iterations_per_step"):
        jopt.PDHG(iterations_per_step=0)

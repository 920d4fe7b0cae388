"""Programs whose matrices are factored as sparse ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import spsolve

import jopt
from jopt import SparseMatrix, Status
from jopt.api.defaults import default_solver
from jopt.problems.programs.data import factor_plan

N = 300


def differences(n):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def is_sparse(*data, **more):
    return factor_plan(jopt.QuadraticProgram(*data, **more).trace(None)).sparse


def isotonic(y, D):
    identity = SparseMatrix.from_scipy(sparse.eye_array(y.size, dtype=y.dtype))
    return jopt.quadprog(identity, -y, -D, jnp.zeros(y.size - 1, y.dtype))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_of_isotonic_fits_and_their_gradients(dtype):
    y = (np.linspace(0, 9, N) + np.random.default_rng(0).normal(size=(3, N))).astype(dtype)
    y[1, 5] = np.nan
    D, slack = SparseMatrix.from_scipy(differences(N).astype(dtype)), np.finfo(dtype).eps ** 0.35
    assert is_sparse(sparse.eye_array(N), y[0], D, np.zeros(N - 1))

    def middle(y, D):
        solution = isotonic(y, D)
        return solution.x[N // 2], solution

    gradients, found = jax.jit(jax.vmap(jax.grad(middle, has_aux=True), (0, None)))(y, D)
    assert found.status.tolist() == [Status.SUCCESS, Status.NONFINITE, Status.SUCCESS]
    assert not gradients[1].any()
    for i in (0, 2):
        exact = scipy.optimize.isotonic_regression(y[i].astype(float)).x
        np.testing.assert_allclose(found.x[i], exact, atol=5 * slack)
        # The fit is the mean of its block.
        block = exact == exact[N // 2]
        np.testing.assert_allclose(gradients[i], block / block.sum(), atol=slack)


def test_an_lp_with_a_dense_row_and_column_and_a_redundant_row():
    rng = np.random.default_rng(1)
    A = sparse.random_array((N, 2 * N), density=2 / N, rng=rng).tolil()
    A[0], A[:, 0] = 1, 1
    A = sparse.vstack([A, A[1:3]]).tocsr()
    b, c = A @ rng.random(2 * N), rng.normal(size=2 * N)
    assert is_sparse(None, c, A_eq=A, b_eq=b)
    found = jopt.linprog(c, A_eq=A, b_eq=b)
    assert found.success
    assert found.value == pytest.approx(scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun, rel=1e-8)
    b[-1] += 1
    assert jopt.linprog(c, A_eq=A, b_eq=b).status == Status.INFEASIBLE


@pytest.mark.slow
def test_the_gradient_in_a_matrix_s_values_agrees_with_differences():
    y, D = jnp.sin(jnp.arange(N) / 3) + jnp.arange(N) / 9, SparseMatrix.from_scipy(differences(N))
    loss = jax.jit(lambda data: jnp.sum(isotonic(y + 1, D.with_data(data)).x ** 2))
    way = 1e-6 * np.cos(np.arange(D.data.size))
    change = (loss(D.data + way) - loss(D.data - way)) / 2
    assert jax.grad(loss)(D.data) @ way == pytest.approx(float(change), rel=1e-4)


@pytest.mark.slow
def test_the_derivative_through_a_long_chain_of_rows():
    n = 50_000

    def first(y):
        return jopt.quadprog(sparse.eye_array(n), -y, A_eq=differences(n), b_eq=np.zeros(n - 1)).x[
            0
        ]

    value, gradient = jax.value_and_grad(first)(np.linspace(0, 1, n))
    np.testing.assert_allclose(value, 0.5, rtol=1e-7)
    np.testing.assert_allclose(gradient, 1 / n, rtol=1e-6)


def test_direct_kkt_tells_the_cases_apart():
    A = sparse.vstack([differences(N).tocsr()[::2], differences(N).tocsr()[:1]]).tocsr()
    b, q = A @ np.sin(np.arange(N)), np.cos(np.arange(N))
    identity = SparseMatrix.from_scipy(sparse.eye_array(N))

    def solve(diagonal, q=q, b=b):
        return jopt.quadprog(identity.with_data(diagonal), q, A_eq=A, b_eq=b)

    # Each pair moves together, so the sum of its curvatures counts.
    for diagonal in (np.ones(N), np.tile([2.0, -1], N // 2)):
        system = sparse.block_array([[sparse.diags_array(diagonal), A[:-1].T], [A[:-1], None]])
        found = solve(diagonal)
        assert found.success
        assert found.state.unique
        exact = spsolve(system.tocsc(), np.append(-q, b[:-1]))[:N]
        np.testing.assert_allclose(found.x, exact, atol=1e-8)
    flat = np.where(np.arange(N) < 2, 0.0, 1.0)
    many = solve(flat, q * flat)
    assert many.success
    assert not many.state.unique
    assert solve(flat).status == Status.UNBOUNDED
    assert solve(np.tile([1.0, -2], N // 2)).status == Status.NONCONVEX
    assert solve(np.ones(N), b=b + (np.arange(b.size) == 0)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_concrete_positions_are_static_and_traced_ones_are_dense():
    dense, seen = differences(N).toarray(), []
    matrix = BCOO.fromdense(dense, nse=3 * N)
    for given in (differences(N).tocsc(), matrix, SparseMatrix.from_dense(dense)):
        assert is_sparse(None, np.ones(N), given, np.ones(N - 1))
    jax.eval_shape(lambda A: seen.append(is_sparse(None, np.ones(N), A, np.ones(N - 1))), matrix)
    assert seen == [False]
    assert len(jax.tree.leaves(SparseMatrix.from_bcoo(matrix))) == 1


@pytest.mark.slow
def test_a_large_sparse_solve_is_still_one_kernel():
    D = SparseMatrix.from_scipy(differences(100_000))
    assert jopt.routes(isotonic, np.zeros(100_000), D)[0].native


@pytest.mark.slow
def test_a_factor_that_would_not_fit_is_refused():
    A = sparse.random_array((2000, 4000), density=3e-3, rng=0)
    with pytest.raises(ValueError, match=r"sparse factor fills in.*0\.1 GiB.*PDHG"):
        jopt.linprog(
            np.ones(4000), A_eq=A, b_eq=np.ones(2000), solver=jopt.InteriorPoint(memory_limit=1e7)
        )


@pytest.mark.slow
def test_an_lp_that_no_order_can_factor_goes_to_pdhg():
    m, rng = 40_000, np.random.default_rng(0)
    places = rng.integers(m, size=10 * m), np.repeat(np.arange(2 * m), 5)
    A = sparse.csr_array((np.ones(10 * m), places))
    problem = jopt.QuadraticProgram(None, np.ones(2 * m), A, np.ones(m)).trace(None)
    assert isinstance(default_solver(problem), jopt.PDHG)
    with pytest.raises(ValueError, match="over the limit of 4 GiB"):
        jopt.InteriorPoint().check(problem)


@pytest.mark.slow
def test_a_load_that_many_variables_share_is_not_taken_for_negligible():
    weights = np.linspace(1e-5, 1e-4, 10_000)
    found = jopt.quadprog(
        sparse.eye_array(weights.size), 0 * weights, A_eq=[weights], b_eq=[2e3], bounds=(0, None)
    )
    assert found.success
    assert found.value == pytest.approx(2e6 / (weights @ weights), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("netlib/greenbeb.mps.gz", -4302260.2612),
        ("maros_meszaros/liswet8.qps.gz", 714.47006),
        ("maros_meszaros/qgfrdxpn.qps.gz", 1.0079059e11),
        ("maros_meszaros/hues-mod.qps.gz", 34824463.87),
        ("maros_meszaros/dtoc3.qps.gz", 235.26248),
    ],
)
def test_hard_public_problems(data, file, value):
    found = jopt.solve(jopt.read_mps(data / file))
    assert found.success
    assert found.value == pytest.approx(value, rel=1e-6)


@pytest.mark.slow
def test_other_routes_give_the_same_answer():
    y, D = np.sin(np.arange(N) / 3) + np.arange(N) / 9, SparseMatrix.from_scipy(differences(N))
    exact = scipy.optimize.isotonic_regression(y).x
    exported = jax.export.export(jax.jit(lambda y: isotonic(y, D).x), platforms=["cpu", "cuda"])(y)
    np.testing.assert_allclose(exported.call(y), exact, atol=1e-7)
    mesh, spec = jax.make_mesh((2,), ("b",), (jax.sharding.AxisType.Auto,)), jax.P("b")
    shared = jax.shard_map(
        lambda y: isotonic(y[0], D).x[None], mesh=mesh, in_specs=spec, out_specs=spec
    )
    np.testing.assert_allclose(jax.jit(shared)(np.stack([y, y + 1])), [exact, exact + 1], atol=1e-7)


@pytest.mark.slow
def test_the_unrolled_derivative_passes_a_sparse_factor():
    A, options = differences(N).tocsr()[::2], {"derivative": jopt.Unrolled(), "max_steps": 3}

    def first(q):
        return jopt.quadprog(sparse.eye_array(N), q, A_eq=A, b_eq=np.ones(N // 2), **options).x[0]

    np.testing.assert_allclose(jax.grad(first)(np.ones(N)), -0.5 * (np.arange(N) < 2), atol=1e-6)

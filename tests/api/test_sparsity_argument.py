"""Fits, roots and minimizations whose derivatives are sparse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

import jopt
from jopt import SparseMatrix, Status

slow = pytest.mark.slow
DTYPES = [np.float64, pytest.param(np.float32, marks=slow)]


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def bratu(u, strength):
    return jnp.diff(jnp.pad(u, 1), 2) * (u.size + 1) ** 2 + strength * jnp.exp(u)


@pytest.mark.parametrize(
    ("dtype", "n"), [(np.float64, 9999), pytest.param(np.float32, 299, marks=slow)]
)
def test_a_boundary_value_problem_and_its_derivative(dtype, n):
    def middle(strength):
        found = jopt.root(bratu, jnp.zeros(n, dtype), strength)
        return found.x[n // 2], found.status

    # With the strength θ²/2cosh²(θ/4), the middle value is 2 ln cosh(θ/4). Here θ = 2.
    strength, tanh = 2 / np.cosh(0.5) ** 2, np.tanh(0.5)
    (value, status), slope = jax.jit(jax.value_and_grad(middle, has_aux=True))(dtype(strength))
    assert status == Status.SUCCESS
    exact = 2 * np.log(np.cosh(0.5)), tanh / strength / (2 - tanh)
    np.testing.assert_allclose([value, slope], exact, rtol=1e-6 if dtype == np.float64 else 5e-3)


@slow
def test_roots_of_shuffled_saddle_and_singular_systems():
    n, rng = 600, np.random.default_rng(0)
    order, exact = rng.permutation(n), rng.uniform(1, 2, n)

    def shuffled(x):
        return (jnp.diff(jnp.pad(x, 1), 2) - x**3)[order]

    def saddle(x):
        return x.reshape(-1, 2)[:, ::-1].ravel() + 1e-13 * x + jnp.roll(x, 2) ** 2 / 9

    def singular(x):
        return jnp.sinh(x - jnp.roll(x, 1))

    for fun in (shuffled, saddle, singular):
        problem = jopt.Root(lambda x, fun=fun: fun(x) - fun(jnp.asarray(exact)))
        assert problem.trace(np.ones(n))._pattern is not None
        found = jopt.solve(problem, np.ones(n))
        assert found.success
        np.testing.assert_allclose(np.diff(found.x), np.diff(exact), atol=1e-6)
    assert not jopt.root(lambda x: singular(x) + 1, np.ones(n)).success


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_batch_of_smoothing_fits_with_a_dense_row(dtype):
    n, slack = 600, np.finfo(dtype).eps ** 0.4
    y = np.random.default_rng(0).normal(size=(3, n)).astype(dtype)
    y[1, 0] = np.nan

    def residual(x, y):
        return jnp.sinh(x) - y, 9 * jnp.diff(jnp.sinh(x), 2), jnp.sum(jnp.sinh(x))

    def first(y):
        found = jopt.least_squares(residual, jnp.zeros(n, dtype), y)
        return jnp.sinh(found.x[0]), found

    gradients, found = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(y)
    assert isinstance(found.state.model.jacobian, SparseMatrix)
    assert found.status.tolist() == [Status.SUCCESS, Status.NONFINITE, Status.SUCCESS]
    D = differences(n, 2).toarray()
    smoother = np.linalg.inv(np.eye(n) + 81 * D.T @ D + 1)
    np.testing.assert_allclose(np.sinh(found.x[::2]), y[::2] @ smoother, atol=slack)
    np.testing.assert_allclose(gradients, np.outer([1, 0, 1], smoother[0]), atol=slack)


@slow
@pytest.mark.parametrize("solver", [jopt.LevenbergMarquardt(), jopt.GaussNewton()])
def test_bounds_a_loss_and_a_given_pattern_agree_with_the_dense_fit(solver):
    n, y = 40, 3 * np.sin(np.arange(40.0))
    pattern = sparse.vstack([sparse.eye_array(n), differences(n)])

    def fit(y, sparsity):
        options = {"bounds": (-1, 1), "loss": "soft_l1", "solver": solver, "sparsity": sparsity}
        found = jopt.least_squares(lambda x: (x + x**3 - y, jnp.diff(x)), np.zeros(n), **options)
        return found.x @ np.arange(n), found.status

    (one, slope), (other, exact) = (
        jax.value_and_grad(fit, has_aux=True)(y, given) for given in (pattern, False)
    )
    assert one[1] == other[1] == Status.SUCCESS
    np.testing.assert_allclose(one[0], other[0], rtol=1e-6)
    np.testing.assert_allclose(slope, exact, atol=1e-5)


@slow
def test_a_fit_with_a_flat_direction_and_one_that_is_ill_conditioned():
    n, rng = 3000, np.random.default_rng(0)
    i, j = (
        np.append(np.arange(n - 1), rng.integers(n, size=99)),
        np.append(np.arange(1, n), rng.integers(n, size=99)),
    )
    exact = np.sin(np.arange(n) / 99)
    measured = exact[j] - exact[i] + 1e-5 * rng.normal(size=i.size)
    found = jopt.least_squares(lambda x: x[j] - x[i] - measured, np.ones(n))
    assert found.success
    np.testing.assert_allclose(found.x - found.x[0], exact, atol=1e-3)

    bends = np.diff(np.pad(exact, 1), 2)
    found = jopt.least_squares(lambda x: jnp.diff(jnp.pad(x, 1), 2) - bends, np.ones(n))
    assert found.success
    np.testing.assert_allclose(found.x, exact, atol=1e-6)


@slow
def test_a_pattern_that_is_too_small_cannot_feign_success():
    def residual(x):
        return x + 3 * jnp.roll(x, 1) - jnp.arange(9.0)

    found = jopt.least_squares(residual, np.zeros(9), sparsity=np.eye(9))
    assert not found.success or found.value < 1e-12


@slow
@pytest.mark.parametrize("solver", [jopt.Newton(), jopt.TrustRegion()])
def test_newton_methods_on_an_ill_conditioned_chain_and_from_a_maximum(solver):
    n = 5000

    def energy(x, load, well):
        return (
            n * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2
            + jnp.sum(well * (x**2 - 1) ** 2 - load * x) / n
        )

    def middle(load, well):
        found = jopt.minimize(energy, jnp.zeros(n), (load, well), solver=solver)
        return found.x[n // 2], found

    run = jax.jit(jax.grad(middle, has_aux=True))
    slope, found = run(1.0, 0.0)
    assert found.success
    assert found.steps < 30
    np.testing.assert_allclose([slope, found.x[n // 2]], 1 / 8, rtol=1e-3)
    _, found = run(0.0, 1e7)
    assert found.success
    assert found.value < 1e7 / 2


@slow
def test_sqp_on_a_long_control_problem_with_a_dense_row():
    n = 2000

    def cost(z):
        return jnp.sum(z["x"] ** 2 + z["u"] ** 2 / 9)

    def solve(start):
        def dynamics(z):
            x, u = jnp.append(start, z["x"]), z["u"]
            return x[1:] - x[:-1] - (u - jnp.sin(x[:-1])) / n

        return jopt.minimize(
            cost,
            {"x": jnp.ones(n), "u": jnp.zeros(n)},
            eq=dynamics,
            ineq=lambda z: -jnp.mean(z["u"]) - 0.5,
            bounds=jopt.Bounds({"x": -jnp.inf, "u": -1.0}, None),
        )

    def costs(start):
        found = solve(start)
        return jnp.stack([found.value, cost(found.x)]), found

    slopes, found = jax.jit(jax.jacrev(costs, has_aux=True))(1.0)
    assert found.success
    assert isinstance(found.state.jacobian, SparseMatrix)
    assert found.duals.ineq > 0
    assert found.x["u"][0] == -1
    # One comes from the multipliers, and the other from the linear solve.
    np.testing.assert_allclose(slopes[0], slopes[1], rtol=1e-7)


@slow
def test_sparse_sqp_agrees_with_a_linear_solve():
    n = 400
    A, y = differences(n)[::3], np.cos(np.arange(n))
    found = jopt.minimize(
        lambda x: jnp.sum((x - y) ** 2), np.zeros(n), eq=lambda x: jnp.diff(x)[::3]
    )
    assert isinstance(found.state.jacobian, SparseMatrix)
    np.testing.assert_allclose(found.x, y - A.T @ spsolve((A @ A.T).tocsc(), A @ y), atol=1e-8)


@pytest.mark.parametrize(
    ("sparsity", "message"),
    [(np.eye(3), r"must be \(4, 4\)"), ("auto", "must be None, True, False")],
)
def test_a_bad_pattern_is_named(sparsity, message):
    for door in (jopt.root, jopt.least_squares):
        with pytest.raises((TypeError, ValueError), match=message):
            door(jnp.sin, np.ones(4), sparsity=sparsity)
    with pytest.raises((TypeError, ValueError), match=message):
        jopt.minimize(jnp.sum, np.ones(4), sparsity=sparsity)


def test_patterns_are_used_only_where_they_are_sparse_and_wanted():
    def pattern(fun, **options):
        return jopt.Root(fun, **options).trace(np.ones(300))._pattern

    assert pattern(jnp.sin).size == 300
    assert pattern(jnp.sin, sparsity=False) is None
    assert pattern(jnp.cumsum) is None
    with pytest.raises(TypeError, match="known while tracing"):
        jax.jit(lambda given: pattern(jnp.sin, sparsity=given))(np.eye(300))

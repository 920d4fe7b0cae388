"""The front doors and the helpers beside them work in JAX's modes. The contract has the solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

A = np.array([[2.0, 1.0], [1.0, 3.0]])
START = np.zeros(2)


def bowl(x, p):
    return jnp.sum(jnp.cosh(x - p))


def residual(x, p):
    return jnp.append(x - p, x[0] * x[1])


def within(term):
    return lambda p: jopt.minimize(bowl, START, p, within=term).x


def matrix_fit(**term):
    return lambda p: jopt.minimize(bowl, np.eye(2), p, **term).x


DOORS = {
    "minimize": lambda p: jopt.minimize(bowl, START, p, history="iterates").x,
    "unrolled": lambda p: jopt.minimize(bowl, START, p, derivative=jopt.Unrolled()).x,
    "polyhedron": within(jopt.sets.Polyhedron(A, np.ones(2))),
    "affine": within(jopt.sets.Affine(A[:1], np.ones(1))),
    "semidefinite": matrix_fit(within=jopt.sets.PSDCone()),
    "nuclear": matrix_fit(penalty=jopt.penalties.Nuclear(0.1)),
    "least_squares": lambda p: jopt.least_squares(residual, START, p, loss="huber").x,
    "lstsq": lambda p: jopt.lstsq(A, p * A[0]).x,
    "lstsq, p=1": lambda p: jopt.lstsq(A, p * A[0], p=1).x,
    "lstsq, p=3": lambda p: jopt.lstsq(A, p * A[0], p=3, A_eq=A[:1], b_eq=np.ones(1)).x,
    "conjugate_gradient": lambda p: jopt.conjugate_gradient(A, p * A[0]).x,
    "linprog": lambda p: jopt.linprog([-1, -1], A, p * A[0]).x,
    "quadprog": lambda p: jopt.quadprog(A, -A[0], A, p * A[0], smoothing=0.1).x,
    "milp": lambda p: jopt.milp([-1, -1], A, p * A[0], integrality=[1, 0]).x,
    "root": lambda p: jopt.root(lambda x: x**3 + x - p, START).x,
    "fixed_point": lambda p: jopt.fixed_point(lambda x: jnp.cos(x) / p, START).x,
    "root_scalar": lambda p: jopt.root_scalar(lambda x: x**2 - p, (0, 9)).x,
    "minimize_scalar": lambda p: jopt.minimize_scalar(bowl, (0, 9), p).x,
}


def each(names, quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("door", each(DOORS, ["root_scalar"]))
def test_a_compiled_solve_is_differentiated_and_batched_later_under_strict_modes(strict, door):
    """JAX then runs the library's rules after its call has returned."""
    compiled = jax.jit(lambda p: jnp.sum(DOORS[door](p)))
    derivative = jax.jacfwd(jax.jit(jax.grad(compiled)))
    assert jax.eval_shape(jax.vmap(derivative), np.ones(3)).shape == (3,)


@pytest.mark.slow
def test_a_batch_under_strict_modes(strict):
    points = np.linspace(1, 2, 64)
    found = jax.vmap(jax.jit(lambda p: jopt.minimize(bowl, START, p).x))(points)
    np.testing.assert_allclose(found[:, 0], points, atol=1e-7)


def test_the_user_s_function_keeps_the_user_s_modes(strict):
    with pytest.raises(ValueError, match="rank_promotion"):
        jopt.minimize(lambda x: jnp.sum(x * A), START)
    with pytest.raises(ValueError, match="strict"):
        jopt.minimize(lambda x: jnp.sum(x * jnp.arange(2)), START)


@pytest.mark.slow
def test_covariance_and_the_optimality_report_under_strict_modes(strict):
    fit = jopt.least_squares(residual, START, 1.0)
    jacobian = np.asarray(jax.jacfwd(residual)(fit.x, 1.0))
    found = jopt.covariance(residual, fit, 1.0, absolute_sigma=True)
    np.testing.assert_allclose(found, np.linalg.inv(jacobian.T @ jacobian), rtol=1e-6)
    assert jopt.check_optimality(jopt.Minimization(bowl, 0.0), START).first_order


def test_debug_nans_passes_a_healthy_history_and_stops_a_real_nan():
    def solve(p):
        return jopt.minimize(bowl, START, p, history="iterates", max_steps=50)

    with jax.debug_nans():
        solution = solve(1.0)
        with pytest.raises(FloatingPointError, match="NONFINITE"):
            solve(np.nan)
    np.testing.assert_array_equal(solution.history.x[-1], solution.x)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(solution))


@pytest.mark.slow
@pytest.mark.parametrize("door", DOORS)
def test_the_gradient_of_a_compiled_solve_under_debug_nans(door):
    """What the backward pass needs is then an output of the compiled call, and JAX checks it."""
    compiled = jax.jit(lambda p: jnp.sum(DOORS[door](p)))
    with jax.debug_nans():
        slope = jax.grad(compiled)(1.3)
    np.testing.assert_allclose(slope, (compiled(1.301) - compiled(1.299)) / 0.002, atol=1e-3)

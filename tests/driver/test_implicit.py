"""Implicit derivatives against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jopt


def test_captured_parameter_without_jit():
    def argmin(p):
        return jopt.minimize(lambda x: (x - p**2) ** 2 + x**2, 0.0).x

    assert jax.value_and_grad(argmin)(3.0) == pytest.approx((4.5, 3.0))


@pytest.mark.slow
def test_every_order_and_mode():
    def outputs(p):
        solution = jopt.minimize(lambda x: (x - 4) ** 2 / 2 + p * x**2 / 2, 0.0)
        return jnp.stack([solution.x, solution.value])

    modes = (jax.jacfwd, jax.jacrev)

    @jax.jit
    def derivatives(p):
        second = [outer(inner(outputs))(p) for outer in modes for inner in modes]
        return outputs(p), jax.jacfwd(outputs)(p), second, jax.jacfwd(jax.hessian(outputs))(p)

    # x = 4/(1 + p), and the value is 8p/(1 + p).
    zeroth, first, second, third = derivatives(1.0)
    np.testing.assert_allclose([zeroth, first, third], [[2, 4], [-1, 2], [-1.5, 3]], atol=1e-7)
    np.testing.assert_allclose(second, [[1, -2]] * 4, atol=1e-7)


def test_pytree_unknowns_aux_and_start():
    def fun(x, p):
        value = (x["a"] - p) ** 2 + jnp.sum((x["b"] - p * x["a"]) ** 2)
        return value, {"product": p * x["b"][0], "count": jnp.int32(7)}

    def outputs(p, start):
        solution = jopt.minimize(fun, {"a": start, "b": np.zeros(2, int)}, p, has_aux=True)
        return (solution.x, solution.aux["product"]), solution

    (dx, dproduct), solution = jax.jit(jax.jacrev(outputs, (0, 1), has_aux=True))(2.0, 0.5)
    assert solution.aux == pytest.approx({"product": 8, "count": 7})
    assert dx["a"] == pytest.approx((1, 0))
    np.testing.assert_allclose(dx["b"], [[4, 4], [0, 0]], atol=1e-7)
    assert dproduct == pytest.approx((12, 0))


def test_the_value_needs_no_linear_solve():
    def gradient_of(field):
        def output(p):
            return jnp.sum(getattr(jopt.minimize(lambda x: x @ x + p @ x, np.ones(40)), field))

        with jopt.use_native(False):
            return jax.jit(jax.grad(output)).lower(np.ones(40)).as_text()

    assert "potrf" in gradient_of("x")
    assert "potrf" not in gradient_of("value")


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 300], ids=["dense", "matrix-free"])
def test_a_flat_direction_gives_the_least_norm_derivative(n):
    def argmin(p):
        return jopt.minimize(lambda x: (jnp.sum(x) - p) ** 2, np.zeros(n)).x

    forward, reverse = jax.jit(
        lambda p: (jax.jacfwd(argmin)(p), jax.grad(lambda p: argmin(p)[0])(p))
    )(3.0)
    np.testing.assert_allclose(np.append(forward, reverse), 1 / n, rtol=1e-6)


def test_a_large_derivative_forms_no_matrix():
    n = 20_000
    weights = np.linspace(1, 50, n)

    def total(p):
        return jnp.sum(jopt.minimize(lambda x: weights @ x**2 / 2 - p @ x, np.zeros(n)).x)

    compiled = jax.jit(jax.grad(total)).lower(np.ones(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * n
    np.testing.assert_allclose(compiled(np.ones(n)), 1 / weights, rtol=1e-7)


@pytest.mark.slow
def test_a_failed_instance_stays_out_of_shared_derivatives():
    def loss(shared):
        def solve(d):
            return jopt.minimize(lambda x: (x - shared**2 * jnp.sqrt(d)) ** 2, 0.0)

        solutions = jax.vmap(solve)(jnp.array([4.0, -1.0, 9.0]))
        return jnp.sum(solutions.x + solutions.value)

    found = jax.jit(lambda w: (jax.grad(loss)(w), jax.grad(jax.grad(loss))(w)))(1.5)
    assert found == pytest.approx((15, 10))


def test_the_gradient_of_a_batch_whose_objective_branches():
    def argmin(w, d):
        def fun(x):
            return jax.lax.cond(d > 0, lambda: (x - w * jnp.sqrt(d)) ** 2, lambda: (x - w * d) ** 2)

        return jopt.minimize(fun, 0.0).x

    total = jax.grad(lambda w: jax.vmap(argmin, (None, 0))(w, np.array([9.0, -1.0])).sum())
    assert jax.jit(total)(2.0) == pytest.approx(3 - 1)


def test_an_unfinished_solve_has_the_derivative_at_its_last_point():
    def point(p):
        solution = jopt.minimize(lambda x: jnp.exp(x) - p * x, 3.0, max_steps=1)
        return solution.x, solution

    slope, solution = jax.jit(jax.grad(point, has_aux=True))(2.0)
    assert solution.status == jopt.Status.MAX_STEPS
    assert slope == pytest.approx(np.exp(-solution.x))


@pytest.mark.slow
def test_a_solve_inside_an_objective():
    def inner(p):
        return jopt.minimize(lambda x: jnp.exp(x) - p * x, 0.0, tol=1e-12).x

    assert jopt.minimize(lambda p: (inner(p) - 1) ** 2, 2.0).x == pytest.approx(np.e)


@pytest.mark.slow
def test_logistic_regression_over_256_weights_matches_scikit_learn():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    train, valid = slice(400), slice(400, None)

    def loss(model, rows):
        margins = (2 * labels[rows] - 1) * (features[rows] @ model["w"] + model["b"])
        return jnp.sum(jax.nn.softplus(-margins))

    def validation_loss(weight):
        def fun(model):
            return loss(model, train) + weight * jnp.sum(model["w"] ** 2) / 2

        solution = jopt.minimize(fun, {"w": np.zeros(30), "b": 0.0})
        return loss(solution.x, valid), solution

    run = jax.jit(jax.vmap(jax.value_and_grad(validation_loss, has_aux=True)))
    weights = np.logspace(-1, 2, 256)
    (losses, solutions), slopes = jax.device_get(run(weights))
    assert solutions.success.all()
    for i in range(0, 256, 51):
        peer = LogisticRegression(C=1 / weights[i], solver="newton-cholesky", tol=1e-12)
        peer.fit(features[train], labels[train])
        np.testing.assert_allclose(solutions.x["w"][i], peer.coef_[0], atol=1e-6)
        assert solutions.x["b"][i] == pytest.approx(peer.intercept_[0], abs=1e-6)
    through_losses = CubicSpline(np.log(weights), losses)(np.log(weights), 1) / weights
    np.testing.assert_allclose(slopes, through_losses, rtol=1e-4, atol=1e-4)

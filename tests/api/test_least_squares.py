"""The front door: losses, pytrees, derivatives, options and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt

T = np.linspace(0, 4, 40)
RNG = np.random.default_rng(0)
Y = 3 * np.exp(-T / 2) + 0.05 * RNG.standard_normal(40) + 2 * (np.arange(40) % 7 == 3)
EXACT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(x, y=Y):
    return x[0] * jnp.exp(-x[1] * T) - y


def by_scipy(y=Y, **options):
    return scipy.optimize.least_squares(
        lambda x: x[0] * np.exp(-x[1] * T) - y, [2.0, 0.3], "cs", **EXACT, **options
    )


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.slow
def test_losses_mean_what_they_do_in_scipy(loss):
    fit = jax.jit(lambda s: jopt.least_squares(decay, np.array([1.0, 0]), loss=loss, loss_scale=s))
    for scale in (0.002, 0.1, 10.0):
        solution, expected = fit(scale), by_scipy(loss=loss, f_scale=scale)
        assert solution.success, solution
        assert solution.steps < 60
        assert solution.value <= expected.cost * (1 + 1e-12)
        if scale > 0.01 or loss != "cauchy":
            np.testing.assert_allclose(solution.x, expected.x, rtol=1e-6)
            np.testing.assert_allclose(solution.value, expected.cost, rtol=1e-10)
    assert fit(-1.0).status == jopt.Status.NONFINITE


@pytest.mark.slow
def test_derivatives_in_data_bound_and_loss_scale_match_differences():
    def fit(p):
        options = {"bounds": (None, jnp.stack([p[1], 9])), "loss": "soft_l1", "loss_scale": p[2]}
        solution = jopt.least_squares(decay, np.array([1.0, 0]), Y + p[0] * T**2, **options)
        return jnp.append(solution.x, solution.value)

    def reference(p):
        found = by_scipy(Y + p[0] * T**2, bounds=(-np.inf, [p[1], 9]), loss="soft_l1", f_scale=p[2])
        return np.append(found.x, found.cost)

    jacobian = jax.jit(jax.jacrev(fit))
    for p in np.array([[0.1, 9.0, 0.5], [0.1, 2.5, 0.5]]):
        changes = [reference(p + h) - reference(p - h) for h in 1e-3 * np.eye(3)]
        np.testing.assert_allclose(jacobian(p), np.transpose(changes) / 2e-3, rtol=1e-3, atol=1e-5)


def test_pytrees_aux_history_and_warm_start():
    def residual(x):
        a, b = x["a"], x["b"]
        return {"first": a - 2, "rest": (b[0] - a, b[1:] + 3)}, 2 * a

    def fit(**options):
        x0 = {"a": 0, "b": np.zeros(2)}
        return jopt.least_squares(residual, x0, has_aux=True, **options)

    solution = fit(history=True, max_steps=20)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(solution.x)), [2, 2, -3])
    assert solution.aux == pytest.approx(4)
    assert solution.history.value[0] == 6.5
    again = fit(warm_start=solution)
    assert again.success and again.steps == 0


def test_two_pairs_are_lower_and_upper_as_in_scipy():
    state = jopt.GaussNewton().init(
        jopt.LeastSquares(decay, bounds=[(0, 1), (2, 3)]), np.array([9.0, -9])
    )
    assert state.x.tolist() == [2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [None, False])
def test_a_large_fit_never_forms_a_dense_jacobian(sparsity):
    size = 4000

    def residual(x):
        return x**3 + x - 2, x[1:] - x[:-1]

    fit = (
        jax.jit(lambda x: jopt.least_squares(residual, x, sparsity=sparsity))
        .lower(np.zeros(size))
        .compile()
    )
    assert fit.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    solution = fit(RNG.uniform(0, 3, size))
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, 1, rtol=1e-8)


@pytest.mark.slow
def test_classical_gauss_newton_takes_the_textbook_step():
    solver = jopt.GaussNewton(line_search=jopt.linesearch.Constant(1.0))
    solution = jopt.least_squares(lambda x: x**2 - 2, 0.25, solver=solver, max_steps=1)
    assert solution.status == jopt.Status.MAX_STEPS
    assert solution.x == pytest.approx(4.125)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jopt.least_squares(decay, np.ones(2), loss="l1"), "loss must be one of"),
        (lambda: jopt.least_squares(decay, np.ones(2), loss_scale=0), "loss_scale"),
        (lambda: jopt.least_squares(decay, np.ones(2), loss_scale=np.ones(2)), "loss_scale"),
        (lambda: jopt.least_squares(lambda x: None, 1.0), "returns no numbers"),
        (lambda: jopt.least_squares(decay, np.ones(2), solver=jopt.Brent()), "solver=Brent"),
        (lambda: jopt.LevenbergMarquardt(matrix_free="yes"), "matrix_free"),
        (lambda: jopt.GaussNewton(line_search="armijo"), "line_search"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()

"""Answers against scikit-learn and closed forms, and the methods' textbook bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets, linear_model

import jopt
from jopt import penalties, sets

FEATURES, TARGETS = datasets.load_diabetes(return_X_y=True)
TARGETS = TARGETS - TARGETS.mean()
EXACT = {"tol": 1e-14, "max_iter": 10**6, "fit_intercept": False}


def squared_error(w):
    return jnp.mean((FEATURES @ w - TARGETS) ** 2) / 2


def reference(alpha, ratio=1.0, **options):
    model = linear_model.ElasticNet(alpha, l1_ratio=ratio, **EXACT, **options)
    return model.fit(FEATURES, TARGETS).coef_


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [3, 1, 0.1, 0.01, 0.001])
@pytest.mark.parametrize("ratio", [1.0, 0.9, 0.5])
def test_lasso_and_elastic_net_match_scikit_learn(alpha, ratio):
    l1, l2 = alpha * ratio, alpha * (1 - ratio)
    penalty = penalties.L1(l1) if ratio == 1 else penalties.ElasticNet(l1, l2)
    solution = jopt.minimize(squared_error, np.zeros(10), penalty=penalty)
    expected = reference(alpha, ratio)
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(solution.x == 0, expected == 0)
    terms = l1 * np.abs(expected) + l2 * expected**2 / 2
    np.testing.assert_allclose(solution.value, squared_error(expected) + terms.sum(), rtol=1e-12)


def test_nonnegative_lasso_with_its_derivative_and_multipliers():
    def solve(alpha):
        parts = {"penalty": penalties.L1(alpha), "within": sets.NonNegative()}
        solution = jopt.minimize(squared_error, np.zeros(10), **parts)
        return (solution.x, solution.value), solution

    (dx, dvalue), solution = jax.jit(jax.jacfwd(solve, has_aux=True))(0.1)
    behind, x, ahead = (reference(0.1 + h, positive=True) for h in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(solution.x, x, atol=1e-4)
    np.testing.assert_allclose(dx, (ahead - behind) / 2e-4, rtol=1e-6)
    np.testing.assert_allclose(dvalue, x.sum(), rtol=1e-6)
    slope = FEATURES.T @ (FEATURES @ x - TARGETS) / len(TARGETS) + 0.1
    np.testing.assert_allclose(solution.duals.lower, slope, atol=1e-7)


def test_a_warm_start_at_the_answer_ends_at_once_and_one_nearby_saves_steps():
    def solve(alpha, earlier=None):
        penalty = penalties.L1(alpha)
        return jopt.minimize(squared_error, np.zeros(10), penalty=penalty, warm_start=earlier)

    first = solve(0.1)
    assert solve(0.1, first).steps == 0
    assert solve(0.1001, first).success
    assert solve(0.1001, first).steps < first.steps


# Nesterov's hard quadratic, on which the bounds are nearly attained, with L < 4.
SIZE, WEIGHT = 400, 1e-3


def chain(x):
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - x[0]


def chain_answer():
    """On its support the answer has second differences of WEIGHT."""
    for count in range(100, 0, -1):
        matrix = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
        if np.all((x := np.linalg.solve(matrix, np.eye(count)[0] - WEIGHT)) > 0):
            return np.pad(x, (0, SIZE - count))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"accelerate": False, "step_size": 0.25}, lambda k: 4 / (2 * k)),
        ({"accelerate": False}, lambda k: 2 * 4 / (2 * k)),
        ({"restart": False, "step_size": 0.25}, lambda k: 2 * 4 / (k + 1) ** 2),
        ({"restart": False}, lambda k: 2 * 2 * 4 / (k + 1) ** 2),
    ],
    ids=["ista", "ista, backtracking", "fista", "fista, backtracking"],
)
def test_the_error_in_the_value_keeps_its_bound(options, bound):
    answer = chain_answer()
    solution = jopt.minimize(
        chain,
        np.zeros(SIZE),
        penalty=penalties.L1(WEIGHT),
        solver=jopt.ProximalGradient(**options),
        max_steps=200,
        history=True,
    )
    errors = np.asarray(solution.history.value)[1:] - (chain(answer) + WEIGHT * answer.sum())
    assert solution.steps == 200
    assert errors.min() > 0
    assert np.all(errors <= bound(np.arange(1, 201)) * (answer @ answer))


def test_constant_steps_follow_the_formula():
    solver = jopt.ProjectedGradient(rule="constant", step_size=0.25)
    problem = jopt.Minimization(lambda x: jnp.sum((x - np.array([4, 1])) ** 2), bounds=(0, 1.5))
    state = solver.update(problem, solver.init(problem, np.zeros(2)))
    assert state.x.tolist() == [1.5, 0.5]


RNG = np.random.default_rng(0)
DESIGN, PLANTED = RNG.normal(size=(30, 5)), RNG.uniform(-0.4, 0.4, 5)
STEPS = np.arange(300)


def deviations(x):
    return 1 + jnp.sum(jnp.abs(DESIGN @ (x - PLANTED)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({"rule": "constant", "step_size": 2e-3}, np.full(300, 2e-3)),
        ({"step_size": 0.02}, 0.02 / np.sqrt(STEPS + 1)),
        ({"step_size": optax.linear_schedule(0.01, 0, 300)}, 0.01 * (1 - STEPS / 300)),
    ],
    ids=["constant", "diminishing", "schedule"],
)
def test_subgradient_steps_keep_their_bound_and_return_the_best_point(options, sizes):
    solver, ball = jopt.Subgradient(**options), sets.Ball(1.0)
    solution = jopt.minimize(
        deviations, np.zeros(5), within=ball, solver=solver, max_steps=300, history="iterates"
    )
    points, values = np.asarray(solution.history.x[:-1]), np.asarray(solution.history.value[:-1])
    slopes = np.sign((points - PLANTED) @ DESIGN.T) @ DESIGN
    np.testing.assert_allclose(points[1:], (points - sizes[:, None] * slopes)[:-1], atol=1e-6)
    squares = np.cumsum(sizes**2 * np.sum(slopes**2, axis=1))
    bound = (PLANTED @ PLANTED + squares) / (2 * np.cumsum(sizes))
    assert np.all(np.minimum.accumulate(values) - 1 <= bound)
    assert solution.status == jopt.Status.MAX_STEPS
    assert solution.value <= values.min() + 1e-12


def test_polyak_steps_reach_a_sharp_minimum_and_a_wrong_value_is_no_success():
    def solve(value):
        solver = jopt.Subgradient(rule="polyak", optimal_value=value)
        return jopt.minimize(deviations, np.zeros(5), solver=solver, max_steps=300)

    assert solve(1.0).success
    np.testing.assert_allclose(solve(1.0).x, PLANTED, atol=1e-8)
    assert not solve(0.5).success


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("lipschitz", [None, 1.5])
def test_hard_thresholding_recovers_a_planted_vector(seed, lipschitz):
    rng = np.random.default_rng(seed)
    A, planted = rng.normal(size=(200, 500)) / np.sqrt(200), np.zeros(500)
    planted[rng.choice(500, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(1, 2, 10)
    solution = jopt.minimize(
        lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2,
        np.zeros(500),
        (A, A @ planted),
        within=sets.Sparse(10),
        solver=lipschitz and jopt.IterativeHardThresholding(lipschitz=lipschitz),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, planted, atol=1e-6)
    np.testing.assert_array_equal(solution.x != 0, planted != 0)


@pytest.mark.slow
def test_hard_thresholding_ends_at_an_l_stationary_point():
    solution = jopt.minimize(squared_error, np.zeros(10), within=sets.Sparse(4))
    x = np.asarray(solution.x)
    gradient = FEATURES.T @ (FEATURES @ x - TARGETS) / len(TARGETS)
    assert solution.success
    assert np.count_nonzero(x) == 4
    assert np.abs(gradient[x != 0]).max() < 1e-8
    assert np.abs(gradient).max() <= np.abs(x[x != 0]).min() / solution.state.step_size


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jopt.ProjectedGradient(rule="armijo"), "rule must be one of"),
        (lambda: jopt.ProjectedGradient(rule="constant"), "needs a step_size"),
        (lambda: jopt.ProximalGradient(step_size=-1.0), "step_size must be"),
        (lambda: jopt.IterativeHardThresholding(lipschitz=0), "lipschitz must be"),
        (lambda: jopt.Subgradient(rule="constant"), "needs a step_size"),
        (lambda: jopt.Subgradient(rule="polyak"), "needs optimal_value"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_schedule_is_read_again_for_each_solve():
    rate = {"now": 0.25}
    solver = jopt.Subgradient(rule="constant", step_size=lambda _: rate["now"])

    def after_one_step(solver):
        return jopt.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=1).x

    assert after_one_step(solver) == 0.5
    rate["now"] = 0.125
    assert after_one_step(solver) == 0.75
    assert jax.tree.leaves(solver) == []

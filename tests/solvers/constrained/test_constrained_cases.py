"""Worked problems, derivatives and options, against independent answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.svm import SVC

import jopt


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_smallest_circle_around_points(seed):
    points = np.random.default_rng(seed).normal(size=(12, 2))
    solution = jopt.minimize(
        lambda x, _: x["radius"],
        {"centre": np.zeros(2), "radius": 0.0},
        points,
        ineq=lambda x, points: jnp.sum((points - x["centre"]) ** 2, axis=1) - x["radius"] ** 2,
        bounds=jopt.Bounds({"centre": None, "radius": 0}, None),
    )
    # The centre is the middle of two points, or equally far from three.
    centres = [(a + b) / 2 for a, b in itertools.combinations(points, 2)] + [
        np.linalg.solve(2 * np.array([b - a, c - a]), [b @ b - a @ a, c @ c - a @ a])
        for a, b, c in itertools.combinations(points, 3)
    ]
    radius = min(np.linalg.norm(points - centre, axis=1).max() for centre in centres)
    assert solution.success, solution.message
    assert solution.x["radius"] == pytest.approx(radius, abs=1e-7)
    assert np.count_nonzero(solution.duals.ineq) in (2, 3)


def largest_box(x0, level=3.0, earlier=None):
    """A failed warm start means a cold one, so one compilation serves both."""

    def ineq(x, level):
        return {"budget": x[0] + 2 * x[1] + 3 * x[2] - level, "idle": x[:2] - 9}

    problem = jopt.Minimization(lambda x, _: -jnp.prod(x), level, ineq=ineq, bounds=(0, None))
    if earlier is None:
        shapes = jax.eval_shape(lambda: jopt.solve(problem, x0))
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        earlier = blank.replace(status=np.int32(jopt.Status.NONFINITE))
    return jopt.solve(problem, x0, warm_start=earlier)


def test_largest_product_from_interior_starts():
    for x0 in np.random.default_rng(0).uniform(0.05, 0.5, (8, 3)):
        solution = largest_box(x0)
        assert solution.success, solution.message
        np.testing.assert_allclose(solution.x, [1, 1 / 2, 1 / 3], atol=1e-6)
        assert solution.duals.ineq["budget"] == pytest.approx(1 / 6)
        np.testing.assert_array_equal(solution.duals.ineq["idle"], [0, 0])
        assert solution.duals.eq is None


def test_a_warm_start_at_the_answer_takes_no_step():
    earlier = largest_box(np.full(3, 0.3))
    assert largest_box(np.ones(3), earlier=earlier).steps == 0
    assert largest_box(np.ones(3), 3.1, earlier=earlier).steps <= 3


@pytest.mark.slow
def test_soft_margin_svm_matches_scikit_learn():
    labels = np.repeat([1.0, -1.0], 15)
    X = np.random.default_rng(0).normal(size=(30, 2)) + 0.8 * labels[:, None]
    reference = SVC(kernel="linear", C=1, tol=1e-10).fit(X, labels)
    alpha = np.zeros(30)
    alpha[reference.support_] = np.abs(reference.dual_coef_[0])

    primal = jopt.minimize(
        lambda v: v[0] @ v[0] / 2 + jnp.sum(v[2]),
        (np.zeros(2), 0.0, np.zeros(30)),
        ineq=lambda v: 1 - v[2] - labels * (X @ v[0] + v[1]),
        bounds=jopt.Bounds((None, None, 0), None),
    )
    dual = jopt.minimize(
        lambda a: jnp.sum(((a * labels) @ X) ** 2) / 2 - jnp.sum(a),
        np.zeros(30),
        eq=lambda a: a @ labels,
        bounds=(0, 1),
    )
    assert primal.success and dual.success
    assert primal.value == pytest.approx(-dual.value)
    np.testing.assert_allclose(primal.x[0], reference.coef_[0], atol=1e-5)
    np.testing.assert_allclose([primal.x[1], dual.duals.eq], reference.intercept_[0], atol=1e-5)
    np.testing.assert_allclose([primal.duals.ineq, dual.x], [alpha, alpha], atol=1e-5)


def hs71(p):
    """`p` holds the levels of the equality, the inequality and the lower bound, then a scale."""
    return jopt.minimize(
        lambda x: p[3] * (x[0] * x[3] * jnp.sum(x[:3]) + x[2]),
        np.array([1.0, 5, 5, 1]),
        eq=lambda x: x @ x - p[0],
        ineq=lambda x: -jnp.prod(x) - p[1],
        bounds=(p[2], 5),
    )


@jax.jit
def hs71_jacobian(p):
    def outputs(p):
        solution = hs71(p)
        duals = solution.duals
        flat = jnp.hstack([solution.value, solution.x, duals.eq, duals.ineq, duals.lower])
        return flat, (flat, solution)

    return jax.jacrev(outputs, has_aux=True)(p)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_envelope_theorem_and_finite_differences(scale):
    p = np.array([40, -25, 1, scale])
    jacobian, (_, solution) = hs71_jacobian(p)
    duals = solution.duals
    assert solution.value / scale == pytest.approx(17.0140173)
    assert duals.ineq > 0 and duals.lower[0] > 0
    np.testing.assert_allclose(jacobian[0, :3], [-duals.eq, -duals.ineq, duals.lower.sum()])

    units = np.repeat([scale, 1, scale], [1, 4, 6])
    for i, step in enumerate(1e-3 * np.eye(4)[:3]):
        change = hs71_jacobian(p + step)[1][0] - hs71_jacobian(p - step)[1][0]
        np.testing.assert_allclose(jacobian[:, i] / units, change / 2e-3 / units, atol=1e-4)


@pytest.mark.slow
def test_entropy_with_a_redundant_constraint_to_second_order():
    def first_share(p, scale):
        return jopt.minimize(
            lambda x: scale * (jnp.sum(x * jnp.log(x)) - p * x[0]),
            np.full(2, 0.5),
            eq=lambda x: jnp.array([1, 2]) * (jnp.sum(x) - 1),
            bounds=(0, None),
        ).x[0]

    def twice(p, scale):
        return jax.jvp(lambda p: jax.value_and_grad(first_share)(p, scale), (p,), (1.0,))

    compiled = jax.jit(twice)
    for scale in (1e-8, 1.0, 1e8):
        found = compiled(np.log(3), scale)
        np.testing.assert_allclose(found, [[3 / 4, 3 / 16], [3 / 16, -3 / 32]], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [None, False])
def test_a_large_problem_is_solved_and_differentiated_without_a_dense_matrix(sparsity):
    """Each of many points is projected on a disc, which is too large for a dense SQP."""
    targets = np.random.default_rng(0).normal(size=(1000, 2))
    lengths = np.linalg.norm(targets, axis=1, keepdims=True)

    def project(radius):
        solution = jopt.minimize(
            lambda x: jnp.sum((x - targets) ** 2),
            np.zeros_like(targets),
            ineq=lambda x: jnp.sum(x**2, axis=1) - radius**2,
            sparsity=sparsity,
        )
        return solution.x, solution.success

    x, change, success = jax.jit(lambda r: jax.jvp(project, (r,), (1.0,), has_aux=True))(1.0)
    assert success
    np.testing.assert_allclose(x, targets / np.maximum(1, lengths), atol=1e-7)
    np.testing.assert_allclose(change, np.where(lengths > 1, targets / lengths, 0), atol=1e-6)


@pytest.mark.slow
def test_constraints_that_differ_by_device():
    def nearest(level):
        problem = jopt.Minimization(lambda x: x @ x, eq=lambda x: jnp.sum(x) - level)
        return jopt.solve(problem, jnp.ones(2), solver=jopt.AugmentedLagrangian()).x

    found = jax.jit(jopt.sharded_vmap(nearest))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(found, [[0.5, 0.5], [2, 2]], atol=1e-8)


def test_bad_input_is_named():
    x0 = np.ones(2)
    with pytest.raises(TypeError, match="eq must be a function"):
        jopt.minimize(jnp.sum, x0, eq={"type": "eq"})
    with pytest.raises(TypeError, match="ineq returns None"):
        jopt.minimize(jnp.sum, x0, ineq=lambda x: None)
    with pytest.raises(TypeError, match="cannot be combined with penalty"):
        jopt.minimize(jnp.sum, x0, eq=jnp.sum, penalty=jopt.penalties.L1(1.0))
    with pytest.raises(ValueError, match="hessian must be"):
        jopt.SQP(hessian="sr1")
    with pytest.raises(TypeError, match="qp_solver must be"):
        jopt.SQP(qp_solver=jopt.BFGS())
    with pytest.raises(TypeError, match="inner_solver must be"):
        jopt.AugmentedLagrangian(inner_solver=jopt.BFGS())
    with pytest.raises(ValueError, match="inner_max_steps must be"):
        jopt.AugmentedLagrangian(inner_max_steps=0)

"""CVXPY problems as JAX functions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt


def ball():
    x, point, radius = cp.Variable(3, name="x"), cp.Parameter(3, name="point"), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= radius])
    return problem, [point, radius], [x]


def test_a_batch_has_gradients_a_status_each_and_no_callback():
    layer = jopt.cvxpy.Layer(*ball())

    def first_entry(point, radius):
        (x,), solution = layer.solve(point, radius)
        return x[0], solution

    points, radii = np.tile(np.float32([3, 0, 4]), (3, 1)), np.float32([1, 9, -1])
    lowered = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True))).lower(points, radii)
    assert "_callback" not in lowered.as_text()
    slopes, solutions = lowered.compile()(points, radii)
    assert slopes.dtype == np.float32
    assert list(solutions.status) == [jopt.Status.SUCCESS] * 2 + [jopt.Status.INFEASIBLE]
    np.testing.assert_allclose(solutions.value[:2], [16, 0], atol=1e-4)
    np.testing.assert_allclose(slopes, [[0.128, 0, -0.096], [1, 0, 0], [0, 0, 0]], atol=1e-4)


@pytest.mark.slow
def test_a_hessian_through_an_exponential_cone():
    x, scores = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x)) + 2), [cp.sum(x) == 1])
    layer, at = jopt.cvxpy.Layer(problem, [scores], [x]), jnp.array([0.5, -1, 1])

    def outputs(scores):
        (x,), solution = layer.solve(scores)
        return jnp.append(x, solution.value)

    def exact(scores):
        return jnp.append(jax.nn.softmax(scores), jax.nn.logsumexp(scores) + 2)

    np.testing.assert_allclose(outputs(at), exact(at), atol=1e-8)
    np.testing.assert_allclose(jax.hessian(outputs)(at), jax.hessian(exact)(at), atol=1e-7)


@pytest.mark.slow
def test_symmetric_variables_and_parameters():
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    layer = jopt.cvxpy.Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - C))), [C], [X])
    at, way = np.random.default_rng(0).normal(size=(2, 3, 3))

    def exact(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * jnp.maximum(values, 0) @ vectors.T

    found = jax.jvp(lambda matrix: layer(matrix)[0], (at,), (way,))
    np.testing.assert_allclose(found, jax.jvp(exact, (at,), (way,)), atol=1e-7)


def matrices():
    X, A, B = cp.Variable((2, 3)), cp.Parameter((4, 2)), cp.Parameter((4, 3))
    weight = cp.Parameter(nonneg=True)
    return cp.Minimize(cp.sum_squares(A @ X - B) + weight * cp.sum(cp.abs(X))), []


def bounded_in_a_cone():
    x, c = cp.Variable(3, bounds=[np.array([-np.inf, -0.1, 0]), 0.5]), cp.Parameter(3)
    return cp.Maximize(c @ x), [cp.norm(x) <= 1]


def diagonal_and_nonpositive():
    D, y, C = cp.Variable((2, 2), diag=True), cp.Variable(nonpos=True), cp.Parameter((2, 2))
    return cp.Minimize(cp.sum_squares(D - C) + cp.square(y + C[0, 1])), []


def complex_entries():
    z, w = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    return cp.Minimize(cp.sum_squares(z - w)), [cp.real(z[0]) == cp.imag(z[1])]


def knapsack():
    x, values = cp.Variable(5, boolean=True), cp.Parameter(5)
    return cp.Maximize(values @ x), [np.arange(1, 6) @ x <= 7]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [matrices, bounded_in_a_cone, diagonal_and_nonpositive, complex_entries, knapsack]
)
def test_a_layer_agrees_with_cvxpys_own_solver(model):
    problem, rng = cp.Problem(*model()), np.random.default_rng(0)
    parameters, variables = problem.parameters()[::-1], problem.variables()
    layer = jopt.cvxpy.Layer(problem, parameters, variables)
    for _ in range(3):
        for p in parameters:
            value = rng.normal(size=p.shape) + (1j * rng.normal(size=p.shape) * p.is_complex())
            p.value = value if p.is_complex() else p.project(value.real)
        found, solution = layer.solve(*(p.value for p in parameters))
        other = cp.Problem(problem.objective, problem.constraints)
        value = other.solve(solver="HIGHS" if problem.is_mixed_integer() else "CLARABEL")
        assert solution.success and solution.value == pytest.approx(value, abs=1e-6)
        for x, variable in zip(found, variables, strict=True):
            wanted = variable.value.toarray() if variable.attributes["diag"] else variable.value
            np.testing.assert_allclose(x, wanted, atol=1e-3)


def test_wrong_problems_are_named():
    problem, (point, radius), (x,) = ball()
    with pytest.raises(ValueError, match="parameter point is missing"):
        jopt.cvxpy.Layer(problem, [radius], [x])
    with pytest.raises(ValueError, match="variable y does not occur"):
        jopt.cvxpy.Layer(problem, [point, radius], [cp.Variable(name="y")])
    squared = cp.Problem(cp.Minimize(cp.multiply(point, point) @ x))
    with pytest.raises(ValueError, match=r"not DPP, because of .*point"):
        jopt.cvxpy.Layer(squared, [point], [x])
    with pytest.raises(ValueError, match="not DCP"):
        jopt.cvxpy.Layer(cp.Problem(cp.Maximize(cp.norm(x - point))), [point], [x])


def test_wrong_values_are_named():
    layer = jopt.cvxpy.Layer(*ball())
    with pytest.raises(ValueError, match=r"point has shape \(2, 3\), but must have \(3,\)"):
        layer(np.ones((2, 3)), 1.0)
    with pytest.raises(TypeError, match="takes 2 values"):
        layer(np.ones(3))

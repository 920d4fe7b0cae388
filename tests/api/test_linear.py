"""`lstsq` and `conjugate_gradient`, against NumPy, HiGHS and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jopt
from jopt import Status

ROWS, COLUMNS = 30, 6


@functools.partial(jax.jit, static_argnums=2)
def lstsq(A, b, p=2, A_eq=None, b_eq=None):
    return jopt.lstsq(A, b, p=p, A_eq=A_eq, b_eq=b_eq)


def draw(seed, rank=COLUMNS):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((ROWS, rank)) @ rng.standard_normal((rank, COLUMNS))
    return A, rng.standard_cauchy(ROWS), rng.standard_normal((2, COLUMNS)), rng.standard_normal(2)


def by_highs(A, b, p, A_eq, b_eq):
    slack = np.eye(len(b)) if p == 1 else np.ones((len(b), 1))
    extra = slack.shape[1]
    cost = np.append(np.zeros(A.shape[1]), np.ones(extra))
    rows, equalities = np.block([[A, -slack], [-A, -slack]]), np.pad(A_eq, ((0, 0), (0, extra)))
    return scipy.optimize.linprog(cost, rows, np.append(b, -b), equalities, b_eq, (None, None))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_least_norm_at_any_rank_and_scale(dtype):
    for rank, scale in [(6, 1), (3, 1), (3, 1e-8), (6, 1e8), (0, 1)]:
        A, b, *_ = draw(rank, rank)
        solution = lstsq((scale * A).astype(dtype), (scale * b).astype(dtype))
        assert solution.success and solution.x.dtype == dtype, solution
        expected = np.linalg.pinv(A, rtol=1e-12) @ b
        np.testing.assert_allclose(solution.x, expected, rtol=1e4 * np.finfo(dtype).eps)
        assert solution.value == pytest.approx(scale * np.linalg.norm(A @ expected - b), rel=1e-5)


def test_columns_in_very_different_units():
    A, b, *_ = draw(0)
    units = np.logspace(-12, 12, COLUMNS)
    np.testing.assert_allclose(lstsq(A * units, b).x * units, np.linalg.pinv(A) @ b)


def test_equality_constraints():
    A, b, A_eq, b_eq = draw(0)
    system = np.block([[A.T @ A, A_eq.T], [A_eq, np.zeros((2, 2))]])
    x, multipliers = np.split(np.linalg.solve(system, np.append(A.T @ b, b_eq)), [COLUMNS])
    solution = lstsq(A, b, 2, A_eq, b_eq)
    np.testing.assert_allclose(solution.x, x)
    np.testing.assert_allclose(solution.duals.eq, multipliers / solution.value)
    for matrix in (np.eye(ROWS, COLUMNS), np.zeros_like(A), np.tile(A_eq, (ROWS // 2, 1))):
        nearest = lstsq(matrix, 0 * b, 2, A_eq, b_eq)
        assert nearest.success, nearest
        np.testing.assert_allclose(nearest.x, np.linalg.pinv(A_eq) @ b_eq)
    assert lstsq(A, b, 2, A_eq[[0, 0]], b_eq[[0, 0]]).success
    assert lstsq(A, b, 2, A_eq[[0, 0]], b_eq).status == Status.INFEASIBLE
    assert lstsq(A * np.nan, b, 2, A_eq, b_eq).status == Status.NONFINITE


@pytest.mark.parametrize(
    ("p", "dtype", "error"), [(1, "d", 1e-7), (np.inf, "d", 1e-7), (1, "f", 1e-4)]
)
@pytest.mark.slow
def test_corners_agree_with_highs(p, dtype, error):
    for seed in range(12):
        A, b, A_eq, b_eq = draw(seed, 6 if seed % 3 else 3)
        if seed % 4 == 3:
            A, b, A_eq, b_eq = np.round(A), np.round(b), np.round(A_eq), np.round(b_eq)
        expected, scale = by_highs(A, b, p, A_eq, b_eq), 1e8 ** (seed % 3 - 1)
        data = [array.astype(dtype) for array in (scale * A, scale * b, A_eq, b_eq)]
        solution = lstsq(*data[:2], p, *data[2:])
        assert solution.success, (seed, solution)
        assert solution.value == pytest.approx(scale * expected.fun, rel=error)


@pytest.mark.slow
def test_p_1_ignores_a_huge_outlier_and_finds_sparse_answers():
    A, _, A_eq, _ = draw(1)
    x = np.arange(6.0)
    solution = lstsq(A, A @ x + 1e9 * (np.arange(ROWS) == 4), 1, A_eq, A_eq @ x)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
    pursuit = lstsq(
        np.eye(ROWS, COLUMNS), np.zeros(ROWS), 1, A_eq, 9 * A_eq[:, abs(A_eq[0]).argmax()]
    )
    assert pursuit.success and np.sum(abs(pursuit.x) > 1e-6) <= 2


@pytest.mark.parametrize("p", [1.1, 40])
@pytest.mark.slow
def test_smooth_norms_have_a_vanishing_gradient(p):
    for seed in range(6):
        A, b, *_ = draw(seed, 6 if seed % 2 else 4)
        solution = lstsq(A, b, p)
        assert solution.success, (seed, solution)
        x = np.asarray(solution.x)

        def objective(x, A=A, b=b):
            return np.linalg.norm(A @ x - b, p)

        assert solution.value == pytest.approx(objective(x))
        assert scipy.optimize.minimize(objective, x, tol=1e-12).fun >= objective(x) * (1 - 1e-9)
        np.testing.assert_allclose(np.linalg.pinv(A, rtol=1e-12) @ A @ x, x, atol=1e-9)
    assert lstsq(A, A @ np.ones(COLUMNS), p).success and lstsq(A, 0 * b, p).success


@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
@pytest.mark.slow
def test_derivatives_match_differences(p):
    """The rank of A stays 3, so the answer also turns with the null space."""
    rng = np.random.default_rng(2)
    shapes = [(ROWS, 3), (3, COLUMNS), (ROWS,), (1, COLUMNS), (1,)]
    data, change = ([rng.standard_normal(shape) for shape in shapes] for _ in range(2))
    data[3], change[3] = data[1][:1] + data[1][1:2], change[1][:1] + change[1][1:2]

    def outputs(t):
        left, right, b, A_eq, b_eq = (v + t * dv for v, dv in zip(data, change, strict=True))
        solution = jopt.lstsq(left @ right, b, p=p, A_eq=A_eq, b_eq=b_eq)
        found = jnp.concatenate([solution.x, solution.value[None], solution.duals.eq])
        return found, found

    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    differences = (both(1e-3)[1] - both(-1e-3)[1]) / 2e-3
    np.testing.assert_allclose(both(0.0)[0], differences, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_wide_system_is_solved_exactly_with_the_pseudoinverse_as_derivative():
    A = np.array([[1.0, 2, 0], [0, 1, 3]])
    jacobian = jax.jacfwd(lambda b: jopt.lstsq(A.tolist(), b, p=4).x)(np.array([1.0, 2]))
    np.testing.assert_allclose(jacobian, np.linalg.pinv(A))


@jax.jit
def by_cg(A, b):
    return jopt.conjugate_gradient(A, b)


def definite(eigenvalues):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((len(eigenvalues),) * 2)).Q
    return basis * eigenvalues @ basis.T


def test_conjugate_gradient_ends_within_n_steps():
    b = np.arange(12.0)
    for eigenvalues, most in [(np.linspace(1, 10, 12), 12), (np.repeat([1.0, 4, 9], 4), 3)]:
        for scale in (1e-8, 1, 1e8):
            A = scale * definite(eigenvalues)
            solution = by_cg(A, b)
            assert solution.success and solution.steps <= most
            np.testing.assert_allclose(solution.x, np.linalg.solve(A, b), rtol=1e-6)
            assert solution.value == pytest.approx(-b @ solution.x / 2)


def test_conjugate_gradient_statuses():
    b = np.arange(12.0)
    assert by_cg(definite(np.linspace(-3, 1, 12)), b).status == Status.NONCONVEX
    assert by_cg(np.eye(12) * np.nan, b).status == Status.NONFINITE
    assert not by_cg(definite(np.arange(12.0)), b).success
    assert by_cg(np.eye(12), 0 * b).success
    assert by_cg(definite(np.logspace(0, 4, 12)).astype("f"), b.astype("f")).success


@pytest.mark.slow
def test_products_pytrees_and_a_preconditioner_in_solve_and_derivative():
    size = 300
    diagonal = np.logspace(0.5, 8, size)

    def total(shift):
        def product(v):
            return {"u": (diagonal + shift) * v["u"] - jnp.roll(v["u"], 1) - jnp.roll(v["u"], -1)}

        def jacobi(v):
            return {"u": v["u"] / (diagonal + shift)}

        solution = jopt.conjugate_gradient(product, {"u": np.ones(size)}, preconditioner=jacobi)
        return solution.x["u"].sum(), solution

    slope, solution = jax.jit(jax.grad(total, has_aux=True))(0.0)
    x = np.linalg.solve(
        np.diag(diagonal) - sum(np.roll(np.eye(size), k, 0) for k in (1, -1)), np.ones(size)
    )
    assert solution.success and solution.steps < 30
    np.testing.assert_allclose([*solution.x["u"], slope], [*x, -x @ x], rtol=1e-6)


def test_a_sparse_matrix_and_a_start():
    A = scipy.sparse.csr_array([[4.0, 1], [1, 2]])
    solution = jopt.conjugate_gradient(A, [6, 5], np.array([1.0, 2]))
    assert solution.success and solution.steps == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jopt.lstsq(np.eye(2), np.ones(2), p=0.5), "p must be"),
        (lambda: jopt.lstsq(np.ones(2), np.ones(2)), "A must be a matrix"),
        (lambda: jopt.lstsq(np.eye(2), np.eye(2)), "b must have shape"),
        (lambda: jopt.lstsq(np.eye(2), np.ones(2), A_eq=np.eye(2)), "go together"),
        (lambda: jopt.lstsq(np.eye(2), np.ones(2), A_eq=np.eye(3), b_eq=np.ones(3)), "A_eq must"),
        (lambda: jopt.conjugate_gradient(np.eye(3), np.ones(2)), "A must be a function"),
        (lambda: jopt.conjugate_gradient(jnp.sum, np.ones(2)), "A returns shape"),
        (lambda: jopt.conjugate_gradient(np.eye(2), np.ones(2), np.ones(3)), "x0 has shape"),
        (lambda: jopt.lstsq(scipy.sparse.eye(2), np.ones(2)), "dense"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_that_is_met_exactly_still_has_a_derivative(dtype):
    """Two rows balance the first unknown, and the third alone fixes the second."""
    A = np.array([[1, 0], [1, 0], [1, 2]], dtype)
    slopes = jax.jacobian(lambda b: jopt.lstsq(A, b, p=4).x)(np.array([0, 2, 5], dtype))
    np.testing.assert_allclose(slopes, [[0.5, 0.5, 0], [-0.25, -0.25, 0.5]], atol=2e-3)

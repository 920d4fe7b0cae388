"""What `linprog` and `quadprog` take, what they refuse, and which solver they pick."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import jopt
from jopt.api.defaults import default_solver

EYE = np.eye(2)


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, sparse.BCOO.fromdense]
)
def test_sparse_integer_matrices(convert):
    P, A = convert(np.array([[2, 0], [0, 2]])), convert(np.array([[1, 1]]))
    solution = jopt.quadprog(P, [-4, -8], A, [4])
    np.testing.assert_allclose(solution.x, [1, 3])
    np.testing.assert_allclose(solution.duals.ineq, [2])


def test_maximizing_keeps_sense_and_constant():
    problem = jopt.QuadraticProgram(-EYE, [3, -1], bounds=(0, 2), constant=10, maximize=True)
    solution = jopt.solve(problem)
    assert solution.value == pytest.approx(14)
    np.testing.assert_allclose([solution.duals.lower, solution.duals.upper], [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": EYE}, r"q has shape \(2, 2\)"),
        ({"q": None}, "q must be a dense vector"),
        ({"q": [1j, 0]}, "q is complex"),
        ({"P": np.ones(2)}, "P has shape .* jnp.diag"),
        ({"A_ub": EYE}, "A_ub was given without b_ub"),
        ({"b_eq": [1]}, "b_eq was given without A_eq"),
        ({"A_ub": [1, 1], "b_ub": 1}, r"A_ub has shape \(2,\)"),
        ({"A_eq": EYE, "b_eq": [1]}, "b_eq has shape .* 2 rows"),
        ({"A_ub": [[1, 1], [1]], "b_ub": [1, 1]}, "A_ub is no rectangular array"),
        ({"A_ub": EYE, "b_ub": [1, None]}, "b_ub must hold only numbers"),
        ({"A_ub": EYE, "b_ub": scipy.sparse.eye(2, 1)}, "b_ub must be a dense vector"),
        ({"bounds": (np.zeros(3), None)}, "lower side of bounds"),
        ({"smoothing": -1.0}, "smoothing must be"),
        ({"smoothing": 0.1, "solver": jopt.ActiveSet()}, "does not handle smoothing"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jopt.quadprog(**{"P": EYE, "q": [1, 1]} | arguments)


def test_linprog_names_its_costs():
    with pytest.raises(ValueError, match="c has shape"):
        jopt.linprog([])


def test_the_default_follows_form_and_size():
    def picked(*data, **options):
        return type(default_solver(jopt.QuadraticProgram(*data, **options).trace(None)))

    big, ones = scipy.sparse.eye(50_000), np.ones(50_000)
    assert picked(None, [1, 1], EYE, [1, 1]) is jopt.DualPivoting
    assert picked(None, np.ones(65), bounds=(0, 1)) is jopt.InteriorPoint
    assert picked(None, [1, 1], EYE, [1, 1], smoothing=0.1) is jopt.InteriorPoint
    assert picked(EYE, [1, 1], A_eq=EYE, b_eq=[1, 1]) is jopt.DirectKKT
    assert picked(None, [1, 1], integrality=1) is jopt.BranchAndBound
    assert picked(None, ones, big, ones) is jopt.InteriorPoint
    # A factor of this one fills in, whatever the order.
    big = big + scipy.sparse.random_array(big.shape, density=3e-4, rng=0)
    assert picked(None, ones, big, ones) is jopt.PDHG
    assert picked(big, ones, bounds=(0, 1)) is jopt.BoxQP
    with pytest.raises(ValueError, match=r"would need [\d.]+ GiB"):
        jopt.quadprog(big, ones, bounds=(0, 1), solver=jopt.InteriorPoint())


@pytest.mark.slow
def test_a_very_sparse_lp_matches_highs():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((60, 300), density=0.015, rng=rng, format="csr")
    b, c = A @ rng.random(300), rng.normal(size=300)
    data = c, A[:40], b[:40], A[40:], b[40:], (0, 1)
    assert jopt.linprog(*data).value == pytest.approx(scipy.optimize.linprog(*data).fun)

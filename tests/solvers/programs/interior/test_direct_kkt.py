import numpy as np
import pytest

import jopt
from jopt import Status

ROWS = np.array([[1.0, 1, 0], [0, 0, 0]])


def solve(diagonal, q, A=ROWS, b=(2, 0)):
    arrays = (np.asarray(part, float) for part in (np.diag(diagonal), q, A, b))
    P, q, A, b = arrays
    return jopt.quadprog(P, q, A_eq=A, b_eq=b)


def test_a_definite_problem_takes_one_step():
    A = np.array([[1.0, 2, 3], [0, 1, -1]])
    solution = solve([1, 2, 3], [1, 0, -1], A, [1, 2])
    system = np.block([[np.diag([1, 2, 3]), A.T], [A, np.zeros((2, 2))]])
    exact = np.linalg.solve(system, [-1, 0, 1, 1, 2])
    np.testing.assert_allclose(np.append(solution.x, solution.duals.eq), exact)
    assert solution.success and solution.steps == 1 and solution.state.unique


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("diagonal", "q", "answer", "unique"),
    [
        ([1, 1, 1], [0, 0, -3], [1, 1, 3], True),
        ([3, -1, 1], [0, 0, 0], [-1, 3, 0], True),
        ([1, 1, 0], [0, 0, 0], [1, 1, 0], False),
        ([0, 0, 1], [1, 1, -1], [1, 1, 1], False),
        ([1e5, 0, 1e-5], [0, 0, -1e-5], [0, 2, 1], True),
    ],
)
def test_one_minimizer_or_many(diagonal, q, answer, unique, scale):
    solution = solve(scale * np.array(diagonal), scale * np.array(q))
    assert solution.success and solution.state.unique == unique
    np.testing.assert_allclose(solution.x, answer, atol=1e-8)


def test_a_slope_along_a_flat_direction_is_unbounded():
    solution = solve([1, 1, 0], [0, 0, 2])
    assert solution.status == Status.UNBOUNDED
    np.testing.assert_allclose(solution.certificate.ray, [0, 0, -1], atol=1e-12)


def test_negative_curvature_along_the_constraints_is_nonconvex():
    assert solve([1, -3, 1], [0, 0, 0]).status == Status.NONCONVEX


def test_rows_that_disagree_are_infeasible():
    solution = solve([1, 1, 1], [0, 0, 0], [[1, 1, 0], [2, 2, 0]], [1, 3])
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(solution.certificate.farkas.eq, [1, -0.5])


def test_empty_blocks_leave_a_linear_system():
    empty = np.zeros((0, 2)), np.zeros(0)
    np.testing.assert_allclose(jopt.quadprog(np.diag([2, 4]), [-4, 4], *empty, *empty).x, [2, -1])


def test_inequalities_are_refused():
    with pytest.raises(TypeError, match="does not handle A_ub or bounds"):
        jopt.quadprog(np.eye(1), [1], bounds=(0, 1), solver=jopt.DirectKKT())

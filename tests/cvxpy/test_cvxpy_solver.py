"""`jopt.cvxpy.Solver` under CVXPY's own conformance tests, and what it reports."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers

import jopt

STANDARD = {
    f"{name}.{method}": getattr(group, method)
    for name, group in inspect.getmembers(solver_test_helpers, inspect.isclass)
    for method in vars(group)
    if name.startswith("StandardTest") and method.startswith("test")
}
# One needs the solver SDPA, and one reads the data of CVXPY's interface for QP solvers.
FOR_OTHERS = {"StandardTestLPs.test_lp_7", "StandardTestQPs.test_qp_bound_attr"}
INTEGER_CONES = {name for name in STANDARD if "test_mi_socp" in name or "test_mi_pcp" in name}


@pytest.mark.parametrize("name", sorted(INTEGER_CONES))
def test_integers_with_cones_are_refused(name):
    with pytest.raises(cp.SolverError, match="cannot solve this problem"):
        STANDARD[name](solver=jopt.cvxpy.Solver())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater than 2")
@pytest.mark.parametrize("name", sorted(STANDARD.keys() - FOR_OTHERS - INTEGER_CONES))
def test_conformance(name):
    STANDARD[name](solver=jopt.cvxpy.Solver())


def test_values_duals_statuses_and_statistics():
    x, limit = cp.Variable(2, nonneg=True), cp.Parameter(value=4.0)
    row = x[0] + 2 * x[1] <= limit
    problem = cp.Problem(cp.Maximize(cp.sum(x) + 1), [row])
    assert problem.solve(solver=jopt.cvxpy.Solver()) == pytest.approx(5)
    np.testing.assert_allclose([*x.value, row.dual_value], [4, 0, 1], atol=1e-8)
    statistics = problem.solver_stats
    assert (problem.status, statistics.solver_name) == ("optimal", "JOPT")
    assert statistics.num_iters == statistics.extra_stats.steps and statistics.solve_time > 0
    limit.value = -1
    assert problem.solve(solver=jopt.cvxpy.Solver()) == -np.inf
    assert problem.status == "infeasible" and x.value is None


def test_broken_data_is_named():
    x = cp.Variable(2, nonneg=True)
    with pytest.raises(ValueError, match="NaN"):
        cp.Problem(cp.Minimize(cp.sum(x)), [x[0] + 2 * x[1] <= np.nan]).solve(jopt.cvxpy.Solver())

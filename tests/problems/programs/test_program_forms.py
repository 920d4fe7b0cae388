"""The standard form and the dual: solved by HiGHS, or by hand, and mapped back."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO

import jopt

INF = np.inf
LOWER, UPPER = np.array([-1, -INF, -INF, -2, 1]), np.array([INF, 3, INF, 2, 1])


def program(seed, convert=np.asarray, **more):
    """A solvable LP with every kind of bound and a row that is switched off."""
    rng = np.random.default_rng(seed)
    A_ub = np.vstack([rng.normal(size=(3, 5)), np.eye(5)[:3], -np.eye(5)[:3]])
    A_eq, inside = rng.normal(size=(1, 5)), np.array([0, 0, 0, 0, 1])
    b_ub = A_ub @ inside + np.array([INF, 1, 2, 4, 5, 6, 4, 5, 6])
    blocks = convert(A_ub), b_ub, convert(A_eq), A_eq @ inside, jopt.Bounds(LOWER, UPPER)
    return jopt.QuadraticProgram(None, rng.normal(size=5), *blocks, constant=7.0, **more)


def highs(problem):
    """HiGHS's answer as a `Solution`."""
    p = jax.device_get(problem.trace(None).flatten().dense())
    rows, bounds = np.isfinite(p.b_ub), np.stack([p.bounds.lower, p.bounds.upper], 1)
    result = scipy.optimize.linprog(
        p.q, p.A_ub[rows], p.b_ub[rows], p.A_eq, p.b_eq, bounds, integrality=p.integrality
    )
    assert result.success, result.message
    duals = None
    if p.integrality is None:
        ineq = np.zeros(rows.size)
        ineq[rows] = -result.ineqlin.marginals
        sides = result.lower.marginals, -result.upper.marginals
        duals = jopt.Duals(-result.eqlin.marginals, ineq, *sides)
    value = p.constant + (-result.fun if p.maximize else result.fun)
    return jopt.Solution(result.x, value, *[None] * 4, duals, *[None] * 4)


def assert_same_answer(form, solution, reference):
    np.testing.assert_allclose(solution.value, reference.value, atol=1e-6)
    np.testing.assert_allclose(form.recover(solution), reference.x, atol=1e-6)
    duals, wanted = form.recover_duals(solution), reference.duals
    np.testing.assert_allclose(duals.eq, wanted.eq, atol=1e-6)
    np.testing.assert_allclose(duals.ineq, wanted.ineq, atol=1e-6)
    np.testing.assert_allclose(duals.upper - duals.lower, wanted.upper - wanted.lower, atol=1e-6)


FORMS = pytest.mark.parametrize("restate", ["standard_form", "dual"])


@FORMS
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.slow
def test_an_lp_keeps_its_value_point_and_duals(restate, convert, maximize):
    for seed in range(5):
        problem = program(seed, convert, maximize=maximize)
        form = getattr(problem, restate)()
        assert isinstance(form.problem.A_eq, jax.Array) == (convert is np.asarray)
        assert_same_answer(form, highs(form.problem), highs(problem))


def value(problem, x):
    return x @ problem.P @ x / 2 + problem.q @ x + problem.constant


def test_a_qps_standard_form_has_the_same_objective_everywhere():
    rng = np.random.default_rng(0)
    problem = program(0, maximize=True).replace(P=rng.normal(size=(5, 5)))
    form = problem.standard_form()
    for point in rng.random((3, form.problem.q.size)):
        np.testing.assert_allclose(value(form.problem, point), value(problem, form.recover(point)))


@pytest.mark.slow
def test_a_qps_dual_reaches_the_primal_optimum():
    """max −x² − xy − y² + 6x + 9y with x + y ≤ 2 and x ≤ 5 is 14.25, at (−0.5, 2.5)."""
    P, bounds = -np.array([[2.0, 1], [1, 2]]), jopt.Bounds(None, [5, INF])
    problem = jopt.QuadraticProgram(P, [6, 9], [[1, 1]], [2], bounds=bounds, maximize=True)
    form = jax.jit(lambda: problem.dual())()
    solution = jopt.solve(form.problem)
    np.testing.assert_allclose(solution.value, 14.25)
    np.testing.assert_allclose(form.recover(solution), [-0.5, 2.5])
    np.testing.assert_allclose(form.recover_duals(solution).ineq, [4.5])


@FORMS
@pytest.mark.slow
def test_traced_limits_and_positions(restate):
    problem = program(0, lambda A: BCOO.fromdense(A, nse=A.size))
    form = jax.jit(lambda p: getattr(p, restate)())(problem)
    assert_same_answer(form, highs(form.problem), highs(program(0)))


def test_the_textbook_shapes():
    def forms(c):
        problem = jopt.QuadraticProgram(None, c, [[3, 4]], [5], bounds=(0, None))
        return problem.standard_form().problem, problem.dual().problem

    standard, dual = jax.jit(forms)(np.array([1.0, 2.0]))
    assert standard.A_eq.tolist() == [[3, 4, 1]]
    assert (standard.q.tolist(), standard.b_eq.tolist()) == ([1, 2, 0], [5])
    assert (standard.A_ub, standard.bounds.lower, standard.bounds.upper) == (None, 0, None)
    assert dual.A_eq.tolist() == [[-3, 1, 0], [-4, 0, 1]]
    assert (dual.maximize, dual.q.tolist(), dual.b_eq.tolist()) == (True, [-5, 0, 0], [1, 2])


def test_integers_stay_integers():
    problem = program(1, integrality=np.array([1, 1, 1, 0, 0]))
    problem = problem.replace(bounds=jopt.Bounds(LOWER - 0.5, UPPER + 0.5))
    form, reference = problem.standard_form(), highs(problem)
    np.testing.assert_allclose(form.recover(highs(form.problem).x), reference.x, atol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="relaxation"):
        program(0, integrality=1).dual()
    with pytest.raises(ValueError, match="dual without variables"):
        jopt.QuadraticProgram(None, [1.0]).dual()
    with pytest.raises(TypeError, match="whole Solution"):
        program(0).dual().recover(np.zeros(5))
    with pytest.raises(ValueError, match=r"Pass a solution of form\.problem"):
        program(0).standard_form().recover(np.zeros(5))

"""The thorough search on models of the classic kinds, beside HiGHS."""

import functools

import jax
import numpy as np
import pytest

import jopt
from tests.solvers.programs.integer import models
from tests.solvers.programs.pivoting.padded import Padded, by_highs, program, violation

pytestmark = pytest.mark.slow
SEEDS = 25
FAMILIES = [
    models.lot_sizing,
    models.network_design,
    models.set_cover,
    models.generalized_assignment,
    models.sequencing,
    models.general_integers,
]


@pytest.fixture(scope="module", params=[np.float64, np.float32])
def solve(request):
    return Padded(jopt.BranchAndBound(), 96, 45, 24, request.param, linear=True)


@functools.cache
def instances(family):
    programs = [family(np.random.default_rng(seed)) for seed in range(SEEDS)]
    return [(p, by_highs(p)[1]) for p in programs]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_optimum_is_proved_and_no_bound_passes_it(solve, family):
    accuracy = 2e-6 if solve.dtype == np.float64 else 2e-5
    for p, best in instances(family):
        solution = solve(p)
        assert solution.success and solution.value == pytest.approx(best, rel=accuracy)
        assert violation(p, solution.x) <= accuracy * np.abs(solution.x).max()
        for nodes in (1, 4):
            assert solve(p, max_steps=nodes).state.bound <= best + accuracy * abs(best)


def test_a_drifted_tableau_closes_no_node(solve):
    """Rows in odd units make the entries inexact. A whole objective magnifies a bound's error."""
    for seed in range(100, 160):
        p = models.set_cover(np.random.default_rng(seed))
        units = 10 ** np.random.default_rng(seed + 7).uniform(-2, 2, p.b_ub.size)
        solution = solve(p._replace(A_ub=units[:, None] * p.A_ub, b_ub=units * p.b_ub))
        assert solution.success and solution.value == pytest.approx(by_highs(p)[1])


@pytest.mark.parametrize("seed", [2, 180, 241])
def test_a_vertex_on_a_relaxed_cut_does_not_stall_the_search(solve, seed):
    """In these units, an integer vertex breaks a row of the model by a cut's error."""
    p, rng = models.lot_sizing(np.random.default_rng(seed)), np.random.default_rng(seed + 7)
    ub, eq = 10 ** rng.uniform(-2, 2, p.b_ub.size), 2.0 ** rng.integers(-6, 6, p.b_eq.size)
    unit = np.where(p.integer, 1, 2.0 ** rng.integers(-6, 6, p.c.size))
    rows = ub[:, None] * p.A_ub * unit, ub * p.b_ub, eq[:, None] * p.A_eq * unit, eq * p.b_eq
    solution = solve(program(p.c * unit, *rows, upper=p.upper / unit, integer=p.integer))
    assert solution.success and solution.value == pytest.approx(by_highs(p)[1], rel=2e-5)


@pytest.mark.parametrize("family", [models.lot_sizing, models.network_design])
def test_cuts_close_most_of_the_gap_of_fixed_charges(solve, family):
    roots = [(solve(p, max_steps=1).state, best) for p, best in instances(family)]
    assert np.mean([(at.bound - at.root) / (best - at.root) for at, best in roots]) > 0.7


@pytest.mark.parametrize("native", [True, False])
def test_a_batch_and_its_gradient_on_either_route(native):
    p = models.network_design(np.random.default_rng(0))
    costs = p.c * np.random.default_rng(1).uniform(0.5, 2, (5, p.c.size))

    def least(c):
        solution = jopt.milp(c, *p[1:5], jopt.Bounds(p.lower, p.upper), integrality=p.integer)
        return solution.value, solution

    with jopt.use_native(native):
        slopes, solutions = jax.jit(jax.vmap(jax.grad(least, has_aux=True)))(costs)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.value, [by_highs(p._replace(c=c))[1] for c in costs], 2e-6)
    np.testing.assert_allclose(slopes, solutions.x, atol=1e-8)

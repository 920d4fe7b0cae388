import csv
import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jopt
from jopt import Status
from jopt.linalg.sparse import to_dense
from tests.solvers.programs.pivoting.padded import (
    Padded,
    assert_evidence,
    by_highs,
    degenerate,
    program,
    violation,
)

INF = np.inf
SMALL_KNAPSACK = program([-10, -13, -7, -8], [[5, 7, 4, 5]], [13], upper=1, integer=True)


@pytest.fixture(scope="module", params=[False, pytest.param(True, marks=pytest.mark.slow)])
def solve(request):
    return Padded(jopt.BranchAndBound(thorough=request.param), 20, 20, 8, linear=True)


@functools.cache
def subsets(n):
    return np.array(list(itertools.product([0.0, 1.0], repeat=n)))


def knapsack(seed, n=12, rows=2):
    """Values close to the weights make the search long."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 100, (rows, n))
    values = weights.mean(axis=0) + rng.uniform(0, 20, n)
    values = np.round(values) if seed % 2 else values
    return program(-values, weights, weights.sum(axis=1) / 2, upper=1, integer=True)


def by_enumeration(p):
    points = subsets(p.c.size)
    return (points[(points @ p.A_ub.T <= p.b_ub).all(axis=1)] @ p.c).min()


def facility_location(seed):
    """Four sites, then what each of four clients takes from each."""
    rng, eye, ones = np.random.default_rng(seed), np.eye(4), np.ones((1, 4))
    demand, room = rng.integers(1, 9, 4), rng.integers(2, 12, 4)
    links = np.hstack([-np.kron(ones.T, eye), np.eye(16)])
    loads = np.hstack([-np.diag(room), np.kron(demand[None], eye)])
    served = np.hstack([0 * eye, np.kron(eye, ones)])
    cost = np.r_[rng.uniform(5, 20, 4), rng.uniform(1, 10, 16)]
    integer = np.arange(20) < (4 if seed % 2 else 20)
    rows = np.vstack([links, loads])
    return program(cost, rows, np.zeros(20), served, np.ones(4), upper=1, integer=integer)


def mixed(seed):
    return degenerate(seed)._replace(integer=np.random.default_rng(seed).random(7) < 0.7)


def assert_integer_point(p, solution):
    x = solution.x[: p.c.size]
    assert (x[p.integer] == np.round(x[p.integer])).all() and violation(p, x) < 1e-8
    assert solution.value == pytest.approx(p.c @ x, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("factor", [1, 1e-8, 1e8])
def test_knapsacks_agree_with_enumeration(solve, factor):
    for seed in range(8):
        p = knapsack(seed)._replace(c=factor * knapsack(seed).c)
        solution = solve(p)
        assert solution.success and solution.state.gap <= 1e-6
        assert solution.value == pytest.approx(by_enumeration(p), rel=1e-6, abs=0)
        assert_integer_point(p, solution)


@pytest.mark.parametrize(("family", "count", "kinds"), [(facility_location, 12, 2), (mixed, 90, 3)])
def test_mixed_programs_agree_with_highs(solve, family, count, kinds):
    statuses = set()
    for p in map(family, range(count)):
        (status, value), solution = by_highs(p), solve(p)
        statuses.add(status)
        assert solution.status == status
        relaxed, root = by_highs(p._replace(integer=np.zeros_like(p.integer)))
        if status == Status.SUCCESS:
            assert solution.value == pytest.approx(value, abs=1e-5)
            assert solution.state.root == pytest.approx(root, abs=1e-8)
            assert_integer_point(p, solution)
            x = solution.x[: p.c.size]
            held = {side: np.where(p.integer, x, getattr(p, side)) for side in ("lower", "upper")}
            assert_evidence(p._replace(**held), solution)
        elif status == relaxed:
            assert_evidence(p, solution)
    assert len(statuses) == kinds


def test_an_assignment_ends_at_the_root(solve):
    eye, ones = np.eye(4), np.ones((1, 4))
    once = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    for seed in range(30):
        cost = np.random.default_rng(seed).integers(0, 4, (4, 4))
        solution = solve(program(cost.ravel(), (), (), once, np.ones(8), upper=1, integer=True))
        assert solution.success and solution.state.nodes == solution.steps == 1
        assert solution.value == solution.state.root == cost[linear_sum_assignment(cost)].sum()


NO_INTEGER_POINT = {
    "parity": program([1, 1], (), (), [[2, 4]], [7], upper=10, integer=True),
    "parity, unbounded": program([-1, -1], (), (), [[2, -2]], [1], integer=True),
    "narrow bounds": program([1], lower=0.2, upper=0.8, integer=True),
    "thin strip": program([0, -1], [[1, 0], [-1, 0]], [0.7, -0.3], integer=[True, False]),
}


@pytest.mark.parametrize("name", NO_INTEGER_POINT)
def test_a_feasible_relaxation_without_an_integer_point(solve, name):
    solution = solve(NO_INTEGER_POINT[name])
    assert solution.status == Status.INFEASIBLE and solution.value == solution.state.bound == INF
    assert not any(leaf.any() for leaf in jax.tree.leaves(solution.certificate))


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9])
def test_a_switch_that_is_almost_off_is_not_taken_for_off(solve, big):
    p = program([1, 100], [[1, -big], [-1, 0]], [0, -0.01], upper=[INF, 1], integer=[False, True])
    solution = solve(p)
    assert solution.success and solution.x[:2].tolist() == [0.01, 1]


def test_fractional_bounds_on_integers(solve):
    solution = solve(program([1, -1], lower=-2.5, upper=3.5, integer=True))
    assert solution.success and solution.x[:2].tolist() == [-2, 3] and solution.state.root == -6


@pytest.mark.parametrize("p", [SMALL_KNAPSACK, knapsack(0), knapsack(1)])
def test_a_node_limit_leaves_the_best_point_and_a_valid_bound(solve, p):
    best, whole = by_enumeration(p), solve(p)
    assert whole.success and whole.value == pytest.approx(best)
    for nodes in range(1, whole.steps, 1 + whole.steps // 16):
        solution = solve(p, max_steps=nodes)
        assert solution.status == Status.MAX_STEPS and solution.steps == nodes
        assert solution.state.bound <= best + 1e-9 and solution.state.gap > 1e-6
        assert_integer_point(p, solution)


def test_no_point_yet_is_an_infinite_value(solve):
    solution = solve(facility_location(2), max_steps=0)
    assert solution.status == Status.MAX_STEPS and not solution.state.found
    assert solution.value == solution.state.gap == -solution.state.bound == INF


def test_a_wide_gap_ends_early_and_keeps_its_promise(solve):
    # Costs with few enough digits add up exactly, in any order.
    p = knapsack(0)._replace(c=np.round(knapsack(0).c * 2**30) / 2**30)
    solution, best = solve(p, gap=0.05), by_enumeration(p)
    assert solution.success and solution.steps < solve(p).steps
    assert 1.05 * solution.value <= solution.state.bound <= best <= solution.value


def test_slices_continue_the_tree(solve):
    p = knapsack(0)
    whole, solution = solve(p), solve(p, max_steps=5)
    for _ in range(whole.steps // 5):
        solution = solve(p, solution, max_steps=5)
    assert solution.success and solution.value == whole.value
    assert solution.state.nodes == whole.steps > 10
    assert solve(p, solution).steps == 0


def test_a_warm_start_on_other_data_keeps_only_what_holds(solve):
    p = knapsack(0)
    earlier = solve(p)
    changes = [p._replace(b_ub=p.b_ub * factor) for factor in (0.8, 1.2)]
    for changed in [*changes, p._replace(c=p.c[::-1])]:
        solution = solve(changed, earlier)
        assert solution.success and solution.value == pytest.approx(by_enumeration(changed))
    assert solve(changes[1], earlier, max_steps=0).value == earlier.value
    assert solve(p, solve(p, gap=0.05)).value == earlier.value


@pytest.mark.slow
def test_a_full_store_is_never_success_in_a_maximization_with_a_constant():
    p = knapsack(0)
    problem = jopt.QuadraticProgram(
        None, -p.c, p.A_ub, p.b_ub, bounds=(0, 1), integrality=1, maximize=True, constant=1e8
    )
    solution = jopt.solve(problem, solver=jopt.BranchAndBound(capacity=1))
    state = solution.state
    assert solution.status == Status.MAX_STEPS and violation(p, np.asarray(solution.x)) <= 0
    assert 1e8 < solution.value <= 1e8 - by_enumeration(p) <= state.bound <= state.root < 1e8 + 1e3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_the_integer_files(solve, data):
    with open(data / "mps_forms" / "index.csv") as index:
        files = [(jopt.read_mps(data / "mps_forms" / e["file"]), e) for e in csv.DictReader(index)]
    files = [(f, entry) for f, entry in files if f.integrality is not None]
    assert len(files) >= 5
    for f, entry in files:
        sign = -1 if f.maximize else 1
        rows = to_dense(f.A_ub), f.b_ub, to_dense(f.A_eq), f.b_eq
        p = program(sign * f.q, *rows, f.bounds.lower, f.bounds.upper, integer=f.integrality)
        solution = solve(p)
        assert solution.status == Status[entry["status"].replace("optimal", "success").upper()]
        if solution.success:
            assert sign * solution.value + f.constant == pytest.approx(float(entry["objective"]))


def test_bad_input_names_the_argument():
    with pytest.raises(ValueError, match="gap"):
        jopt.milp([1], integrality=1, gap=-1.0)
    with pytest.raises(ValueError, match="capacity"):
        jopt.BranchAndBound(capacity=0)
    with pytest.raises(TypeError, match="integrality"):
        jopt.milp([1], integrality=None)
    with pytest.raises(TypeError, match="needs integrality"):
        jopt.linprog([1], solver=jopt.BranchAndBound())
    with pytest.raises(TypeError, match="smoothing needs continuous"):
        jopt.quadprog([[1]], [1], integrality=1, smoothing=0.1)
    with pytest.raises(TypeError, match="thorough"):
        jopt.BranchAndBound(thorough=3)
    with pytest.raises(ValueError, match="warm_start"):
        jopt.milp([1, 1], integrality=1, warm_start=[0, 0, 0])


@pytest.mark.slow
def test_a_known_point_is_the_first_incumbent_and_no_proof():
    p = knapsack(0)

    @jax.jit
    def start_from(x, nodes):
        return jopt.milp(*p[:3], bounds=(0, 1), integrality=1, warm_start=x, max_steps=nodes)

    best = start_from(np.zeros(12), 5000)
    known = start_from(best.x, 0)
    assert known.status == Status.MAX_STEPS and known.value == best.value > known.state.bound
    assert not start_from(np.ones(12), 0).state.found
    assert start_from(np.ones(12), 5000).value == best.value == pytest.approx(by_enumeration(p))

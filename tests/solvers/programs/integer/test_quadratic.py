"""Integer programs with a convex quadratic objective."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jopt
from jopt import Status
from tests.solvers.programs.pivoting.padded import Padded, assert_evidence, program, violation

INF = np.inf
SLOW = pytest.mark.slow
VARIANTS = {
    "plain": (False, np.float64),
    "float32": (False, np.float32),
    "cuts": (True, np.float64),
}


@pytest.fixture(
    scope="module", params=["plain", *(pytest.param(v, marks=SLOW) for v in ("float32", "cuts"))]
)
def solve(request):
    thorough, dtype = VARIANTS[request.param]
    return Padded(jopt.BranchAndBound(thorough=thorough), 12, 7, 2, dtype)


def mixed(seed):
    """Four integers and two continuous variables, with curvature of any rank."""
    rng = np.random.default_rng(seed)
    root = rng.integers(-4, 5, (1 + seed % 6, 6)) / 2
    A, inside = rng.integers(-3, 4, (4, 6)), rng.uniform(-1, 2, 6)
    b = np.round(4 * A @ inside) / 4
    rows = A[:3], b[:3] + 0.5, A[3 : 3 + seed % 2], b[3 : 3 + seed % 2]
    cost = rng.integers(-20, 21, 6) / 4
    return program(cost, *rows, -1, 2, root.T @ root, np.arange(6) < 4)


def cardinality(seed):
    """A portfolio of at most two of four assets."""
    rng, eye, ones = np.random.default_rng(seed), np.eye(4), np.ones(4)
    root = rng.integers(-8, 9, (6, 4)) / 256
    rows = np.block([[eye, -eye], [0 * ones, ones]]), [0, 0, 0, 0, 2], np.r_[ones, 0 * ones], [1]
    P = np.kron([[1, 0], [0, 0]], root.T @ root)
    return program(np.zeros(8), *rows, 0, 1, P, np.arange(8) >= 4)


def by_enumeration(p):
    """The least value over all choices of the integers and of the rows that bind."""
    free, eye = ~p.integer, np.eye(p.c.size)[~p.integer]
    sides = zip(p.lower[p.integer], p.upper[p.integer], strict=True)
    whole = list(itertools.product(*(np.arange(low, high + 1) for low, high in sides)))
    x = np.zeros((len(whole), p.c.size))
    x[:, p.integer] = whole
    A = np.vstack([p.A_eq, -p.A_eq, p.A_ub, eye, -eye])
    b = np.r_[p.b_eq, -p.b_eq, p.b_ub, p.upper[free], -p.lower[free]]
    best = INF
    for count in range(len(eye) + 1):
        for rows in map(list, itertools.combinations(range(p.b_eq.size, len(A)), count)):
            G = A[rows][:, free]
            system = np.block([[p.P[free][:, free], G.T], [G, np.zeros((count, count))]])
            right = np.hstack([-(p.c + x @ p.P)[:, free], b[rows] - x @ A[rows].T])
            y = x + (right @ np.linalg.pinv(system))[:, : len(eye)] @ eye
            y = y[(y @ A.T <= b + 1e-10).all(axis=1)]
            best = min(best, np.sum(y * (p.c + y @ p.P / 2), axis=1).min(initial=INF))
    return best


@pytest.mark.parametrize(("family", "count"), [(mixed, 60), (cardinality, 6)])
def test_random_programs_agree_with_enumeration(solve, family, count):
    accuracy = 2e-6 if solve.dtype == np.float64 else 1e-4
    for p in map(family, range(count)):
        best, solution = by_enumeration(p), solve(p)
        assert solution.status == (Status.SUCCESS if best < INF else Status.INFEASIBLE)
        assert solution.value == pytest.approx(best, rel=accuracy)
        if best == INF:
            continue
        x = solution.x[: p.c.size]
        assert (x == np.round(x))[p.integer].all() and violation(p, x) < accuracy
        for nodes in (1, 3):
            assert solve(p, max_steps=nodes).state.bound <= best + abs(best) * accuracy / 10
        if solve.dtype == np.float64:
            held = {side: np.where(p.integer, x, getattr(p, side)) for side in ("lower", "upper")}
            assert_evidence(p._replace(**held), solution)


def test_the_closest_point_of_a_lattice_needs_no_bounds(solve):
    near = np.array(list(itertools.product(range(-3, 4), repeat=4)))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        basis, centre = 2 * np.eye(4) + rng.uniform(-0.7, 0.7, (4, 4)), rng.normal(0, 3, 4)
        P, points = basis.T @ basis, near + np.round(centre)
        solution = solve(program(-P @ centre, lower=-INF, P=P, integer=True))
        closest = points[np.argmin(np.linalg.norm((points - centre) @ basis.T, axis=1))]
        assert solution.success and solution.x[:4].tolist() == closest.tolist()


def test_the_other_endings(solve):
    assert (
        solve(program([0, 1], upper=3, P=np.diag([1, -1]), integer=True)).status == Status.NONCONVEX
    )
    solution = solve(program([-0.5, -1], P=np.diag([1, 0]), integer=True))
    assert solution.status == Status.UNBOUNDED and solution.certificate.ray[1] > 0
    parity = program([0, 0], (), (), [[2, 4]], [7], upper=9, P=np.eye(2), integer=True)
    assert solve(parity).status == Status.INFEASIBLE


def test_a_tree_is_not_continued_under_another_curvature(solve):
    p = program([-6.2], upper=9, P=1, integer=True)
    earlier = solve(p)
    assert earlier.x[0] == 6 and solve(p._replace(P=2 * p.P), earlier).x[0] == 3


@SLOW
def test_the_front_doors_and_their_bounds():
    P, q = sparse.eye_array(2, format="csr"), [-2.6, -7.0]
    by_sides = jopt.milp(q, bounds=[(0, 1), (5, 4.5)], integrality=[1, 0], P=P)
    by_pairs = jopt.quadprog(P, q, bounds=[(0, 5), (1, 4.5)], integrality=[1, 0])
    assert by_sides.x.tolist() == by_pairs.x.tolist() == [3, 4.5]


@SLOW
def test_derivatives_hold_the_integers_fixed():
    def nearest(target):
        """A whole number, a semi-continuous one and a free one that add up to 6."""
        bounds = jopt.Bounds([0, 2, -INF], None)
        rows = {"A_eq": np.ones((1, 3)), "b_eq": [6.0], "bounds": bounds}
        x = jopt.quadprog(np.eye(3), -target, **rows, integrality=[1, 2, 0]).x
        return x, x

    targets = jnp.array([[1.2, 3, 2], [2.1, 0.3, 4]])
    slopes, x = jax.jit(jax.vmap(jax.jacrev(nearest, has_aux=True)))(targets)
    np.testing.assert_allclose(x, [[1, 3, 2], [2, 0, 4]], atol=1e-9)
    sharing = [[0, 0, 0], [0, 0.5, -0.5], [0, -0.5, 0.5]]
    np.testing.assert_allclose(slopes, [sharing, np.zeros((3, 3))], atol=1e-8)

"""No cut, tightened coefficient or tightened bound removes an integer point."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from jopt.solvers.programs.integer import relaxation
from jopt.solvers.programs.integer.cuts.covers import lifted_cover
from jopt.solvers.programs.integer.cuts.cut import Point
from jopt.solvers.programs.integer.cuts.pool import cut_round
from jopt.solvers.programs.integer.cuts.rounding import Equation, Rounding, best_rounding
from tests.solvers.programs.pivoting.padded import program

INTEGERS, CONTINUOUS, ROWS, ROUNDS = 6, 3, 6, 6
N = INTEGERS + CONTINUOUS
INTEGER = np.arange(N) < INTEGERS


def knapsacks(rng):
    weights = rng.integers(-5, 30, (ROWS, N)) * INTEGER * (rng.random((ROWS, N)) < 0.8)
    return program(-rng.uniform(1, 9, N), weights, np.abs(weights).sum(1) // 2, upper=INTEGER)


def general_integers(rng):
    A = rng.integers(-9, 10, (ROWS, N)) * INTEGER / rng.choice([1, 4, 10], (ROWS, 1))
    lower = rng.integers(-2, 2, N) * INTEGER
    limits = A @ (lower + 1) + rng.uniform(0, 1, ROWS)
    return program(rng.normal(size=N), A, limits, lower=lower, upper=lower + 2 * INTEGER)


def flows(rng):
    """Arcs with a fixed charge, in and out of a node, and a knapsack on their switches."""
    A, capacities = np.zeros((ROWS, N)), rng.uniform(2, 12, CONTINUOUS)
    A[:3, :3], A[:3, INTEGERS:] = -np.diag(capacities * rng.choice([1, 50])), np.eye(3)
    A[3, 3:] = *rng.uniform(-3, 3, 3), 1, 1, rng.choice([-1, 1])
    A[4], A[5, :INTEGERS] = -A[3], rng.integers(1, 9, INTEGERS)
    demand = rng.uniform(0.2, 0.8) * capacities[:2].sum()
    limits = [0, 0, 0, demand, rng.choice([0, -demand]), 0.8 * A[5].sum()]
    cost = np.r_[rng.uniform(1, 9, 3), rng.normal(size=3), -rng.uniform(0, 3, 3)]
    return program(cost, A, limits, upper=np.r_[np.ones(INTEGERS), capacities])


def badly_scaled(rng):
    A = rng.normal(size=(ROWS, N)) * 10 ** rng.uniform(-2, 2, (ROWS, N))
    A *= rng.random((ROWS, N)) < 0.7
    lower = np.where(INTEGER, rng.choice([0, -1, 100], N), rng.normal(size=N))
    upper = lower + np.where(INTEGER, 1, 10 ** rng.uniform(-1, 2, N))
    limits = A @ (lower + upper) / 2 + rng.uniform(0, 0.2, ROWS) * (np.abs(A) @ (upper - lower))
    return program(rng.normal(size=N), A, limits, lower=lower, upper=upper)


def integer_points(p):
    """For every choice of the integers, the vertices of what is left."""
    sides = zip(p.lower[INTEGER], p.upper[INTEGER], strict=True)
    whole = np.array(list(itertools.product(*(np.arange(low, high + 1) for low, high in sides))))
    eye = np.eye(N)[INTEGERS:]
    A, b = np.vstack([p.A_ub, eye, -eye]), np.r_[p.b_ub, p.upper[INTEGERS:], -p.lower[INTEGERS:]]
    left, points = b - whole @ A[:, INTEGER].T, []
    for rows in map(list, itertools.combinations(range(len(A)), CONTINUOUS)):
        if np.linalg.matrix_rank(square := A[rows, INTEGERS:]) == CONTINUOUS:
            x = np.hstack([whole, np.linalg.solve(square, left[:, rows].T).T])
            points.append(x[(x @ A.T - b <= 1e-13 * (np.abs(x) @ np.abs(A.T))).all(axis=1)])
    return np.concatenate(points)


@jax.jit
def rounds_at_the_root(p):
    """The rows, the box and the relaxation's value after each round."""
    solver, bounds = jopt.BranchAndBound(thorough=True), jopt.Bounds(p.lower, p.upper)
    problem = jopt.QuadraticProgram(None, p.c, p.A_ub, p.b_ub, bounds=bounds, integrality=INTEGER)
    problem = solver.prepare(problem.trace(None).flatten())
    search = solver.init(problem, p.lower).search

    def one_round(carry, _):
        model, root, rounds, iterate = carry
        iterate = relaxation.take_up(problem, model, iterate, *relaxation.bounds_in(model, root))
        iterate = jax.lax.while_loop(
            lambda it: it.stale | (it.outcome == Status.RUNNING),
            lambda it: relaxation.step(problem, model, it, None)[0],
            iterate.replace(stale=jnp.asarray(True)),
        )
        value = iterate.objective * model.form.cost_scale
        given = iterate, root._replace(parent=value), rounds._replace(done=0 * rounds.done)
        model, root, rounds = cut_round(problem, model, *given, value - 1)
        return (model, root, rounds, iterate), (model.form, root, value)

    first = search.own_model, search.node, search.rounds, search.iterate
    return jax.lax.scan(one_round, first, length=ROUNDS)[1]


@pytest.mark.slow
@pytest.mark.parametrize("family", [knapsacks, general_integers, flows, badly_scaled])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_integer_point_survives_and_the_gap_shrinks(family, dtype):
    closed = []
    for seed in range(100):
        given = jax.tree.map(lambda part: part.astype(dtype), family(np.random.default_rng(seed)))
        p = jax.tree.map(lambda part: part.astype(float), given)
        if not len(points := integer_points(p)):
            continue
        forms, roots, values = jax.device_get(rounds_at_the_root(given))
        x = points / forms.scale[0, :N]
        for k in range(ROUNDS):
            A = forms.A[k].astype(float)
            lower = np.r_[roots.lower[k], forms.lower[k, N:]]
            upper = np.r_[roots.upper[k], forms.upper[k, N:]]
            v, terms = np.hstack([x, x @ A.T]), np.hstack([np.abs(x), np.abs(x) @ np.abs(A.T)])
            noise = max(np.finfo(dtype).eps, 1e-12) * (1 + terms)
            assert np.all((lower - noise <= v) & (v <= upper + noise)) and roots.bound[k] < np.inf
        if (gap := (points @ p.c).min() - values[0]) > 1e-2:
            closed.append((values[-1] - values[0]) / gap)
    assert len(closed) >= 30 and np.mean(closed) > 0.5


def point(values, upper, grid):
    as_array = functools.partial(jnp.asarray, dtype=float)
    return Point(as_array(values), jnp.zeros(len(values)), as_array(upper), as_array(grid))


def test_a_cover_is_lifted():
    """Of the weights 5, 5, 5 and 11 in a knapsack of 13, the last counts for two of the others."""
    at = point([1, 1, 0.6, 0, 13], [1, 1, 1, 1, 13], [1, 1, 1, 1, 0])
    cut, violated = jax.jit(lifted_cover)(at, jnp.array([5.0, 5, 5, 11, -1]))
    assert violated and cut.coefficients.tolist() == [1, 1, 1, 2, 0] and cut.limit == 2


def test_the_basic_rounding_inequality():
    """With `y − s + t = 2.5` for an integer `y`, the hull has the facet `y − 2 s ≤ 2`."""
    at = point([2.5, 0, 0, 2.5], [9, np.inf, np.inf, 2.5], [1, 0, 0, 0])
    at = at._replace(lower=at.lower.at[3].set(2.5))
    equation = Equation(jnp.array([1.0, -1, 1, -1]), jnp.zeros(()))
    cut, violated = jax.jit(best_rounding)(at, equation, Rounding(at.nearer_upper, jnp.ones(())))
    excess = (
        np.array([[2, 0, 0.5, 2.5], [3, 0.5, 0, 2.5], at.values]) @ cut.coefficients - cut.limit
    )
    assert violated
    np.testing.assert_allclose(excess, [0, 0, 1], atol=1e-12)

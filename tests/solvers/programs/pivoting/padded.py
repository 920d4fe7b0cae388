"""Small programs padded to one shape, so that one compilation solves them all, cold or warm."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import jopt
from jopt import Status


class Program(NamedTuple):
    c: np.ndarray
    A_ub: np.ndarray
    b_ub: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    P: np.ndarray
    integer: np.ndarray


def program(c, A_ub=(), b_ub=(), A_eq=(), b_eq=(), lower=0, upper=np.inf, P=0, integer=False):
    n = len(c)
    rows = [np.reshape(A_ub, (-1, n)), b_ub, np.reshape(A_eq, (-1, n)), b_eq]
    rest = [np.broadcast_to(lower, n), np.broadcast_to(upper, n), np.broadcast_to(P, (n, n))]
    numbers = (np.array(part, float) for part in (c, *rows, *rest))
    return Program(*numbers, np.broadcast_to(integer, n).astype(bool))


class Padded:
    """Calls a solver on programs with added zero rows, and added variables fixed at zero."""

    def __init__(self, solver, n, ub, eq, dtype=np.float64, linear=False):
        self.shapes = [(n,), (ub, n), (ub,), (eq, n), (eq,), (n,), (n,), (n, n), (n,)]
        self.solver, self.dtype = solver, dtype

        def solve(p, solver, earlier, max_steps):
            P = p.P if "P" in solver.handles and not linear else None
            integer = p.integer if "integrality" in solver.handles else None
            bounds = jopt.Bounds(p.lower, p.upper)
            problem = jopt.QuadraticProgram(P, *p[:5], bounds, integrality=integer)
            return jopt.solve(problem, solver=solver, warm_start=earlier, max_steps=max_steps)

        shapes = jax.eval_shape(solve, self.pad(program([0])), solver, None, 0)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        # A failed solve as the warm start means a cold start.
        self.cold = blank.replace(status=np.int32(Status.NONFINITE))
        self.solve = jax.jit(solve)

    def pad(self, p):
        def grow(part, shape):
            wider = np.pad(
                part, [(0, new - old) for new, old in zip(shape, part.shape, strict=True)]
            )
            return wider if wider.dtype == bool else wider.astype(self.dtype)

        return Program(*map(grow, p, self.shapes))

    def __call__(self, p, warm_start=None, max_steps=5000, **options):
        solver = self.solver.replace(**options)
        return jax.device_get(self.solve(self.pad(p), solver, warm_start or self.cold, max_steps))


def degenerate(seed, n=7, ub=6, eq=2):
    """Small whole numbers, so that ties, redundant rows and empty feasible sets are common."""
    rng = np.random.default_rng(seed)
    A_ub = rng.integers(-2, 3, (ub, n)) * (rng.random((ub, n)) < 0.7)
    A_eq, inside = rng.integers(-2, 3, (eq, n)), rng.integers(0, 3, n)
    b_ub, b_eq = A_ub @ inside + rng.integers(0, 2, ub), A_eq @ inside
    if seed % 3 == 0:
        b_ub, b_eq = rng.integers(-3, 4, ub), rng.integers(-2, 3, eq)
    if seed % 5 == 0:
        A_eq[1], b_eq[1] = 2 * A_eq[0], 2 * b_eq[0]
    if seed % 4 == 0:
        A_ub[: ub // 2] = b_ub[: ub // 2] = 0
    lower, upper = rng.choice([0, 0, 0, -2, -np.inf], n), rng.choice([2, 3, np.inf, np.inf], n)
    return program(rng.integers(-3, 4, n), A_ub, b_ub, A_eq, b_eq, lower, upper)


def by_highs(p):
    """The status and the value of the linear or integer program."""

    def run(c):
        return optimize.milp(
            c,
            constraints=[(p.A_ub, -np.inf, p.b_ub), (p.A_eq, p.b_eq, p.b_eq)],
            bounds=(p.lower, p.upper),
            integrality=p.integer,
            options={"mip_rel_gap": 0},
        )

    result = run(p.c)
    if result.status == 0:
        return Status.SUCCESS, result.fun
    # HiGHS does not always tell infeasible from unbounded.
    return {0: Status.UNBOUNDED, 2: Status.INFEASIBLE}[run(0 * p.c).status], None


def violation(p, x):
    x = x[: p.c.size]
    residuals = [p.A_ub @ x - p.b_ub, np.abs(p.A_eq @ x - p.b_eq), p.lower - x, x - p.upper]
    return np.concatenate(residuals).max()


def combine_rows(p, duals):
    """`Gᵀz` and `hᵀz` for all the constraints `G x ≤ h`, after checking the signs."""
    n = p.c.size
    parts = (duals.ineq[: p.b_ub.size], duals.lower[:n], duals.upper[:n], duals.eq[: p.b_eq.size])
    assert all((part >= 0).all() for part in parts[:3])
    combined = p.A_ub.T @ parts[0] - parts[1] + parts[2] + p.A_eq.T @ parts[3]
    z, limits = np.concatenate(parts), np.concatenate([p.b_ub, -p.lower, p.upper, p.b_eq])
    return combined, z[z != 0] @ limits[z != 0]


def assert_evidence(p, solution):
    """Check the duals or the certificate, without the library's own measures."""
    x, ray = solution.x[: p.c.size], solution.certificate.ray[: p.c.size]
    if solution.status == Status.INFEASIBLE:
        combined, worth = combine_rows(p, solution.certificate.farkas)
        assert np.abs(combined).max() < 1e-9 and worth < -1e-6
        return
    assert violation(p, x) < 1e-8
    if solution.status == Status.UNBOUNDED:
        assert p.c @ ray < 0 and np.abs(p.P @ ray).max() < 1e-9
        assert violation(p, x + 1e3 * ray) < 1e-6
        return
    assert solution.status == Status.SUCCESS
    (combined, worth), gradient = combine_rows(p, solution.duals), p.P @ x + p.c
    np.testing.assert_allclose(combined, -gradient, atol=1e-7)
    np.testing.assert_allclose(worth, -gradient @ x, atol=1e-7, rtol=1e-9)

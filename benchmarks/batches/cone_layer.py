"""A CVXPY layer with a second-order cone, forward and backward, beside cvxpylayers.

Each instance is the long-only portfolio of the highest return within a limit on its risk.
"""

import cvxpy as cp
import jax
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.jax import CvxpyLayer
from harness import Batch, Entry

import jopt

ERROR, GRADIENT_ERROR = 1e-3, 0.05
# With its direct cones, moreau drops constraints under cvxpylayers.
MOREAU.DIR_CONE_KINDS = frozenset()


def model(n):
    x, returns, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    constraints = [cp.norm(root @ x) <= 0.5, cp.sum(x) == 1, x >= 0]
    return cp.Problem(cp.Maximize(returns @ x), constraints), [returns, root], [x]


def with_gradient(layer, n):
    def loss(*data):
        (x,) = layer(*data)
        return (x @ np.linspace(-1, 1, n)).sum(), x

    return jax.grad(loss, argnums=(0, 1), has_aux=True)


def reference(problem, parameters, variable, returns, root):
    """Clarabel's answer, and the gradient in the returns from the KKT system on its support."""
    parameters[0].value, parameters[1].value = returns, root
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    x, (risk, _, bounds) = variable.value, (c.dual_value for c in problem.constraints)
    held = np.flatnonzero(x > bounds)
    own, length = root[:, held], np.linalg.norm(root @ x)
    normal = root @ x @ own / length
    rows = np.stack([np.ones(held.size), normal * (risk > 0.5 - length)])
    curvature = risk * (own.T @ own - np.outer(normal, normal)) / length
    system = np.block([[curvature, rows.T], [rows, np.zeros((2, 2))]])
    weights, gradient = np.append(np.linspace(-1, 1, x.size)[held], [0, 0]), np.zeros(x.size)
    gradient[held] = np.linalg.lstsq(system, weights)[0][: held.size]
    return x, gradient


def build(n=10, size=1024):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(size, n)), np.eye(n) + rng.normal(size=(size, n, n)) / n
    problem, parameters, (x,) = model(n)
    answers = [reference(problem, parameters, x, *data) for data in zip(*inputs, strict=True)]
    best, exact = map(np.stack, zip(*answers, strict=True))

    def solved(answer, *_):
        (gradient, _), x = answer
        error = np.abs(gradient - exact).max(axis=1) / (1 + np.abs(exact).max(axis=1))
        return (np.abs(x - best).max(axis=1) <= ERROR) & (error <= GRADIENT_ERROR)

    diffcp = CvxpyLayer(*model(n), solver="DIFFCP", solver_args={"eps": 1e-6})
    moreau = CvxpyLayer(*model(n), solver="MOREAU")
    entries = [
        Entry("jopt", jax.vmap(with_gradient(jopt.cvxpy.Layer(*model(n)), n))),
        Entry("cvxpylayers, moreau", with_gradient(moreau, n)),
        Entry("cvxpylayers, diffcp", with_gradient(diffcp, n), native=True),
    ]
    return Batch(
        f"{size:,} second-order cone layers with gradients, n = {n}", inputs, entries, solved
    )

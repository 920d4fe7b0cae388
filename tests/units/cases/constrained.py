"""Problems with nonlinear constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jopt
from tests.units.trial import Case


class Natural(NamedTuple):
    """A problem in natural units. `functions(x, p, xp)` gives the objective, `eq` and `ineq`."""

    functions: Callable
    x0: tuple
    answer: Callable
    lower: float | tuple = -np.inf


def can(x, p, xp):
    radius, height = x
    return radius**2 + radius * height, [radius**2 * height - 2 * p**3], []


def on_a_circle(x, p, xp):
    return 3 * x[0] + 4 * x[1], [x @ x - p**2], []


def utility(x, p, xp):
    return -xp.sum(np.array([1, 2, 3], x.dtype) * xp.log(x)), [], [xp.sum(x) - 3 * p, x[0] - 9]


def nearest(x, p, xp):
    """Two of the answer's entries are zero, one of them at its bound."""
    distance = (x[0] - 2) ** 2 + (x[1] + 1) ** 2 + (x[2] - 1) ** 2 + (x[3] - 5) ** 2
    return distance + 100, [x[0] + x[1] + x[2] - 1], [x[3] ** 2 - p**2]


def epigraph(x, p, xp):
    return x[2], [x[0] - x[1]], [(x[0] - p) ** 2 + (x[1] - 2 * p) ** 2 - x[2]]


def entropy(x, p, xp):
    return xp.sum(x * xp.log(x)) - p * x[0], [xp.sum(x) - 1, 2 * xp.sum(x) - 2], []


def vertex(x, p, xp):
    return -x[0] - x[1], [], [x[0] + 2 * x[1] - 3 * p, x[0] ** 2 - p**2, x[1] - 7]


PROBLEMS = {
    "can": Natural(can, (1, 1), lambda p: jnp.stack([p, 2 * p]), 0.1),
    "circle from its centre": Natural(on_a_circle, (0, 0), lambda p: p * jnp.array([-0.6, -0.8])),
    "utility": Natural(utility, (0.3, 2, 0.5), lambda p: p * jnp.array([0.5, 1, 1.5]), 0),
    "zeros in the answer": Natural(
        nearest,
        (0, 0, 0, 0),
        lambda p: jnp.array([1, 0, 0, p]),
        (-np.inf, 0, -np.inf, -np.inf),
    ),
    "epigraph": Natural(epigraph, (0, 0, 0), lambda p: jnp.stack([1.5 * p, 1.5 * p, p**2 / 2])),
    "redundant entropy": Natural(
        entropy, (0, 1, 0), lambda p: jnp.array([jnp.exp(p), 1, 1]) / (jnp.exp(p) + 2), 0
    ),
    "vertex": Natural(vertex, (0, 0), lambda p: jnp.stack([p, p]), 0),
}


def case(name, natural, solver=None):
    _, eq, ineq = natural.functions(np.ones(len(natural.x0)), 1.0, np)
    count = len(eq)

    def arguments(p, units, xp):
        def part(i, factors):
            return lambda x: factors * xp.asarray(natural.functions(x / units.x, p, xp)[i])

        x0, lower = (np.asarray(v, units.x.dtype) * units.x for v in (natural.x0, natural.lower))
        rows = part(1, units.rows[:count]), part(2, units.rows[count:])
        return part(0, units.objective), x0, lower, rows[0] if eq else None, ineq and rows[1]

    def solve(p, units):
        fun, x0, lower, eq, ineq = arguments(p, units, jnp)
        bounds = None if natural.lower == -np.inf else jopt.Bounds(lower, None)
        return jopt.minimize(fun, x0, eq=eq, ineq=ineq or None, bounds=bounds, solver=solver)

    def with_scipy(p, units):
        fun, x0, lower, eq, ineq = arguments(p, units, np)
        sides = (eq, 0), (ineq, -np.inf)
        constraints = [scipy.optimize.NonlinearConstraint(f, low, 0) for f, low in sides if f]
        bounds = scipy.optimize.Bounds(lower, np.inf)
        found = scipy.optimize.minimize(fun, x0, bounds=bounds, constraints=constraints)
        return found.x, found.success

    return Case(name, solve, natural.answer, with_scipy, count + len(ineq))


CASES = [case(f"constrained: {name}", natural) for name, natural in PROBLEMS.items()]

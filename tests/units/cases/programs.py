"""Linear, quadratic and integer programs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jopt
from tests.units.trial import Case

INF = np.inf


class Model(NamedTuple):
    """A program in natural units. `data` gives its arrays by name, and `answer` its solution."""

    name: str
    data: Callable
    answer: Callable
    integrality: tuple | None = None

    @property
    def whole(self):
        return np.array(self.integrality or 0) % 2 == 1


def in_units(model, p, units, xp=jnp):
    """The program whose variables are `units.x` times the natural ones. Integers keep theirs."""
    data = {name: xp.asarray(part, p.dtype) for name, part in model.data(p).items()}
    x = xp.where(model.whole, 1, units.x)
    scaled, first = {"P": None, "q": units.objective * data["q"] / x}, 0
    if "P" in data:
        scaled["P"] = units.objective * data["P"] / x / x[:, None]
    for kind in ("ub", "eq"):
        if f"b_{kind}" in data:
            rows = units.rows[first : first + data[f"b_{kind}"].size]
            scaled[f"A_{kind}"] = rows[:, None] * data[f"A_{kind}"] / x
            scaled[f"b_{kind}"], first = rows * data[f"b_{kind}"], first + rows.size
    if "lower" in data:
        upper = data["upper"] * x if "upper" in data else None
        scaled["bounds"] = jopt.Bounds(data["lower"] * x, upper)
    integrality = None if model.integrality is None else np.array(model.integrality)
    return jopt.QuadraticProgram(**scaled, integrality=integrality)


def case(model, solver=None):
    def solve(p, units):
        solution = jopt.solve(in_units(model, p, units), solver=solver)
        return solution.replace(x=solution.x * jnp.where(model.whole, units.x, 1))

    def with_scipy(p, units):
        m = in_units(model, p, units, np)
        rows = [(m.A_ub, -INF, m.b_ub), (m.A_eq, m.b_eq, m.b_eq)]
        rows = [scipy.optimize.LinearConstraint(*row) for row in rows if row[0] is not None]
        given = m.bounds or jopt.Bounds(-INF)
        bounds = scipy.optimize.Bounds(given.lower, INF if given.upper is None else given.upper)
        limits = {"constraints": rows, "bounds": bounds}
        if m.P is None:
            result = scipy.optimize.milp(m.q, integrality=m.integrality, **limits)
        else:
            result = scipy.optimize.minimize(
                lambda x: (x @ (m.q + m.P @ x / 2), m.q + m.P @ x),
                0 * m.q,
                jac=True,
                method="SLSQP",
                **limits,
            )
        x = np.nan if result.x is None else result.x
        return x * np.where(model.whole, units.x, 1), result.success

    def answer(p):
        return jnp.asarray(model.answer(p))

    rows = sum(len(part) for name, part in model.data(1.5).items() if name.startswith("b_"))
    return Case(f"program: {model.name}", solve, answer, with_scipy, rows)


def within_polyhedron(p, units):
    """`PROJECTION` as a minimization over a set."""
    A = units.rows[:, None] * jnp.array([[1, 1, 1], [1, -1, 0], [0, 0, -1]], p.dtype) / units.x
    within = jopt.sets.Polyhedron(A, units.rows * jnp.array([2, 5, 0], p.dtype))

    def distance(x):
        return units.objective * jnp.sum((x / units.x - jnp.array([2 * p, 3, -1], p.dtype)) ** 2)

    return jopt.minimize(distance, units.x / 2, within=within)


CHAIN = np.eye(5, 6, 1) - np.eye(5, 6)
COUPLED = [[2, 1, 0], [1, 2, 1], [0, 1, 2]]

PRODUCTION = Model(
    "production LP",
    lambda p: {
        "q": [-3, -2, -1],
        "A_ub": [[1, 1, 1], [2, 1, 3], [1, 0, 0]],
        "b_ub": [2 + p, 3 + 2 * p, 9],
        "lower": 0,
    },
    lambda p: [1 + p, 1, 0],
)
TRANSPORT = Model(
    "transport LP with a redundant row",
    lambda p: {
        "q": [3, 5, 4, 2],
        "A_eq": [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]],
        "b_eq": [1 + p, 2, p, 3],
        "lower": 0,
    },
    lambda p: [p, 1, 0, 2],
)
FLOW = Model(
    "flow LP with limits only in its bounds",
    lambda p: {
        "q": [0, 0, 0, 0, 0, -1],
        "A_eq": CHAIN,
        "b_eq": np.zeros(5),
        "lower": 0,
        "upper": [p, INF, 3, INF, INF, 4],
    },
    lambda p: [p] * 6,
)
MINIMAX = Model(
    "minimax LP in free variables",
    lambda p: {
        "q": [0, 0, 1],
        "A_ub": [[s, s * t, -1] for s in (1, -1) for t in (0, 1, 2)],
        "b_ub": [s * p * t**2 for s in (1, -1) for t in (0, 1, 2)],
    },
    lambda p: [-p / 2, 2 * p, p / 2],
)
DEGENERATE = Model(
    "degenerate LP",
    lambda p: {
        "q": [1, 2, 1, 1],
        "A_ub": [[-1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1], [0, -1, 0, 1]],
        "b_ub": [-p, 0, 0, 0],
        "lower": 0,
    },
    lambda p: [p, 0, 0, 0],
)
PROJECTION = Model(
    "QP with inequalities",
    lambda p: {
        "P": np.eye(3),
        "q": [-2 * p, -3, 1],
        "A_ub": [[1, 1, 1], [1, -1, 0]],
        "b_ub": [2, 5],
        "lower": 0,
    },
    lambda p: [p - 0.5, 2.5 - p, 0],
)
PORTFOLIO = Model(
    "QP without a linear term",
    lambda p: {
        "P": np.diag([1, 2, 4]),
        "q": [0, 0, 0],
        "A_ub": [[0, 0, -1]],
        "b_ub": [-p / 4],
        "A_eq": [[1, 1, 1]],
        "b_eq": [1],
        "lower": 0,
    },
    lambda p: [(4 - p) / 6, (4 - p) / 12, p / 4],
)
SOFT = Model(
    "QP with a linear variable",
    lambda p: {
        "P": np.diag([1, 2, 0]),
        "q": [0, 0, 1],
        "A_ub": [[-1, -1, -1]],
        "b_ub": [-1 - p],
        "lower": [-INF, -INF, 0],
    },
    lambda p: [1, 0.5, p - 0.5],
)
EQUALITIES = Model(
    "QP with only equalities",
    lambda p: {"P": COUPLED, "q": [-1, -1, -1], "A_eq": [[1, 0, 1]], "b_eq": [2 * p]},
    lambda p: [p, 0.5 - p, p],
)
SINGULAR = Model(
    "QP with only equalities and a singular P",
    lambda p: {
        "P": np.diag([1, 1, 0]),
        "q": [0, -1, 0],
        "A_eq": [[1, 0, -1], [0, 1, 1]],
        "b_eq": [0, 2 * p],
    },
    lambda p: [p - 0.5, p + 0.5, p - 0.5],
)
BOX = Model(
    "box QP",
    lambda p: {"P": COUPLED, "q": [-2 * p - 1, -2 * p - 2, -9], "lower": 0, "upper": [5, INF, p]},
    lambda p: [p, 1, p],
)
PLANTS = Model(
    "MILP with fixed charges",
    lambda p: {
        "q": [1, 2, 4, 1, 1, 3],
        "A_ub": [[-1, -1, -1, 0, 0, 0], *np.hstack([np.eye(3), -np.diag([2, 3, 5])])],
        "b_ub": [-2 - p, 0, 0, 0],
        "lower": 0,
        "upper": [INF, INF, INF, 1, 1, 1],
    },
    lambda p: [2, p, 0, 1, 1, 0],
    integrality=(0, 0, 0, 1, 1, 1),
)
BATCHES = Model(
    "MILP with a general integer",
    lambda p: {"q": [3, 1, 2], "A_eq": [[1, -1, 2]], "b_eq": [4 + p / 4], "lower": 0},
    lambda p: [p / 4, 0, 2],
    integrality=(0, 0, 1),
)

LINEAR = [PRODUCTION, TRANSPORT, FLOW, MINIMAX, DEGENERATE]
QUADRATIC = [PROJECTION, PORTFOLIO, SOFT, EQUALITIES, SINGULAR, BOX]
CASES = [case(model) for model in (*LINEAR, *QUADRATIC, PLANTS, BATCHES)]
CASES.append(Case("polyhedron", within_polyhedron, case(PROJECTION).answer, rows=3))

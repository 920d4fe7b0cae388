"""Roots and minima in one unknown, in brackets that have its unit and in ones that do not."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jopt
from tests.units.trial import Case


def case(name, door, fun, answer, bracket):
    """`fun` takes the natural unknown, `p` and NumPy or its twin; `bracket` takes the unit."""

    def scaled(p, units, xp):
        return lambda x: units.objective * fun(x / units.x[0], p, xp)

    def solve(p, units):
        ends = jnp.asarray(bracket(units.x[0]), units.x.dtype)
        return door(scaled(p, units, jnp), ends)

    def with_scipy(p, units):
        function, ends = scaled(p, units, np), bracket(units.x[0])
        if door is jopt.root_scalar:
            found = scipy.optimize.root_scalar(function, bracket=ends)
            return found.root, found.converged
        found = scipy.optimize.minimize_scalar(function, bounds=ends)
        return found.x, found.success

    return Case(f"{door.__name__}: {name}", solve, answer, with_scipy)


CASES = [
    case(
        "square root, fixed bracket",
        jopt.root_scalar,
        lambda x, p, _: x**2 - p,
        jnp.sqrt,
        lambda _: (0, 1e10),
    ),
    case(
        "half-life, across zero",
        jopt.root_scalar,
        lambda x, p, xp: xp.exp(-p * x) - 0.5,
        lambda p: jnp.log(2) / p,
        lambda unit: (-10 * unit, 1000 * unit),
    ),
    case(
        "pair potential",
        jopt.minimize_scalar,
        lambda x, p, _: (p / x) ** 12 - 2 * (p / x) ** 6,
        lambda p: p,
        lambda unit: (unit / 2, 100 * unit),
    ),
    case(
        "order quantity, fixed bracket",
        jopt.minimize_scalar,
        lambda x, p, _: 100 + p / x + x,
        jnp.sqrt,
        lambda _: (0, 1e10),
    ),
]

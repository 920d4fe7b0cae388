"""Cone programs. The rows of a curved cone share a unit, and every other row has its own."""

import jax.numpy as jnp
import numpy as np

import jopt
from jopt import cones
from tests.units.trial import Case


def case(name, data, product, answer):
    linear = cones.Zero | cones.NonNegative
    sizes = [n for k in product for n in ([1] * k.size if isinstance(k, linear) else [k.size])]

    def solve(p, units):
        c, A, b = (jnp.asarray(part, p.dtype) for part in data(p))
        rows = units.rows[np.repeat(np.arange(len(sizes)), sizes)]
        scaled = units.objective * c / units.x, rows[:, None] * A / units.x, rows * b
        return jopt.coneprog(*scaled, product)

    return Case(f"cones: {name}", solve, lambda p: jnp.asarray(answer(p)), rows=len(sizes))


def cut_ball(p):
    """The lowest point of a ball of radius 2 at the height p."""
    A = [[0, 0, 0], *-np.eye(3), [0, 0, 1], [1, 0, 0]]
    return [3, 4, 0], A, [2.5, 0, 0, 0, p, 7]


def tangent(p):
    """The least t − p·x with t ≥ exp x."""
    return [-p - 1, 1], [[-1, 0], [0, 0], [0, -1]], [0, 1, 0]


CASES = [
    case(
        "a ball and a plane",
        cut_ball,
        [cones.SecondOrder(4), cones.Zero(1), cones.NonNegative(1)],
        lambda p: [-0.6 * jnp.sqrt(6.25 - p**2), -0.8 * jnp.sqrt(6.25 - p**2), p],
    ),
    case("an exponential", tangent, [cones.Exponential()], lambda p: [jnp.log1p(p), p + 1]),
]

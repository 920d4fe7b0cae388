import jax.numpy as jnp

import jopt
from tests.contract.case import Case


def projection(p, watch):
    """The nearest point to (p + 3, 0, −1) with x₁ + x₂ ≤ 1, x₃ ≥ 0 and x₂ = p − 2."""
    q = jnp.array([-p - 3, 0, 1], p.dtype)
    bounds = ([-jnp.inf, -jnp.inf, 0], None)
    return jopt.QuadraticProgram(jnp.eye(3), q, [[1, 1, 0]], [1], [[0, 1, 0]], [p - 2], bounds)


def nearest(p):
    return jnp.stack([3 - p, p - 2, 0 * p])


def on_a_line(p, watch):
    return jopt.QuadraticProgram([[1, 0], [0, p]], [0, 0], A_eq=[[1, 1]], b_eq=[p])


def least_on_the_line(p):
    return jnp.stack([p**2, p]) / (1 + p)


CASES = [
    Case(jopt.DualPivoting(), projection, nearest),
    Case(jopt.InteriorPoint(), projection, nearest),
    Case(jopt.DirectKKT(), on_a_line, least_on_the_line),
]

import jax.numpy as jnp

import jopt
from tests.contract.case import Case


def disc(p, watch):
    """The point of a disc of radius p that is nearest to (3, 4), with x₃ = p and x₁ ≤ 9."""
    A = [[0, 0, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1], [1, 0, 0]]
    cones = [jopt.cones.SecondOrder(3), jopt.cones.Zero(1), jopt.cones.NonNegative(1)]
    b = jnp.array([p, 0, 0, p, 9], p.dtype)
    return jopt.ConeProgram([-3, -4, 0], A, b, cones, P=jnp.eye(3))


def on_the_circle(p):
    return jnp.stack([0.6 * p, 0.8 * p, p])


def epigraphs(p, watch):
    """The least x with x₁ ≥ exp p, x₂ ≥ p³ and x₃ ≥ 1/p, each by a cone of its own."""
    A = jnp.zeros((9, 3), p.dtype).at[jnp.array([2, 3, 6]), jnp.arange(3)].set(-1)
    b = jnp.array([p, 1, 0, 0, 1, p, 0, 2**0.5, p], p.dtype)
    cones = [jopt.cones.Exponential(), jopt.cones.Power(1 / 3), jopt.cones.PSD(2)]
    return jopt.ConeProgram([1, 1, 1], A, b, cones)


def functions(p):
    return jnp.stack([jnp.exp(p), p**3, 1 / p])


CASES = [
    Case(jopt.ConicInteriorPoint(), disc, on_the_circle),
    Case(jopt.ConicInteriorPoint(), epigraphs, functions, label="curved"),
]

"""Roots and fixed points, with each unknown and each equation in its own unit."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jopt
from tests.units.trial import Case


def system(name, fun, answer, start, solver=None):
    def scaled(x, p, units):
        return units.rows * fun(x / units.x, p).astype(x.dtype)

    def solve(p, units):
        return jopt.root(scaled, np.array(start, p.dtype) * units.x, (p, units), solver=solver)

    compiled = jax.jit(scaled), jax.jit(jax.jacfwd(scaled))

    def scipy_root(p, units):
        found = scipy.optimize.root(compiled[0], start * units.x, (p, units), jac=compiled[1])
        return found.x, found.success

    return Case(f"root, {name}", solve, answer, scipy_root, len(start))


def iteration(name, fun, answer, start, solver=None):
    def scaled(x, p, units):
        return units.x * fun(x / units.x, p).astype(x.dtype)

    def solve(p, units):
        x0 = np.array(start, p.dtype) * units.x
        return jopt.fixed_point(scaled, x0, (p, units), solver=solver)

    compiled = jax.jit(scaled)

    def scipy_fixed_point(p, units):
        try:
            return scipy.optimize.fixed_point(compiled, start * units.x, (p, units)), True
        except RuntimeError:
            return units.x, False

    return Case(f"fixed_point, {name}", solve, answer, scipy_fixed_point)


def binding(x, p):
    """A ligand and a receptor, free and bound."""
    ligand, receptor, bound = x
    return jnp.stack(
        [ligand * receptor - bound, ligand + bound - 3 * p, receptor + bound - 2 - 2 * p]
    )


def binding_answer(p):
    return jnp.stack([p, 2, 2 * p])


def valley(x, p):
    return jnp.stack([x[1] - x[0] ** 2, p - x[0], jnp.sinh(x[2] + x[1] - p * x[0])])


def valley_answer(p):
    return jnp.stack([p, p**2, 0])


def diode(x, p):
    """A voltage and a current, and a third unknown with a double root at zero."""
    return jnp.stack([jnp.expm1(x[0] - p) - x[1] + 1, x[0] + x[1] - p - 1, x[2] ** 2])


def diode_answer(p):
    return jnp.stack([p, 1, 0])


GRID = np.linspace(0, 1, 42)[1:-1]


def profile(p):
    return p * GRID * (1 - GRID) + 1 / 2


def rod(x, p):
    def heat(u):
        return jnp.diff(jnp.pad(u, 1), 2) - u**3

    return heat(x) - heat(profile(p))


def smoothing(x, p):
    def mixed(u):
        return 0.9 * jnp.tanh(jnp.roll(u, 1) / 2 + u / 2)

    return mixed(x) - mixed(profile(p)) + profile(p)


def market(x, p):
    a, b, c = x
    return jnp.stack(
        [p + jnp.sin(b - p**2) / 5, (p * a + b) / 2 + c / 9, (c + jnp.tanh(a - p)) / 3]
    )


def growth(x, p):
    """Capital that settles slowly, and a price that settles at once whatever the capital is."""
    return jnp.stack([0.95 * x[0] + 0.05 * jnp.sqrt(p * jnp.abs(x[0])), (x[1] + p**2) / 2])


def growth_answer(p):
    return jnp.stack([p, p**2])


CASES = [
    system("binding", binding, binding_answer, [1, 1, 0]),
    system("valley from zeros", valley, valley_answer, [0, 0, 0]),
    system("diode", diode, diode_answer, [0, 0, 1]),
    system("rod", rod, profile, np.zeros(GRID.size)),
    system("binding by Broyden", binding, binding_answer, [1, 1, 0], jopt.Broyden()),
    system("rod, matrix-free", rod, profile, np.ones(GRID.size), jopt.NewtonRoot(matrix_free=True)),
    iteration("market", market, valley_answer, [0, 0, 1]),
    iteration("growth", growth, growth_answer, [3, 0]),
    iteration("smoothing", smoothing, profile, np.zeros(GRID.size)),
    iteration("plain growth", growth, growth_answer, [3, 0], jopt.FixedPointIteration()),
]

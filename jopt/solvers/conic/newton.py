"""Mehrotra's predictor and corrector on the homogeneous embedding of an equilibrated program.

The residuals are `r_d = Px + Aᵀz + cτ` and `r_p = Ax + s − bτ`. A step is written as `θ` times the
iterate, with `dτ = θτ`, plus a rest. The equations for the rest then have only the residuals and
the complementarity on their right, which vanish together, so no digits are lost to `b` and `c`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import all_finite, dot, eps, max_norm
from jopt.linalg.minimal_residual import minimal_residual
from jopt.problems.conic import system
from jopt.problems.conic.cone import Pair
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.product import Scalings
from jopt.solvers.conic.state import Iterate

# The share of the way to the boundary that a step goes: less if it is short, as in SDPT3.
_TO_BOUNDARY, _CAUTION = 0.99, 0.1
# The search for a step within the cones shrinks it by this factor, down to about 1e-4.
_BACKTRACK, _TRIALS = 0.8, 40
# The share of the mean complementarity that an exponential or power cone must keep.
_NEIGHBORHOOD = 1e-2
# After a step shorter than this, the next one mostly centres.
_SHORT = 0.1
_KRYLOV_STEPS = 8


class Step(NamedTuple):
    """The next iterate, the step's size, and whether its linear algebra succeeded."""

    iterate: Iterate
    size: Array
    ok: Array


def step(problem: ConeData, at: Iterate, share: Array, last_size: Array) -> Step:
    """One factorization, and three solves with it."""
    p, cones, (x, s, z, tau, kappa) = problem, problem.cones, at
    groups, mu = cones.each(lambda cone, s, z: cone._scaling(s, z), s, z), at.mu(cones.degree)
    scalings, scaled = [group[0] for group in groups], cones.join([group[1] for group in groups])
    point, gap = Pair(s, z, scaled, scaled), (cones.degree + 1) * mu
    dual, primal = p.curvature(x) + z @ p.A + p.c * tau, p.A @ x + s - p.b * tau
    scaled_primal = cones.scale(scalings, primal)
    solve, ok = _solver(p, scalings, share, mu)
    x_unit, v_unit = solve(-dual, 2 * scaled - scaled_primal)
    denominator = dot(dual, x_unit) - dot(scaled_primal, v_unit) - gap

    def direction(
        predictor: Pair, second_order: Array, goal: Array, pace: Array, free: Array
    ) -> tuple[Iterate, Pair]:
        """Toward the central path at `goal`, with the residuals cut by the share `pace`."""
        target = cones.map(lambda k, *own: k._target(*own, goal), scalings, point, predictor)
        pairing = tau * kappa + second_order - goal
        dx, v = solve(-pace * dual, target - pace * scaled_primal)
        theta = pairing + dot(scaled, target) - pace * gap - dot(dual, dx) + dot(scaled_primal, v)
        theta = jnp.where(free, theta / denominator, 0)
        dx, v = dx + theta * x_unit, v + theta * v_unit
        ds = jnp.where(p.equalities, 0, theta * (s - primal) - pace * primal - p.A @ dx)
        dz = cones.scale_transposed(scalings, v) + theta * z
        change = Iterate(dx + theta * x, ds, dz, theta * tau, -pairing / tau - theta * kappa)
        change = change._replace(kappa=jnp.where(free, change.kappa, 0))
        return change, Pair(ds, dz, cones.scale(scalings, ds), v + theta * scaled)

    # As a loop of two turns, the direction and its step size are compiled once.
    def turn(count: Array, before: tuple[Iterate, Pair, Array]) -> tuple[Iterate, Pair, Array]:
        affine, predictor, size = before
        sigma = jnp.where(count == 0, 0, jnp.maximum((1 - size) ** 3, 0.8 * (last_size < _SHORT)))
        goal, pace, free, trusted = sigma * mu, 1 - sigma, jnp.asarray(True), last_size >= _SHORT
        if p.smoothing is not None:
            # At the point of the path that is wanted, `τ` stays and Newton's method takes over.
            free = (count == 0) | (goal >= p.smoothing * tau**2) & (mu > 2 * p.smoothing * tau**2)
            goal, pace = jnp.where(free, goal, p.smoothing * tau**2), jnp.where(free, pace, 1)
            trusted &= free
        weight = jnp.where(trusted, 1, 0).astype(size.dtype)
        predictor = jax.tree.map(lambda part: weight * part, predictor)
        change, pair = direction(predictor, weight * affine.tau * affine.kappa, goal, pace, free)
        rate = jnp.max(cones.per_block(lambda cone, *own: cone._rate(*own), point, pair))
        rate = jnp.maximum(rate, -jnp.minimum(change.tau / tau, change.kappa / kappa))
        way = jnp.where(count == 0, 1, _TO_BOUNDARY - _CAUTION * (1 - 1 / jnp.maximum(rate, 1)))
        size = 1 / jnp.maximum(rate / way, 1)
        return change, pair, _backtracked(p, at, change, size, count > 0)

    zeros = jax.tree.map(jnp.zeros_like, (at, point, mu))
    change, _, size = control.fori_loop(0, 2, turn, zeros)
    return Step(_moved(at, change, size), size, ok & all_finite(change) & (size > 0))


def _solver(
    problem: ConeData, scalings: Scalings, share: Array, mu: Array
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """The refined solve of the scaled system, and whether it could be factored."""
    n, sparse = problem.c.size, system.plan(problem).sparse
    # A sparse factor takes its pivots in an order that cannot keep the small ones for last.
    regularization = eps(mu) ** (3 / 4 if sparse else 1)
    factored = system.factor(problem, scalings, regularization, share)
    # The residuals fall as `μ` does, and the scaled rows of the cones as its root.
    linear = jnp.concatenate([jnp.ones(n, bool), problem.equalities])
    weights = jnp.where(linear, 1, jnp.sqrt(mu))

    @jax.jit
    def regularized(weighted: Array) -> Array:
        return jnp.concatenate(factored.solve(*jnp.split(weighted / weights, [n])))

    @jax.jit
    def product(both: Array) -> Array:
        return weights * jnp.concatenate(system.multiply(problem, scalings, both[:n], both[n:]))

    @jax.jit
    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        rhs = weights * jnp.concatenate([f, g])
        both = regularized(rhs)
        # A residual of this size is negligible beside what a step can gain.
        left, goal = rhs - product(both), eps(rhs) ** (1 / 4)
        error = max_norm(left)

        # Plain refinement would stall on the few directions that the regularization swamps.
        def by_krylov(both: Array) -> Array:
            tol = goal * max_norm(rhs) / error
            rest = minimal_residual(
                product, left / error, tol, _KRYLOV_STEPS, regularized, _KRYLOV_STEPS
            )
            return both + error * rest

        both = control.when(error > goal * max_norm(rhs), by_krylov, both)
        return both[:n], both[n:]

    return solve, factored.ok


def _backtracked(
    problem: ConeData, at: Iterate, change: Iterate, size: Array, final: Array
) -> Array:
    """Shorten a step until it keeps within the cones; to zero if it never does."""
    cones = problem.cones
    exact = ~final & all(cone._symmetric for cone in cones.cones)

    def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, size, _ = carry
        trial = _moved(at, change, size)
        least = jnp.where(final, _NEIGHBORHOOD * trial.mu(cones.degree), 0)
        inside = cones.per_block(
            lambda cone, s, z: cone._are_central(s, z, least), trial.s, trial.z
        )
        return count + 1, jnp.where(jnp.all(inside), size, _BACKTRACK * size), jnp.all(inside)

    first = jnp.int32(0), size, exact
    _, size, found = control.while_loop(lambda c: ~c[2] & (c[0] < _TRIALS), shorten, first, _TRIALS)
    return jnp.where(found, size, 0)


def _moved(at: Iterate, change: Iterate, size: Array) -> Iterate:
    return jax.tree.map(lambda value, delta: value + size * delta, at, change)

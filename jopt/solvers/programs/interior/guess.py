"""A shortcut for small programs: guess the solution by pivots, and try that first.

Nothing here needs to be exact or sure. Unless the guess measures as right to rounding, the
interior-point method solves on its active set, and starts afresh if that fails too. A guess is used
only where the point and its active set are the only optimal ones, so that the answer does not
depend on the shortcut.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import entry, eps, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.linalg.sparse import to_dense
from jopt.problems.accuracy import default_tol
from jopt.problems.programs.data import convexity_shift, is_convex
from jopt.problems.programs.measure import has_slack, residuals
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.interior import pivots
from jopt.solvers.programs.interior.interior_point import InteriorPoint, keep_if_best
from jopt.solvers.programs.interior.pivots import NONE, Basis, Row
from jopt.solvers.programs.interior.state import Attempt, InteriorState, Pass

# A pivot multiplies matrices by vectors, and a step along the path mostly by matrices, which runs
# faster per entry. Past this many variables the pivots gain little.
MOST_VARIABLES = 64
# Up to three pivots for each variable are usual, so this many mean that they circle.
_PIVOTS_PER_VARIABLE = 5
# `P` counts as definite if each pivot of its factorization is this many times what the test of
# convexity forgives.
_DEFINITE = 10
# How often the guess may be corrected.
_GUESSES = 2
# Solving on the active set leaves an optimality of up to this power of the rounding unit. A guess
# that is as good already needs no factorization.
_CLEAN_POWER = 3 / 4


class GuessingInteriorPoint(InteriorPoint):
    """`InteriorPoint` that first tries a guess, whose pivots count as steps."""

    def default_max_steps(self, problem: Any) -> int:
        return super().default_max_steps(problem) + _most_pivots(problem.layout.size)

    def init(self, problem: Any, x0: Array) -> InteriorState:
        rows = Rows(problem)
        if problem.P is None:
            state = self._cold(problem, x0, True)
            first = pivots.cheapest_corner(rows, state.scaling)
            basis, count = _search(rows, state, first, pivots.exchange, jnp.asarray(True))
            pulls = basis.multipliers > eps(x0) ** 0.5 * max_norm(problem.q)
            unique = jnp.all((basis.owner != NONE) & pulls)
        else:
            P = to_dense(problem.P)
            factor = cholesky(P)
            convex = control.when(~factor.ok, lambda _: is_convex(problem), factor.ok)
            state = self._cold(problem, x0, convex)
            pivot = functools.partial(pivots.take_in_or_let_go, P, 1 / factor.pivots)
            unique = jnp.all(factor.pivots > _DEFINITE * convexity_shift(P))
            basis, count = _search(rows, state, pivots.free_minimum(rows, factor), pivot, unique)
        return _with_guess(rows, state, basis, count, unique)


def _most_pivots(n: int) -> int:
    return _PIVOTS_PER_VARIABLE * (n + 1)


def _allowed(state: InteriorState) -> Array:
    """The violation of each row that calls for no pivot."""
    return default_tol(state.x.dtype) * state.units.rows


def _search(
    rows: Rows,
    state: InteriorState,
    first: Basis,
    pivot: Callable[[Basis, Row], tuple[Basis, Array]],
    hopeful: Array,
) -> tuple[Basis, Array]:
    """The last basis, and the number of pivots up to it."""
    if rows.limits.size == 0:
        return first, jnp.int32(0)
    inverse_norms, barrier, allowed = 1 / rows.norms(), has_slack(rows), _allowed(state)

    def step(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, count, _ = carry
        residual = rows.apply(basis.x) - rows.limits
        violated = ~basis.active & (rows.excess(residual) > allowed)
        distances = jnp.where(violated, residual * inverse_norms, 0)
        worst = lax.argmax(jnp.abs(distances), 0, jnp.int32)
        index = jnp.where(basis.entering == NONE, worst, basis.entering)
        distance = entry(distances, index)
        row = Row(
            number=index,
            normal=jnp.sign(distance) * entry(inverse_norms, index) * rows.row(index),
            distance=jnp.abs(distance),
            side=jnp.sign(distance),
            stays=~entry(barrier, index),
        )
        new, met = pivot(basis, row)
        going = met & (count < _most_pivots(first.x.size))
        return new, count + going, going

    return control.while_loop(lambda carry: carry[2], step, (first, jnp.int32(0), hopeful))[:2]


def _with_guess(
    rows: Rows, state: InteriorState, basis: Basis, count: Array, unique: Array
) -> InteriorState:
    """The state that goes on from the basis, if every row outside it holds with slack."""
    residual, allowed, norms = rows.apply(basis.x) - rows.limits, _allowed(state), rows.norms()
    holds = jnp.where(has_slack(rows), residual <= -allowed, rows.excess(residual) <= allowed)
    found = unique & jnp.all(basis.active | holds)

    # The pivots' rounding errors add up, so the point and its multipliers are worked out again.
    numbers = np.arange(residual.size, dtype=np.int32)
    misses = jnp.sum(jnp.where(numbers[:, None] == basis.owner, (residual / norms)[:, None], 0), 0)
    x = basis.x - misses @ basis.directions
    pulls = -(basis.directions @ rows.problem.gradient(x))
    z = jnp.sum(jnp.where(basis.owner[:, None] == numbers, pulls[:, None], 0), 0) / norms
    z = rows.multipliers(rows.split(z))
    seen = residuals(rows, state.units, x, z)
    right = found & (seen.optimality <= eps(x) ** _CLEAN_POWER)
    state = keep_if_best(rows, state, state.iterate._replace(x=x, z=z), seen, right)
    return state.replace(
        optimality=state.best,
        iterate=state.iterate._replace(x=jnp.where(found, x, state.iterate.x)),
        next_pass=jnp.where(found, Pass.CLEAN, state.next_pass).astype(jnp.int32),
        attempt=jnp.where(found, Attempt.GUESS, state.attempt).astype(jnp.int32),
        active=found & basis.active & has_slack(rows),
        guesses=jnp.where(found, _GUESSES, state.guesses),
        steps=jnp.where(found, count + right, 0),
    )

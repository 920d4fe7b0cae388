"""A shortcut for small programs: guess the active set by pivots, and try that first.

Nothing here needs to be exact or sure. The interior-point method solves on the guess, measures the
result, and starts afresh if that fails. A guess is used only where the point and its active set
are the only optimal ones, so that the answer does not depend on the shortcut.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jopt import control
from jopt.linalg.arithmetic import entry, eps, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.problems.base import default_tol
from jopt.problems.program_data import nearly_as_curved
from jopt.problems.program_measure import has_slack
from jopt.problems.program_rows import Rows
from jopt.solvers.interior import pivots
from jopt.solvers.interior.interior_point import InteriorPoint
from jopt.solvers.interior.pivots import NONE, Basis, Row
from jopt.solvers.interior.state import Attempt, InteriorState, Pass

# A pivot multiplies matrices by vectors, and a step along the path mostly by matrices, which runs
# faster per entry. Past this many variables the pivots gain little.
MOST_VARIABLES = 64
# Up to three pivots for each variable are usual, so this many mean that they circle.
_PIVOTS_PER_VARIABLE = 5
# `P` counts as definite if each pivot of its factorization is this far above the shift.
_DEFINITE = 10
# How often the guess may be corrected.
_GUESSES = 2


class GuessingInteriorPoint(InteriorPoint):
    """`InteriorPoint` that first tries a guessed active set, whose pivots count as steps."""

    def default_max_steps(self, problem: Any) -> int:
        return super().default_max_steps(problem) + _most_pivots(problem.layout.size)

    def init(self, problem: Any, x0: Array) -> InteriorState:
        rows = Rows(problem)
        if problem.P is None:
            state = self._cold(problem, x0, True)
            first = pivots.cheapest_corner(rows, state.scaling)
            basis, count, found = _search(rows, state, first, pivots.exchange, jnp.asarray(True))
            pulls = basis.multipliers > eps(x0) ** 0.5 * max_norm(problem.q)
            found &= jnp.all((basis.owner != NONE) & pulls)
        else:
            P, shift = nearly_as_curved(problem)
            factor = cholesky(P)
            state = self._cold(problem, x0, factor.ok)
            first = pivots.free_minimum(rows, factor)
            pivot = functools.partial(pivots.take_in_or_let_go, P, 1 / factor.pivots)
            definite = jnp.all(factor.pivots > _DEFINITE * shift)
            basis, count, found = _search(rows, state, first, pivot, definite)
        return state.replace(
            iterate=state.iterate._replace(x=jnp.where(found, basis.x, state.iterate.x)),
            next_pass=jnp.where(found, Pass.CLEAN, state.next_pass).astype(jnp.int32),
            attempt=jnp.where(found, Attempt.GUESS, state.attempt).astype(jnp.int32),
            active=found & basis.active & has_slack(rows),
            guesses=jnp.where(found, _GUESSES, state.guesses),
            steps=jnp.where(found, count, 0),
        )


def _most_pivots(n: int) -> int:
    return _PIVOTS_PER_VARIABLE * (n + 1)


def _search(
    rows: Rows,
    state: InteriorState,
    first: Basis,
    pivot: Callable[[Basis, Row], tuple[Basis, Array]],
    hopeful: Array,
) -> tuple[Basis, Array, Array]:
    """The last basis, the pivots up to it, and whether every row outside it holds with slack."""
    if rows.limits.size == 0:
        return first, jnp.int32(0), hopeful
    inverse_norms, barrier = 1 / rows.norms(), has_slack(rows)
    allowed = default_tol(first.x.dtype) * state.units.rows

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
            stays=~entry(barrier, index),
        )
        new, met = pivot(basis, row)
        going = met & (count < _most_pivots(first.x.size))
        return new, count + going, going

    basis, count, _ = control.while_loop(lambda c: c[2], step, (first, jnp.int32(0), hopeful))
    residual = rows.apply(basis.x) - rows.limits
    holds = jnp.where(barrier, residual <= -allowed, rows.excess(residual) <= allowed)
    return basis, count, hopeful & jnp.all(basis.active | holds)

"""A search for an exact fit with the residuals balanced, where each has a unit of its own.

A few heavy residuals confine the sum of squares to a narrow curved valley, and their rounding hides
the light ones. But an exact fit is the answer under any weights, so even ones can find it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm, select
from jopt.linalg.cholesky import cholesky
from jopt.linalg.jacobian import jacobian_columns, row_sizes
from jopt.linalg.rank_revealing import UNEVEN, unit_rows
from jopt.problems.fitting.conditions import held_by_bounds
from jopt.problems.fitting.least_squares import LeastSquares

# The search is a detour, so it is short: this many trials in all, and this many in a row that
# remove less than the given share of the sum of squares.
_TRIALS, _PATIENCE, _PROGRESS = 200, 10, 1e-2
# Marquardt's first damping, and the factor by which it changes.
_DAMPING, _FACTOR = 1e-2, 5


class _Search(NamedTuple):
    x: Array
    sizes: Array
    error: Array
    damping: Array
    trials: Array
    idle: Array


def exact_fit(problem: LeastSquares, x0: Array) -> Array:
    """A point where every residual vanishes, if they are uneven and one is found; else `x0`."""
    problem, x0 = lax.stop_gradient((problem, x0))
    residual = problem.residual(x0)

    def search(x0: Array) -> Array:
        one, zero = jnp.ones((), x0.dtype), jnp.int32(0)
        last = control.while_loop(
            lambda s: (s.trials < _TRIALS) & (s.idle < _PATIENCE) & (s.error > eps(x0)),
            lambda s: _trial(problem, s),
            _Search(x0, jnp.zeros_like(residual), one, _DAMPING * one, zero, zero),
            _TRIALS,
        )
        return jnp.where(last.error <= eps(x0) ** (2 / 3), last.x, x0)

    return control.when(_few_dominate(jnp.abs(residual), x0.size), search, x0)


def _few_dominate(sizes: Array, unknowns: int) -> Array:
    """Whether there are light rows, and too few heavy ones to be sure of fixing the unknowns."""
    return jnp.sum(sizes > max_norm(sizes) / UNEVEN) < min(2 * unknowns, sizes.size)


def _trial(problem: LeastSquares, search: _Search) -> _Search:
    """One trial of Marquardt's method, with each residual divided by the size of its terms."""
    x = search.x
    residual, columns = jacobian_columns(problem.residual, x)
    columns = finite_part(columns)
    now = row_sizes(columns, x, residual)
    sizes = jnp.clip(search.sizes, now, UNEVEN * now)
    balanced = divide(residual, sizes)
    units, lengths = unit_rows(divide(columns, sizes))
    free = ~held_by_bounds(problem, x, units @ balanced)
    units = jnp.where(free[:, None], units, 0)
    matrix = units @ units.T + search.damping * np.eye(x.size, dtype=x.dtype)
    tried = problem.clip(x - divide(cholesky(matrix).solve(units @ balanced), lengths))
    found = divide(problem.residual(tried), sizes)

    before, after = dot(balanced, balanced), dot(found, found)
    moved = search._replace(x=tried, error=max_norm(found), damping=search.damping / _FACTOR)
    stayed = search._replace(damping=search.damping * _FACTOR)
    idle = jnp.where(after < (1 - _PROGRESS) * before, 0, search.idle + 1)
    search = select(after < before, moved, stayed)._replace(
        sizes=sizes, trials=search.trials + 1, idle=idle
    )
    # The residuals may have been uneven only by chance.
    needless = (search.trials == 1) & ~_few_dominate(now, x.size)
    return select(
        needless, search._replace(error=jnp.ones_like(before), idle=idle + _PATIENCE), search
    )

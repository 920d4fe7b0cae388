"""The exact search along a projected path (Nocedal and Wright, section 16.7)."""

import jax.numpy as jnp
from jax import Array, lax

from jopt.linalg.arithmetic import divide, eps, finite_part
from jopt.linalg.sparse import Matrix, SparseMatrix, diagonal
from jopt.problems.programs.program import Program
from jopt.solvers.programs.first_order.box import clip


def first_minimizer(problem: Program, x: Array, direction: Array) -> Array:
    """The first local minimizer of the objective along `clip(x + t·direction)`, `t ≥ 0`.

    The path bends where a variable meets its bound, and the objective is quadratic in between.
    Running sums over the sorted bends give every piece's coefficients at once. If the last piece
    falls for ever, the search stops at its start.
    """
    wall = jnp.where(direction > 0, problem.bounds.upper, problem.bounds.lower)
    direction = jnp.where(wall == x, 0, direction)
    stops = jnp.isfinite(wall) & (direction != 0)
    distance = jnp.where(stops, wall - x, 0)
    # A variable that does not move counts as stopped from the start.
    times = lax.stop_gradient(
        jnp.where(stops | (direction == 0), divide(distance, direction), jnp.inf)
    )
    order = jnp.argsort(times)
    rank = jnp.argsort(order)
    own = diagonal(problem.P) * direction**2
    with_later = _later(problem.P, rank) @ direction
    with_earlier = direction * (_later(problem.P, rank).T @ distance)

    def over_moving(terms: Array) -> Array:
        return lax.cumsum(terms[order], reverse=True)

    def over_stopped(terms: Array) -> Array:
        return _shifted(lax.cumsum(terms[order]))

    # On piece k the first k variables have stopped, and the slope is `linear + t·curvature`.
    slopes = problem.gradient(x) * direction
    linear = over_moving(slopes) + over_stopped(distance * with_later - with_earlier)
    curvature = over_moving(own + 2 * direction * with_later)
    ends = times[order]
    starts = _shifted(ends)
    real = ends > starts
    slope = linear + jnp.where(real, starts, 0) * curvature
    # A piece that starts level and bends down is the way out of a saddle.
    rises = jnp.where(curvature < 0, slope > eps(x) * jnp.sum(jnp.abs(slopes)), slope >= 0)
    # Curvature below the rounding of its own terms has no sign.
    curved = curvature > eps(x) * over_moving(jnp.abs(own))
    bottom = jnp.where(curved, -linear / jnp.where(curved, curvature, 1), jnp.inf)
    stays = rises | (jnp.isinf(ends) & ~curved)
    found = real & (stays | (bottom < ends))
    last = jnp.max(finite_part(ends))
    time = jnp.where(jnp.any(found), jnp.where(stays, starts, bottom)[jnp.argmax(found)], last)
    return jnp.where(stops & (times <= time), wall, clip(problem, x + time * direction))


def _later(matrix: Matrix, rank: Array) -> Matrix:
    """The entries whose column stops after their row."""
    if not isinstance(matrix, SparseMatrix):
        return jnp.where(rank > rank[:, None], matrix, 0)
    return matrix.replace(data=jnp.where(rank[matrix.columns] > rank[matrix.rows], matrix.data, 0))


def _shifted(vector: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(vector[:1]), vector[:-1]])

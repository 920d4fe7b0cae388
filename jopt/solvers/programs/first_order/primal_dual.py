"""The primal-dual map of a linear program, and the diagonal metric in which it contracts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, finite_part, norm, sqrt
from jopt.linalg.sparse import row_maxima, scale
from jopt.solvers.programs.first_order.box import clip, irregular

# Each pass of Ruiz's method halves the exponent of the imbalance, so ten cover any real data.
_RUIZ_PASSES = 10
# The power method's estimate is too low by about 1 / (2 · iterations); the margin covers that.
_POWER_ITERATIONS = 64
_MARGIN = 1.02


class Point(NamedTuple):
    """Variables and row multipliers, or anything with one number for each of them."""

    x: Array
    eq: Array
    ineq: Array

    def minus(self, other: "Point") -> "Point":
        return jax.tree.map(jnp.subtract, self, other)


def force(problem: Any, eq: Array, ineq: Array) -> Array:
    """`Aᵀy`."""
    return eq @ problem.A_eq + ineq @ problem.A_ub


def step(problem: Any, step_sizes: Point, point: Point) -> Point:
    """Descend in `x`, then ascend in the multipliers at the extrapolated `x`."""
    p, (x, eq, ineq) = problem, point
    x = clip(problem, x - step_sizes.x * (p.q + force(p, eq, ineq)))
    ahead = 2 * x - point.x
    eq += step_sizes.eq * (p.A_eq @ ahead - p.b_eq)
    ineq += step_sizes.ineq * (p.A_ub @ ahead - finite_part(p.b_ub))
    return Point(x, eq, jnp.where(ineq < 0, 0, ineq))


def step_sizes(metric: Point, matrix_norm: Array, weight: Array) -> Point:
    """The longest stable steps. A larger weight favours the multipliers."""
    primal, dual = 1 / (weight * matrix_norm * _MARGIN), weight / (matrix_norm * _MARGIN)
    return Point(primal * metric.x, dual * metric.eq, dual * metric.ineq)


def lengths(metric: Point, change: Point) -> tuple[Array, Array]:
    """The lengths of a change's primal and dual parts in the equilibrated problem."""
    x, eq, ineq = (norm(divide(part, jnp.sqrt(m))) for part, m in zip(change, metric, strict=True))
    return x, jnp.hypot(eq, ineq)


def equilibrate(problem: Any) -> Point:
    """Ruiz's scales for the columns and rows, which even out the largest entries.

    A row that is switched off gets zero, so its multiplier never moves.
    """
    p = problem

    def divided(_: Any, scales: Point) -> Point:
        eq, ub = scale(p.A_eq, scales.eq, scales.x), scale(p.A_ub, scales.ineq, scales.x)
        columns = jnp.maximum(row_maxima(eq.T), row_maxima(ub.T))
        sizes = Point(columns, row_maxima(eq), row_maxima(ub))
        return jax.tree.map(lambda s, size: divide(s, jnp.sqrt(size), s), scales, sizes)

    first = Point(jnp.ones_like(p.q), jnp.ones_like(p.b_eq), jnp.isfinite(p.b_ub).astype(p.q.dtype))
    return control.fori_loop(0, _RUIZ_PASSES, divided, first)


def metric_for(problem: Any, scales: Point) -> Point:
    """Pock and Chambolle's metric, under which the matrix has norm at most 1 for any scales."""
    eq, ub = abs(problem.A_eq), abs(problem.A_ub)
    sums = Point(scales.eq @ eq + scales.ineq @ ub, eq @ scales.x, ub @ scales.x)
    return jax.tree.map(lambda s, total: divide(s, total, s * s), scales, sums)


def focused(problem: Any, scales: Point, one: Point, other: Point) -> Point:
    """The scales, with less for each entry that rests on a bound at both points.

    A row's step is limited by the sum over its variables, though only those off their bounds
    respond to it. Where they are few, as in transport, this lengthens the steps many times over.
    The resting entries together keep as much as the moving ones, so they can still wake up.
    """

    def emphasis(moving: Array, fixed: int) -> Array:
        count = jnp.sum(moving) + fixed
        share = jnp.where(count > 0, count / max(moving.size + fixed, 1), 1)
        return jnp.where(moving, 1, share).astype(scales.x.dtype)

    lower, upper = problem.bounds.lower, problem.bounds.upper
    free = (jnp.maximum(one.x, other.x) > lower) & (jnp.minimum(one.x, other.x) < upper)
    pulling = jnp.maximum(one.ineq, other.ineq) > 0
    x, ineq = emphasis(free, 0), emphasis(pulling, scales.eq.size)
    return Point(x * scales.x, scales.eq, ineq * scales.ineq)


def matrix_norm(problem: Any, metric: Point) -> Array:
    """An estimate from below of the equilibrated matrix's norm, by the power method."""
    p, root = problem, jnp.sqrt(metric.x)

    def power(_: Any, vector: Array) -> Array:
        x = root * divide(vector, norm(vector))
        return root * force(p, metric.eq * (p.A_eq @ x), metric.ineq * (p.A_ub @ x))

    estimate = sqrt(norm(control.fori_loop(0, _POWER_ITERATIONS, power, irregular(p.q))))
    return jnp.where(estimate > 0, estimate, 1)


def balanced_weight(problem: Any, metric: Point) -> Array:
    """The ratio of the costs' size to the limits': a guess at that of the multipliers to `x`."""
    p, root = problem, jax.tree.map(jnp.sqrt, metric)
    costs = norm(root.x * p.q)
    limits = jnp.hypot(norm(root.eq * p.b_eq), norm(root.ineq * finite_part(p.b_ub)))
    return jnp.where(costs > 0, costs, 1) / jnp.where(limits > 0, limits, 1)


def signature(problem: Any) -> Array:
    """A few sums by which a warm start can tell that the data has not changed."""
    p, x = problem, irregular(problem.q)
    parts = (p.q, p.A_eq @ x, p.b_eq, p.A_ub @ x, p.b_ub, p.bounds.lower, p.bounds.upper)
    return jnp.stack([dot(irregular(v), jnp.where(jnp.isfinite(v), v, jnp.pi)) for v in parts])

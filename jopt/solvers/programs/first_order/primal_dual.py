"""The primal-dual map of a linear program, and the diagonal metric in which it contracts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, finite_part, irregular, norm, sqrt
from jopt.linalg.sparse import row_maxima, scale
from jopt.problems.programs.measure import units
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.first_order.box import clip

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


def transposed_product(problem: Program, eq: Array, ineq: Array) -> Array:
    """`Aᵀy`."""
    return eq @ problem.A_eq + ineq @ problem.A_ub


def step(problem: Program, step_sizes: Point, point: Point) -> Point:
    """Descend in `x`, then ascend in the multipliers at the extrapolated `x`."""
    p, (x, eq, ineq) = problem, point
    x = clip(problem, x - step_sizes.x * (p.q + transposed_product(p, eq, ineq)))
    extrapolated = 2 * x - point.x
    eq += step_sizes.eq * (p.A_eq @ extrapolated - p.b_eq)
    ineq += step_sizes.ineq * (p.A_ub @ extrapolated - finite_part(p.b_ub))
    return Point(x, eq, jnp.where(ineq < 0, 0, ineq))


def step_sizes(metric: Point, matrix_norm: Array, weight: Array) -> Point:
    """The longest stable steps. A larger weight favours the multipliers."""
    primal, dual = 1 / (weight * matrix_norm * _MARGIN), weight / (matrix_norm * _MARGIN)
    return Point(primal * metric.x, dual * metric.eq, dual * metric.ineq)


def lengths(metric: Point, change: Point) -> tuple[Array, Array]:
    """The lengths of a change's primal and dual parts in the equilibrated problem."""
    x, eq, ineq = (norm(divide(part, jnp.sqrt(m))) for part, m in zip(change, metric, strict=True))
    return x, jnp.hypot(eq, ineq)


def equilibrate(problem: Program) -> Point:
    """Ruiz's scales for the columns and rows, which even out the largest entries.

    A row that is switched off gets zero, so its multiplier never moves.
    """
    p = problem

    def divided(_: Array, scales: Point) -> Point:
        eq, ub = scale(p.A_eq, scales.eq, scales.x), scale(p.A_ub, scales.ineq, scales.x)
        columns = jnp.maximum(row_maxima(eq.T), row_maxima(ub.T))
        sizes = Point(columns, row_maxima(eq), row_maxima(ub))
        return jax.tree.map(lambda s, size: divide(s, jnp.sqrt(size), s), scales, sizes)

    sizes = units(Rows(p)).typical
    eq, ineq = (divide(1, row_maxima(scale(A, columns=sizes)), 1) for A in (p.A_eq, p.A_ub))
    first = Point(sizes, eq, jnp.where(jnp.isfinite(p.b_ub), ineq, 0))
    return control.fori_loop(0, _RUIZ_PASSES, divided, first)


def metric_for(problem: Program, scales: Point) -> Point:
    """Pock and Chambolle's metric, under which the matrix has norm at most 1 for any scales."""
    eq, ub = abs(problem.A_eq), abs(problem.A_ub)
    sums = Point(scales.eq @ eq + scales.ineq @ ub, eq @ scales.x, ub @ scales.x)
    return jax.tree.map(lambda s, total: divide(s, total, s * s), scales, sums)


def focused(problem: Program, scales: Point, one: Point, other: Point) -> Point:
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
    active = jnp.maximum(one.ineq, other.ineq) > 0
    x, ineq = emphasis(free, 0), emphasis(active, scales.eq.size)
    return Point(x * scales.x, scales.eq, ineq * scales.ineq)


def matrix_norm(problem: Program, metric: Point) -> Array:
    """An estimate from below of the equilibrated matrix's norm, by the power method."""
    p, root = problem, jnp.sqrt(metric.x)

    def power(_: Array, vector: Array) -> Array:
        x = root * divide(vector, norm(vector))
        return root * transposed_product(p, metric.eq * (p.A_eq @ x), metric.ineq * (p.A_ub @ x))

    estimate = sqrt(norm(control.fori_loop(0, _POWER_ITERATIONS, power, irregular(p.q, 0))))
    return jnp.where(estimate > 0, estimate, 1)


def balanced_weight(problem: Program, metric: Point) -> Array:
    """The ratio of the costs' size to the limits': a guess at that of the multipliers to `x`."""
    p, root = problem, jax.tree.map(jnp.sqrt, metric)
    costs = norm(root.x * p.q)
    limits = jnp.hypot(norm(root.eq * p.b_eq), norm(root.ineq * finite_part(p.b_ub)))
    return jnp.where(costs > 0, costs, 1) / jnp.where(limits > 0, limits, 1)


def signature(problem: Program) -> Array:
    """A few sums by which a warm start can tell that the data has not changed."""
    p, x = problem, irregular(problem.q, 0)
    parts = (p.q, p.A_eq @ x, p.b_eq, p.A_ub @ x, p.b_ub, p.bounds.lower, p.bounds.upper)
    return jnp.stack([dot(irregular(v, 0), jnp.where(jnp.isfinite(v), v, jnp.pi)) for v in parts])

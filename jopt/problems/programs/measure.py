"""How far a point and its multipliers are from solving a linear or quadratic program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import dot, eps, max_norm
from jopt.problems.accuracy import default_tol
from jopt.problems.programs.rows import Rows

# A sum of a few dozen terms is off by up to this many roundings of the terms' total size.
_ROUNDINGS = 16
# Above rounding, large terms may loosen a row's test by this factor at most. That keeps a pass at
# the default tolerance within 1e-6 of the row's limit.
_LOOSEST = 30


class Units(NamedTuple):
    """The sizes that residuals are compared with when the point itself gives none.

    Attributes:
        rows: For each row, its limit plus 1; plus its norm instead, if that is less.
        ceiling: The most that large terms may add to a row's scale.
        cost: The size of the objective's coefficients.
        gap: The size of an objective whose value is zero.
    """

    rows: Array
    ceiling: Array
    cost: Array
    gap: Array


class Measure(NamedTuple):
    """How well a point meets the optimality conditions.

    Attributes:
        rows: `G x − h`.
        stationarity: `P x + q + Gᵀ z`.
        objective: The objective to minimize, without the constant.
        violations: Each row's scaled violation.
        violation: The largest of those.
        optimality: The largest of that, the scaled dual residuals and the scaled gap.
    """

    rows: Array
    stationarity: Array
    objective: Array
    violations: Array
    violation: Array
    optimality: Array


def shares(x: Array) -> tuple[float, float]:
    """The weights with which terms that cancel count toward a residual's scale.

    At the default tolerance the second forgives the rounding of the terms. The first, its square
    root, also forgives what a linear solve loses.
    """
    rounding = _ROUNDINGS * eps(x) / default_tol(x.dtype)
    return rounding**0.5, rounding


def units(rows: Rows) -> Units:
    """The part of the measure that depends only on the data."""
    p, size = rows.problem, jnp.abs(rows.problem.q)
    share, _ = shares(size)
    cost = max_norm(size)
    if p.P is not None:
        cost = jnp.where(cost > 0, cost, share * max_norm(abs(p.P) @ jnp.ones_like(size)))
    cost = jnp.where(cost > 0, cost, 1)
    # One huge penalty must not hide the error in the ordinary costs.
    least = jnp.clip(jnp.min(jnp.where(size > 0, size, jnp.inf)), share * cost, cost)
    norms = rows.norms()
    own = jnp.abs(rows.limits) + jnp.minimum(norms, 1)
    return Units(own, _ceiling(norms * max_norm(own / norms)), cost, share * least)


def violations(rows: Rows, unit: Units, x: Array, residual: Array) -> Array:
    """Each row's violation, relative to its limit and its terms."""
    forgiven = _forgiven(rows.row_terms(x), unit.rows, unit.ceiling)
    return rows.excess(residual) / (unit.rows + forgiven)


def residuals(rows: Rows, unit: Units, x: Array, z: Array) -> Measure:
    """Measure `x` with the stacked multipliers `z`, whose signs must be right."""
    p, (share, _) = rows.problem, shares(x)
    residual = rows.apply(x) - rows.limits
    primal = violations(rows, unit, x, residual)

    curved = jnp.zeros_like(x) if p.P is None else p.P @ x
    stationarity = curved + p.q + rows.force(z)
    size = unit.cost if p.P is None else jnp.maximum(unit.cost, max_norm(curved))
    own = jnp.abs(p.q) if p.P is None else jnp.abs(p.q) + abs(p.P) @ jnp.abs(x)
    terms = own + rows.column_terms(z)
    dual = stationarity / (
        jnp.minimum(terms, size) + share * size + _forgiven(terms, size, _ceiling(size))
    )

    # Rounding is forgiven term by term, or one huge multiplier would excuse all the others.
    gap = dot(jnp.abs(z), jnp.abs(_beyond_rounding(residual, rows.row_terms(x))))
    gap += jnp.abs(dot(x, _beyond_rounding(stationarity, terms)))
    objective = dot(x, p.q + curved / 2)
    closeness = gap / (jnp.abs(objective) + unit.gap + share * dot(jnp.abs(x), own))
    if p.smoothing is not None:
        off_path = max_norm(_off_path(rows, x, z, residual, p.smoothing))
        closeness = jnp.where(p.smoothing > 0, off_path, closeness)
    violation = max_norm(primal)
    optimality = jnp.maximum(jnp.maximum(violation, max_norm(dual)), max_norm(closeness))
    return Measure(residual, stationarity, objective, primal, violation, optimality)


def has_slack(rows: Rows) -> Array:
    """Whether a row can hold strictly: it is no equality, and no bound of a fixed variable."""
    p = rows.problem
    loose = p.bounds.lower != p.bounds.upper
    eq, ineq = jnp.zeros(p.b_eq.size, bool), jnp.ones(p.b_ub.size, bool)
    return rows.present & rows.stack(eq, ineq, loose, loose)


def _forgiven(terms: Array, size: Array, ceiling: Array) -> Array:
    """What a sum's terms add to the scale of its residual, which is otherwise `size`."""
    share, rounding = shares(terms)
    return jnp.minimum(jnp.clip(_LOOSEST * size, rounding * terms, share * terms), ceiling)


def _ceiling(size: Array) -> Array:
    """Half the tolerance's digits must hold, or a point that has run off would pass any test."""
    return size / default_tol(size.dtype) ** 0.5


def _beyond_rounding(residual: Array, terms: Array) -> Array:
    # The typical error is much smaller than the worst, and these errors are added up.
    noise = _ROUNDINGS / 4 * eps(terms) * terms
    return residual - jnp.clip(residual, -noise, noise)


def _off_path(rows: Rows, x: Array, z: Array, residual: Array, smoothing: Any) -> Array:
    """Each slack times its multiplier, against the smoothing."""
    scale = smoothing + shares(x)[1] * jnp.abs(z) * (rows.row_terms(x) + jnp.abs(rows.limits))
    return jnp.where(has_slack(rows), (z * residual + smoothing) / scale, 0)

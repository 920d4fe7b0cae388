"""How far a point and its multipliers are from solving a linear or quadratic program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.linalg.arithmetic import divide, dot, eps, max_norm
from jopt.problems.accuracy import default_tol
from jopt.problems.programs.program import Program, Q, Units
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.sizes import variable_sizes

# A sum of a few dozen terms is off by up to this many roundings of the terms' total size.
_ROUNDINGS = 16
# Above rounding, large terms may loosen a row's test by this factor at most. That keeps a pass at
# the default tolerance within 1e-6 of the row's limit.
_LOOSEST = 30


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


class Slack(NamedTuple):
    """What a cone program adds to the measure of its rows, which it states as equalities.

    Attributes:
        values: Added to `G x − h`.
        products: Each cone's slack times its multiplier, which counts toward the gap.
        off_path: With smoothing, each row's relative distance from the central path.
    """

    values: Array
    products: Array
    off_path: Array | None


def shares(x: Array) -> tuple[float, float]:
    """The weights with which terms that cancel count toward a residual's scale.

    At the default tolerance the second forgives the rounding of the terms. The first, its square
    root, also forgives what a linear solve loses.
    """
    rounding = _ROUNDINGS * eps(x) / default_tol(x.dtype)
    return rounding**0.5, rounding


def units(rows: Rows) -> Units:
    """The part of the measure that depends only on the data."""
    if rows.problem._units is not None:
        return rows.problem._units
    p = lax.stop_gradient(rows.problem)
    return units_at(Rows(p), *variable_sizes(p))


def units_at(rows: Rows, least: Array, typical: Array) -> Units:
    """`units`, from the least and the typical size of each variable."""
    p, (share, _) = rows.problem, shares(least)
    # A limit below the rounding of the typical size is noise.
    least = jnp.minimum(jnp.maximum(least, eps(least) * typical) / share, typical)
    costs = least * jnp.abs(p.q)
    cost, slope = max_norm(costs), max_norm(p.q)
    if p.P is not None:
        # Without a linear term the answer may have no gradient, and the curvature sets the scale.
        cost = jnp.where(cost > 0, cost, max_norm(least * (abs(p.P) @ least)))
        slope = jnp.where(slope > 0, slope, share * max_norm(abs(p.P) @ jnp.ones_like(least)))
    cost = jnp.where(cost > 0, cost, 1)
    # One huge penalty must not hide the error in the ordinary costs.
    cheapest = jnp.clip(jnp.min(jnp.where(costs > 0, costs, jnp.inf)), share * cost, cost)
    if p.P is not None:
        spread = _cost_of_spreading(rows, least)
        cheapest = jnp.where(spread > 0, jnp.minimum(cheapest, spread), cheapest)
    # The user's own unit for a row may tighten its test, but not below what can be reached.
    limits, norms, natural = jnp.abs(rows.limits), rows.norms(typical), rows.norms(least)
    given = jnp.maximum(jnp.minimum(rows.norms(jnp.ones_like(least)), 1), share * natural)
    own, loosest = limits + jnp.minimum(given, natural), limits + given
    reach = 1 + max_norm(limits / norms)
    return Units(least, typical, norms, own, loosest, reach, cost, slope, share * cheapest)


def _cost_of_spreading(rows: Rows, sizes: Array) -> Array:
    """The most that a row which shuts out the origin costs if all its variables share the load.

    With curvature that is how a row is met, for far less than any one variable would pay.
    """
    curvatures = sizes * (abs(rows.problem.P) @ sizes)
    forcing = rows.present & (rows.equality | (rows.limits < 0))
    curved = rows.row_terms((curvatures == 0).astype(sizes.dtype)) == 0
    reach = rows.row_terms(divide(sizes, jnp.sqrt(curvatures)))
    return max_norm(jnp.where(forcing & curved, divide(rows.limits, reach), 0)) ** 2


def with_units(problem: Q) -> Q:
    """The program with its units worked out once, for a solver that measures many points."""
    return problem.replace(_units=units(Rows(problem)))


def violations(rows: Rows, unit: Units, x: Array, residual: Array) -> Array:
    """Each row's violation, relative to its limit and its terms."""
    terms, (_, rounding) = rows.row_terms(x), shares(x)
    # Entries that should be zero hold the rounding of those that are not.
    noise = rounding * jnp.minimum(max_norm(x / unit.typical), 1) * unit.norms
    size = jnp.minimum(unit.rows + terms + noise, unit.loosest)
    return rows.excess(residual) / (size + forgiven(terms, size, unit.reach * unit.norms))


def residuals(rows: Rows, unit: Units, x: Array, z: Array, slack: Slack | None = None) -> Measure:
    """Measure `x` with the stacked multipliers `z`, whose signs must be right."""
    p, (share, _) = rows.problem, shares(x)
    residual = rows.apply(x) - rows.limits
    if slack is not None:
        residual += slack.values
    primal = violations(rows, unit, x, residual)

    curved = jnp.zeros_like(x) if p.P is None else p.P @ x
    stationarity = curved + p.q + rows.apply_transposed(z)
    size, largest = gradient_sizes(unit, x, jnp.maximum(jnp.abs(p.q), jnp.abs(curved)))
    own = jnp.abs(p.q) if p.P is None else jnp.abs(p.q) + abs(p.P) @ jnp.abs(x)
    terms = own + rows.column_terms(z)
    dual = stationarity / (jnp.minimum(terms, size) + share * size + forgiven(terms, size, largest))

    # Rounding is forgiven term by term, or one huge multiplier would excuse all the others.
    gap = dot(jnp.abs(z), jnp.abs(beyond_rounding(residual, rows.row_terms(x))))
    gap += jnp.abs(dot(x, beyond_rounding(stationarity, terms)))
    if slack is not None:
        gap += jnp.sum(jnp.abs(slack.products))
    objective = dot(x, p.q + curved / 2)
    worth = jnp.abs(objective) + unit.gap + share * dot(jnp.abs(x), own)
    closeness = gap / (worth * uncancelled(p, objective, _LOOSEST))
    if p.smoothing is not None:
        off_path = None if slack is None else slack.off_path
        if off_path is None:
            off_path = _off_path(rows, x, z, residual, p.smoothing)
        closeness = jnp.where(p.smoothing > 0, max_norm(off_path), closeness)
    violation = max_norm(primal)
    optimality = jnp.maximum(jnp.maximum(violation, max_norm(dual)), max_norm(closeness))
    return Measure(residual, stationarity, objective, primal, violation, optimality)


def gradient_sizes(unit: Units, x: Array, gradient: Array) -> tuple[Array, Array]:
    """The scale of each entry of the dual residual, and a generous one, from the gradient's terms.

    An entry is compared with the largest, each in the unit of its variable. As for a row, the
    user's own units may tighten that a little.
    """
    extent = jnp.minimum(jnp.abs(x) + unit.least, unit.typical)
    cost = jnp.maximum(unit.cost, max_norm(extent * gradient))
    natural, tightest = cost / unit.typical, max(shares(x)[0], 1 / _LOOSEST)
    size = jnp.clip(jnp.maximum(unit.slope, max_norm(gradient)), tightest * natural, natural)
    return jnp.maximum(size, gradient), cost / unit.least


def uncancelled(problem: Program, objective: Array, slack: float = 1) -> Array:
    """The share of the objective that the constant leaves in the value, times `slack`, up to 1.

    A gap is held to this share of its usual size, as far as a linear solve can follow.
    """
    value = problem.constant + (-objective if problem.maximize else objective)
    return jnp.clip(slack * jnp.abs(divide(value, objective, 1)), shares(objective)[0], 1)


def has_slack(rows: Rows) -> Array:
    """Whether a row can hold strictly: it is no equality, and no bound of a fixed variable."""
    p = rows.problem
    loose = p.bounds.lower != p.bounds.upper
    eq, ineq = jnp.zeros(p.b_eq.size, bool), jnp.ones(p.b_ub.size, bool)
    return rows.present & rows.stack(eq, ineq, loose, loose)


def forgiven(terms: Array, size: Array, largest: Array | float) -> Array:
    """What a sum's terms add to the scale of its residual, which is otherwise `size`.

    Half the tolerance's digits must hold beside the `largest` size that the data suggests, or a
    point that has run off would pass any test.
    """
    share, rounding = shares(terms)
    ceiling = largest / default_tol(terms.dtype) ** 0.5
    return jnp.minimum(jnp.clip(_LOOSEST * size, rounding * terms, share * terms), ceiling)


def beyond_rounding(residual: Array, terms: Array) -> Array:
    """The part of a sum that the rounding of its terms does not explain."""
    # The typical error is much smaller than the worst, and these errors are added up.
    noise = _ROUNDINGS / 4 * eps(terms) * terms
    return residual - jnp.clip(residual, -noise, noise)


def _off_path(rows: Rows, x: Array, z: Array, residual: Array, smoothing: Array) -> Array:
    """Each slack times its multiplier, against the smoothing."""
    scale = smoothing + shares(x)[1] * jnp.abs(z) * (rows.row_terms(x) + jnp.abs(rows.limits))
    return jnp.where(has_slack(rows), (z * residual + smoothing) / scale, 0)

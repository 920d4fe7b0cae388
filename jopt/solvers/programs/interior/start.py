"""Where the interior-point method begins."""

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, dot, eps, max_norm
from jopt.problems.programs.measure import has_slack
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.system import Scaling
from jopt.solvers.programs.interior.state import Attempt, Iterate, Pass, Progress
from jopt.solvers.programs.state import Fields

# The least distance of a first point from the boundary, in the units of the data.
_MARGIN = 1e-2
# The shift, as a multiple of the most negative entry: Mehrotra's, and that of the last attempt.
_NEAR, _FAR = 1.5, 1e3


def least_regularization(x: Array) -> float:
    """The share of its diagonal by which rounding makes a semidefinite matrix indefinite."""
    return 4 * eps(x)


def cold_fields(rows: Rows, unit: Scaling) -> Fields:
    """The fields of a state whose next pass estimates a first point.

    That pass solves a least-squares problem about the origin. A row whose limit is far away
    gets little weight in it, so that a bound of 1e20 does not drag the point along.
    """
    slack = jnp.where(has_slack(rows), jnp.maximum(unit.slack, rows.limits), 0)
    never = jnp.full_like(unit.cost, jnp.inf)
    return {
        "iterate": Iterate(jnp.zeros_like(unit.x), slack, divide(unit.cost, slack)),
        "mu": unit.cost,
        "next_pass": jnp.int32(Pass.START),
        "corrections": jnp.int32(0),
        "progress": Progress(never, never, jnp.int32(0), never),
        "regularization": jnp.full_like(unit.cost, least_regularization(unit.x)),
    }


def move_inside(rows: Rows, unit: Scaling, attempt: Array, point: Iterate) -> Iterate:
    """Mehrotra's shift of the estimate: slacks and multipliers become positive and even."""
    barrier, depth = has_slack(rows), jnp.where(attempt == Attempt.FAR, _FAR, _NEAR)

    def positive(vector: Array) -> Array:
        deepest = jnp.max(jnp.where(barrier, -vector, 0), initial=_MARGIN)
        return jnp.where(barrier, vector + depth * deepest, 0)

    slack, z = positive(point.slack / unit.slack), positive(point.z * unit.slack / unit.cost)
    # Rows that are all but absent would swamp the sums.
    near = slack < max_norm(point.x / unit.x) / eps(z) ** 0.5 + 1 / eps(z) ** 0.25
    near_slack, near_z = jnp.where(near, slack, 0), jnp.where(near, z, 0)
    half = dot(near_slack, near_z) / 2
    slack, z = slack + divide(half, jnp.sum(near_z)), z + divide(half, jnp.sum(near_slack))
    z = jnp.where(near, z, divide(jnp.maximum(half, 1), slack))
    slack = jnp.where(barrier, slack * unit.slack, 0)
    z = jnp.where(barrier, z * unit.cost / unit.slack, point.z)
    return _for_smoothing(rows, point.x, slack, z)


def warm_point(rows: Rows, unit: Scaling, x: Array, z: Array) -> tuple[Iterate, Array]:
    """An interior point beside an earlier solution, and the rows that were active there.

    It stands as far from the boundary as the data has moved, which leaves room to follow.
    """
    barrier, residual = has_slack(rows), rows.apply(x) - rows.limits
    slack, multiplier = -residual / unit.slack, z * unit.slack / unit.cost
    # An inner point's multipliers are all positive, but tiny beside the slack where not active.
    active = barrier & (multiplier > jnp.maximum(slack, 0) * eps(x) ** 0.25)
    stationarity = (rows.problem.gradient(x) + rows.apply_transposed(z)) * unit.x / unit.cost
    errors = jnp.where(
        active, jnp.minimum(jnp.abs(slack), multiplier), rows.excess(residual) / unit.slack
    )
    margin = jnp.maximum(max_norm(jnp.concatenate([errors, stationarity])), eps(x) ** 0.5)
    slack = jnp.where(barrier, jnp.maximum(slack, margin), 0)
    multiplier = jnp.maximum(multiplier, margin * jnp.minimum(1, divide(1, slack)))
    z = jnp.where(barrier, multiplier * unit.cost / unit.slack, z)
    if len(rows.sides) == 2:
        z = _on_lower_bound(rows, z)
    return _for_smoothing(rows, x, slack * unit.slack, z), active


def _on_lower_bound(rows: Rows, z: Array) -> Array:
    """Give a fixed variable's whole multiplier, of either sign, to its lower bound."""
    bounds, duals = rows.problem.bounds, rows.split(z)
    moved = jnp.where(bounds.lower == bounds.upper, duals.upper, 0)
    return rows.stack(duals.eq, duals.ineq, duals.lower - moved, duals.upper - moved)


def _for_smoothing(rows: Rows, x: Array, slack: Array, z: Array) -> Iterate:
    """Raise the products that are below the smoothing: the path is followed only downward."""
    if rows.problem.smoothing is None:
        return Iterate(x, slack, z)
    growth = jnp.sqrt(jnp.maximum(divide(rows.problem.smoothing, slack * z), 1))
    return Iterate(x, growth * slack, growth * z)

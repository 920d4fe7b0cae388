"""One round's search for violated cuts, of every family."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, select
from jopt.linalg.loops import for_each
from jopt.solvers.programs.integer.branching import is_fractional
from jopt.solvers.programs.integer.cuts import aggregation
from jopt.solvers.programs.integer.cuts.aggregation import Combination, Path, Structure
from jopt.solvers.programs.integer.cuts.covers import lifted_cover
from jopt.solvers.programs.integer.cuts.cut import Inequality, Point, Shortlist
from jopt.solvers.programs.integer.cuts.rounding import best_rounding, combine, depths
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.pivoting.tableau import Tableau

# What is tried for each row, in this order. A path then takes in one more row at each attempt.
_GOMORY, _FLOW_BELOW, _FLOW_ABOVE, _PATH = range(4)
# The most rows in a path. Each of its beginnings is rounded, since the first cut may be weak.
_PATH_LENGTH = 8
# A row of the tableau is inexact, so one whose variable is nearer to an integer gives no cut.
_LEAST_FRACTION = 0.01


def separate(model: Model, point: Point, tableau: Tableau, size: int, seed: Array) -> Shortlist:
    """The best cuts that can be found, up to `size` of them."""
    at = aggregation.structure_at(model, point, seed)
    shortlist = _covers(model, point, at, Shortlist.empty(size, tableau.point))
    return _roundings(model, point, tableau, at, shortlist)


def _covers(model: Model, point: Point, at: Structure, shortlist: Shortlist) -> Shortlist:
    """Lifted knapsack covers, from each side of the rows that have a fractional binary."""
    fractional = point.binary & is_fractional(divide(point.distances, point.grid))

    def one(job: Array, shortlist: Shortlist) -> Shortlist:
        path = aggregation.start_path(model, job // 2, _sign(point, job % 2 == 1))
        cut, violated = lifted_cover(point, jnp.concatenate([-path.total, path.multipliers]))
        return _offer(model, point, shortlist, cut, violated)

    sides = _sides(model, at.tight[: model.own] & _contains(model, fractional))
    return for_each(sides.ravel(), one, shortlist)


def _roundings(
    model: Model, point: Point, tableau: Tableau, at: Structure, shortlist: Shortlist
) -> Shortlist:
    """Gomory's cuts, flow covers and the roundings of paths, which share all but their start."""
    steps = divide(point.values, point.grid)[tableau.basic]
    gomory = jnp.abs(steps - jnp.round(steps)) >= _LEAST_FRACTION
    flows = _sides(model, at.tight[: model.own] & _contains(model, at.entry != 0))
    flows = jnp.pad(flows, ((0, gomory.size - model.own), (0, 0)))
    paths = jnp.tile(at.tight[:, None], (1, _PATH_LENGTH))
    jobs = jnp.concatenate([gomory[:, None], flows, paths], axis=1)

    def combination_for(i: Array, kind: Array, path: Path) -> tuple[Combination, Path]:
        def single() -> Combination:
            return control.cond(
                kind == _GOMORY,
                lambda: aggregation.tableau_row(point, tableau, i),
                lambda: aggregation.flow_cover(
                    model, point, at, i, _sign(point, kind == _FLOW_ABOVE)
                ),
            )

        def longer() -> tuple[Combination, Path]:
            first = aggregation.start_path(model, i, _sign(point, False))
            new = select(kind == _PATH, first, aggregation.extend_path(model, point, at, path))
            return aggregation.along_path(point, at, new), new

        return control.cond(kind < _PATH, lambda: (single(), path), longer)

    def one(job: Array, carry: tuple[Shortlist, Path]) -> tuple[Shortlist, Path]:
        i, kind = job // jobs.shape[1], job % jobs.shape[1]

        def attempt(carry: tuple[Shortlist, Path]) -> tuple[Shortlist, Path]:
            combination, path = combination_for(i, kind, carry[1])
            equation = combine(model, point, combination.multipliers)

            def rounded(shortlist: Shortlist) -> Shortlist:
                cut, violated = best_rounding(point, equation, combination.rounding)
                return _offer(model, point, shortlist, cut, violated)

            hopeful = combination.usable & jnp.any(depths(point, equation) > 0)
            return control.when(hopeful, rounded, carry[0]), path

        return control.when((kind <= _PATH) | carry[1].open, attempt, carry)

    path = aggregation.start_path(model, jnp.int32(0), _sign(point, False))
    return for_each(jobs.ravel(), one, (shortlist, path))[0]


def _offer(
    model: Model, point: Point, shortlist: Shortlist, cut: Inequality, violated: Array
) -> Shortlist:
    return control.when(violated, lambda old: old.offer(model, point, cut), shortlist)


def _contains(model: Model, flags: Array) -> Array:
    """Which of the program's own rows have a flagged variable."""
    n = model.form.cost.size
    return model.row_sums(lambda a, flag: (jnp.where(flag, jnp.abs(a), 0),), flags[:n])[0] > 0


def _sides(model: Model, rows: Array) -> Array:
    """For each flagged row, whether it has a lower and an upper limit."""
    return rows[:, None] & jnp.isfinite(jnp.stack(model.limits, axis=1))


def _sign(point: Point, upper: Array | bool) -> Array:
    """The multiplier with which a row's equation, read as `≤`, states its upper or lower limit."""
    return jnp.where(upper, -1, 1).astype(point.values.dtype)

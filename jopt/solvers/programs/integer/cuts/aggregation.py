"""Which combinations of rows to round: rows of the tableau, flow covers, and paths.

A variable bound such as `x ≤ u y` is a row. Adding the multiple of it that cancels `x` measures
`x` from that bound, so all three are just multipliers on the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, entry, max_norm
from jopt.linalg.loops import column_of
from jopt.solvers.programs.integer.branching import is_fractional
from jopt.solvers.programs.integer.cuts.covers import find_cover, knapsack_of
from jopt.solvers.programs.integer.cuts.cut import Point
from jopt.solvers.programs.integer.cuts.rounding import Rounding, combine
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.pivoting.form import tolerances
from jopt.solvers.programs.pivoting.iterate import scatter
from jopt.solvers.programs.pivoting.tableau import Tableau

# A row with more slack than this, in the form's units, hardly ever leads to a violated cut.
_MOST_SLACK = 0.5


class Structure(NamedTuple):
    """What the rows offer at a point.

    Attributes:
        row: For each entry of `x` that is continuous, the row of its nearest variable bound.
        entry: Its coefficient there; zero if it has none.
        switch: The integer of that row.
        slack: Its distance from that bound.
        tight: Which rows may be combined. Cuts are among them, so a path grows with each round.
        inner: For a continuous variable in several of them, its distance from all its bounds.
        jitter: For each variable, a factor between 1 and 2, so that each round tries other paths.
    """

    row: Array
    entry: Array
    switch: Array
    slack: Array
    tight: Array
    inner: Array
    jitter: Array


class Combination(NamedTuple):
    """Multipliers on the rows, the choices to start rounding from, and whether to try at all."""

    multipliers: Array
    rounding: Rounding
    usable: Array


class Path(NamedTuple):
    """A sum of rows, `multipliers @ A = total`, and whether it should be extended."""

    multipliers: Array
    total: Array
    open: Array


def structure_at(model: Model, point: Point, seed: Array) -> Structure:
    """Find the variable bounds: rows of one continuous variable and one integer."""
    n, m = model.form.cost.size, model.own
    free, index = ~point.fixed[:n], jnp.arange(n, dtype=jnp.int32)
    flows, integers = free & (point.grid[:n] == 0), free & (point.grid[:n] > 0)

    def census(a: Array, flow: Array, integer: Array, j: Array) -> tuple[Array, ...]:
        one, other = (a != 0) & flow, (a != 0) & integer
        parts = jnp.where(one, a, 0), jnp.where(one, j, 0), jnp.where(other, j, 0)
        return one.astype(a.dtype), other.astype(a.dtype), *(p.astype(a.dtype) for p in parts)

    n_flows, n_integers, entries, flow, switch = model.row_sums(census, flows, integers, index)
    bounding, slacks = (n_flows == 1) & (n_integers == 1), point.distances[n : n + m]
    flow, switch = (jnp.where(bounding, j, 0).astype(jnp.int32) for j in (flow, switch))
    distance = jnp.where(bounding, divide(slacks, jnp.abs(entries)), jnp.inf)
    slack = jnp.full(n, jnp.inf, slacks.dtype).at[flow].min(distance)
    nearest = jnp.where(bounding & (distance <= slack[flow]), jnp.arange(m, dtype=jnp.int32), 0)
    row = jnp.zeros_like(index).at[flow].max(nearest)

    tight = (slacks <= _MOST_SLACK) & ~(bounding & point.binary[switch])
    tight = jnp.concatenate([tight, ~is_fractional(point.distances[n + m :])])
    (rows,) = model.column_totals(
        lambda a, y: ((a != 0) * y,), tight, jnp.ones_like(point.grid[n:])
    )
    inner = jnp.where(flows & (rows > 1), jnp.minimum(point.distances[:n], slack), 0)
    jitter = scatter(jnp.arange(point.grid.size) + seed * n, slack.dtype)
    entries = jnp.where(slack < jnp.inf, entries[row], 0)
    return Structure(row, entries, switch[row], slack, tight, inner, jitter)


def tableau_row(point: Point, tableau: Tableau, i: Array) -> Combination:
    """The combination that expresses a basic variable in the nonbasic ones."""
    multipliers = tableau.equation(i)[tableau.point.size :]
    rounding = Rounding(point.nearer_upper, point.grid[tableau.basic[i]])
    return Combination(multipliers, rounding, jnp.asarray(True))


def flow_cover(model: Model, point: Point, at: Structure, i: Array, sign: Array) -> Combination:
    """The choices under which rounding one side of a row gives a lifted flow cover inequality.

    With every flow at its variable bound the row is a knapsack, whose cover says which switches
    are on. Louveaux and Wolsey, Lifting, superadditivity, mixed integer rounding and single node
    flow sets revisited, 2003.
    """
    n, first = at.row.size, start_path(model, i, sign)
    switched = (first.total != 0) & (at.entry != 0) & point.binary[at.switch]
    a = combine(model, point, _from_variable_bounds(at, first, switched)).coefficients
    from_upper = jnp.where(jnp.arange(a.size) == n + i, sign < 0, point.nearer_upper)
    knapsack = knapsack_of(point, a, jnp.where(from_upper, point.upper, point.lower))
    cover, excess = find_cover(knapsack)
    on = cover ^ (a < 0)

    # The flow of a switch that is off joins the inequality if that adds to the violation.
    flow = jnp.abs(first.total) * (point.values - point.lower)[:n]
    share = divide(point.values - point.lower, point.grid)[at.switch]
    outflow = first.total > 0
    joins = jnp.where(
        outflow, flow > excess * share, flow >= (knapsack.weights[at.switch] - excess) * share
    )
    multipliers = _from_variable_bounds(at, first, switched & (on[at.switch] | joins))
    divisor = jnp.max(jnp.where(cover, knapsack.weights, 0))
    rounding = Rounding(jnp.where(knapsack.weights > 0, on, from_upper), divisor)
    return Combination(multipliers, rounding, (excess > 0) & (excess < jnp.inf))


def start_path(model: Model, i: Array, sign: Array) -> Path:
    """One row, times a sign."""
    A = model.form.A
    return Path(jnp.where(jnp.arange(len(A)) == i, sign, 0), sign * entry(A, i), jnp.asarray(True))


def extend_path(model: Model, point: Point, at: Structure, path: Path) -> Path:
    """Add the tightest row that cancels the continuous variable farthest from its bounds."""
    A, n = model.form.A, at.row.size
    smallest = tolerances(A).doubtful
    present = jnp.abs(path.total) > smallest * max_norm(path.total)
    j = jnp.argmax(jnp.where(present, at.inner * at.jitter[:n], -1))
    column = column_of(A, j)
    able = at.tight & (path.multipliers == 0) & (jnp.abs(column) > smallest)
    slack = (point.distances[n:] + smallest) * at.jitter[n:] / jnp.abs(column)
    i = jnp.argmin(jnp.where(able, slack, jnp.inf))
    added = start_path(model, i, -divide(path.total[j], column[i]))
    total = jnp.where(jnp.arange(n) == j, 0, path.total + added.total)
    extends = path.open & able[i] & present[j] & is_fractional(at.inner[j])
    return Path(path.multipliers + added.multipliers, total, extends)


def along_path(point: Point, at: Structure, path: Path) -> Combination:
    """The path's rows, with each continuous variable measured from its nearest bound."""
    nearer = at.slack <= point.distances[: at.row.size] + tolerances(at.slack).feasible
    multipliers = _from_variable_bounds(at, path, nearer)
    largest = max_norm(path.total * point.grid[: at.row.size])
    return Combination(multipliers, Rounding(point.nearer_upper, largest), path.open)


def _from_variable_bounds(at: Structure, path: Path, chosen: Array) -> Array:
    """The path's multipliers, and those that cancel the chosen variables."""
    chosen &= path.multipliers[at.row] == 0
    return path.multipliers.at[at.row].add(jnp.where(chosen, -divide(path.total, at.entry), 0))

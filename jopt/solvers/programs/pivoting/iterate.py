"""The simplex iteration, from any basis: dual pivots until feasible, then primal ones.

The dual pivots are steered by `prices`, the magnitudes of the reduced costs. That is the dual
method on an objective for which the basis is dual feasible, so no separate first phase is needed;
and where the basis is dual feasible already, it is the true objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record
from jopt.core.status import Status
from jopt.linalg.arithmetic import dot
from jopt.solvers.programs.pivoting.form import Form, tolerances
from jopt.solvers.programs.pivoting.ratio import first_block, passed_breakpoints, pick, usable
from jopt.solvers.programs.pivoting.tableau import Pivot, Tableau, build, move_to, pivot_at

# Short runs of degenerate pivots are normal. After this many the prices are perturbed, by enough
# to stand out from the margin of the ratio test.
_PERTURB_AFTER = 12
_PERTURBATION = 200
# Rounding errors stay far below the margins for this many updates. On a large tableau the
# interval grows with the cost of a rebuild, to keep that below a fifth of the work.
_REBUILD_AFTER = 400
_REBUILD_FACTOR = 5
# A row that no pivot can mend may miss its bound by this many margins: data given to a few digits
# make redundant rows disagree slightly.
_LENIENCE = 8


class SimplexIterate(Record):
    """A tableau on its way to the optimum under given bounds.

    Attributes:
        lower: Every variable's lower bound.
        upper: Every variable's upper bound.
        margin: The violation that each variable is allowed.
        cost_margin: The same for a reduced cost.
        prices: The reduced costs' magnitudes, as the dual pivots see them.
        values: The basic values.
        feasible: Whether they keep their bounds.
        priced: Whether no nonbasic variable can lower the objective, which is then a lower bound.
        pivot_index: The row to mend next. After `INFEASIBLE` it is the row that cannot be mended,
            and after `UNBOUNDED` the column that nothing blocks.
        outcome: `RUNNING`, `SUCCESS`, `INFEASIBLE` or `UNBOUNDED`, as far as the tableau can tell.
        stalls: The degenerate pivots in a row.
        stale: Whether the tableau must be rebuilt before it is used again.
    """

    tableau: Tableau
    lower: Array
    upper: Array
    margin: Array
    cost_margin: Array
    prices: Array
    values: Array
    feasible: Array
    priced: Array
    pivot_index: Array
    outcome: Array
    stalls: Array
    stale: Array

    @property
    def objective(self) -> Array:
        return dot(self.tableau.reduced, self.tableau.point)

    @property
    def variables(self) -> Array:
        """Every variable's value."""
        return self.tableau.gather(self.tableau.point, self.values)

    @property
    def bland(self) -> Array:
        """Whether to use Bland's rule, which is slow but cannot cycle."""
        return self.stalls > 4 * _PERTURB_AFTER + self.values.size

    def bounds(self, variables: Array) -> tuple[Array, Array]:
        return self.lower[variables], self.upper[variables]

    def gains(self, reduced: Array) -> Array:
        """How fast each nonbasic variable can lower the objective."""
        lower, upper = self.bounds(self.tableau.nonbasic)
        point = self.tableau.point
        return jnp.where(jnp.where(reduced < 0, point < upper, point > lower), jnp.abs(reduced), 0)

    def distrust(self, suspect: Array) -> "SimplexIterate":
        """If `suspect`, and the tableau is not fresh, withdraw the outcome and rebuild it."""
        suspect &= self.tableau.age > 0
        outcome = jnp.where(suspect, Status.RUNNING, self.outcome)
        return self.replace(stale=self.stale | suspect, outcome=outcome)


class Move(NamedTuple):
    """What a pricing rule has decided."""

    pivot: Pivot
    point: Array
    prices: Array
    margin: Array
    pivot_index: Array
    outcome: Array
    progress: Array
    doubtful: Array


def begin(form: Form, tableau: Tableau, lower: Array, upper: Array) -> SimplexIterate:
    """Start with each nonbasic variable at the bound that its cost favours."""
    point = favoured_point(form, tableau, lower, upper)
    return resting(form, tableau.replace(point=point), lower, upper)


def restart(
    form: Form, iterate: SimplexIterate, lower: Array, upper: Array, point: Array | None = None
) -> SimplexIterate:
    """Go on under new bounds, from the given nonbasic values or else the favoured ones."""
    old = iterate.tableau
    new = old.replace(point=favoured_point(form, old, lower, upper) if point is None else point)
    values = new.basic_values(iterate.values, new.point != old.point)
    return resting(form, new, lower, upper, values).replace(stale=iterate.stale)


def favoured_point(form: Form, tableau: Tableau, lower: Array, upper: Array) -> Array:
    """Each nonbasic variable at the bound that its cost favours, or else at the nearer one."""
    low, high = lower[tableau.nonbasic], upper[tableau.nonbasic]
    point = jnp.clip(tableau.point, low, high)
    nearer = jnp.where(point - low <= high - point, low, high)
    favoured = jnp.where(tableau.reduced > 0, low, high)
    # A bound that stands for infinity, such as 1e20, would drown every other term.
    far = tolerances(point).feasible ** (-2 / 3)
    decided = (jnp.abs(favoured - point) < far) & (jnp.abs(tableau.reduced) > form.cost_margin)
    return jnp.where(decided, favoured, jnp.where(jnp.abs(nearer - point) < far, nearer, point))


def resting(
    form: Form, tableau: Tableau, lower: Array, upper: Array, values: Array | None = None
) -> SimplexIterate:
    """Start with the nonbasic variables where they are."""
    zero, no = jnp.int32(0), jnp.asarray(False)
    prices = jnp.abs(tableau.reduced)
    given = (tableau, lower, upper, form.margin, form.cost_margin, prices)
    return price(SimplexIterate(*given, prices, no, no, zero, zero, zero, no), values)


def price(iterate: SimplexIterate, values: Array | None = None) -> SimplexIterate:
    """Compute the basic values unless given, pick the row to mend, and test for optimality."""
    t = iterate.tableau
    values = t.matrix @ t.point if values is None else values
    lower, upper = iterate.bounds(t.basic)
    excess = jnp.maximum(lower - values, values - upper)
    violated = excess > iterate.margin[t.basic]
    row = pick(violated, excess**2 / t.weights, t.basic, iterate.bland)
    feasible, priced = ~violated[row], ~jnp.any(iterate.gains(t.reduced) > iterate.cost_margin)
    outcome = jnp.where(feasible & priced, Status.SUCCESS, Status.RUNNING).astype(jnp.int32)
    return iterate.replace(
        values=values, feasible=feasible, priced=priced, pivot_index=row, outcome=outcome
    )


def step(
    form: Form, cost: Array, iterate: SimplexIterate, exact: Array | bool = False
) -> SimplexIterate:
    """One pivot, or one move of a variable to its other bound."""
    iterate = refresh(form, cost, iterate, exact)
    move = control.cond(
        iterate.feasible, lambda: _primal_move(iterate), lambda: dual_move(form, iterate)
    )
    return apply(iterate, move)


def refresh(
    form: Form, cost: Array, iterate: SimplexIterate, exact: Array | bool = False
) -> SimplexIterate:
    """Rebuild the tableau from the data if it is stale or old.

    With `exact`, an entry of `x` that is fixed or past a bound leaves the basis, to lie on it.
    """

    def rebuild(iterate: SimplexIterate) -> SimplexIterate:
        old = iterate.tableau
        values = jnp.clip(iterate.variables, iterate.lower, iterate.upper)
        off = (values != iterate.variables) | (iterate.lower == iterate.upper)
        leaves = exact & off & (jnp.arange(off.size) < cost.size)
        new = build(form, cost, (old.place >= cost.size) & ~leaves, values)
        prices = old.gather(iterate.prices)[new.nonbasic]
        return price(iterate.replace(tableau=new, prices=prices, stale=jnp.asarray(False)))

    lifetime = max(_REBUILD_AFTER, _REBUILD_FACTOR * min(form.A.shape))
    return control.when(iterate.stale | (iterate.tableau.age >= lifetime), rebuild, iterate)


def apply(iterate: SimplexIterate, move: Move) -> SimplexIterate:
    """Carry out a move."""
    tableau, values = move_to(iterate.tableau, move.pivot, move.point, iterate.values)
    moved = iterate.replace(
        tableau=tableau,
        prices=move.prices,
        margin=move.margin,
        stalls=jnp.where(move.progress, 0, iterate.stalls + 1),
        stale=move.doubtful,
    )
    # The primal pivots do not keep the prices, so they leave them to be set afresh.
    prices = jnp.where(iterate.feasible, jnp.abs(moved.tableau.reduced), moved.prices)
    moved = price(moved.replace(prices=prices), values)
    ended = move.outcome != Status.RUNNING
    return moved.replace(
        outcome=jnp.where(ended, move.outcome, moved.outcome),
        pivot_index=jnp.where(ended, move.pivot_index, moved.pivot_index),
    )


def dual_move(form: Form, iterate: SimplexIterate) -> Move:
    """Send the leaving variable to the bound that it violates."""
    t, row, tol = iterate.tableau, iterate.pivot_index, tolerances(iterate.values)
    leaving, value = t.basic[row], iterate.values[row]
    target = jnp.clip(value, *iterate.bounds(leaving))
    excess = jnp.abs(target - value)
    effect = jnp.sign(target - value) * t.matrix[row]

    lower, upper = iterate.bounds(t.nonbasic)
    far = jnp.where(effect > 0, upper, lower)
    rate = jnp.where(far != t.point, usable(effect), 0)
    shake = _PERTURBATION * iterate.cost_margin * scatter(t.nonbasic + t.age, value.dtype)
    prices = iterate.prices + jnp.where(iterate.stalls == _PERTURB_AFTER, shake, 0)
    prices = jnp.where((lower < t.point) & (t.point < upper), 0, prices)
    allowed = _LENIENCE * form.margin[leaving]
    passed = passed_breakpoints(prices, rate, jnp.abs(far - t.point), excess - allowed)
    column, length = first_block(
        prices, jnp.where(passed, 0, rate), iterate.cost_margin / 2, t.nonbasic, iterate.bland
    )

    stuck = jnp.isinf(length)
    noise = tol.noise * dot(jnp.abs(effect), jnp.abs(t.point))
    forgiven = excess <= noise + jnp.where(stuck, allowed, 0)
    doubtful = ~stuck & ~forgiven & (rate[column] < tol.doubtful) & (t.age > 0)
    pivots = ~stuck & ~forgiven & ~doubtful
    entering = jnp.arange(rate.size) == column
    shifted = jnp.abs(prices - length * jnp.where(far != t.point, 1, -1) * jnp.abs(effect))
    widened = forgiven & (jnp.arange(iterate.margin.size) == leaving)
    return Move(
        pivot=pivot_at(t, row, column, pivots),
        point=jnp.where(pivots & entering, target, jnp.where(pivots & passed, far, t.point)),
        prices=jnp.where(pivots, jnp.where(entering, length, shifted), prices),
        margin=jnp.where(widened, 2 * excess, iterate.margin),
        pivot_index=row,
        outcome=outcome_if(stuck & ~forgiven, Status.INFEASIBLE),
        progress=pivots & (prices[column] > iterate.cost_margin),
        doubtful=doubtful,
    )


def _primal_move(iterate: SimplexIterate) -> Move:
    """Move the variable with the steepest edge until it or a basic variable meets a bound."""
    t = iterate.tableau
    gains = iterate.gains(t.reduced)
    steepness = gains**2 / (1 + jnp.sum(t.matrix**2, axis=0))
    column = pick(gains > iterate.cost_margin, steepness, t.nonbasic, iterate.bland)
    rises = t.reduced[column] < 0
    lower, upper = iterate.bounds(t.nonbasic[column])
    far = jnp.where(rises, upper, lower)
    change = jnp.where(rises, 1, -1) * t.matrix[:, column]
    row, length, target = blocking_row(iterate, change)

    # A rebuild may have shown that nothing is left to do.
    wanted = ~iterate.priced
    reach = jnp.abs(far - t.point[column])
    flips = wanted & jnp.isfinite(reach) & (reach <= length)
    blocked = wanted & (length < reach)
    doubtful = blocked & (jnp.abs(change[row]) < tolerances(change).doubtful) & (t.age > 0)
    pivots = blocked & ~doubtful
    moves = (pivots | flips) & (jnp.arange(gains.size) == column)
    return Move(
        pivot=pivot_at(t, row, column, pivots),
        point=jnp.where(moves, jnp.where(flips, far, target), t.point),
        prices=iterate.prices,
        margin=iterate.margin,
        pivot_index=column,
        outcome=outcome_if(wanted & ~flips & ~blocked, Status.UNBOUNDED),
        progress=flips | (length * jnp.abs(change[row]) > iterate.margin[t.basic[row]]),
        doubtful=doubtful,
    )


def blocking_row(iterate: SimplexIterate, change: Array) -> tuple[Array, Array, Array]:
    """The row that first meets a bound as the basic values change, the step, and that bound."""
    basic = iterate.tableau.basic
    lower, upper = iterate.bounds(basic)
    room = jnp.where(change > 0, upper - iterate.values, iterate.values - lower)
    row, length = first_block(room, usable(change), iterate.margin[basic] / 2, basic, iterate.bland)
    return row, length, jnp.where(change > 0, upper, lower)[row]


def multipliers(iterate: SimplexIterate, reduced: Array) -> Array:
    """Every variable's reduced cost, with zero where its sign points to a bound that is slack."""
    t = iterate.tableau
    kept = iterate.gains(reduced[t.nonbasic]) == 0
    return t.gather(jnp.where(kept, reduced[t.nonbasic], 0))


def proof(iterate: SimplexIterate) -> Array:
    """After `INFEASIBLE`, costs by variable that sum to zero but are positive within the bounds."""
    t, row = iterate.tableau, iterate.pivot_index
    sign = jnp.where(iterate.values[row] < iterate.lower[t.basic[row]], 1, -1)
    return sign * t.equation(row)


def free_edge(iterate: SimplexIterate) -> Array:
    """After `UNBOUNDED`, the nonbasic variables' rates along the edge that nothing blocks."""
    t = iterate.tableau
    return jnp.where(jnp.arange(t.point.size) == iterate.pivot_index, -jnp.sign(t.reduced), 0)


def outcome_if(ends: Array, status: Status) -> Array:
    """The status if the iteration ends, else `RUNNING`."""
    return jnp.where(ends, status, Status.RUNNING).astype(jnp.int32)


def scatter(seeds: Array, dtype: jnp.dtype) -> Array:
    """Numbers in [1, 2) without a pattern: Knuth's multiplicative hash of the seeds' squares."""
    seeds = seeds.astype(jnp.uint32)
    return 1 + (seeds * seeds * jnp.uint32(2654435761)).astype(dtype) / 2.0**32

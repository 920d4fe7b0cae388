"""Dual pivoting for small programs, with the interior-point method to fall back on.

Nothing here needs to be exact or sure. Unless the last basis measures as right to rounding, the
interior-point method polishes on its active set, and starts afresh if that fails too. A basis is
used only where the point and its active set are the only optimal ones, so that both methods give
the same answer.
"""

from dataclasses import field
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import cast_like, entry, eps, finite_part, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.linalg.sparse import to_dense
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.programs.data import convexity_shift, is_convex
from jopt.problems.programs.measure import has_slack, residuals, units, with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.interior import pivots
from jopt.solvers.programs.interior.interior_point import (
    InteriorPoint,
    cold_state,
    keep_if_best,
    warm_state,
)
from jopt.solvers.programs.interior.pivots import NONE, Basis, Row
from jopt.solvers.programs.interior.state import Attempt, InteriorState, Pass

# Up to three pivots for each variable are usual, so this many mean that they cycle.
_PIVOTS_PER_VARIABLE = 5
# A step takes one pivot for this many variables. A solve then takes about as many steps as the
# interior-point method would, so that one `max_steps` suits both.
_VARIABLES_PER_PIVOT = 8
# `P` counts as definite if each pivot of its factorization is this many times what the test of
# convexity forgives.
_DEFINITE = 10
# How often a failed polish may correct the active set.
_CORRECTIONS = 2
# A polish leaves an optimality of up to this power of the rounding unit. A basis that is as good
# already needs no factorization.
_POLISH_POWER = 3 / 4


class _Search(NamedTuple):
    """The pivots so far.

    Attributes:
        taken: Their number, with the last one, which finds nothing to do.
        going: Whether another is due.
        compliance: For a QP, roughly the diagonal of `P⁻¹`.
    """

    basis: Basis
    taken: Array
    going: Array
    compliance: Array | None


class DualPivotingState(InteriorState):
    """The state of the interior-point method, and the `search` while `update` takes the pivots."""

    search: _Search | None = None


class DualPivoting(Solver[Program, DualPivotingState]):
    """From the minimum without rows, add the most violated row and drop those in its way.

    The default for LPs and convex QPs of up to 64 variables. Each pivot keeps the point optimal on
    its active rows, and costs a few products with a vector: for an LP this is the dual simplex
    method, and for a strictly convex QP that of Goldfarb and Idnani (1983). Where the pivots do not
    end at the only solution, as for a singular `P`, a tie or an infeasible problem, `fallback`
    goes on. A `warm_start` goes to it at once, which first tries the earlier active set.

    A step is one pivot for every eight variables, rounded up. Only a candidate for the answer is
    measured; until then `optimality` is 1.

    Attributes:
        fallback: The interior-point method.

    Examples:
        >>> solver = jopt.DualPivoting()
        >>> sol = jopt.quadprog(np.eye(2), [-3, -4], [[1, 1]], [5], solver=solver)
        >>> np.round(sol.x, 6).tolist(), int(sol.steps)
        ([2.0, 3.0], 2)
    """

    problem_types: ClassVar = (QuadraticProgram,)
    handles: ClassVar = frozenset({"P"})
    max_trials: ClassVar[int] = InteriorPoint.max_trials

    fallback: InteriorPoint = InteriorPoint()
    _steps_in_init: Array | int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.fallback, InteriorPoint):
            raise TypeError(f"fallback must be a jopt.InteriorPoint(...); it is {self.fallback!r}.")

    def unrecorded(self, max_steps: Array | int) -> Self:
        """The solver for a cold start whose states nobody reads, which is faster in a batch.

        It takes the same steps up to the same limit, but all its pivots in one loop within `init`.
        """
        return self.replace(_steps_in_init=max_steps)

    def default_max_steps(self, problem: Program) -> int:
        n = problem.layout.size
        return self.fallback.default_max_steps(problem) + _most_pivots(n) // _pivots_per_step(n) + 1

    def check(self, problem: Program) -> None:
        super().check(problem)
        self.fallback.check(problem)

    def init(self, problem: Program, x0: Array) -> DualPivotingState:
        rows = Rows(with_units(problem))
        state, search = _begin(rows, x0, self.fallback.assume_convex)
        if self._steps_in_init is None:
            return state.replace(search=search)
        return _take_steps(rows, state, search, self._steps_in_init)[0]

    def update(self, problem: Program, state: DualPivotingState) -> DualPivotingState:
        def follow_path(state: DualPivotingState) -> DualPivotingState:
            return state.replace(**vars(self.fallback.update(problem, state)))

        if (search := state.search) is None:
            return follow_path(state)

        def pivot(state: DualPivotingState) -> DualPivotingState:
            rows = Rows(problem.replace(_units=state.units))
            new, searched = _take_steps(rows, state, search, state.steps + 1)
            return cast_like(new.replace(search=searched), state)

        return control.when(~search.going, follow_path, control.when(search.going, pivot, state))

    def resume(self, problem: Program, earlier: Solution) -> DualPivotingState:
        state, search = _begin(Rows(with_units(problem)), earlier.x, self.fallback.assume_convex)
        state = warm_state(problem, state, earlier)
        return state.replace(search=search._replace(going=jnp.zeros_like(search.going)))

    def finish(self, problem: Program, state: DualPivotingState) -> DualPivotingState:
        # Without the search, any solution can be the warm start of the next in a `scan`.
        return state.replace(active=self.fallback.finish(problem, state).active, search=None)

    def judge(self, problem: Program, state: DualPivotingState, tol: Array) -> Verdict:
        return self.fallback.judge(problem, state, tol)


def _most_pivots(n: int) -> int:
    return _PIVOTS_PER_VARIABLE * (n + 1)


def _pivots_per_step(n: int) -> int:
    return -(-n // _VARIABLES_PER_PIVOT)


def _begin(rows: Rows, x0: Array, assume_convex: bool) -> tuple[DualPivotingState, _Search]:
    """The first state, and the minimum without rows. A singular `P` leaves nothing to search."""
    problem, sizes = rows.problem, units(rows).typical
    if problem.P is None:
        state = cold_state(problem, x0, True)
        basis = pivots.cheapest_corner(rows, sizes, state.units.reach)
        regular, compliance = jnp.asarray(True), None
    else:
        P = to_dense(problem.P)
        factor = cholesky(P)
        convex = assume_convex or control.when(~factor.ok, lambda _: is_convex(problem), factor.ok)
        state = cold_state(problem, x0, convex)
        regular = jnp.all(factor.pivots > _DEFINITE * convexity_shift(P, sizes))
        if control.reversible.value:  # A failed factorization would put NaN into the derivative.
            factor = cholesky(jnp.where(regular, P, jnp.eye(len(P), dtype=P.dtype)))
        basis, compliance = pivots.free_minimum(rows, factor), 1 / factor.pivots
    going = regular & (state.status == Status.RUNNING)
    state = state.replace(optimality=jnp.ones_like(state.best))
    return DualPivotingState(**vars(state)), _Search(basis, jnp.int32(0), going, compliance)


def _take_steps(
    rows: Rows, state: DualPivotingState, search: _Search, until: Array | int
) -> tuple[DualPivotingState, _Search]:
    """Pivot until the search ends or the steps reach the given number, and measure an end."""
    problem, stride = rows.problem, _pivots_per_step(state.x.size)
    P = None if problem.P is None else to_dense(problem.P)
    inverse_norms, barrier, allowed = 1 / state.units.norms, has_slack(rows), _allowed(state)

    def pivot(search: _Search) -> _Search:
        basis, taken = search.basis, search.taken + 1
        if rows.limits.size == 0:
            return search._replace(taken=taken, going=jnp.zeros_like(search.going))
        row = _most_violated(rows, basis, inverse_norms, barrier, allowed)
        if P is None or search.compliance is None:
            basis, met = pivots.exchange(basis, row)
        else:
            basis, met = pivots.add_or_drop(P, search.compliance, basis, row)
        return _Search(basis, taken, met & (taken <= _most_pivots(basis.x.size)), search.compliance)

    most = stride * jnp.minimum(until, _most_pivots(state.x.size) + 1)
    search = control.while_loop(lambda s: s.going & (s.taken < most), pivot, search, stride)
    x = jnp.where(search.taken > 0, finite_part(search.basis.x), state.x)
    steps = lax.div(search.taken + (stride - 1), jnp.int32(stride))
    state = state.replace(x=x, value=problem.value(x), steps=steps)
    return _accept_basis(rows, state, search.basis, ~search.going & (search.taken > 0)), search


def _allowed(state: InteriorState) -> Array:
    """The violation of each row that calls for no pivot."""
    return default_tol(state.x.dtype) * state.units.rows


def _most_violated(
    rows: Rows, basis: Basis, inverse_norms: Array, barrier: Array, allowed: Array
) -> Row:
    """The row that is furthest away, unless one is still entering."""
    residual = rows.apply(basis.x) - rows.limits
    violated = ~basis.active & (rows.excess(residual) > allowed)
    distances = jnp.where(violated, residual * inverse_norms, 0)
    worst = lax.argmax(jnp.abs(distances), 0, jnp.int32)
    index = jnp.where(basis.entering == NONE, worst, basis.entering)
    distance = entry(distances, index)
    return Row(
        number=index,
        normal=jnp.sign(distance) * entry(inverse_norms, index) * rows.row(index),
        distance=jnp.abs(distance),
        side=jnp.sign(distance),
        stays=~entry(barrier, index),
    )


def _accept_basis(
    rows: Rows, state: DualPivotingState, basis: Basis, ended: Array
) -> DualPivotingState:
    """Take the basis as the answer or polish it, if it is strictly complementary."""
    problem, norms, allowed = rows.problem, state.units.norms, _allowed(state)
    residual = rows.apply(basis.x) - rows.limits
    holds = jnp.where(has_slack(rows), residual <= -allowed, rows.excess(residual) <= allowed)
    found = ended & jnp.all(basis.active | holds)
    if problem.P is None:
        faint = eps(norms) ** 0.5 * max_norm(problem.q * state.units.typical)
        found &= jnp.all((basis.owner != NONE) & (basis.multipliers > faint))

    # The pivots' rounding errors add up, so the point and its multipliers are worked out again.
    numbers = np.arange(residual.size, dtype=np.int32)
    errors = jnp.sum(jnp.where(numbers[:, None] == basis.owner, (residual / norms)[:, None], 0), 0)
    x = basis.x - errors @ basis.directions
    multipliers = -(basis.directions @ problem.gradient(x))
    z = jnp.sum(jnp.where(basis.owner[:, None] == numbers, multipliers[:, None], 0), 0) / norms
    z = rows.multipliers(rows.split(z))
    measured = residuals(rows, state.units, x, z)
    exact = found & (measured.optimality <= eps(x) ** _POLISH_POWER)
    state = keep_if_best(rows, state, state.iterate._replace(x=x, z=z), measured, exact)
    return state.replace(
        optimality=jnp.where(exact, state.best, state.optimality),
        iterate=state.iterate._replace(x=jnp.where(found, x, state.iterate.x)),
        next_pass=jnp.where(found, Pass.POLISH, state.next_pass).astype(jnp.int32),
        attempt=jnp.where(found, Attempt.PIVOTED, state.attempt).astype(jnp.int32),
        active=found & basis.active & has_slack(rows),
        corrections=jnp.where(found, _CORRECTIONS, state.corrections),
    )

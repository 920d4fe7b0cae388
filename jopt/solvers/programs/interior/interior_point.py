"""The primal-dual interior-point method."""

import functools
import numbers
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar, static
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import same_shapes, select
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.programs import conditions as program_conditions
from jopt.problems.programs import measure
from jopt.problems.programs.data import MEMORY_LIMIT, check_factor_size, is_convex
from jopt.problems.programs.equation import strongly_active
from jopt.problems.programs.measure import Measure, has_slack
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.system import equilibrate
from jopt.solvers.programs.interior import newton, recovery, start
from jopt.solvers.programs.interior.state import Attempt, InteriorState, Iterate, Pass, mean_product
from jopt.solvers.programs.state import first_fields

S = TypeVar("S", bound=InteriorState)

# Below this optimality, a predicted active set that has stopped changing is usually right.
_NEAR = 1e-2
# A warm start corrects its active set this often before it falls back on following the path.
_WARM_CORRECTIONS = 3
# A failed factorization raises the regularization by the first factor; a good one lowers it.
_REGULARIZATION_UP, _REGULARIZATION_DOWN = 30, 3


class InteriorPoint(Solver[Program, InteriorState]):
    """Newton's method on `Px + q + Gᵀz = 0`, `Gx + s = h`, `sᵢzᵢ = σμ`, as `μ` falls to zero.

    The default for LPs and convex QPs of more than 64 variables. It takes 5 to 50 steps, each with
    one factorization, and needs no feasible start and no assumption on rank or scaling. Near
    the end it polishes: it solves on the active set, so that the answer holds its constraints to
    rounding and the other multipliers are exactly zero. Where many points are optimal it returns
    an inner one, not a vertex. It ignores `x0`; a `warm_start` first tries the earlier active set.
    Nocedal and Wright, sections 14.1, 14.2 and 16.6.

    Attributes:
        centering: `None` for Mehrotra's predictor-corrector, which chooses `σ` at each step. A
            number between 0 and 1, such as 0.1, for classic long-step path following with that `σ`.
        neighborhood: In long-step path following, the share of `μ` that each `sᵢzᵢ` must keep.
        assume_convex: Whether to skip the test of `P` that gives `NONCONVEX`.
        memory_limit: The bytes of a factorization above which a problem is refused.

    Examples:
        >>> solver = jopt.InteriorPoint(centering=0.1)
        >>> sol = jopt.linprog([-1, -2], [[1, 1]], [4], bounds=(0, 3), solver=solver)
        >>> np.round(sol.x, 6).tolist()
        [1.0, 3.0]
    """

    problem_types: ClassVar = (QuadraticProgram,)
    handles: ClassVar = frozenset({"P", "smoothing"})
    # Enough failed factorizations to raise the regularization from rounding to 1, and the polishes.
    max_trials: ClassVar[int] = 16

    centering: Scalar | None = None
    neighborhood: Scalar = 1e-3
    assume_convex: bool = static(default=False)
    memory_limit: float = static(default=MEMORY_LIMIT)

    def __post_init__(self) -> None:
        for name in ("centering", "neighborhood"):
            share = getattr(self, name)
            if isinstance(share, numbers.Real) and not 0 < float(share) < 1:
                raise ValueError(f"{name} must lie strictly between 0 and 1; it is {share!r}.")

    def default_max_steps(self, problem: Program) -> int:
        return 200 if self.centering is None else 500

    def check(self, problem: Program) -> None:
        super().check(problem)
        check_factor_size(problem, self, self.memory_limit)

    def init(self, problem: Program, x0: Array) -> InteriorState:
        problem = measure.with_units(problem)
        return cold_state(problem, x0, self.assume_convex or is_convex(problem))

    def resume(self, problem: Program, earlier: Solution) -> InteriorState:
        return warm_state(problem, self.init(problem, earlier.x), earlier)

    def update(self, problem: Program, state: InteriorState) -> InteriorState:
        rows = Rows(problem.replace(_units=state.units))
        step, factored = self._compute_step(rows, state)
        point = _take_step(rows, state, step)
        measured = measure.residuals(rows, state.units, point.x, point.z)
        succeeded = factored & jnp.isfinite(measured.optimality)
        new = _accept_or_regularize(rows, state, point, measured, succeeded)
        new = _plan_polish(rows, state, new, point, measured, succeeded)
        return recovery.recover(rows.problem, state, new, step, measured, succeeded)

    def finish(self, problem: Program, state: InteriorState) -> InteriorState:
        rows = Rows(problem.replace(_units=state.units))
        return state.replace(active=strongly_active(rows, state.x, rows.multipliers(state.duals)))

    def judge(self, problem: Program, state: InteriorState, tol: Array) -> Verdict:
        problem = problem.replace(_units=state.units)
        return program_conditions.judge(problem, state, tol, checked=True)

    def _compute_step(self, rows: Rows, state: InteriorState) -> tuple[newton.Step, Array]:
        """Newton's direction with its step sizes, and whether the factorization succeeded."""
        step, factored = newton.newton_step(rows, state, self.centering)
        neighborhood = None if self.centering is None else self.neighborhood
        return newton.with_step_sizes(rows, state, step, neighborhood), factored


def cold_state(problem: Program, x0: Array, convex: Array | bool) -> InteriorState:
    """The state before the first point has been estimated."""
    rows = Rows(problem)
    units, fields = measure.units(rows), first_fields(problem, x0, convex)
    scaling = equilibrate(rows, units.typical)
    return InteriorState(
        **fields,
        **start.cold_fields(rows, scaling),
        attempt=jnp.int32(Attempt.COLD),
        active=jnp.zeros_like(rows.present),
        best=fields["optimality"],
        scaling=scaling,
        units=units,
    )


def warm_state(problem: Program, state: S, earlier: Solution) -> S:
    """A cold state, moved beside an earlier solution, whose active set it tries first."""
    rows = Rows(problem)
    kinds = vars(earlier.duals).items()
    duals = state.duals.replace(**{kind: v for kind, v in kinds if v is not None})
    if not same_shapes(duals, state.duals):
        return state
    z = rows.multipliers(duals)
    point, active = start.warm_point(rows, state.scaling, earlier.x, z)
    return state.replace(
        iterate=point,
        mu=mean_product(has_slack(rows), point.slack, point.z),
        next_pass=jnp.where(_is_exact(problem), Pass.POLISH, Pass.STEP).astype(jnp.int32),
        attempt=jnp.int32(Attempt.WARM),
        active=active,
        corrections=jnp.int32(_WARM_CORRECTIONS),
    )


def keep_if_best(rows: Rows, state: S, point: Iterate, measured: Measure, eligible: Array) -> S:
    """The state with this point as its answer, if it is eligible and the best so far."""
    problem, duals = rows.problem, rows.split(point.z)
    if len(rows.sides) == 2:
        # A fixed variable's lower bound carries a multiplier of either sign.
        pushed = jnp.maximum(-duals.lower, 0)
        duals = duals.replace(lower=duals.lower + pushed, upper=duals.upper + pushed)
    value = problem.constant + (-measured.objective if problem.maximize else measured.objective)
    kept = state.replace(x=point.x, duals=duals, value=value, best=measured.optimality)
    return select(eligible & (measured.optimality < state.best), kept, state)


def _is_exact(problem: Program) -> Array:
    return jnp.asarray(True if problem.smoothing is None else problem.smoothing == 0)


def _take_step(rows: Rows, state: InteriorState, step: newton.Step) -> Iterate:
    """The trial point. The estimate of a first point is moved into the interior."""
    move_inside = functools.partial(start.move_inside, rows, state.scaling, state.attempt)
    point = newton.take(state.iterate, step)
    point = control.when(state.next_pass == Pass.START, move_inside, point)
    return point._replace(z=jnp.where(has_slack(rows), jnp.maximum(point.z, 0), point.z))


def _accept_or_regularize(
    rows: Rows, state: InteriorState, point: Iterate, measured: Measure, succeeded: Array
) -> InteriorState:
    """Move to the trial point, or raise the regularization. A polish leaves the iterate alone."""
    stepped, regularization = state.next_pass != Pass.POLISH, state.regularization
    new = keep_if_best(rows, state, point, measured, succeeded & ~state.feasibility_phase)
    mu = mean_product(has_slack(rows), point.slack, point.z)
    accepted = new.replace(iterate=point, mu=mu, steps=state.steps + 1)
    lowered = jnp.maximum(regularization / _REGULARIZATION_DOWN, start.least_regularization(mu))
    progress = recovery.record_progress(rows, state, accepted, measured)
    accepted = accepted.replace(progress=progress, regularization=lowered)
    raised = jnp.where(stepped, _REGULARIZATION_UP * regularization, regularization)
    return select(stepped & succeeded, accepted, new.replace(regularization=raised))


def _plan_polish(
    rows: Rows,
    old: InteriorState,
    new: InteriorState,
    point: Iterate,
    measured: Measure,
    succeeded: Array,
) -> InteriorState:
    """Predict the active set, and decide whether the next pass solves on it."""
    tol, polishing = default_tol(point.x.dtype), old.next_pass == Pass.POLISH
    moved = succeeded & ~polishing
    # An active row's slack falls faster than its multiplier: a test that needs no units.
    falling = point.slack * old.iterate.z < point.z * old.iterate.slack
    corrected = jnp.where(old.active, point.z > 0, measured.violations > tol)
    active = has_slack(rows) & jnp.where(polishing, corrected, falling)
    settled = jnp.all(active == old.active)
    converging = (measured.optimality <= tol) | (settled & (measured.optimality <= _NEAR))
    converging &= moved & ~old.feasibility_phase & _is_exact(rows.problem)
    correcting = polishing & (old.corrections > 0) & (new.best > tol) & ~settled
    due = converging | correcting
    restart = (old.next_pass == Pass.START) & ~moved
    # The polishes after pivots or a warm start take the place of steps, and count as such.
    opening = polishing & (old.attempt <= Attempt.WARM) & (old.progress.mu == jnp.inf)
    return new.replace(
        # The driver would stop at once if it saw a point pass before its polish.
        optimality=jnp.where(converging, old.optimality, new.best),
        steps=new.steps + opening,
        next_pass=jnp.where(due, Pass.POLISH, jnp.where(restart, Pass.START, Pass.STEP)),
        active=jnp.where(moved | correcting, active, old.active),
        corrections=jnp.where(moved, 0, old.corrections - correcting),
    )

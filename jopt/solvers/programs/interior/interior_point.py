"""The primal-dual interior-point method."""

import functools
import numbers
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar, static
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg import saddle
from jopt.linalg.arithmetic import same_shapes, select
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.programs import conditions as program_conditions
from jopt.problems.programs import measure
from jopt.problems.programs.data import MEMORY_LIMIT, check_dense_size, is_convex, shape_of
from jopt.problems.programs.equation import pulling_rows
from jopt.problems.programs.measure import Measure, has_slack
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.system import equilibrate
from jopt.solvers.programs.interior import newton, start, trouble
from jopt.solvers.programs.interior.state import Attempt, InteriorState, Iterate, Pass, mean_product
from jopt.solvers.programs.state import first_fields

# Below this optimality, a guess of the active set that has stopped changing is usually right.
_NEAR = 1e-2
# A warm start corrects its guess this often before it falls back on following the path.
_WARM_GUESSES = 3
# A failed factorization raises the boost by this factor, and a good one lowers it by the second.
_BOOST_UP, _BOOST_DOWN = 30, 3


class InteriorPoint(Solver):
    """Newton's method on `Px + q + Gᵀz = 0`, `Gx + s = h`, `sᵢzᵢ = σμ`, as `μ` falls to zero.

    The default for LPs and convex QPs. It takes 5 to 50 steps whatever the size, each with a dense
    factorization, and needs no feasible start and no assumption on rank or scaling. Near the end
    it solves on the active set, so that the answer holds its constraints to rounding and the
    other multipliers are exactly zero. Where many points are optimal it returns an inner one, not
    a vertex. It ignores `x0`; a `warm_start` first tries the earlier active set. Nocedal and
    Wright, sections 14.1, 14.2 and 16.6.

    Attributes:
        centering: `None` for Mehrotra's predictor-corrector, which chooses `σ` at each step. A
            number between 0 and 1, such as 0.1, for classic long-step path following with that `σ`.
        neighborhood: In long-step path following, the share of `μ` that each `sᵢzᵢ` must keep.
        assume_convex: Whether to skip the test of `P` that gives `NONCONVEX`.
        memory_limit: The bytes of dense matrices above which a problem is refused.

    Examples:
        >>> solver = jopt.InteriorPoint(centering=0.1)
        >>> sol = jopt.linprog([-1, -2], [[1, 1]], [4], bounds=(0, 3), solver=solver)
        >>> np.round(sol.x, 6).tolist()
        [1.0, 3.0]
    """

    problem_types: ClassVar = (QuadraticProgram,)
    handles: ClassVar = frozenset({"P", "smoothing"})
    # Enough failed factorizations to take the boost from rounding to 1, and the clean-ups.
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

    def default_max_steps(self, problem: Any) -> int:
        return 200 if self.centering is None else 500

    def check(self, problem: Any) -> None:
        super().check(problem)
        entries = saddle.plan(*shape_of(problem), problem.P is not None).entries
        check_dense_size(problem, self, entries, self.memory_limit)

    def init(self, problem: Any, x0: Array) -> InteriorState:
        return self._cold(problem, x0, self.assume_convex or is_convex(problem))

    def _cold(self, problem: Any, x0: Array, convex: Array | bool) -> InteriorState:
        rows = Rows(problem)
        scaling = equilibrate(rows)
        fields = first_fields(problem, x0, convex)
        return InteriorState(
            **fields,
            **start.cold_fields(rows, scaling),
            attempt=jnp.int32(Attempt.COLD),
            active=jnp.zeros_like(rows.present),
            best=fields["optimality"],
            scaling=scaling,
            units=measure.units(rows),
        )

    def resume(self, problem: Any, earlier: Solution) -> InteriorState:
        state, rows = self.init(problem, earlier.x), Rows(problem)
        kinds = vars(earlier.duals).items()
        duals = state.duals.replace(**{kind: v for kind, v in kinds if v is not None})
        if not same_shapes(duals, state.duals):
            return state
        z = rows.multipliers(duals)
        point, active = start.warm_point(rows, state.scaling, earlier.x, z)
        return state.replace(
            iterate=point,
            mu=mean_product(has_slack(rows), point.slack, point.z),
            next_pass=jnp.where(_is_exact(problem), Pass.CLEAN, Pass.STEP).astype(jnp.int32),
            attempt=jnp.int32(Attempt.WARM),
            active=active,
            guesses=jnp.int32(_WARM_GUESSES),
        )

    def update(self, problem: Any, state: InteriorState) -> InteriorState:
        rows = Rows(problem)
        step, factored = newton.newton_step(rows, state, self.centering)
        neighborhood = None if self.centering is None else self.neighborhood
        step = newton.with_step_sizes(rows, state, step, neighborhood)
        move_inside = functools.partial(start.move_inside, rows, state.scaling, state.attempt)
        point = control.when(
            state.next_pass == Pass.START, move_inside, newton.take(state.iterate, step)
        )
        point = point._replace(z=jnp.where(has_slack(rows), jnp.maximum(point.z, 0), point.z))
        seen = measure.residuals(rows, state.units, point.x, point.z)

        sound, cleaning = factored & jnp.isfinite(seen.optimality), state.next_pass == Pass.CLEAN
        moved, failed = sound & ~cleaning, ~sound & ~cleaning
        new = keep_if_best(rows, state, point, seen, sound & ~state.seeking)
        mu = mean_product(has_slack(rows), point.slack, point.z)
        ahead = new.replace(iterate=point, mu=mu, steps=state.steps + 1)
        ahead = ahead.replace(
            progress=trouble.record_progress(rows, state, ahead, seen),
            boost=jnp.maximum(state.boost / _BOOST_DOWN, start.least_boost(mu)),
        )
        behind = new.replace(boost=jnp.where(failed, _BOOST_UP * state.boost, state.boost))
        new = _plan_next_pass(rows, state, select(moved, ahead, behind), point, seen, moved)
        return trouble.handle_trouble(problem, state, new, step, seen, sound)

    def finish(self, problem: Any, state: InteriorState) -> InteriorState:
        rows = Rows(problem)
        return state.replace(active=pulling_rows(rows, state.x, rows.multipliers(state.duals)))

    def judge(self, problem: Any, state: InteriorState, tol: Array) -> Verdict:
        return program_conditions.judge(problem, state, tol, checked=True)


def _is_exact(problem: Any) -> Array:
    return jnp.asarray(True if problem.smoothing is None else problem.smoothing == 0)


def keep_if_best(
    rows: Rows, state: InteriorState, point: Iterate, seen: Measure, eligible: Array
) -> InteriorState:
    """The state with this point as its answer, if it is eligible and the best so far."""
    problem, duals = rows.problem, rows.split(point.z)
    if len(rows.sides) == 2:
        # A fixed variable's lower bound carries a multiplier of either sign.
        pushed = jnp.maximum(-duals.lower, 0)
        duals = duals.replace(lower=duals.lower + pushed, upper=duals.upper + pushed)
    value = problem.constant + (-seen.objective if problem.maximize else seen.objective)
    kept = state.replace(x=point.x, duals=duals, value=value, best=seen.optimality)
    return select(eligible & (seen.optimality < state.best), kept, state)


def _plan_next_pass(
    rows: Rows, old: InteriorState, new: InteriorState, point: Iterate, seen: Measure, moved: Array
) -> InteriorState:
    """Guess the active set, and decide whether to try it."""
    tol, cleaning = default_tol(point.x.dtype), old.next_pass == Pass.CLEAN
    # An active row's slack falls faster than its multiplier: a test that needs no units.
    falling = point.slack * old.iterate.z < point.z * old.iterate.slack
    corrected = jnp.where(old.active, point.z > 0, seen.violations > tol)
    active = has_slack(rows) & jnp.where(cleaning, corrected, falling)
    settled = jnp.all(active == old.active)
    ripe = (seen.optimality <= tol) | (settled & (seen.optimality <= _NEAR))
    ripe &= moved & ~old.seeking & _is_exact(rows.problem)
    again = cleaning & (old.guesses > 0) & (new.best > tol) & ~settled
    due = ripe | again
    restart = (old.next_pass == Pass.START) & ~moved
    # The first tries of a guess or a warm start take the place of steps, and count as such.
    opening = cleaning & (old.attempt <= Attempt.WARM) & (old.progress.mu == jnp.inf)
    return new.replace(
        # The driver would stop at once if it saw a point pass before its clean-up.
        optimality=jnp.where(ripe, old.optimality, new.best),
        steps=new.steps + opening,
        next_pass=jnp.where(due, Pass.CLEAN, jnp.where(restart, Pass.START, Pass.STEP)),
        active=jnp.where(moved | again, active, old.active),
        guesses=jnp.where(moved, 0, old.guesses - again),
    )

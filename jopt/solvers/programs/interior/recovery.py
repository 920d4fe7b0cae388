"""How the interior-point method detects infeasibility, and recovers when it stops progressing."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.solution import Certificate
from jopt.core.status import Status
from jopt.linalg.arithmetic import eps, max_norm, select
from jopt.problems.accuracy import default_tol
from jopt.problems.programs import certificates
from jopt.problems.programs.measure import Measure
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.interior.newton import Step
from jopt.solvers.programs.interior.start import cold_fields
from jopt.solvers.programs.interior.state import Attempt, InteriorState, Pass, Progress, elasticity

# A fall by less than this share is no progress.
_GAIN = 0.1
# Idle steps before an attempt is given up. A warm start has a cheap way out, so it gets few.
_PATIENCE, _WARM_PATIENCE = 12, 3


def record_progress(
    rows: Rows, old: InteriorState, new: InteriorState, measured: Measure
) -> Progress:
    """Note whether the step lowered the residuals, the products or the best optimality."""
    unit, marks = new.scaling, old.progress
    primal_residual = measured.rows + new.iterate.slack - elasticity(rows, new) * new.iterate.z
    primal = jnp.where(rows.present, primal_residual, 0) / unit.slack
    dual = jnp.where(new.feasibility_phase, 0, measured.stationarity) * unit.x / unit.cost
    residual = jnp.maximum(max_norm(primal), max_norm(dual))
    # Products can go on falling for ever, long after that has ceased to matter.
    mu = jnp.maximum(new.mu / unit.cost, eps(residual) ** 1.5)
    primal = jnp.maximum(max_norm(primal), default_tol(mu.dtype))
    pairs = (residual, marks.residual), (mu, marks.mu), (new.best, old.best), (primal, marks.primal)
    closer, lower, better, nearer = (now < (1 - _GAIN) * before for now, before in pairs)
    return Progress(
        jnp.where(closer, residual, marks.residual),
        jnp.where(lower, mu, marks.mu),
        jnp.where(closer | lower | better | nearer, 0, marks.idle + 1),
        jnp.where(nearer, primal, marks.primal),
    )


def recover(
    problem: Program,
    old: InteriorState,
    state: InteriorState,
    step: Step,
    measured: Measure,
    succeeded: Array,
) -> InteriorState:
    """Look for a proof that there is no solution, and begin the next attempt if this one is stuck.

    Without a feasible point the multipliers run off along a Farkas vector, and without a lower
    bound the steps run off along a ray. A ray proves nothing until some point is feasible.
    """
    stepped, before = old.next_pass != Pass.POLISH, old.progress
    moved, failed = stepped & succeeded, stepped & ~succeeded
    rows, tol = Rows(problem), default_tol(state.x.dtype)
    feasibility_phase = state.feasibility_phase

    def diagnose(carry: tuple[Array, Certificate, Array]) -> tuple[Array, Certificate, Array]:
        status, certificate, _ = carry
        duals = rows.split(_dominant_part(state.iterate.z, state.scaling.slack))
        farkas = certificates.farkas_from(problem, duals.eq, duals.ineq)
        infeasible = certificates.proves_infeasible(problem, farkas)
        ray = certificates.ray_from(problem, _dominant_part(step.x, 1 / state.scaling.x))
        found = (
            moved
            & ~feasibility_phase
            & certificates.proves_unbounded(problem, state.iterate.x, ray)
        )
        ray = jnp.where(found, ray, certificate.ray)
        feasible = feasibility_phase & moved & (measured.violation <= tol)

        status, attempt = _next_attempt(state, status, found, feasible, jnp.any(ray != 0))
        status = jnp.where(infeasible, Status.INFEASIBLE, status).astype(jnp.int32)
        return status, Certificate(farkas, ray), attempt.astype(jnp.int32)

    # A residual that a step hardly lowered is the first sign that there may be no solution.
    blocked = (state.progress.residual == before.residual) & (before.residual > tol)
    suspect = failed | (moved & (feasibility_phase | blocked | (state.progress.idle > 0)))
    status, certificate, attempt = control.when(
        suspect, diagnose, (state.status, state.certificate, state.attempt)
    )
    missed = (attempt == Attempt.PIVOTED) & (state.next_pass != Pass.POLISH)
    attempt = jnp.where(missed, Attempt.COLD, attempt)
    afresh = state.replace(**cold_fields(rows, state.scaling))
    return select(attempt != state.attempt, afresh, state).replace(
        x=jnp.where(status == Status.UNBOUNDED, state.iterate.x, state.x),
        status=status,
        certificate=certificate,
        attempt=attempt,
    )


def _next_attempt(
    state: InteriorState, status: Array, found: Array, feasible: Array, has_ray: Array
) -> tuple[Array, Array]:
    """The status and the attempt from here on. `found` says that the ray is new."""
    warm = state.attempt == Attempt.WARM
    stuck = state.progress.idle >= jnp.where(warm, _WARM_PATIENCE, _PATIENCE)
    ended = stuck | (state.regularization > 1) | feasible
    following = jnp.where(state.feasibility_phase & ~has_ray, Attempt.FAR, Attempt.ELASTIC)
    following = jnp.where(warm, Attempt.COLD, following)
    # Near a solution, being stuck means that the dtype has run out of digits.
    recoverable = warm | (state.best > default_tol(state.x.dtype) ** 0.5)
    restarts = ended & recoverable & (state.attempt != Attempt.FAR) & (following != state.attempt)
    status = jnp.where(ended & ~restarts & ~found, Status.STALLED, status)
    status = jnp.where(feasible & has_ray, Status.UNBOUNDED, status)
    return status, jnp.where(
        found, Attempt.FEASIBILITY, jnp.where(restarts, following, state.attempt)
    )


def _dominant_part(vector: Array, weight: Array) -> Array:
    """Zero the entries that have stayed behind while the others ran off."""
    size = jnp.abs(vector * weight)
    return jnp.where(size > eps(vector) ** (5 / 8) * max_norm(size), vector, 0)

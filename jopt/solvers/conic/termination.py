"""How the conic interior-point method ends without a solution: with a certificate, or stalled."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.solution import Certificate, Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, eps, max_norm, select
from jopt.problems.accuracy import default_tol
from jopt.problems.conic import conditions
from jopt.problems.conic.conditions import Point
from jopt.problems.conic.data import ConeData
from jopt.solvers.conic.state import ConicState, cold_fields

# Passes without progress before a run is given up. A fall by less than the share is none.
_PATIENCE, _GAIN = 6, 0.1


def record_progress(problem: ConeData, old: ConicState, new: ConicState) -> ConicState:
    """Note whether the pass lowered the complementarity or the best optimality."""
    # Products can go on falling for ever, long after that has ceased to matter.
    mu = jnp.maximum(new.iterate.mu(problem.cones.degree), eps(new.x) ** (9 / 8))
    lower, better = mu < (1 - _GAIN) * old.mark, new.optimality < (1 - _GAIN) * old.optimality
    return new.replace(
        mark=jnp.where(lower, mu, old.mark), idle=jnp.where(lower | better, 0, old.idle + 1)
    )


def check(problem: ConeData, state: ConicState, point: Point, violation: Array) -> ConicState:
    """Look for a certificate, and go on to the feasibility phase if it may settle the matter.

    A ray proves nothing until some point is feasible. And without the objective, a run that was
    stuck far from any solution may yet prove that there is none.
    """
    units, tol, phase = state.sizes.units, default_tol(state.x.dtype), state.feasibility_phase
    stuck = (state.idle >= _PATIENCE) | (state.regularization > 1)

    def diagnose(carry: tuple[Array, Certificate]) -> tuple[Array, Certificate]:
        farkas, ray = (divide(part, max_norm(part)) for part in (point.z, point.x))
        found = ~phase & conditions.proves_unbounded(problem, units, point.x, ray)
        ray = jnp.where(found, ray, carry[1].ray)
        return conditions.proves_infeasible(problem, units, farkas), Certificate(
            Duals(ineq=farkas), ray
        )

    suspect = state.iterate.kappa > state.iterate.tau
    infeasible, certificate = control.when(
        suspect, diagnose, (jnp.asarray(False), state.certificate)
    )
    has_ray, feasible = jnp.any(certificate.ray != 0), phase & (violation <= tol)
    begins = ~phase & (has_ray | (stuck & (state.optimality > tol**0.5)))
    status = jnp.where((stuck | feasible) & ~begins, Status.STALLED, state.status)
    status = jnp.where(feasible & has_ray, Status.UNBOUNDED, status)
    status = jnp.where(infeasible, Status.INFEASIBLE, status)
    state = state.replace(status=status, certificate=certificate)
    found = state.replace(x=point.x, slack=point.s)
    afresh = state.replace(**cold_fields(problem, state.sizes.scaling), feasibility_phase=begins)
    return select(status == Status.UNBOUNDED, found, select(begins, afresh, state))

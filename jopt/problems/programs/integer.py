"""The verdict on an integer program, and its optimality equation with the integers held fixed."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import dot, eps, max_norm, select
from jopt.problems.base import Equation, Verdict
from jopt.problems.bounds import Bounds
from jopt.problems.programs import certificates
from jopt.problems.programs import equation as program_equation
from jopt.problems.programs.conditions import infeasibility
from jopt.problems.programs.data import data_status

# A bound and an objective that agree in theory differ by up to this many roundings of the terms.
_ROUNDINGS = 16


def gap_unit(problem: Any, objective: Array) -> Array:
    """What a gap is relative to: the objective or, near zero, a small share of the least cost."""
    size = jnp.abs(problem.q)
    least = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return jnp.maximum(jnp.abs(objective), jnp.where(least < jnp.inf, least, 1) * eps(size) ** 0.25)


def cutoff(problem: Any, x: Array, gap: Scalar) -> Array:
    """The lower bound on the objective that proves `x` optimal to within the relative gap."""
    objective = problem.objective(x)
    noise = _ROUNDINGS * eps(x) * dot(jnp.abs(problem.q), jnp.abs(x))
    return objective - gap * gap_unit(problem, objective) - noise


def judge(problem: Any, state: Any, tol: Array) -> Verdict:
    """Measure a state's `x`, and its distance from `state.least`, a bound on the objective.

    `optimality` is the largest of the scaled violation, the distance from the integers, and the
    part of the relative gap beyond `state.allowed_gap`. A point that is not feasible has an
    infinite `value`. That no integer point exists has no short proof, so that claim stands unless
    `x` refutes it; the certificate is kept only if it checks.
    """
    x, certificate = state.x, state.certificate
    fraction = jnp.where(problem.integrality, x - jnp.round(x), 0)
    violation = jnp.maximum(infeasibility(problem, x), max_norm(fraction))
    feasible = state.found & (violation < jnp.inf)
    shortfall = jnp.maximum(cutoff(problem, x, state.allowed_gap) - state.least, 0)
    optimality = max_norm(
        jnp.stack([violation, shortfall / gap_unit(problem, problem.objective(x))])
    )

    def check(_: tuple[Array, Array]) -> tuple[Array, Array]:
        return (
            certificates.proves_infeasible(problem, certificate.farkas),
            certificates.proves_unbounded(problem, x, certificate.ray),
        )

    no = jnp.asarray(False)
    has_proof, has_ray = control.when(state.status >= Status.INFEASIBLE, check, (no, no))
    refuted = jnp.where(
        state.status == Status.UNBOUNDED,
        ~(has_ray & feasible),
        (state.status == Status.INFEASIBLE) & (violation == 0),
    )
    evident = data_status(problem)
    status = jnp.where(refuted, Status.STALLED, state.status)
    status = jnp.where(evident == Status.RUNNING, status, evident)

    empty = evident == Status.INFEASIBLE
    farkas = select(empty, certificates.farkas_of_limits(problem), certificate.farkas)
    certificate = certificates.only_if(
        (status == Status.INFEASIBLE) & (has_proof | empty),
        status == Status.UNBOUNDED,
        certificate.replace(farkas=farkas),
    )
    value = jnp.where(feasible, problem.value(x), -jnp.inf if problem.maximize else jnp.inf)
    optimality = jnp.where(feasible, optimality, jnp.inf)
    return Verdict(value, optimality, status, state.duals, None, certificate)


def equation(problem: Any, solution: Solution) -> Equation:
    """The equation of the LP that remains when the integers are fixed at their values."""
    x = lax.stop_gradient(solution.x)

    def fix(p: Any) -> Any:
        sides = (jnp.where(p.integrality, x, side) for side in (p.bounds.lower, p.bounds.upper))
        return p.replace(bounds=Bounds(*sides), integrality=None)

    inner = program_equation.equation(fix(problem), solution)

    def outputs(unknowns: Array, p: Any) -> Any:
        moved, duals, aux = inner.outputs(unknowns, fix(p))
        return jnp.where(problem.integrality, x, moved), duals, aux

    return inner._replace(
        residual=lambda unknowns, p: inner.residual(unknowns, fix(p)),
        outputs=outputs,
        envelope=lambda p: inner.envelope(fix(p)),
    )

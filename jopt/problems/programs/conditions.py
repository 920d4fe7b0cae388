"""The verdict on a linear or quadratic program."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.solution import Certificate, Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import max_norm, select
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.programs import certificates, measure
from jopt.problems.programs.data import data_status
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows


class Evidence(Protocol):
    """What the verdict reads from a solver's state."""

    @property
    def x(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def duals(self) -> Duals: ...
    @property
    def certificate(self) -> Certificate: ...


def infeasibility(problem: Program, x: Array) -> Array:
    """The largest violation, each relative to its right-hand side and its row's terms."""
    rows = Rows(problem)
    return max_norm(measure.violations(rows, measure.units(rows), x, rows.apply(x) - rows.limits))


def optimality(problem: Program, x: Array, duals: Duals) -> Array:
    """The largest of the scaled violation, dual residual and gap. A wrong sign counts as zero."""
    rows = Rows(problem)
    return measure.residuals(rows, measure.units(rows), x, rows.multipliers(duals)).optimality


def judge(problem: Program, state: Evidence, tol: Array, checked: bool = False) -> Verdict:
    """Measure a state's `x` and `duals`, and check its claim that there is no solution.

    A claim whose certificate fails becomes `STALLED`. A solver that claims only what has passed
    these same checks says `checked`, and saves compiling them twice.
    """
    problem = measure.with_units(problem)
    rows, x, certificate = Rows(problem), state.x, state.certificate
    z = rows.multipliers(state.duals)
    measured = measure.residuals(rows, measure.units(rows), x, z)

    def check(status: Array) -> Array:
        feasible = measured.violation <= jnp.maximum(tol, default_tol(x.dtype))
        proven = jnp.where(
            status == Status.INFEASIBLE,
            certificates.proves_infeasible(problem, certificate.farkas),
            feasible & certificates.proves_unbounded(problem, x, certificate.ray),
        )
        return jnp.where(proven, status, Status.STALLED).astype(status.dtype)

    claims = (state.status == Status.INFEASIBLE) | (state.status == Status.UNBOUNDED)
    status = state.status if checked else control.when(claims, check, state.status)
    evident = data_status(problem)
    status = jnp.where(evident == Status.RUNNING, status, evident)
    farkas = select(
        evident == Status.INFEASIBLE, certificates.farkas_of_limits(problem), certificate.farkas
    )
    certificate = certificates.only_if(
        status == Status.INFEASIBLE, status == Status.UNBOUNDED, certificate.replace(farkas=farkas)
    )
    # The rows that the measure leaves out as infinite may be the ones that nothing meets.
    worst = jnp.where(evident == Status.RUNNING, measured.optimality, jnp.inf)
    return Verdict(problem.value(x), worst, status, rows.split(z), None, certificate)

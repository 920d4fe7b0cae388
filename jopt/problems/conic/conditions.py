"""The verdict on a cone program: its measure, and the checks of its certificates."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.solution import Certificate, Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, max_norm
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.conic.cone import Cone
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.units import as_equalities
from jopt.problems.programs import certificates
from jopt.problems.programs import measure as program_measure
from jopt.problems.programs.conditions import Evidence
from jopt.problems.programs.measure import Measure, Slack, beyond_rounding, shares
from jopt.problems.programs.program import Units
from jopt.problems.programs.rows import Rows


class Point(NamedTuple):
    """The variables, a slack `s ∈ K` that is to equal `b − Ax`, and the multiplier `z ∈ K*`."""

    x: Array
    s: Array
    z: Array


class ConeEvidence(Evidence, Protocol):
    """What the verdict reads from a solver's state."""

    @property
    def slack(self) -> Array: ...


def measure(problem: ConeData, units: Units, point: Point) -> Measure:
    """Measure a point whose slack and multiplier lie in their cones."""
    (x, s, z), cones = point, problem.cones
    products = cones.per_block(lambda _, s, z: beyond_rounding(dot(s, z), _terms(s, z)), s, z)
    off_path = None
    if (mu := problem.smoothing) is not None:
        off_path = cones.map(lambda cone, s, z: _off_path(cone, s, z, mu), s, z)
        off_path = jnp.where(problem.present, off_path, 0)
    rows = Rows(as_equalities(problem, units).replace(smoothing=mu))
    return program_measure.residuals(rows, units, x, z, Slack(s, products, off_path))


def proves_infeasible(problem: ConeData, units: Units, z: Array) -> Array:
    """Whether a `z ∈ K*` has `Aᵀz = 0` and `bᵀz < 0`, as closely as is asked of an LP's."""
    linear = as_equalities(problem, units)
    return certificates.proves_infeasible(linear, certificates.no_duals(linear).replace(eq=z))


def proves_unbounded(problem: ConeData, units: Units, x: Array, ray: Array) -> Array:
    """Whether `−A ray ∈ K`, and the objective falls along it. That `x` is feasible is apart."""
    cones, linear = problem.cones, as_equalities(problem, units)
    excess = jnp.where(problem.present, jnp.abs(cones.decompose(-(problem.A @ ray))[1]), 0)
    terms = cones.tie(Rows(linear).row_terms(ray))
    return certificates.proves_unbounded(linear, x, ray, (excess, terms))


def judge(
    problem: ConeData, units: Units, state: ConeEvidence, tol: Array, checked: bool
) -> Verdict:
    """Measure a state's point, with its slack and multiplier projected onto their cones.

    A claim that there is no solution becomes `STALLED` if its certificate fails. A solver that
    claims only what has passed these same checks says `checked`, and saves compiling them twice.
    """
    x, s, z, (farkas, ray) = state.x, state.slack, state.duals.ineq, _parts(state.certificate)
    # Adding what is missing leaves a point of the cone exactly as it is.
    short, over = jax.vmap(problem.cones.decompose)(jnp.stack([s, -z]))
    s, z = s + over[0], jnp.where(problem.present, z + short[1], 0)
    measured = measure(problem, units, Point(x, s, z))

    def check(status: Array) -> Array:
        feasible = measured.violation <= jnp.maximum(tol, default_tol(x.dtype))
        proven = jnp.where(
            status == Status.INFEASIBLE,
            proves_infeasible(problem, units, problem.cones.decompose(-farkas)[1]),
            feasible & proves_unbounded(problem, units, x, ray),
        )
        return jnp.where(proven, status, Status.STALLED).astype(status.dtype)

    claims = (state.status == Status.INFEASIBLE) | (state.status == Status.UNBOUNDED)
    status = state.status if checked else control.when(claims, check, state.status)
    evident = problem.status()
    status = jnp.where(evident == Status.RUNNING, status, evident)
    certificate = Certificate(
        Duals(ineq=jnp.where(status == Status.INFEASIBLE, farkas, 0)),
        jnp.where(status == Status.UNBOUNDED, ray, 0),
    )
    worst = jnp.where(evident == Status.RUNNING, measured.optimality, jnp.inf)
    return Verdict(problem.value(x), worst, status, Duals(ineq=z), None, certificate)


def _parts(certificate: Certificate) -> tuple[Array, Array]:
    return certificate.farkas.ineq, certificate.ray


def _terms(s: Array, z: Array) -> Array:
    return dot(jnp.abs(s), jnp.abs(z))


def _off_path(cone: Cone, s: Array, z: Array, mu: Array) -> Array:
    """The slack against the one that the central path has for the multiplier."""
    # Near the boundary, the rounding of `z` moves its shadow by this much more.
    sensitivity = 1 + divide(shares(s)[1] * _terms(s, z), mu)
    return divide(s - mu * cone._shadow(z), max_norm(s) * sensitivity, float(not cone._equality))

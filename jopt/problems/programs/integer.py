"""The verdict on an integer program, and its optimality equation with the integers held fixed."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, eps, is_float, max_norm, select
from jopt.linalg.sparse import magnitudes, row_minima
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Verdict
from jopt.problems.bounds import Bounds
from jopt.problems.programs import certificates
from jopt.problems.programs import equation as program_equation
from jopt.problems.programs.conditions import Evidence
from jopt.problems.programs.data import data_status
from jopt.problems.programs.measure import forgiven, shares, uncancelled, units, with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows

# A bound and an objective that agree in theory differ by up to this many roundings of the terms.
_ROUNDINGS = 16


class IntegerEvidence(Evidence, Protocol):
    """What the verdict reads from the state of a search."""

    @property
    def found(self) -> Array: ...
    @property
    def least(self) -> Array: ...
    @property
    def allowed_gap(self) -> Array: ...


def gap_unit(problem: Program, objective: Array) -> Array:
    """What a gap is relative to: the objective or, near zero, a small share of the least cost."""
    unit = units(Rows(problem)).least
    size = _slope_terms(problem, unit) * unit
    least = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return jnp.maximum(jnp.abs(objective), jnp.where(least < jnp.inf, least, 1) * eps(size) ** 0.25)


def cutoff(problem: Program, x: Array, gap: Scalar) -> Array:
    """The lower bound on the objective that proves `x` optimal to within the relative gap."""
    objective = problem.objective(x)
    noise = _ROUNDINGS * eps(x) * dot(_slope_terms(problem, jnp.abs(x)), jnp.abs(x))
    return objective - gap * gap_unit(problem, objective) * uncancelled(problem, objective) - noise


class Leeway(NamedTuple):
    """What the test of an integer point needs of each row, whatever the point.

    Attributes:
        floor: Its scale at the origin, without its limit and its integers' large coefficients: the
            size of its continuous terms, or else its least coefficient.
        whole: Whether its limit and its integers' coefficients are whole numbers.
    """

    floor: Array
    whole: Array


def leeway_of(problem: Program) -> Leeway:
    """The part of the test that depends only on the data."""
    rows, integer = Rows(problem), problem.integrality
    least = jnp.where(integer, 0, units(rows).least)
    natural, ones = rows.row_terms(least), jnp.ones_like(least)
    smallest = rows.stack(row_minima(problem.A_eq), row_minima(problem.A_ub), ones, ones)
    given = jnp.minimum(rows.norms(ones), 1)
    continuous = jnp.clip(given, shares(least)[0] * natural, natural)
    floor = jnp.where(natural > 0, continuous, jnp.minimum(smallest, 1))

    matrices = problem.A_eq, problem.A_ub
    eq, ub = jax.tree.map(lambda a: a - jnp.round(a) if is_float(a) else a, matrices)
    fractions = Rows(problem.replace(A_eq=eq, A_ub=ub)).row_terms(integer.astype(ones.dtype))
    return Leeway(floor, (fractions == 0) & (rows.limits == jnp.round(rows.limits)))


def infeasibility(problem: Program, leeway: Leeway, x: Array) -> Array:
    """The largest violation of what is left of the rows when the integers are fixed at `x`."""
    rows, (share, rounding) = Rows(problem), shares(x)
    whole, rest = jnp.where(problem.integrality, x, 0), jnp.where(problem.integrality, 0, x)
    limits, fixed = rows.limits - rows.apply(whole), rows.row_terms(whole)
    # Whole numbers add up exactly while the dtype holds them all. Other sums get twice the usual
    # share, since the search accepts a point at half `tol`.
    noise = jnp.where(leeway.whole & (fixed * eps(x) <= 2), 0, 2 * rounding * fixed)
    left, floor = jnp.abs(limits), leeway.floor
    cancelled = left <= default_tol(x.dtype) * noise
    size = left + jnp.where(cancelled | (left == 0), floor, jnp.minimum(floor, left / share))
    scale = size + noise + forgiven(rows.row_terms(rest), size, jnp.inf)
    violation = max_norm(rows.excess(rows.apply(rest) - limits) / scale)
    if problem._hole is None:
        return violation
    lower, upper = problem._hole.lower, problem._hole.upper
    depth = jnp.maximum(jnp.minimum(x - lower, upper - x), 0)
    return jnp.maximum(violation, max_norm(divide(depth, upper - lower)))


def fix_integers(problem: Program, x: Array) -> Bounds:
    """The bounds that hold the integers at `x`, and the semi-continuous variables on or off."""
    lower, upper, fixed = problem.bounds.lower, problem.bounds.upper, problem.integrality
    if (hole := problem._hole) is not None:
        fixed |= (hole.lower < hole.upper) & (x == 0)
        lower = jnp.where(hole.upper > 0, hole.upper, lower)
        upper = jnp.where(hole.lower < 0, hole.lower, upper)
    return Bounds(jnp.where(fixed, x, lower), jnp.where(fixed, x, upper))


def judge(problem: Program, state: IntegerEvidence, tol: Array) -> Verdict:
    """Measure a state's `x`, and its distance from `state.least`, a bound on the objective.

    `optimality` is the largest of the scaled violation, the distance from the integers, and the
    part of the relative gap beyond `state.allowed_gap`. A point that is not feasible has an
    infinite `value`. That no integer point exists has no short proof, so that claim stands unless
    `x` refutes it; the certificate is kept only if it checks.
    """
    problem = with_units(problem)
    x, certificate = state.x, state.certificate
    fraction = jnp.where(problem.integrality, x - jnp.round(x), 0)
    violation = jnp.maximum(infeasibility(problem, leeway_of(problem), x), max_norm(fraction))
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


def equation(problem: Program, solution: Solution) -> Equation:
    """The equation of the program that remains when the integers are fixed at their values."""
    x = lax.stop_gradient(solution.x)

    def fix(p: Program) -> Program:
        return p.replace(bounds=fix_integers(p, x), integrality=None, _hole=None)

    inner = program_equation.equation(fix(problem), solution)

    def outputs(unknowns: Array, p: Program) -> tuple[Array, Duals, None]:
        moved, duals, _ = inner.outputs(unknowns, fix(p))
        return jnp.where(problem.integrality, x, moved), duals, None

    return inner._replace(
        residual=lambda unknowns, p: inner.residual(unknowns, fix(p)),
        outputs=outputs,
        envelope=lambda p: inner.envelope(fix(p)),
    )


def _slope_terms(problem: Program, sizes: Array) -> Array:
    """The size of the terms of `objective`, per unit of each variable, at a point of such sizes."""
    linear = jnp.abs(problem.q)
    return linear if problem.P is None else linear + magnitudes(problem.P) @ sizes / 2

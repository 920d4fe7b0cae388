"""Proofs that a linear or quadratic program has no solution, and their checks."""

import jax.numpy as jnp
from jax import Array

from jopt.core.solution import Certificate, Duals
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, select
from jopt.problems.accuracy import default_tol
from jopt.problems.programs.measure import units
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows


def no_duals(problem: Program) -> Duals:
    """Zero multipliers."""
    return Duals(*map(jnp.zeros_like, (problem.b_eq, problem.b_ub, problem.q, problem.q)))


def no_certificate(problem: Program) -> Certificate:
    """The certificate of a problem that needs none: all zeros."""
    return Certificate(no_duals(problem), jnp.zeros_like(problem.q))


def farkas_from(problem: Program, eq: Array, ineq: Array) -> Duals:
    """Scale the rows' multipliers to unit size, and add the bounds' that best cancel them."""
    ineq = jnp.where(jnp.isfinite(problem.b_ub), jnp.maximum(ineq, 0), 0)
    size = max_norm(jnp.concatenate([eq, ineq]))
    eq, ineq = divide(eq, size), divide(ineq, size)
    combined = eq @ problem.A_eq + ineq @ problem.A_ub
    lower = jnp.where(jnp.isfinite(problem.bounds.lower), jnp.maximum(combined, 0), 0)
    upper = jnp.where(jnp.isfinite(problem.bounds.upper), jnp.maximum(-combined, 0), 0)
    return Duals(eq, ineq, lower, upper)


def farkas_of_limits(problem: Program) -> Duals:
    """The proof for bounds that cross, or for a limit at the wrong infinity."""
    lower, upper = problem.bounds.lower, problem.bounds.upper
    crossed = lower > upper
    marks = (problem.b_ub == -jnp.inf, crossed | (lower == jnp.inf), crossed | (upper == -jnp.inf))
    return Duals(jnp.zeros_like(problem.b_eq), *(mark.astype(lower.dtype) for mark in marks))


def ray_from(problem: Program, direction: Array) -> Array:
    """Drop the entries that run into a bound, and scale the rest to unit size."""
    limit = jnp.where(direction > 0, problem.bounds.upper, problem.bounds.lower)
    ray = jnp.where(jnp.isfinite(limit), 0, direction)
    return divide(ray, max_norm(ray))


def proves_infeasible(problem: Program, farkas: Duals) -> Array:
    """Whether the multipliers add the rows up to `0 ≤ a negative number`.

    The negative number must exceed what the feasibility test forgives. What is left of the zero
    must be small beside its own terms, and rule out every point within `1 / tol` times the size
    that the limits suggest.
    """
    rows, tol = Rows(problem), default_tol(problem.q.dtype)
    unit = units(rows)
    z, norms = rows.multipliers(farkas), unit.norms
    shortfall = -dot(z, rows.limits)
    forgiven = tol * dot(jnp.abs(z), unit.rows)
    reach = 1 + max_norm(jnp.where(z == 0, 0, rows.limits / norms))
    left = jnp.abs(rows.apply_transposed(z))
    largest = max_norm(z * norms) * rows.column_terms(rows.present / norms)
    noise = _noise(z) * largest
    cancels = jnp.all(left <= tol * rows.column_terms(z) + noise)
    beyond = (
        dot(jnp.maximum(left - 16 * eps(z) * largest, 0), unit.typical) * reach <= tol * shortfall
    )
    return (shortfall > forgiven) & cancels & beyond


def proves_unbounded(
    problem: Program, x: Array, ray: Array, blocking: tuple[Array, Array] | None = None
) -> Array:
    """Whether the objective falls without limit from `x` along the ray, which no row blocks.

    That `x` is feasible is checked apart. A cone program passes `blocking`: how far each row is
    from allowing the ray, and the size of its terms.
    """
    p, rows, tol = problem, Rows(problem), default_tol(problem.q.dtype)
    unit = units(rows)
    length, size = max_norm(ray / unit.typical), jnp.abs(ray)
    fall, cost = -dot(p.q, ray), max_norm(p.q * unit.typical)
    falls = fall > tol * dot(jnp.abs(p.q), size) + _noise(ray) * cost * length
    steepness = jnp.where(falls, divide(fall, cost), length)

    def vanishes(left: Array, terms: Array, norms: Array) -> Array:
        allowed = jnp.minimum(
            tol * terms + _noise(ray) * length * norms,
            (tol * steepness + 16 * eps(ray) * length) * norms,
        )
        return jnp.all(left <= allowed)

    free = vanishes(*blocking or (rows.excess(rows.apply(ray)), rows.row_terms(ray)), unit.norms)
    if p.P is None:
        return free & falls
    bend, terms = p.P @ ray, abs(p.P) @ size
    flat = vanishes(jnp.abs(bend), terms, abs(p.P) @ unit.typical)
    # Only an indefinite P can bend down, or have no curvature along a ray that it does not annul.
    concave = dot(ray, bend) < -tol * dot(size, terms)
    slope_terms = dot(jnp.abs(p.q), size) + dot(jnp.abs(x), terms)
    slides = (dot(ray, bend) <= 0) & (dot(x, bend) - fall < -tol * slope_terms) & ~flat
    return free & ((falls & flat) | concave | slides)


def only_if(infeasible: Array, unbounded: Array, certificate: Certificate) -> Certificate:
    """The certificate with zeros in each part that does not apply."""
    blank = Duals(*map(jnp.zeros_like, vars(certificate.farkas).values()))
    farkas = select(infeasible, certificate.farkas, blank)
    return Certificate(farkas, jnp.where(unbounded, certificate.ray, 0))


def _noise(vector: Array) -> float:
    """The share of a vector's largest entry that a linear solve leaves in place of a zero."""
    return eps(vector) ** (3 / 4)

"""The constraints of a minimization as one vector, and the scaled KKT residuals.

The vector holds the equalities first, and so does the vector of multipliers. Each residual is
relative to the size of its own function where that is below 1, and absolute elsewhere, until the
terms that make it up are so large that rounding would hide it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.linalg.arithmetic import divide, eps, max_norm
from jopt.problems import stationarity
from jopt.problems.accuracy import default_tol

# A constraint within this many rounding units of its terms is met as well as the dtype allows.
_ULPS = 16
# A Jacobian with no more rows than this costs about as much as estimating its sizes.
_PROBES = 4


class Point(NamedTuple):
    """The functions at `x`."""

    x: Array
    value: Array
    gradient: Array
    constraints: Array


class Sizes(NamedTuple):
    """What the residuals are measured against.

    Attributes:
        slopes: The length of each constraint's gradient.
        rows: The largest size that each constraint has had, up to 1.
        terms: The size of the terms in each constraint, `|J| |x|`.
        forces: The size of the constraints' terms in the Lagrangian's gradient, `|J|ᵀ |y|`.
    """

    slopes: Array
    rows: Array
    terms: Array
    forces: Array


class Residuals(NamedTuple):
    """The scaled KKT residuals, entry by entry.

    Attributes:
        stationarity: The Lagrangian's gradient, or the distance to the bound that holds it.
        feasibility: Each constraint's violation.
        complementarity: The slack of each constraint with a multiplier, or the change of value
            that closing it would bring if that is larger.
        held: Which unknowns a bound holds.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array
    held: Array

    @property
    def worst(self) -> Array:
        """The optimality measure."""
        return max_norm(jnp.concatenate(self[:3]))


def counts(problem: Any) -> tuple[int, int]:
    """The numbers of equalities and inequalities."""
    eq, ineq = (0 if f is None else f.range.size for f in (problem.eq, problem.ineq))
    return eq, ineq


def is_equality(problem: Any) -> np.ndarray:
    """Which entries of the constraint vector are equalities."""
    return np.repeat([True, False], counts(problem))


def constraints(problem: Any, x: Array) -> Array:
    """The constraint vector. An inequality with an infinite limit becomes the constant −1."""
    parts = [x[:0] if problem.eq is None else problem.eq(x)]
    if problem.ineq is not None:
        values = problem.ineq(x)
        parts.append(jnp.where(values == -jnp.inf, -1, values))
    return jnp.concatenate(parts)


def point_at(problem: Any, x: Array, values: Array) -> Point:
    """The functions at `x`, where the constraints have the given values."""
    value, gradient = problem.value_and_gradient(x)
    return Point(x, value, gradient, values)


def violation(problem: Any, values: Array) -> Array:
    """How far each entry of a constraint vector is from being met."""
    return jnp.where(is_equality(problem), jnp.abs(values), jnp.where(values < 0, 0, values))


def lagrangian_gradient(problem: Any, x: Array, multipliers: Array) -> Array:
    """`∇f + Jᵀ y`."""
    return jax.grad(lambda x: problem.objective(x) + multipliers @ constraints(problem, x))(x)


def jacobian(problem: Any, x: Array) -> Array:
    """The constraints' Jacobian, by whichever mode needs fewer passes."""
    mode = jax.jacrev if sum(counts(problem)) < x.size else jax.jacfwd
    return mode(lambda x: constraints(problem, x))(x)


def lengths(x: Array) -> Array:
    """The length against which a change of each unknown is measured."""
    return jnp.maximum(1, jnp.abs(x))


def limits(problem: Any, x: Array) -> tuple[Array, Array]:
    """The lower and upper bounds, infinite if the problem has none."""
    if problem.box is None:
        return jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    return problem.box.lower, problem.box.upper


def room(problem: Any, x: Array, gradient: Array) -> Array:
    """How far each unknown can move against the gradient before it meets a bound."""
    lower, upper = limits(problem, x)
    return jnp.where(gradient > 0, x - lower, upper - x)


def sizes_from_jacobian(point: Point, J: Array, multipliers: Array, rows: Any = 0) -> Sizes:
    """The sizes at a point, given the `rows` of the one before."""
    entries = jnp.abs(J)
    forces = jnp.sum(entries * jnp.abs(multipliers)[:, None], axis=0)
    terms = jnp.sum(entries * jnp.abs(point.x), axis=1)
    return _sizes(point, jnp.sqrt(jnp.sum(J * J, axis=1)), terms, forces, rows)


def sizes_from_products(problem: Any, point: Point, multipliers: Array, rows: Any = 0) -> Sizes:
    """The same without forming a large Jacobian: estimates from products with fixed waves."""
    x, count = point.x, multipliers.size
    if min(count, x.size) <= 3 * _PROBES:
        return sizes_from_jacobian(point, jacobian(problem, x), multipliers, rows)

    def typical(images: Array) -> Array:
        return jnp.sqrt(2 * jnp.mean(images**2, axis=0))

    _, product = jax.linearize(lambda x: constraints(problem, x), x)
    across, down = waves(x, _PROBES), waves(multipliers, _PROBES)
    images = jax.vmap(product)(jnp.concatenate([across, across * x, jnp.abs(x)[None]]))
    (forces,) = jax.vmap(jax.linear_transpose(product, x))(down * multipliers)
    terms = jnp.maximum(typical(images[_PROBES:-1]), jnp.abs(images[-1]))
    return _sizes(point, typical(images[:_PROBES]), terms, typical(forces), rows)


def waves(like: Array, count: int) -> Array:
    """Fixed irregular vectors in [−1, 1], so that no structure in a problem cancels them."""
    index = jnp.arange(1, like.size + 1, dtype=like.dtype)
    rates = np.sqrt(np.arange(count) + 2.5).astype(like.dtype)[:, None]
    # The inner sine keeps neighbouring entries from having a fixed difference in phase.
    return jnp.sin(1e2 * jnp.sin(rates * index) + index)


def residuals(
    problem: Any, point: Point, multipliers: Array, force: Array, scale: Array, sizes: Sizes
) -> Residuals:
    """Measure a point within the bounds.

    Args:
        problem: The problem in its flat form.
        point: The functions at the point.
        multipliers: `y`, not negative for the inequalities.
        force: `Jᵀ y`.
        scale: The size that the objective's gradients have near the point; 0 if unknown.
        sizes: The sizes at the point.
    """
    x, tol = point.x, default_tol(point.x.dtype)
    reference = stationarity.reference(scale, point.gradient)
    gradient = point.gradient + force
    distance = jnp.abs(room(problem, x, gradient)) / lengths(x)
    held = (distance <= tol) & (gradient != 0) & jnp.isfinite(gradient)
    # Forces that merely cancel each other must not excuse a gradient that nothing balances.
    terms = jnp.abs(point.gradient) + jnp.minimum(sizes.forces, max_norm(point.gradient))
    # A sum may lose a quarter of its digits.
    unit = jnp.maximum(jnp.minimum(1, reference), eps(x) ** (3 / 4) / tol * terms)

    noise = _ULPS * eps(x) * sizes.terms
    size = jnp.maximum(sizes.rows, noise / tol)
    slack = jnp.where(multipliers == 0, 0, jnp.abs(point.constraints))
    # Where the constraints' gradients degenerate, a tiny slack can hide a large error in value.
    worth = jnp.abs(multipliers) * jnp.maximum(slack - noise, 0)
    worth /= reference * stationarity.magnitude(x)
    return Residuals(
        stationarity=jnp.where(held, distance, jnp.abs(gradient) / unit),
        feasibility=divide(violation(problem, point.constraints), size),
        complementarity=jnp.maximum(divide(slack, size), worth),
        held=held,
    )


def _sizes(point: Point, slopes: Array, terms: Array, forces: Array, rows: Any) -> Sizes:
    size = jnp.maximum(slopes * stationarity.magnitude(point.x), jnp.abs(point.constraints))
    return lax.stop_gradient(Sizes(slopes, jnp.minimum(1, jnp.maximum(rows, size)), terms, forces))

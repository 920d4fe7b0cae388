"""The optimality equation of a fit, in unknowns for which the Jacobian is orthonormal.

With `J W = Q` and `x = x* + W z`, the Hessian in `z` is `I + Wᵀ S W`, where `S` is the residuals'
own curvature. `JᵀJ` is never formed, so a derivative loses only the digits that the answer does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree
from jopt.core.solution import Duals, Solution
from jopt.linalg.arithmetic import divide, eps, finite_part
from jopt.linalg.cg import Product
from jopt.linalg.cholesky import cholesky
from jopt.linalg.jacobian import jacobian_columns
from jopt.linalg.normal import direct_definite
from jopt.linalg.rank_revealing import ULPS, Factorization, factorize, without_rounding
from jopt.linalg.sparse import entrywise
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.linalg.sparse.structure import Pattern
from jopt.native import kernel
from jopt.problems.accuracy import resolution
from jopt.problems.base import Equation
from jopt.problems.fitting.conditions import Fit, model_terms


def factored(problem: Fit, solution: Solution, plain: Equation) -> Equation:
    """Rewrite the equation `plain`, which says that the gradient vanishes in the free entries."""
    fixed, x = lax.stop_gradient((problem, solution.x))
    active = _active(fixed, solution.duals)
    model = kernel(_model, name="factors of a fit")(fixed, x, active, solution.success)
    rows, basis, directions, target, inverse = model

    def outputs(z: Array, p: Fit) -> tuple[Array, Duals, PyTree]:
        return plain.outputs(plain.unknowns + z @ directions, p)

    def gradient(z: Array, p: Fit) -> Array:
        # The values are the factorization's, which are more accurate; the changes are exact.
        residual, product = jax.linearize(p.residual, outputs(z, p)[0])
        images = basis + _change(rows * jax.vmap(product)(directions))
        return images @ (target + _change(divide(p.weight(residual) * residual, rows)))

    def solve(product: Product, rhs: Array) -> Array:
        return lax.custom_linear_solve(product, rhs, lambda _, b: inverse @ b, symmetric=True)

    return plain._replace(
        unknowns=jnp.zeros_like(x), residual=gradient, outputs=outputs, solve=solve
    )


def _model(problem: Fit, x: Array, active: Array, success: Array) -> tuple[Array, ...]:
    """The rows' weights, a basis of the range, its preimages, the residual, the inverse Hessian."""
    residual, columns = map(finite_part, jacobian_columns(problem.residual, x))
    rows = jnp.sqrt(problem.weight(residual))
    factors = factorize(jnp.where(active[:, None], 0, columns * rows))
    directions = jnp.where(active, 0, factors.preimages)
    target = _orthogonal_part(factors, rows * residual, rows * model_terms(x, columns))

    def slopes(x: Array) -> Array:
        return jax.vjp(problem.residual, x)[1](rows * target)[0]

    bends = jax.vmap(jax.linearize(slopes, x)[1])(directions)
    stiffness = divide(problem.curvature(residual), rows**2)
    hessian = (factors.basis * stiffness) @ factors.basis.T + bends @ directions.T
    # An unknown whose column vanishes has no unit, so any curvature in it counts.
    inverse = _inverse(hessian, jnp.where(jnp.any(columns != 0, axis=1), 1, 0 * x))
    # A failed fit has said so already, and must not spoil a gradient that it shares.
    inverse = jnp.where(success & factors.inaccurate, jnp.nan, inverse)
    return rows, factors.basis, directions, target, inverse


def preconditioned(
    problem: Fit, pattern: Pattern | None, solution: Solution, plain: Equation
) -> Equation:
    """The equation `plain` of a large fit, whose solve a sparse `JᵀJ` can precondition."""
    if pattern is None:
        return plain
    fixed, x = lax.stop_gradient((problem, solution.x))
    residual, J = sparse_jacobian(fixed.residual, x, pattern)
    J = entrywise(lambda entry, row: finite_part(entry * row), J, jnp.sqrt(fixed.weight(residual)))
    free = ~_active(fixed, solution.duals)
    return plain._replace(direct=functools.partial(direct_definite, None, J, free))


def _active(problem: Fit, duals: Duals) -> Array:
    """Which unknowns follow a bound."""
    if problem.box is None:
        return jnp.asarray(False)[None]
    return (duals.lower > 0) | (duals.upper > 0) | (problem.box.lower == problem.box.upper)


def _change(value: Array) -> Array:
    """Zero, with the derivatives of the value."""
    return value - lax.stop_gradient(value)


def _orthogonal_part(factors: Factorization, residual: Array, terms: Array) -> Array:
    """The residual without what rounding and the tolerance have left in the Jacobian's range.

    A larger part stays: it lies along a direction in which the Jacobian is all but singular.
    """
    residual = without_rounding(residual, terms)
    parts = factors.basis @ residual
    slack = resolution(residual) * jnp.abs(residual) + ULPS**3 * eps(residual) * terms
    left = jnp.abs(parts) <= jnp.abs(factors.basis) @ slack
    residual -= jnp.where(left, parts, 0) @ factors.basis
    # The first projection leaves its own rounding in the heavy rows.
    return residual - jnp.where(left, factors.basis @ residual, 0) @ factors.basis


def _inverse(hessian: Array, ordinary: Array) -> Array:
    """The inverse on the directions that are not flat beside their `ordinary` curvature."""
    hessian, flat = finite_part(hessian), eps(hessian) ** (3 / 4)
    scale = divide(1, jnp.sqrt(jnp.maximum(jnp.abs(jnp.diagonal(hessian)), ordinary)), 1)
    idle = np.eye(len(hessian), dtype=bool) & jnp.all(hessian == 0, axis=0)
    scaled = jnp.where(idle, 1, scale[:, None] * hessian * scale)
    factored = cholesky(scaled)

    def by_eigenvalues(_: Array) -> Array:
        values, vectors = jnp.linalg.eigh(scaled)
        return (vectors * divide(1, jnp.where(jnp.abs(values) > flat, values, 0))) @ vectors.T

    half = factored.inverse_factor
    inverse = control.when(~jnp.all(factored.pivots > flat), by_eigenvalues, half.T @ half)
    return jnp.where(idle, 0, scale[:, None] * inverse * scale)

"""Differentiable solves of a square linear system that may be singular."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part
from jopt.linalg.cg import Product, cg
from jopt.linalg.cholesky import cholesky

# Forming the matrix takes one product per unknown. Up to here that costs about as much as an
# iterative solve of an ill-conditioned system, and is more accurate.
DENSE_LIMIT = 256


def solve_least_norm(product: Product, rhs: Array, semidefinite: bool) -> Array:
    """Solve `product(x) = rhs`; if singular, return the least-squares answer of least norm.

    Args:
        product: A linear function.
        rhs: The right-hand side. The result is linear in it, and can be transposed.
        semidefinite: Whether the matrix is symmetric, and should be positive semidefinite.
    """

    def solve(product: Product, rhs: Array) -> Array:
        if rhs.size > DENSE_LIMIT:
            return _solve_by_products(product, rhs, semidefinite)
        basis = control.vary(jnp.eye(rhs.size, dtype=rhs.dtype), control.varying_axes(rhs))
        matrix = jax.vmap(product, out_axes=0 if semidefinite else 1)(basis)
        return solve_dense(matrix, rhs, semidefinite)

    return lax.custom_linear_solve(product, rhs, solve, solve, symmetric=semidefinite)


def solve_dense(matrix: Array, rhs: Array, semidefinite: bool) -> Array:
    """Solve by Cholesky or LU, and by SVD only where that finds the matrix singular."""
    # A pivot this far below its row's size has lost three quarters of its digits.
    threshold = eps(matrix) ** (3 / 4)
    if semidefinite:
        factored = cholesky(matrix)
        regular = jnp.all(factored.pivots > threshold * jnp.abs(jnp.diagonal(matrix)))
        x = factored.solve(rhs)
    else:
        rows = divide(1, jnp.max(jnp.abs(matrix), axis=1), 1)
        columns = divide(1, jnp.max(jnp.abs(rows[:, None] * matrix), axis=0), 1)
        lu, order = lu_factor(rows[:, None] * matrix * columns)
        regular = jnp.all(jnp.abs(jnp.diagonal(lu)) > threshold)
        x = columns * lu_solve((lu, order), rows * rhs)

    def by_svd(_: Array) -> Array:
        # LAPACK's SVD may not return on a NaN, which another instance of the batch may hold.
        finite = finite_part(matrix)
        return jnp.linalg.pinv(finite, rtol=threshold) @ rhs

    return control.when(~regular & all_finite(matrix), by_svd, x)


def _solve_by_products(product: Product, rhs: Array, semidefinite: bool) -> Array:
    """Conjugate gradients, on the normal equations where the plain method does not apply."""
    tol, max_steps = eps(rhs) ** (3 / 4), min(20 * rhs.size, 20_000)

    def by_normal_equations(_: Array) -> Array:
        def transposed(vector: Array) -> Array:
            return (
                product(vector) if semidefinite else jax.linear_transpose(product, rhs)(vector)[0]
            )

        return cg(lambda v: transposed(product(v)), transposed(rhs), tol, max_steps).x

    if not semidefinite:
        return by_normal_equations(rhs)
    plain = cg(product, rhs, tol, max_steps)
    return control.when(plain.status != Status.SUCCESS, by_normal_equations, plain.x)

"""Differentiable solves of a square linear system that may be singular."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg import scaling
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part, max_norm
from jopt.linalg.cg import Product, cg
from jopt.linalg.cholesky import cholesky
from jopt.linalg.inverse import invert, matrix_of
from jopt.native import kernel

Direct: TypeAlias = Callable[[bool, Array], tuple[Array, Array]]
"""From whether to transpose and a right-hand side, to an answer and whether it is one."""

# Forming the matrix takes one product per unknown. Up to here that costs about as much as an
# iterative solve of an ill-conditioned system, and is more accurate.
DENSE_LIMIT = 256


def solve_least_norm(
    product: Product,
    rhs: Array,
    semidefinite: bool,
    *,
    sizes: Array | None = None,
    measure: Callable[[Array], Product] | None = None,
    strict: Array | bool = False,
    dense_limit: int = DENSE_LIMIT,
    direct: Direct | None = None,
) -> Array:
    """Solve `product(x) = rhs`; if singular, return the least-squares answer of least norm.

    The matrix is equilibrated before any decision on its rank.

    Args:
        product: A linear function.
        rhs: The right-hand side. The result is linear in it, and can be transposed.
        semidefinite: Whether the matrix is symmetric, and should be positive semidefinite.
        sizes: The sizes of the unknowns, zero where unknown, from which the equilibration starts.
        measure: As for `inverse.invert`; by default `product` itself.
        strict: Whether an answer that the dtype or the iteration cannot resolve becomes NaN.
        dense_limit: The most unknowns for which the matrix is formed.
        direct: A faster way, to try first.
    """
    sizes = jnp.ones(rhs.shape, rhs.dtype) if sizes is None else jnp.abs(sizes)
    sizes = control.vary_like(lax.stop_gradient(sizes), rhs)

    @jax.jit  # A solve and its transpose share one trace.
    def inverse() -> tuple[Array, Array]:
        matrix = matrix_of(product, sizes, semidefinite)
        found = invert(matrix, semidefinite, sizes, measure or (lambda _: product), least_norm=True)
        return found.matrix, found.unresolved

    def solve(transposed: bool, rhs: Array) -> Array:
        if rhs.size > dense_limit:
            x, unresolved = _solve_by_products(product, rhs, semidefinite, sizes, transposed)
        else:
            matrix, unresolved = inverse()
            x = rhs @ matrix if transposed else matrix @ rhs
        resolved = (~(unresolved & strict & jnp.any(rhs != 0))).astype(x.dtype)
        return x * (resolved / resolved)

    def attempt(transposed: bool, rhs: Array) -> Array:
        if direct is None:
            return solve(transposed, rhs)
        x, solved = direct(transposed, rhs)
        return control.when(~solved, lambda _: solve(transposed, rhs), x)

    def compiled(transposed: bool) -> Callable[[Product, Array], Array]:
        return lambda _, rhs: kernel(lambda rhs: attempt(transposed, rhs), name="linear system")(
            rhs
        )

    transpose = None if semidefinite else compiled(True)
    return lax.custom_linear_solve(product, rhs, compiled(False), transpose, symmetric=semidefinite)


def solve_dense(matrix: Array, rhs: Array, semidefinite: bool) -> Array:
    """Solve a well-scaled system by Cholesky or LU, and by SVD where that finds it singular."""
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


def _solve_by_products(
    product: Product, rhs: Array, semidefinite: bool, sizes: Array, transposed: bool
) -> tuple[Array, Array]:
    """The answer by conjugate gradients, and whether they failed to converge.

    They run on the normal equations where the plain method does not apply.
    """
    tol, max_steps = eps(rhs) ** (3 / 4), min(20 * rhs.size, 20_000)

    def transpose(vector: Array) -> Array:
        return product(vector) if semidefinite else jax.linear_transpose(product, sizes)(vector)[0]

    seed = jnp.where(jnp.any(sizes > 0), sizes, 1)
    if semidefinite:
        rows = columns = _factors(scaling.symmetric_weights(product, seed)[0])
    else:
        rows = scaling.reciprocal(scaling.row_lengths(product, seed)[0])
        columns = _factors(scaling.row_lengths(transpose, rows)[0])
        rows = _factors(scaling.row_lengths(product, columns)[0])

    def forward(vector: Array) -> Array:
        return rows * product(columns * vector)

    def backward(vector: Array) -> Array:
        return columns * transpose(rows * vector)

    apply, adjoint = (backward, forward) if transposed else (forward, backward)
    before, after = (columns, rows) if transposed else (rows, columns)
    rhs = before * rhs

    def by_normal_equations(_: object) -> tuple[Array, Array]:
        found = cg(lambda v: adjoint(apply(v)), adjoint(rhs), tol, max_steps)
        return found.x, found.status == Status.MAX_STEPS

    if semidefinite:
        plain = cg(apply, rhs, tol, max_steps)
        failed = plain.status != Status.SUCCESS
        x, failed = control.when(failed, by_normal_equations, (plain.x, failed))
    else:
        x, failed = by_normal_equations(None)
    return after * x, failed


def _factors(weights: Array) -> Array:
    """The inverse weights; or one factor for all if they are alike, which keeps the least norm."""
    common = scaling.reciprocal(max_norm(weights), 1)
    alike = scaling.spread(weights) <= scaling.SPREAD**2
    return jnp.where(alike, common, scaling.reciprocal(weights, common))

"""Functions of a matrix's spectrum, differentiable to any order where its values repeat.

The derivative of an eigenvector is infinite at a repeated eigenvalue, though that of these
functions is not. So their rules never differentiate a decomposition.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.modes import library_modes
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part
from jopt.native import kernel


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a matrix's finite part, by a kernel at any size.

    XLA's own call for a stack of matrices blocks a CPU thread until others are free. When every
    thread makes such a call at once, they wait for ever.
    """
    return kernel(jnp.linalg.eigh, jnp.linalg.eigh, name="eigenvalues")(finite_part(matrix))


@jax.custom_jvp
def positive_part(matrix: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = eigh(matrix)
    result = (vectors * jnp.maximum(values, 0)) @ vectors.T
    return jnp.where(all_finite(matrix), (result + result.T) / 2, jnp.nan)


@positive_part.defjvp
@library_modes()
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The absolute value S = 2·X₊ − X has S² = X², so S dS + dS S = X dX + dX X.
    (matrix,), (change,) = primals, tangents
    result = positive_part(matrix)
    absolute = 2 * result - matrix
    values, vectors = eigh(lax.stop_gradient(matrix))
    sums = jnp.abs(values)[:, None] + jnp.abs(values)
    # A pair of eigenvalues that are zero but for rounding is at the kink, and gets slope ½.
    weights = divide(1, jnp.where(sums > 8 * len(values) * eps(sums) * jnp.max(sums), sums, 0))

    def solve(_: object, rhs: Array) -> Array:
        return vectors @ (weights * (vectors.T @ rhs @ vectors)) @ vectors.T

    absolute_change = lax.custom_linear_solve(
        lambda d: absolute @ d + d @ absolute,
        matrix @ change + change @ matrix,
        solve,
        symmetric=True,
    )
    return result, (change + absolute_change) / 2


@jax.custom_jvp
def shrink_singular_values(matrix: Array, amount: Array) -> Array:
    """The matrix with each singular value lowered by `amount`, but not below zero."""
    left, values, right = jnp.linalg.svd(finite_part(matrix), full_matrices=False)
    return jnp.where(all_finite(matrix), (left * jnp.maximum(values - amount, 0)) @ right, jnp.nan)


@shrink_singular_values.defjvp
@library_modes()
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    def by_eigenvalues(matrix: Array, amount: Array) -> Array:
        # The eigenvalues of [[0, X], [Xᵀ, 0]] are the singular values of X, with both signs.
        rows, columns = matrix.shape
        upper = jnp.pad(matrix, ((0, columns), (rows, 0)))
        shifted = upper + upper.T - amount * jnp.eye(rows + columns, dtype=matrix.dtype)
        return 2 * positive_part(shifted)[:rows, rows:]

    return shrink_singular_values(*primals), jax.jvp(by_eigenvalues, primals, tangents)[1]


def nuclear_norm(matrix: Array) -> Array:
    """The sum of the singular values."""
    values = jnp.linalg.svd(finite_part(matrix), compute_uv=False)
    return jnp.where(all_finite(matrix), jnp.sum(values), jnp.nan)

"""The inverse of a square matrix that may be singular, in any units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jopt import native
from jopt.core import control
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part, irregular, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.cholesky import cholesky
from jopt.linalg.scaling import equilibrate, reciprocal

# A small singular value is measured this many times, and is real if it exceeds their scatter by
# the margin. Rounding alone passes that about once in thousands.
_MEASUREMENTS, _MARGIN = 4, 16
# A real singular value below this many rounding units lets rounding move an answer by over 3%.
_ULPS = 32


class Inverse(NamedTuple):
    """A generalized inverse.

    Attributes:
        matrix: The inverse on the directions that are not flat.
        rows: Factors that, with `columns`, equilibrate the given matrix.
        regular: Whether the equilibrated matrix is well conditioned.
        unresolved: Whether some direction is not flat, and yet too weak for the dtype.
        indefinite: For a semidefinite matrix, whether it is not after all.
    """

    matrix: Array
    rows: Array
    columns: Array
    regular: Array
    unresolved: Array
    indefinite: Array


def matrix_of(product: Product, like: Array, symmetric: bool = False) -> Array:
    """The matrix of a linear function on vectors like the given one."""
    basis = control.vary(native.basis(like.size, like.dtype), control.varying_axes(like))
    return jax.vmap(product, out_axes=0 if symmetric else 1)(basis)


def invert(
    matrix: Array,
    semidefinite: bool,
    sizes: Array,
    measure: Callable[[Array], Product],
    least_norm: bool = False,
) -> Inverse:
    """Invert by Cholesky or LU, and by the SVD only where that finds the matrix ill-conditioned.

    Args:
        matrix: Square. If it is not finite, neither is the inverse.
        semidefinite: Whether it is symmetric, and should be positive semidefinite.
        sizes: The unknowns' sizes, or zeros, from which to equilibrate any other matrix.
        measure: From a count to a product with the matrix; see `_by_svd`.
        least_norm: Whether to give the Moore-Penrose inverse, which depends on the units. If not,
            it is that of the equilibrated matrix.
    """
    if len(matrix) == 1:
        rows, entry = reciprocal(jnp.sqrt(jnp.abs(matrix[0])), 1), matrix[0, 0]
        return Inverse(divide(1, matrix), rows, rows, entry != 0, jnp.asarray(False), entry < 0)
    if semidefinite:
        rows = columns = reciprocal(jnp.sqrt(jnp.abs(diagonal(matrix))), 1)
        factor = cholesky(rows[:, None] * matrix * columns).inverse_factor
        inverse, condition = factor.T @ factor, max_norm(jnp.sum(factor**2, axis=0))
    else:
        rows, columns = equilibrate(finite_part(matrix), sizes)
        factors = lu_factor(rows[:, None] * matrix * columns)
        inverse = lu_solve(factors, control.vary_like(jnp.eye(len(rows), dtype=rows.dtype), rows))
        condition = max_norm(inverse)
    regular, no = condition < 1 / _weak(matrix), jnp.asarray(False)
    found = Inverse(columns[:, None] * inverse * rows, rows, columns, regular, no, no)

    def by_svd(found: Inverse) -> Inverse:
        # LAPACK's SVD may not return on a NaN, which another instance of the batch may hold.
        return _by_svd(finite_part(rows[:, None] * matrix * columns), found, measure, least_norm)

    return control.when(~regular & all_finite(matrix), by_svd, found)


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a sum that XLA can fuse with its neighbours."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _weak(matrix: Array) -> float:
    """Below this, a singular value keeps less than a third of the dtype's digits."""
    return eps(matrix) ** (2 / 3)


def _by_svd(
    scaled: Array, found: Inverse, measure: Callable[[Array], Product], least_norm: bool
) -> Inverse:
    """Tell the weak directions from the flat ones by measuring them again.

    The entries of a matrix such as `JᵀJ` are too coarse for that, but a product along a weak
    direction is not. Only rounding makes the measurements differ.
    """
    rows, columns = found.rows, found.columns
    left, values, right = jnp.linalg.svd(scaled)
    weak = values <= _weak(scaled) * values[0]
    both = weak[:, None] & weak

    def again(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, scatter = carry
        stretch = irregular(values, count)[:, None]
        images = jax.vmap(measure(count))(stretch * right * columns) * rows / stretch
        block = finite_part(jnp.where(both, images @ left, 0).T)
        first = jnp.where(count == 0, block, first)
        return first, jnp.maximum(scatter, max_norm(block - first))

    zero = jnp.zeros_like(scaled)
    block, scatter = control.fori_loop(0, _MEASUREMENTS, again, (zero, zero[0, 0]))
    # The strong directions enter at one small size, above all of the block and within its accuracy.
    filler = jnp.where(weak, 0, 4 * _weak(scaled) * values[0])
    turn_left, small, turn_right = jnp.linalg.svd(block + jnp.diag(filler))
    # The weak singular vectors are off by rounding over the gap, and their values by its square.
    gap = jnp.min(jnp.where(weak, values[0], values))
    least = _MARGIN * jnp.maximum(scatter, eps(scaled) ** 2 * values[0] * divide(values[0], gap))
    # The filler's rounding can feign a value, but none exceeds the block's own size.
    real = weak & (jnp.minimum(small, jnp.sum(jnp.abs(block))) > least)

    left_weak, right_weak = left @ turn_left, turn_right @ right
    inverse = (right.T * divide(1, jnp.where(weak, 0, values))) @ left.T
    inverse += (right_weak.T * divide(1, jnp.where(real, small, 0))) @ left_weak.T
    inverse = columns[:, None] * inverse * rows
    if least_norm:
        flat = jnp.where((weak & ~real)[:, None], jnp.stack([right_weak, left_weak.T]), 0)
        across, along = jax.vmap(_complement)(flat, jnp.stack([columns, rows]))
        inverse = across @ inverse @ along.T
    return found._replace(
        matrix=inverse,
        unresolved=jnp.any(real & (small < _ULPS * eps(scaled) * values[0])),
        indefinite=jnp.any(~weak & (jnp.sum(left.T * right, axis=1) < 0.5)),
    )


def _complement(flat: Array, factors: Array) -> Array:
    """The projection that removes the span of the rows of `flat · diag(factors)`."""
    # An entry that is only rounding must not grow with its unknown's unit.
    flat = jnp.where(jnp.abs(flat) > _ULPS * eps(flat), flat, 0)
    flat = flat * divide(factors, max_norm(jnp.where(jnp.any(flat != 0, axis=0), factors, 0)))
    return jnp.eye(len(flat), dtype=flat.dtype) - flat.T @ jnp.linalg.pinv(finite_part(flat)).T

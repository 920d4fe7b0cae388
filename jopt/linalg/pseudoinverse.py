"""The Moore-Penrose pseudoinverse, with a derivative that holds the rank fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.modes import library_modes
from jopt.linalg.arithmetic import divide, eps
from jopt.linalg.rank_revealing import factorize, without_rounding

# Singular values within this many rounding units, times √(m + n), of the matrix's size are noise.
_ULPS = 4


class Inverse(NamedTuple):
    """A pseudoinverse, and what the dtype leaves open. The last two are 0 or 1.

    Attributes:
        basis: An orthonormal basis of the range, padded with zero columns.
        inaccurate: Whether rounding leaves the inverse uncertain by more than about 1%.
        unresolved: Whether a direction that had to be dropped would explain the target.
    """

    matrix: Array
    basis: Array
    inaccurate: Array
    unresolved: Array


@jax.custom_jvp
def pseudoinverse(matrix: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The pseudoinverse of a finite matrix, and a basis of its range, padded with zero columns.

    Args:
        matrix: Any shape.
        noise: The size of the terms that cancelled when the matrix was computed.
    """
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = values > _ULPS * eps(matrix) * sum(matrix.shape) ** 0.5 * jnp.maximum(values[:1], noise)
    return (right.T * divide(1, values * kept)) @ left.T, left * kept


@jax.custom_jvp
def equilibrated_pseudoinverse(matrix: Array, target: Array) -> Inverse:
    """The pseudoinverse, with a rank that does not depend on the units of the rows or columns."""
    tall = matrix.shape[0] >= matrix.shape[1]
    columns = matrix.T if tall else matrix
    # At full rank, scaling the shorter side does not change the inverse.
    scale = divide(1, jnp.max(jnp.abs(columns), axis=1, keepdims=True), 1)
    left, values, right = jnp.linalg.svd(scale * columns, full_matrices=False)
    inverse, no = (scale * left * divide(1, values)) @ right, jnp.zeros((), matrix.dtype)
    quick = Inverse(inverse, right.T, no, no) if tall else Inverse(inverse.T, left, no, no)

    def by_elimination(_: Inverse) -> Inverse:
        factors = factorize(columns)
        null = factorize(jnp.where(factors.kept[:, None], 0, factors.preimages)).basis
        preimages = factors.preimages - (factors.preimages @ null.T) @ null
        inverse = preimages.T @ factors.basis if tall else factors.basis.T @ preimages
        x = inverse @ target
        terms = jnp.abs(matrix) @ jnp.abs(x)
        if tall:
            basis, unresolved = factors.basis.T, jnp.any(factors.unresolved(target, terms) != 0)
        else:
            spanned, vectors = jnp.linalg.eigh(null.T @ null)
            missed = without_rounding(matrix @ x - target, terms)
            basis, unresolved = (
                vectors * (spanned < 1 / 2),
                jnp.any(factors.doubtful) & jnp.any(missed),
            )
        return Inverse(inverse, basis, no + factors.inaccurate, no + unresolved)

    # Up to this condition number, even its square leaves half the digits.
    return control.when(~(values[-1] > eps(matrix) ** (1 / 4) * values[0]), by_elimination, quick)


@pseudoinverse.defjvp
@library_modes()
def _(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, basis = pseudoinverse(*primals)
    change = _change(primals[0], tangents[0], inverse, basis)
    return (inverse, basis), (change, jnp.zeros_like(basis))


@equilibrated_pseudoinverse.defjvp
@library_modes()
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Inverse, Inverse]:
    found = equilibrated_pseudoinverse(*primals)
    change = _change(primals[0], tangents[0], found.matrix, found.basis)
    return found, Inverse(change, *map(jnp.zeros_like, found[1:]))


def _change(matrix: Array, change: Array, inverse: Array, basis: Array) -> Array:
    """Golub and Pereyra (1973), grouped so that no product is square in the longer side."""
    tall = matrix.shape[0] >= matrix.shape[1]
    A, dA, P = (matrix, change, inverse) if tall else (matrix.T, change.T, inverse.T)
    turned = (dA.T @ P.T) @ P
    # `P Pᵀ` could overflow.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(P), axis=1, keepdims=True))
    unit = divide(P, size)
    dP = -(P @ dA) @ P + size * ((unit @ unit.T) @ (size * (dA.T - (dA.T @ A) @ P)))
    # At full column rank this term is rounding alone, and ill-conditioning would magnify it.
    deficient = ~jnp.all(jnp.any(basis != 0, axis=0))
    dP += jnp.where(deficient, turned - (P @ A) @ turned, 0)
    return dP if tall else dP.T

"""The Moore-Penrose pseudoinverse, with a derivative that holds the rank fixed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, eps

# Singular values within this many rounding units, times √(m + n), of the matrix's size are noise.
_ULPS = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def pseudoinverse(
    matrix: Array, noise: Array | float = 0.0, rescale: bool = False
) -> tuple[Array, Array]:
    """The pseudoinverse of a finite matrix, and a basis of its range, padded with zero columns.

    Args:
        matrix: Any shape.
        noise: The size of the terms that cancelled when the matrix was computed.
        rescale: Whether to try unit columns first, so that a short column is not taken for noise.
            That gives the same inverse only at full column rank.
    """

    def invert(matrix: Array) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        size = jnp.maximum(values[:1], noise)
        kept = values > _ULPS * eps(matrix) * sum(matrix.shape) ** 0.5 * size
        return (right.T * divide(1, values * kept)) @ left.T, left * kept, jnp.all(kept)

    if not rescale or matrix.shape[0] < matrix.shape[1]:
        return invert(matrix)[:2]
    scale = divide(1, jnp.max(jnp.abs(matrix), axis=0), 1)
    inverse, basis, full = invert(matrix * scale)

    return control.when(~full, lambda _: invert(matrix)[:2], (scale[:, None] * inverse, basis))


@pseudoinverse.defjvp
def _pseudoinverse_jvp(rescale: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Golub and Pereyra (1973), grouped so that no product is square in the longer side."""
    matrix, change = primals[0], tangents[0]
    inverse, basis = pseudoinverse(*primals, rescale)
    tall = matrix.shape[0] >= matrix.shape[1]
    A, dA, P = (matrix, change, inverse) if tall else (matrix.T, change.T, inverse.T)
    turned = (dA.T @ P.T) @ P
    dP = -(P @ dA) @ P + (P @ P.T) @ (dA.T - (dA.T @ A) @ P)
    # At full column rank this term is rounding alone, and ill-conditioning would magnify it.
    deficient = ~jnp.all(jnp.any(basis != 0, axis=0))
    dP += jnp.where(deficient, turned - (P @ A) @ turned, 0)
    return (inverse, basis), (dP if tall else dP.T, jnp.zeros_like(basis))

"""The factorizations of a linear fit with equality constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.linalg.arithmetic import divide, max_norm
from jopt.linalg.pseudoinverse import equilibrated_pseudoinverse, pseudoinverse


class Factors(NamedTuple):
    """What is computed once. Every answer is `nearest + inverse @ v` for some `v`.

    Attributes:
        nearest: A point that meets the constraints.
        inverse: The pseudoinverse of `A` on the constraints' null space.
        basis: An orthonormal basis of the changes that the residual can make.
        eq_inverse: Maps `b_eq` to `nearest`.
        scale: The inverse of each unknown's unit, up to one factor.
        unique: Whether the residual and the constraints determine `x`.
        inaccurate: Whether rounding leaves the inverses uncertain by more than about 1%.
        unresolved: Whether the answer needs a direction that is too weak for the dtype.
        finite: Whether the data was finite. If not, it has been replaced with zeros.
    """

    nearest: Array
    inverse: Array
    basis: Array
    eq_inverse: Array
    scale: Array
    unique: Array
    inaccurate: Array
    unresolved: Array
    finite: Array


def factor(A: Array, b: Array, A_eq: Array, b_eq: Array, finite: Array) -> Factors:
    """Factor finite data."""
    scale = lax.stop_gradient(_scale(A, A_eq))
    rows = lax.stop_gradient(divide(1, jnp.max(jnp.abs(A_eq / scale), axis=1), 1))
    stacked = jnp.concatenate([rows[:, None] * A_eq, A])
    whole = equilibrated_pseudoinverse(stacked, jnp.concatenate([rows * b_eq, b]))
    unique = _rank(whole.basis) == len(scale)
    flags = whole.inaccurate > 0, whole.unresolved > 0
    if len(A_eq) == 0:
        return Factors(0 * scale, whole.matrix, whole.basis, A_eq.T, scale, unique, *flags, finite)

    design, ties = A / scale, rows[:, None] * A_eq / scale
    tied = equilibrated_pseudoinverse(ties, rows * b_eq)
    # Projecting twice leaves only rounding of what the constraints fix.
    free = design - (design @ tied.matrix) @ ties
    free -= (free @ tied.matrix) @ ties
    noise = max_norm(jnp.abs(design @ tied.matrix) @ jnp.abs(ties)) * len(scale) ** 0.5
    inverse, basis = pseudoinverse(free, noise)
    inverse -= tied.matrix @ (ties @ inverse)

    def least_norm(scaled: Array) -> Array:
        matrix = scaled / scale[:, None]
        return jnp.where(unique, matrix, whole.matrix @ (stacked @ matrix))

    inverse, eq_inverse = least_norm(inverse), least_norm(tied.matrix * rows)
    nearest = eq_inverse @ b_eq
    nearest += eq_inverse @ (b_eq - A_eq @ nearest)
    dropped = _rank(tied.basis) + _rank(basis) < _rank(whole.basis)
    flags = flags[0] | (tied.inaccurate > 0), flags[1] | (tied.unresolved > 0) | dropped
    return Factors(nearest, inverse, basis, eq_inverse, scale, unique, *flags, finite)


def _rank(basis: Array) -> Array:
    return jnp.sum(jnp.any(basis != 0, axis=0))


def _scale(A: Array, A_eq: Array) -> Array:
    """The largest entry of each column of `A`; where there is none, what the constraints imply."""
    scale = jnp.max(jnp.abs(A), axis=0)
    rows = jnp.max(jnp.abs(divide(A_eq, scale)), axis=1, keepdims=True)
    implied = jnp.max(jnp.abs(divide(A_eq, rows)), axis=0, initial=0)
    return jnp.where(scale > 0, scale, jnp.where(implied > 0, implied, 1))

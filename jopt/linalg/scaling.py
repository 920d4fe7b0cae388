"""Diagonal scalings that take the units out of a matrix."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, finite_part, irregular, max_norm
from jopt.linalg.cg import Product

# Units that differ by less than this are left alone: any method copes with them, and an estimate
# of them is no more accurate.
SPREAD = 32
# Sinkhorn's sweeps: the first few carry the seed to the entries that lack one.
_SEEDING, _SWEEPS = 3, 10
# Products in one estimate of a row's length. It is then within a factor of 4 in all but 1% of rows.
_SAMPLES = 4
# Each round at least halves the decades by which a scaling is off, so these mend over a hundred.
_ROUNDS = 8


def reciprocal(size: Array, otherwise: Array | float = 0) -> Array:
    """`1 / size`, or `otherwise` where that is zero or not finite."""
    inverse = divide(1, size)
    return jnp.where(jnp.isfinite(inverse) & (inverse > 0), inverse, otherwise)


def power_of_two(size: Array) -> Array:
    """A power of two within a factor of two of a positive number: scaling by it is exact."""
    bits = jnp.finfo(size.dtype).nmant
    integers = size.view(f"int{8 * size.dtype.itemsize}")
    return (integers >> bits << bits).view(size.dtype)


def spread(sizes: Array) -> Array:
    """The ratio of the largest size to the least that is not zero; 0 if all are."""
    return max_norm(sizes) / jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))


def equilibrate(matrix: Array, seed: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring each one's sum of magnitudes near 1.

    Sinkhorn and Knopp's iteration (1967). It is slow to cross many decades, so it starts from
    `seed`, the sizes of the unknowns; then the result does not depend on their units.
    """
    sizes = jnp.abs(matrix)

    def sweep(count: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        unknown = (count >= _SEEDING).astype(matrix.dtype)
        rows = reciprocal(jnp.sum(sizes * factors[1], axis=1), unknown)
        return rows, reciprocal(jnp.sum(rows[:, None] * sizes, axis=0), unknown)

    return control.fori_loop(0, _SWEEPS, sweep, (jnp.zeros_like(sizes[:, 0]), jnp.abs(seed)))


def row_lengths(product: Product, sizes: Array) -> tuple[Array, Array]:
    """Estimate the length of each row of `A · diag(sizes)`; and which have off-diagonal entries."""

    def sample(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, least, most = carry
        signs = control.vary_like(irregular(sizes, i), sizes)
        image = finite_part(product(signs * sizes))
        ratio = divide(image, signs)
        return total + jnp.abs(image), jnp.minimum(least, ratio), jnp.maximum(most, ratio)

    first = jnp.zeros_like(sizes), jnp.full_like(sizes, jnp.inf), jnp.full_like(sizes, -jnp.inf)
    total, least, most = control.fori_loop(0, _SAMPLES, sample, first)
    # The entries of an irregular vector have a mean size of about 0.8.
    return total / (0.8 * _SAMPLES), most - least > jnp.finfo(sizes.dtype).eps ** 0.5 * total


def symmetric_weights(product: Product, seed: Array) -> tuple[Array, Array]:
    """Weights `w` that give the rows of `A / (w wᵀ)` about unit length, and `row_lengths`' mask.

    For a semidefinite matrix they are near the roots of its diagonal, and 0 for a row of zeros.
    Ruiz's iteration (2001) on estimates from products, starting from the sizes `seed`.
    """

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        sizes, _, _, rounds = carry
        lengths, coupled = row_lengths(product, sizes)
        # An unknown without a size takes the one that gives it the largest term of any other.
        largest = max_norm(lengths * sizes)
        sizes = jnp.where(sizes > 0, sizes, divide(largest, lengths))
        weights = divide(jnp.sqrt(lengths), jnp.sqrt(sizes))
        change = weights * sizes
        done = spread(change) <= SPREAD
        following = jnp.where(weights > 0, divide(max_norm(change), weights), sizes)
        return following, weights, coupled, jnp.where(done, 0, rounds - 1)

    first = seed, seed, jnp.zeros(seed.shape, bool), jnp.int32(_ROUNDS)
    return control.while_loop(lambda carry: carry[3] > 0, refine, first, _ROUNDS)[1:3]

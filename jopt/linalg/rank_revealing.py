"""A rank-revealing factorization for least squares, in any units of the rows and columns.

Gaussian elimination with complete pivoting leaves a well-conditioned factor, which two Cholesky
passes make orthonormal (Peters and Wilkinson; Björck, Numerical Methods for Least Squares
Problems, section 2.5). Elimination keeps each row's rounding error in proportion to that row. So a
row that is far lighter than the others still fixes the direction that only it knows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, entry, eps, max_norm
from jopt.linalg.cholesky import cholesky

# In rounding units of an entry's terms, times √n: what elimination leaves of a dependent column,
# the least pivot that is taken, which has a digit or so, and the least that has two.
_NOISE, _PIVOT, _ACCURATE = 1.5, 16, 64
# The rounding error of a residual, in units of the terms `|Jᵢₖ xₖ|` that make up the model.
ULPS = 4
# Above this many columns, LAPACK's QR first makes a tall matrix square.
_SWEEP_LIMIT = 16
# A row this much lighter than another one has a unit of its own.
UNEVEN = 100
# The chances with which rounding noise may pass for a direction that explains a target: for a
# remainder above the noise, and for one within it.
_LIKELY, _CERTAIN = 1e-2, 1e-6


class Factorization(NamedTuple):
    """A matrix's range and null space. Each array has a row for each column of the matrix.

    Attributes:
        kept: Which columns are independent.
        basis: For those an orthonormal basis of the range, and zero for the others.
        preimages: For those the vectors that the matrix maps to `basis`. For the others a basis
            of the null space, of unit length in `scale · x`, in which the two sets are orthogonal.
        remainders: What the matrix leaves of the null vectors, outside the range.
        margins: Each pivot or remainder, in rounding units of the terms that cancelled in it.
        scale: The largest entry of each column, or 1 if that is zero.
    """

    kept: Array
    basis: Array
    preimages: Array
    remainders: Array
    margins: Array
    scale: Array

    @property
    def doubtful(self) -> Array:
        """Which columns are too nearly dependent to keep, yet less so than rounding would be."""
        return ~self.kept & (self.margins > _NOISE)

    @property
    def inaccurate(self) -> Array:
        """Whether rounding leaves the inverse uncertain by more than about 1%."""
        return jnp.any(self.doubtful | (self.kept & (self.margins < _ACCURATE)))

    def solve(self, target: Array) -> Array:
        """The least-squares solution with the least `‖scale · x‖`."""
        return (self.basis @ target) @ self.preimages

    def unresolved(self, target: Array, terms: Array) -> Array:
        """What `solve` omits because the dtype is too coarse; zero if the rank is truly deficient.

        A remainder that is rounding has nothing to do with the target. One that explains more of
        it than chance would, and more than the rounding of the model's `terms`, is real.
        """
        left = target - (self.basis @ target) @ self.basis
        units, lengths = unit_rows(self.remainders)
        (direction,), (length,) = unit_rows(left[None])
        cosines = units @ direction
        freedom = jnp.sum(jnp.abs(units), axis=1) ** 2 - jnp.sum(self.kept, dtype=left.dtype)
        chance = jnp.maximum(1 - cosines**2, eps(left)) ** ((freedom - 1) / 2)
        likely = (chance < _LIKELY) | (cosines**2 > 1 - _LIKELY)
        real = jnp.where(self.doubtful, likely, (chance < _CERTAIN) & (cosines**2 > 1 / 2))
        real &= jnp.abs(cosines) * length > jnp.abs(units) @ (ULPS * eps(left) * terms)
        return jnp.where(real, divide(cosines * length, lengths), 0) @ self.preimages


def factorize(columns: Array) -> Factorization:
    """Factor a finite matrix that is given with one column in each row."""
    count, size = columns.shape
    scale = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
    scale = jnp.where(scale > 0, scale, 1)
    columns = columns / scale[:, None]
    if count > _SWEEP_LIMIT and size > 2 * count:
        frame, square = jnp.linalg.qr(columns.T)
        lengths = jnp.sqrt(jnp.sum(lax.stop_gradient(columns) ** 2, axis=1, keepdims=True))
        images, combinations, kept, margins = _eliminate(square.T, lengths)
        images = images @ frame.T
    else:
        images, combinations, kept, margins = _eliminate(columns, _least_terms(columns))

    null = jnp.where(kept[:, None], 0, combinations)
    null = jnp.where(jnp.abs(null) > _PIVOT * eps(null), null, 0)
    basis, preimages = _orthonormal(kept, images, combinations)
    null = _orthonormal(~kept, null, null)[0]
    preimages -= (preimages @ null.T) @ null
    remainders = null @ columns
    remainders -= (remainders @ basis.T) @ basis
    noise = eps(null) * count**0.5 * jnp.max(jnp.abs(null), axis=1)
    margins = jnp.where(kept, margins, divide(jnp.max(jnp.abs(remainders), axis=1), noise))
    return Factorization(kept, basis, (preimages + null) / scale, remainders, margins, scale)


def without_rounding(residual: Array, terms: Array) -> Array:
    """The residual, with zero for each entry that is within the rounding of its terms."""
    return jnp.where(jnp.abs(residual) > ULPS * eps(residual) * terms, residual, 0)


def unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The rows at unit length, and their lengths, with no square out of the dtype's range."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    matrix = divide(matrix, largest)
    lengths = jnp.sqrt(jnp.where(largest > 0, jnp.sum(matrix**2, axis=1, keepdims=True), 1))
    return matrix / lengths, (largest * lengths)[:, 0]


def _least_terms(columns: Array) -> Array:
    """The least size of the terms that are taken to have made up each entry.

    Among many rows of one size, a light row may be what is left of a cancellation, and counts as
    uncertain as the others. Where few rows are heavy, the rows have units of their own.
    """
    rows = jnp.max(jnp.abs(columns), axis=0)
    even = jnp.sum(rows > 1 / UNEVEN) >= 2 * len(columns)
    return jnp.asarray(even, columns.dtype)


def _eliminate(columns: Array, least_terms: Array) -> tuple[Array, Array, Array, Array]:
    """Combinations of the columns whose largest entries are 1, each in a row of its own.

    Returns:
        Their images, the combinations, which ones found a pivot, and the pivots' margins.
    """
    count = len(columns)
    index, unit = np.arange(count), eps(columns) * count**0.5

    def sweep(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        images, combinations, terms, kept, margins = carry
        sizes = lax.stop_gradient(jnp.abs(images))
        sizes = jnp.where((sizes > _PIVOT * unit * terms) & ~kept[:, None], sizes, 0)
        k = jnp.argmax(jnp.max(sizes, axis=1))
        image, image_sizes, image_terms = (entry(a, k) for a in (images, sizes, terms))
        here = np.arange(image.size) == jnp.argmax(image_sizes)
        pivot, pivot_terms = dot(here, image), dot(here, image_terms)
        found = max_norm(image_sizes) > 0
        # The rounding left in a heavier row would swamp this column.
        swamps = (image_sizes == 0) & (image_terms > _PIVOT * pivot_terms)
        factor = divide(1, jnp.where(found, pivot, 0))
        image, combination = jnp.where(swamps, 0, factor * image), factor * entry(combinations, k)

        chosen = found & (index == k)
        live = found & ~(kept | chosen)
        shares = jnp.where(live, jnp.sum(jnp.where(here, images, 0), axis=1), 0)[:, None]
        share_terms = jnp.max(jnp.where(here, terms, 0), axis=1, keepdims=True)
        inherited = jnp.abs(shares * factor) * jnp.where(swamps, 0, image_terms)
        inherited = jnp.maximum(inherited, share_terms * jnp.abs(image))
        images = jnp.where(live[:, None] & here, 0, images - shares * image)
        return (
            jnp.where(chosen[:, None], image, images),
            jnp.where(chosen[:, None], combination, combinations - shares * combination),
            lax.stop_gradient(jnp.maximum(terms, inherited)),
            kept | chosen,
            jnp.where(chosen, divide(jnp.abs(pivot), unit * pivot_terms), margins),
        )

    terms = lax.stop_gradient(jnp.maximum(jnp.abs(columns), least_terms))
    identity = jnp.eye(count, dtype=columns.dtype)
    kept, margins = jnp.zeros(count, bool), jnp.zeros(count, columns.dtype)
    start: tuple[Array, ...] = columns, identity, terms, kept, margins
    images, combinations, _, kept, margins = control.fori_loop(0, min(columns.shape), sweep, start)
    return images, combinations, kept, margins


def _orthonormal(used: Array, vectors: Array, companions: Array) -> tuple[Array, Array]:
    """Make well-conditioned rows orthonormal, and combine their companions alike."""
    unused = jnp.diag(~used).astype(vectors.dtype)

    def whiten(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = cholesky(pair[0] @ pair[0].T + unused).inverse_factor
        return inverse @ pair[0], inverse @ pair[1]

    # The second pass removes what squaring the condition number costs the first.
    pair = jnp.where(used[:, None], vectors, 0), jnp.where(used[:, None], companions, 0)
    return control.fori_loop(0, 2, whiten, pair)

"""A matrix in the storage of its factor."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.linalg.sparse.symbolic import Analysis

Sides: TypeAlias = tuple[Array, ...]
"""The lower triangle; and unless the matrix is symmetric, the transposed upper one."""


class Storage(NamedTuple):
    """A permuted matrix before or after elimination, which leaves entries undivided by pivots.

    Attributes:
        entries: Those of the sparse columns, off the diagonal.
        diagonal: The whole diagonal, without regularization.
        terms: For each entry of it, the summed sizes of what was added up there.
        tails: The dense tail by columns, off the diagonal.
    """

    entries: Sides
    diagonal: Array
    terms: Array
    tails: Sides


def assemble(analysis: Analysis, data: Array, symmetric: bool) -> Storage:
    """Add up a matrix's entries in their places. Of a symmetric one, each stands for its mirror."""
    (places, above), stored, n = analysis.places, analysis.entries, analysis.size
    length = stored + n + analysis.tail**2
    places = places if symmetric else places + length * above.astype(np.int32)
    whole = jnp.zeros(length * (2 - symmetric), data.dtype)
    sides = whole.at[places].add(data, wrap_negative_indices=False).reshape(-1, length)
    diagonal = sides[0, stored : stored + n]
    entries, tails = tuple(sides[:, :stored]), tuple(sides[:, stored + n :])
    # Without symmetry a pivot may be missing, and must be raised beside the rest of its row.
    return Storage(entries, diagonal, jnp.abs(diagonal) + (not symmetric), tails)


def regularized(pivot: Array, terms: Array, sign: Array, share: Array) -> Array:
    """A pivot moved away from zero by a share of its terms, which bound its rounding error.

    It moves to the side of `sign`. If that is 0 it keeps to its own side, and moves only if it is
    smaller than the share.
    """
    least = share * terms
    free = jnp.where(pivot < 0, jnp.minimum(pivot, -least), jnp.maximum(pivot, least))
    return jnp.where(sign == 0, free, pivot + sign * least)

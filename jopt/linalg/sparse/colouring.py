"""A sparse Jacobian from a few products (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one product gives them all. A dense row would force a
colour on each of its columns, so it gets a transposed product of its own.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jopt.core import control
from jopt.linalg.sparse.matrix import SparseMatrix
from jopt.linalg.sparse.structure import Pattern

# A product in reverse mode costs about two in forward mode.
_REVERSE_COST = 2


class Colouring(NamedTuple):
    """The products that give a matrix of some pattern.

    Attributes:
        colours: The product in which each column takes part.
        dense_rows: The rows that are found by transposed products.
        places: Where each entry of the pattern stands among the results of all the products.
    """

    colours: np.ndarray
    dense_rows: np.ndarray
    places: np.ndarray

    @property
    def products(self) -> int:
        return int(self.colours.max(initial=0)) + 1 + self.dense_rows.size


def fewest_products(pattern: Pattern) -> tuple[int, np.ndarray]:
    """A lower bound on the cost of a colouring, and the dense rows with which it is reached."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    longest = np.argsort(-lengths, kind="stable")
    costs = np.append(lengths[longest], 0) + _REVERSE_COST * np.arange(lengths.size + 1)
    # The second mode has to be compiled too, which only a large saving repays.
    count = int(np.argmin(costs)) if 4 * costs.min() < costs[0] else 0
    return int(costs[count]), longest[:count]


@functools.lru_cache(maxsize=16)
def colour(pattern: Pattern) -> Colouring:
    """Give each column in turn the first colour that none of its rows has met."""
    (m, n), (_, dense_rows) = pattern.shape, fewest_products(pattern)
    numbers = np.full(m, -1)
    numbers[dense_rows] = np.arange(dense_rows.size)
    forward = numbers[pattern.rows] < 0
    entries = np.ones(forward.sum(), bool), (pattern.rows[forward], pattern.columns[forward])
    by_columns = scipy.sparse.csc_array(entries, (m, n))
    rows, met, found = by_columns.indices.tolist(), [0] * m, []
    for start, stop in itertools.pairwise(by_columns.indptr.tolist()):
        taken = 0
        for row in rows[start:stop]:
            taken |= met[row]
        lowest = ~taken & (taken + 1)
        for row in rows[start:stop]:
            met[row] |= lowest
        found.append(lowest.bit_length() - 1)
    colours = np.array(found)
    in_reverse = (colours.max() + 1) * m + numbers[pattern.rows] * n + pattern.columns
    places = np.where(forward, colours[pattern.columns] * m + pattern.rows, in_reverse)
    return Colouring(colours.astype(np.int32), dense_rows, places.astype(np.int32))


def sparse_jacobian(
    function: Callable[[Array], Array], x: Array, pattern: Pattern
) -> tuple[Array, SparseMatrix]:
    """The function's value and its Jacobian, all of whose entries must lie in the pattern."""
    value, product = jax.linearize(function, x)
    (colours, dense_rows, places), axes = colour(pattern), control.varying_axes((x, value))
    seeds = jnp.arange(colours.max() + 1, dtype=jnp.int32)[:, None] == colours[None]
    found = jax.vmap(product)(control.vary(seeds.astype(x.dtype), axes)).ravel()
    if dense_rows.size:
        seeds = jax.nn.one_hot(dense_rows, value.size, dtype=value.dtype)
        (rows,) = jax.vmap(jax.linear_transpose(product, x))(control.vary(seeds, axes))
        found = jnp.concatenate([found, rows.ravel()])
    return value, SparseMatrix.on(pattern, found.at[places].get(mode="clip"))

"""Elimination and substitution level by level up the tree: whole-array steps, for any device.

The columns of one depth are independent, so their entries are handled together, in steps of a
fixed width. An entry is eliminated by its products with the entries below it. Those are listed on
the device, so that the schedule grows only as the factor does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import entry
from jopt.linalg.sparse.storage import Storage, regularized
from jopt.linalg.sparse.symbolic import Analysis, Columns, Indices

# A wider step would only waste memory: this many entries fill any device.
_WIDEST = 2**16


class Levels(NamedTuple):
    """The stored entries from the deepest level up, and that list cut into steps.

    Attributes:
        places: Their places in the storage.
        columns: Their columns.
        products: The running count of their products, which may wrap around.
        solving: Where each step of a substitution starts.
        eliminating: Where each step of an elimination starts.
    """

    places: Indices
    columns: Indices
    products: Indices
    solving: Indices
    eliminating: Indices


class Widths(NamedTuple):
    """The most entries in a step of a substitution, products in an elimination, and in a column."""

    solving: int
    eliminating: int
    column: int


def schedule(analysis: Analysis) -> tuple[Levels, Widths]:
    """Cut the levels into steps about as wide as a mean level."""
    starts, depths = analysis.columns.starts, analysis.depths
    order = np.argsort(-depths, kind="stable")
    counts = np.diff(starts)[order]
    columns = np.repeat(order, counts)
    products = np.repeat(np.cumsum(counts), counts) - np.arange(columns.size)
    places, levels, longest = starts[columns + 1] - products, depths[columns], int(counts.max())
    fresh = np.append(True, levels[1:] != levels[:-1])

    def steps(work: np.ndarray, largest: int) -> tuple[np.ndarray, int]:
        before = np.cumsum(work) - work
        room = max(min(int(work.sum() // fresh.sum()) + 1, _WIDEST), largest)
        step = (before - np.maximum.accumulate(before * fresh)) // room
        cuts = np.append(np.flatnonzero(fresh | (step != np.roll(step, 1))), work.size)
        return cuts, int(np.add.reduceat(work, cuts[:-1]).max())

    (solving, width), (eliminating, wider) = (
        steps(np.ones_like(products), 1),
        steps(products, longest),
    )
    parts = places, columns, np.append(0, np.cumsum(products)), solving, eliminating
    return Levels(*(part.astype(np.int32) for part in parts)), Widths(width, wider, longest)


def eliminate(
    matrix: Storage, signs: Array, share: Array, factor: Columns, levels: Levels, widths: Widths
) -> Storage:
    """Eliminate the sparse columns, which leaves their Schur complement in the tail."""
    n, split, stored = signs.size, factor.starts.size - 1, factor.rows.size
    starts, rows, lanes = (
        factor.starts,
        factor.rows,
        jnp.arange(widths.eliminating, dtype=jnp.int32),
    )
    nowhere = stored + matrix.tails[0].size

    def place_of(row: Array, column: Array) -> Array:
        """The place of an entry, in the sparse columns followed by the tail."""
        first, stop = _take(starts, column), _take(starts, column + 1)

        def halve(count: Array, found: Array) -> Array:
            trial = found + (1 << (widths.column.bit_length() - 1 - count)).astype(found.dtype)
            return jnp.where((trial < stop) & (_take(rows, trial) <= row), trial, found)

        found = control.fori_loop(0, widths.column.bit_length(), halve, first)
        return jnp.where(
            column < split, found, stored + (column - split) * (n - split) + row - split
        )

    def step(s: Array, carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        sides, diagonal, terms = carry
        first, stop = entry(levels.eliminating, s), entry(levels.eliminating, s + 1)
        before = _take(levels.products, jnp.minimum(first + lanes, stop)) - levels.products[first]
        owner = jnp.cumsum(_subtract(0 * lanes, before, -jnp.ones_like(lanes))) - 1
        live = lanes < levels.products[stop] - levels.products[first]
        listed = jnp.where(live, first + owner, first)
        upper, j = _take(levels.places, listed), _take(levels.columns, listed)
        lower = upper + jnp.where(live, lanes - before[owner], 0)
        pivots = regularized(diagonal[j], terms[j], signs[j], share)
        losses = [a[lower] * (b[upper] / pivots) for a, b in zip(sides, sides[::-1], strict=True)]
        below = jnp.where(lower > upper, place_of(rows[lower], rows[upper]), nowhere)
        on = jnp.where(live & (lower == upper), rows[upper], n)
        sides = [_subtract(side, below, loss) for side, loss in zip(sides, losses, strict=True)]
        return sides, _subtract(diagonal, on, losses[0]), _subtract(terms, on, -jnp.abs(losses[0]))

    sides = [jnp.concatenate(pair) for pair in zip(matrix.entries, matrix.tails, strict=True)]
    first = sides, matrix.diagonal, matrix.terms
    sides, diagonal, terms = control.fori_loop(0, levels.eliminating.size - 1, step, first)
    entries, tails = zip(*((side[:stored], side[stored:]) for side in sides), strict=True)
    return Storage(entries, diagonal, terms, tails)


def substitute(
    entries: Array, rhs: Array, rows: Array, levels: Levels, width: int, transposed: bool
) -> Array:
    """Solve with the unit lower triangle that has these entries, or with its transpose."""
    count, lanes = levels.solving.size - 1, jnp.arange(width, dtype=jnp.int32)

    def step(s: Array, x: Array) -> Array:
        s = count - 1 - s if transposed else s
        listed = entry(levels.solving, s) + lanes
        places, column = _take(levels.places, listed), _take(levels.columns, listed)
        source, target = (rows[places], column) if transposed else (column, rows[places])
        target = jnp.where(listed < entry(levels.solving, s + 1), target, x.size)
        return _subtract(x, target, entries[places] * x[source])

    return control.fori_loop(0, count, step, rhs)


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _subtract(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].add(lax.neg(values), mode="drop", wrap_negative_indices=False)

"""Elimination and substitution column by column: scalar loops, for the native kernel.

The left-looking method of Davis, Direct Methods for Sparse Linear Systems, chapters 3 and 4.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import entry
from jopt.linalg.loops import put
from jopt.linalg.sparse.storage import Sides, Storage, regularized
from jopt.linalg.sparse.symbolic import Columns

T = TypeVar("T")


def eliminate(matrix: Storage, signs: Array, share: Array, factor: Columns) -> Storage:
    """Eliminate the sparse columns, which leaves their Schur complement in the tail."""
    starts, rows, row_starts, row_places, row_columns = factor
    n, split = signs.size, starts.size - 1

    def update(k: Array, done: Storage, inverses: Array, into: Sides, offset: Array | int) -> tuple:
        """Subtract the earlier columns from column `k`, which lies in `into` from the offset on."""

        def one_column(r: Array, carry: tuple[Sides, Array, Array]) -> tuple[Sides, Array, Array]:
            into, pivot, terms = carry
            place, j = entry(row_places, r), entry(row_columns, r)
            multiples = [entry(side, place) * entry(inverses, j) for side in done.entries[::-1]]

            def one_entry(q: Array, into: Sides) -> Sides:
                i, parts = entry(rows, q) + offset, zip(into, multiples, done.entries, strict=True)
                return tuple(put(w, i, entry(w, i) - m * entry(side, q)) for w, m, side in parts)

            loss = multiples[0] * entry(done.entries[0], place)
            into = _loop(place + 1, entry(starts, j + 1), one_entry, into)
            return into, pivot - loss, terms + jnp.abs(loss)

        first = into, entry(done.diagonal, k), entry(done.terms, k)
        return _loop(entry(row_starts, k), entry(row_starts, k + 1), one_column, first)

    def with_pivot(done: Storage, k: Array, pivot: Array, terms: Array) -> Storage:
        return done._replace(diagonal=put(done.diagonal, k, pivot), terms=put(done.terms, k, terms))

    def sparse_column(
        k: Array, carry: tuple[Storage, Array, Sides]
    ) -> tuple[Storage, Array, Sides]:
        done, inverses, work = carry
        span = entry(starts, k), entry(starts, k + 1)

        def spread(q: Array, work: Sides) -> Sides:
            pairs = zip(work, done.entries, strict=True)
            return tuple(put(w, entry(rows, q), entry(side, q)) for w, side in pairs)

        work, pivot, terms = update(k, done, inverses, _loop(*span, spread, work), 0)

        def collect(q: Array, entries: Sides) -> Sides:
            pairs = zip(work, entries, strict=True)
            return tuple(put(side, q, entry(w, entry(rows, q))) for w, side in pairs)

        done = with_pivot(
            done._replace(entries=_loop(*span, collect, done.entries)), k, pivot, terms
        )
        return done, put(inverses, k, 1 / regularized(pivot, terms, entry(signs, k), share)), work

    def dense_column(k: Array, done: Storage) -> Storage:
        tails, pivot, terms = update(
            k, done, inverses, done.tails, (k - split) * (n - split) - split
        )
        return with_pivot(done._replace(tails=tails), k, pivot, terms)

    zeros = jnp.zeros_like(matrix.diagonal)
    first = matrix._replace(tails=()), zeros, (zeros,) * len(matrix.entries)
    done, inverses, _ = _loop(0, split, sparse_column, first)
    done = done._replace(tails=matrix.tails)
    return _loop(split, n, dense_column, done) if split < n else done


def forward(entries: Array, rhs: Array, starts: Array, rows: Array) -> Array:
    """Solve with the unit lower triangle that has these entries in its sparse columns."""

    def column(j: Array, x: Array) -> Array:
        known = entry(x, j)

        def one_entry(q: Array, x: Array) -> Array:
            i = entry(rows, q)
            return put(x, i, entry(x, i) - known * entry(entries, q))

        return _loop(entry(starts, j), entry(starts, j + 1), one_entry, x)

    return _loop(0, starts.size - 1, column, rhs)


def backward(entries: Array, rhs: Array, starts: Array, rows: Array) -> Array:
    """Solve with the transpose of that triangle."""

    def column(count: Array, x: Array) -> Array:
        j = starts.size - 2 - count

        def one_entry(q: Array, total: Array) -> Array:
            return total - entry(entries, q) * entry(x, entry(rows, q))

        return put(x, j, _loop(entry(starts, j), entry(starts, j + 1), one_entry, entry(x, j)))

    return _loop(0, starts.size - 1, column, rhs)


def _loop(start: Array | int, stop: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    def step(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, body(*state)

    # Derivatives take the route by levels, so these loops need never be reversed.
    with control.reversible(False):
        return control.while_loop(lambda c: c[0] < stop, step, (jnp.int32(start), carry))[1]

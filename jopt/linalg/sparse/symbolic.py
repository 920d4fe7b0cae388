"""What a factorization needs that does not depend on the values: worked out once for a pattern.

Columns are eliminated one by one, as sparse ones, up to a *tail* of columns with heavy fill, which
is factored as one dense matrix. Places in the factor are numbered through the entries of the sparse
columns below the diagonal, then the whole diagonal, then the tail by columns.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from jopt.linalg.sparse import ordering
from jopt.linalg.sparse.structure import Pattern
from jopt.linalg.sparse.tree import Tree, elimination_tree

# Costs are counted in multiply-adds of a sparse column, of about a nanosecond each. BLAS does this
# many in that time.
DENSE_SPEED = 16
# What a stored entry costs in copies and in the solves that follow; and a call of LAPACK.
_SPARSE_ENTRY, _DENSE_ENTRY, _DENSE_CALL = 10, 6, 1e5
# An order that keeps the wanted nodes first is given up if another is this many times cheaper.
_PREFERENCE = 3
# Nor is another sought if it costs less than this for each entry of the matrix.
_CHEAP = 60


Indices: TypeAlias = Any
"""An array of integers: NumPy's while tracing, and JAX's in the program."""


class Columns(NamedTuple):
    """The sparse columns of `L` below the diagonal, by columns and by rows.

    Attributes:
        starts: Where each column starts in the storage.
        rows: The row of each stored entry.
        row_starts: Where each row starts in the next two.
        row_places: The place of each entry in the storage, row by row.
        row_columns: Its column.
    """

    starts: Indices
    rows: Indices
    row_starts: Indices
    row_places: Indices
    row_columns: Indices


class Analysis:
    """An order of elimination, with its price. The factor's pattern is listed only on demand.

    Attributes:
        order: The node that is eliminated at each step.
        tail: How many of the last are factored as a dense matrix.
        cost: The estimated time of a factorization and a few solves, in sparse multiply-adds.
        entries: The entries of the sparse columns.
    """

    def __init__(self, pattern: Pattern, tree: Tree, signs: np.ndarray) -> None:
        n, counts = tree.order.size, tree.counts.astype(float)
        # This key never falls on the way to a root, so a tail holds all of its own ancestors.
        by_fill = np.argsort(tree.subtree_maxima(tree.counts), kind="stable")
        sparse = np.append(0, np.cumsum((counts * (counts / 2 + _SPARSE_ENTRY))[by_fill]))
        sizes = np.arange(n, -1, -1.0)
        dense = sizes**3 / (6 * DENSE_SPEED) + _DENSE_ENTRY * sizes**2 + _DENSE_CALL * (sizes > 0)
        split = int(np.argmin(sparse + dense))
        self._sparse = np.isin(np.arange(n), by_fill[:split])
        kinds = np.where(self._sparse, 0, np.where(signs[tree.order] > 0, 1, 2))
        self._moved = np.argsort(kinds, kind="stable")
        self._tree, self.pattern = tree, pattern
        self.order = tree.order[self._moved].astype(np.int32)
        self.signs = signs[self.order]
        self.size, self.tail = n, n - split
        self.cost = float(sparse[split] + dense[split]) + _SPARSE_ENTRY * n
        self.entries = int(tree.counts[self._sparse].sum())

    def memory(self, itemsize: int) -> int:
        """The bytes that a factorization holds at once, with its indices and copies."""
        return self.entries * (2 * itemsize + 48) + 4 * self.tail**2 * itemsize

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """The step at which each node is eliminated."""
        return np.argsort(self.order).astype(np.int32)

    @functools.cached_property
    def columns(self) -> Columns:
        numbers = np.argsort(self._moved).astype(np.int32)
        rows, columns = (numbers[part] for part in self._tree.entries(self._sparse))
        shape = (self.size, self.size - self.tail)
        factor = scipy.sparse.csc_array((np.ones(rows.size, bool), (rows, columns)), shape)
        factor.sort_indices()
        factor.data = np.arange(rows.size, dtype=np.int32)
        by_rows = factor.tocsr()
        parts = factor.indptr, factor.indices, by_rows.indptr, by_rows.data, by_rows.indices
        return Columns(*(part.astype(np.int32) for part in parts))

    @functools.cached_property
    def depths(self) -> np.ndarray:
        """The depth of each sparse column in the tree. Those of one depth are independent."""
        return self._tree.depths(self._sparse)[self._sparse]

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each entry of the matrix is stored; and whether it is above the diagonal there."""
        n, split, factor = self.size, self.size - self.tail, self.columns
        i, j = (self.ranks[p].astype(np.int64) for p in (self.pattern.rows, self.pattern.columns))
        row, column = np.maximum(i, j), np.minimum(i, j)
        keys = np.repeat(np.arange(split, dtype=np.int64) * n, np.diff(factor.starts)) + factor.rows
        in_tail = self.entries + n + (column - split) * self.tail + row - split
        places = np.where(column < split, np.searchsorted(keys, column * n + row), in_tail)
        return np.where(i == j, self.entries + i, places).astype(np.int32), i < j


def analyze(pattern: Pattern, signs: np.ndarray, first: np.ndarray | None = None) -> Analysis:
    """The analysis of a square pattern, made symmetric.

    Args:
        pattern: The positions. The diagonal counts whether or not it is among them.
        signs: The sign of each pivot.
        first: Marks the nodes that are safest to eliminate before all others. They are, except for
            those that would cause much fill.
    """
    first = np.zeros(signs.size, bool) if first is None else first
    return _analyze(pattern, signs.astype(np.int8).tobytes(), first.astype(bool).tobytes())


@functools.lru_cache(maxsize=16)
def _analyze(pattern: Pattern, sign_bytes: bytes, first_bytes: bytes) -> Analysis:
    signs, first = np.frombuffer(sign_bytes, np.int8), np.frombuffer(first_bytes, bool)
    lower = scipy.sparse.tril(pattern.to_scipy() + pattern.T.to_scipy(), -1)
    graph = (lower + lower.T).tocsr()
    best = None
    for order in _orders(graph, first):
        found = Analysis(pattern, elimination_tree(graph, order), signs)
        if best is None or _PREFERENCE * found.cost < best.cost:
            best = found
        if best.cost < _CHEAP * (lower.nnz + signs.size):
            break
    assert best is not None
    return best


def _orders(graph: scipy.sparse.csr_array, first: np.ndarray) -> Iterator[np.ndarray]:
    """Orders that put fewer and fewer of the marked nodes first."""
    alone, tried = first & ~(graph @ first), -1
    degrees = np.diff(graph.indptr)
    for limit in ordering.degree_limits(degrees[alone], graph.shape[0]):
        leading = alone & (degrees <= limit)
        if leading.sum() != tried:
            tried = leading.sum()
            yield ordering.after(graph, leading)
        # Nodes of the lowest degrees would go first in any case.
        if 0 < tried < first.size and degrees[leading].max() <= np.median(degrees[~leading]):
            return

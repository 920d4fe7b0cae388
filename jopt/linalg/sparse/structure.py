"""Where the entries of a sparse matrix stand."""

from __future__ import annotations

import functools
import hashlib
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

# A sum must wait for its last addition, in the time of about this many that need not.
_STREAMS = 7


class Pattern:
    """Positions that are known while tracing. Patterns with the same positions are equal."""

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self.shape = (int(shape[0]), int(shape[1]))

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def full(shape: tuple[int, int]) -> Pattern:
        """Every position, row by row."""
        rows, columns = np.indices(shape, np.int32)
        return Pattern(rows.ravel(), columns.ravel(), shape)

    @staticmethod
    def of(matrix: scipy.sparse.sparray) -> Pattern:
        """The positions that a SciPy matrix stores."""
        entries = matrix.tocoo()
        return Pattern(entries.row, entries.col, entries.shape)

    @property
    def size(self) -> int:
        return self.rows.size

    @functools.cached_property
    def T(self) -> Pattern:
        return Pattern(self.columns, self.rows, (self.shape[1], self.shape[0]))

    @functools.cached_property
    def merged(self) -> tuple[Pattern, np.ndarray]:
        """Each position once, row by row; and the place of each entry among those."""
        width = max(self.shape[1], 1)
        keys, places = np.unique(self.rows * np.int64(width) + self.columns, return_inverse=True)
        return Pattern(keys // width, keys % width, self.shape), places.astype(np.int32)

    @property
    def symmetric(self) -> Pattern:
        """These positions and their mirrors, each once, row by row."""
        return _symmetric(self)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A matrix that is true at these positions."""
        marks = np.ones(self.size, bool)
        return scipy.sparse.csr_array((marks, (self.rows, self.columns)), self.shape)

    @functools.cached_property
    def _key(self) -> tuple[tuple[int, int], bytes]:
        digest = hashlib.sha256(self.rows.tobytes())
        digest.update(self.columns.tobytes())
        return self.shape, digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.size} entries in {self.shape}, {self._key[1][:4].hex()})"


@functools.lru_cache(maxsize=32)
def _symmetric(pattern: Pattern) -> Pattern:
    both = np.append(pattern.rows, pattern.columns), np.append(pattern.columns, pattern.rows)
    return Pattern(*both, pattern.shape).merged[0]


@functools.lru_cache(maxsize=32)
def interleaved(pattern: Pattern) -> tuple[Pattern, np.ndarray]:
    """The positions in the order that makes products fastest; and where each comes from."""
    turns = np.arange(pattern.size) % max(-(-pattern.size // _STREAMS), 1)
    order = np.lexsort((pattern.columns, pattern.rows))[np.argsort(turns, kind="stable")]
    return Pattern(pattern.rows[order], pattern.columns[order], pattern.shape), order.astype(
        np.int32
    )


class SaddleTriangle(NamedTuple):
    """Half of `[P Aᵀ; A 0]`: the whole diagonal, then the entries `upper` of `P`, then `A`."""

    pattern: Pattern
    upper: np.ndarray
    signs: np.ndarray


@functools.lru_cache(maxsize=16)
def saddle_triangle(n: int, P: Pattern | None, blocks: tuple[Pattern, ...]) -> SaddleTriangle:
    """The pattern for a symmetric `P`, and for `A` as a stack of blocks."""
    size = n + sum(block.shape[0] for block in blocks)
    rows: list[np.ndarray] = [np.arange(size)]
    columns, upper, top = list(rows), np.zeros(0, int), n
    if P is not None:
        upper = np.flatnonzero(P.rows <= P.columns)
        rows, columns = [*rows, P.rows[upper]], [*columns, P.columns[upper]]
    for block in blocks:
        rows, columns = [*rows, top + block.rows], [*columns, block.columns]
        top += block.shape[0]
    pattern = Pattern(np.concatenate(rows), np.concatenate(columns), (size, size))
    return SaddleTriangle(pattern, upper, np.where(np.arange(size) < n, 1, -1))

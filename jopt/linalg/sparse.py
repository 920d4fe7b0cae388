"""A sparse matrix that passes through `jit`, `vmap` and `grad`."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import Record, UserInput, static


class SparseMatrix(Record):
    """Entries `data` at (`rows`, `columns`); repeated positions add up.

    The arrays may be NumPy's, which keeps float64 data whole whatever JAX's 64-bit mode is.
    """

    data: UserInput
    rows: UserInput
    columns: UserInput
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.data, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, vector: Array) -> Array:
        # No position is negative, and not looking for one saves a pass over the entries.
        picked = jnp.asarray(vector).at[self.columns].get(mode="clip", wrap_negative_indices=False)
        terms = self.data * picked
        sums = jnp.zeros(self.shape[0], terms.dtype)
        return sums.at[self.rows].add(terms, wrap_negative_indices=False)

    def __rmatmul__(self, vector: Array) -> Array:
        return self.T @ vector

    def __abs__(self) -> "SparseMatrix":
        return self.replace(data=abs(self.data))

    def __neg__(self) -> "SparseMatrix":
        return self.replace(data=-self.data)


Matrix: TypeAlias = Array | SparseMatrix


def to_dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    data = jnp.asarray(matrix.data)
    return jnp.zeros(matrix.shape, data.dtype).at[matrix.rows, matrix.columns].add(data)


def scale(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """`diag(rows) · matrix · diag(columns)`."""
    if not isinstance(matrix, SparseMatrix):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    data = matrix.data if rows is None else rows[matrix.rows] * matrix.data
    return matrix.replace(data=data if columns is None else data * columns[matrix.columns])


def pattern(matrix: Matrix) -> Matrix:
    """The matrix with 1 for each entry that is not zero."""
    if not isinstance(matrix, SparseMatrix):
        return (matrix != 0).astype(matrix.dtype)
    return matrix.replace(data=pattern(matrix.data))


def diagonal(matrix: Matrix) -> Array:
    """The diagonal of a square matrix."""
    if not isinstance(matrix, SparseMatrix):
        return jnp.diagonal(matrix)
    entries = jnp.where(matrix.rows == matrix.columns, matrix.data, 0)
    return jnp.zeros(matrix.shape[0], entries.dtype).at[matrix.rows].add(entries)


def row_maxima(matrix: Matrix) -> Array:
    """The largest magnitude in each row; 0 in an empty one."""
    if not isinstance(matrix, SparseMatrix):
        return jnp.max(jnp.abs(matrix), axis=1, initial=0)
    return jnp.zeros(matrix.shape[0], matrix.dtype).at[matrix.rows].max(jnp.abs(matrix.data))


def row_minima(matrix: Matrix) -> Array:
    """The smallest magnitude in each row that is not zero; infinite in an empty one."""
    entries = jnp.abs(matrix.data if isinstance(matrix, SparseMatrix) else matrix)
    entries = jnp.where(entries > 0, entries, jnp.inf)
    if not isinstance(matrix, SparseMatrix):
        return jnp.min(entries, axis=1, initial=jnp.inf)
    return jnp.full(matrix.shape[0], jnp.inf, matrix.dtype).at[matrix.rows].min(entries)


def take_columns(matrix: Matrix, indices: np.ndarray) -> Matrix:
    """`matrix[:, indices]` for distinct, concrete indices."""
    if not isinstance(matrix, SparseMatrix):
        return matrix[:, indices]
    places = np.full(matrix.shape[1], -1, np.int32)
    places[indices] = np.arange(indices.size)
    # Where positions are traced the number of entries cannot shrink, and the others become zeros.
    kept: slice | np.ndarray = slice(None) if indices.size else slice(0)
    if not isinstance(matrix.columns, jax.core.Tracer):
        kept = np.flatnonzero(places.take(np.asarray(matrix.columns), mode="clip") >= 0)
    columns = jnp.asarray(places)[matrix.columns[kept]]
    data = jnp.where(columns >= 0, matrix.data[kept], 0)
    shape = (matrix.shape[0], indices.size)
    return SparseMatrix(data, matrix.rows[kept], jnp.maximum(columns, 0), shape)


def from_blocks(
    blocks: dict[tuple[int, int], Matrix], heights: list[int], widths: list[int], sparse: bool
) -> Matrix:
    """A block matrix from its nonzero blocks, each keyed by its block row and block column."""
    shape = (sum(heights), sum(widths))
    corners = {(i, j): (sum(heights[:i]), sum(widths[:j])) for i, j in blocks}
    if not sparse:
        whole = jnp.zeros(shape, next(iter(blocks.values())).dtype)
        for key, block in blocks.items():
            whole = lax.dynamic_update_slice(whole, to_dense(block), corners[key])
        return whole
    parts = []
    for key, block in blocks.items():
        if not isinstance(block, SparseMatrix):
            rows, columns = np.indices(block.shape, np.int32).reshape(2, block.size)
            block = SparseMatrix(block.ravel(), rows, columns, (block.shape[0], block.shape[1]))
        parts.append((block.data, block.rows + corners[key][0], block.columns + corners[key][1]))
    data, row_indices, column_indices = map(jnp.concatenate, zip(*parts, strict=True))
    return SparseMatrix(data, row_indices, column_indices, shape)

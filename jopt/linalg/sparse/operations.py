"""Operations on a matrix that may be dense or sparse."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jopt.linalg.sparse.matrix import Matrix, SparseMatrix
from jopt.linalg.sparse.structure import Pattern, interleaved

M = TypeVar("M", bound=Matrix)


def to_dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    data = jnp.asarray(matrix.data)
    return jnp.zeros(matrix.shape, data.dtype).at[matrix.rows, matrix.columns].add(data)


def scale(matrix: M, rows: Array | None = None, columns: Array | None = None) -> M:
    """`diag(rows) · matrix · diag(columns)`."""
    matrix = matrix if rows is None else entrywise(jnp.multiply, matrix, rows)
    return matrix if columns is None else entrywise(jnp.multiply, matrix, columns=columns)


def magnitudes(matrix: M) -> M:
    """The absolute value of each entry."""
    return entrywise(jnp.abs, matrix)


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


def row_sums(matrix: Matrix) -> Array:
    """The sum of each row."""
    if not isinstance(matrix, SparseMatrix):
        return jnp.sum(matrix, axis=1)
    return jnp.zeros(matrix.shape[0], matrix.dtype).at[matrix.rows].add(matrix.data)


def entrywise(
    function: Callable[..., Array],
    matrix: M,
    rows: Array | None = None,
    columns: Array | None = None,
) -> M:
    """`function(entry, of its row, of its column)` for the vectors given. It must keep 0 at 0."""
    if not isinstance(matrix, SparseMatrix):
        given = [] if rows is None else [rows[:, None]]
        return cast(M, function(matrix, *given, *([] if columns is None else [columns])))
    pairs = (rows, matrix.rows), (columns, matrix.columns)
    return matrix.with_data(function(matrix.data, *(v[at] for v, at in pairs if v is not None)))


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    """`matrix + diag(diagonal)`."""
    if not isinstance(matrix, SparseMatrix):
        return jnp.where(np.eye(diagonal.size, dtype=bool), matrix + diagonal, matrix)
    index = np.arange(diagonal.size)
    return total(matrix, SparseMatrix(diagonal, index, index, matrix.shape))


def total(*matrices: SparseMatrix) -> SparseMatrix:
    """The sum, with each position once if they are known."""
    whole = _joined([(matrix, (0, 0)) for matrix in matrices], matrices[0].shape)
    if whole.pattern is None:
        return whole
    merged, places = whole.pattern.merged
    return SparseMatrix.on(merged, jnp.zeros(merged.size, whole.dtype).at[places].add(whole.data))


def gram(matrix: SparseMatrix, rows: np.ndarray) -> SparseMatrix:
    """`AᵀA` for the marked rows of a matrix, from the products of each row's pairs of entries."""
    known = positions(matrix)
    used = np.flatnonzero(rows[known.rows])
    shape, marks = (known.size, known.shape[0]), np.ones(used.size, bool)
    owners = scipy.sparse.csr_array((marks, (used, known.rows[used])), shape)
    one, other = (owners @ owners.T).nonzero()
    data = matrix.data[one] * matrix.data[other]
    return SparseMatrix(data, known.columns[one], known.columns[other], (known.shape[1],) * 2)


def take_columns(matrix: Matrix, indices: np.ndarray) -> Matrix:
    """`matrix[:, indices]` for distinct, concrete indices."""
    if not isinstance(matrix, SparseMatrix):
        return matrix[:, indices]
    places = np.full(matrix.shape[1], -1, np.int32)
    places[indices] = np.arange(indices.size)
    shape, known = (matrix.shape[0], indices.size), matrix.pattern
    if known is not None:
        kept = np.flatnonzero(places[known.columns] >= 0)
        return SparseMatrix(matrix.data[kept], known.rows[kept], places[known.columns[kept]], shape)
    # Where positions are traced the number of entries cannot shrink, and the others become zeros.
    every = slice(None) if indices.size else slice(0)
    columns = jnp.asarray(places)[matrix.columns[every]]
    data = jnp.where(columns >= 0, matrix.data[every], 0)
    return SparseMatrix(data, matrix.rows[every], jnp.maximum(columns, 0), shape)


def symmetric_part(matrix: Matrix) -> Matrix:
    """`(matrix + matrixᵀ) / 2`."""
    if not isinstance(matrix, SparseMatrix):
        return (matrix + matrix.T) / 2
    half = matrix.with_data(matrix.data / 2)
    return total(half, half.T)


def for_products(matrix: M) -> M:
    """The same matrix, with its entries in the order that makes products fastest."""
    if not isinstance(matrix, SparseMatrix) or matrix.pattern is None:
        return matrix
    known, order = interleaved(matrix.pattern)
    return matrix if known == matrix.pattern else matrix.on(known, matrix.data[order])


def is_static(*matrices: Matrix | None) -> bool:
    """Whether some are sparse, and the positions of all of those are known while tracing."""
    patterns = [matrix.pattern for matrix in matrices if isinstance(matrix, SparseMatrix)]
    return bool(patterns) and None not in patterns


def positions(matrix: Matrix) -> Pattern:
    """The pattern of a matrix whose positions are not traced; an array has a full one."""
    if not isinstance(matrix, SparseMatrix):
        return Pattern.full((matrix.shape[0], matrix.shape[1]))
    assert matrix.pattern is not None
    return matrix.pattern


def to_sparse(matrix: Matrix) -> SparseMatrix:
    """The matrix with each entry of an array stored, whatever its value."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    return SparseMatrix.on(positions(matrix), matrix.ravel())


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
    return _joined([(to_sparse(block), corners[key]) for key, block in blocks.items()], shape)


def _joined(
    parts: list[tuple[SparseMatrix, tuple[int, int]]], shape: tuple[int, int]
) -> SparseMatrix:
    """The sum of matrices, each with its first entry moved to a corner."""
    known = all(part.pattern is not None for part, _ in parts)
    join = np.concatenate if known else jnp.concatenate
    placed = [(part.pattern or part, corner) for part, corner in parts]
    rows = join([part.rows + top for part, (top, _) in placed])
    columns = join([part.columns + left for part, (_, left) in placed])
    return SparseMatrix(jnp.concatenate([part.data for part, _ in parts]), rows, columns, shape)

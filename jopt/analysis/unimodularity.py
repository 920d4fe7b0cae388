"""A test for total unimodularity. It runs on the host, on concrete matrices."""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jopt.core.record import UserInput
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.programs.input import read_array

# The exact test lists 3ᵏ signed sums of k rows: half a million here, in a fraction of a second.
_EXACT_LIMIT = 12


def is_totally_unimodular(A: UserInput) -> bool | None:
    """Whether every square submatrix has determinant 0 or ±1: `True`, `False`, `None` if unknown.

    If so, every vertex of `{A x ≤ b, l ≤ x ≤ u}` is integer for integer `b`, `l` and `u`, and
    `Simplex` solves the integer program without branching.

    Rows and columns that repeat another or have one nonzero are removed, and independent blocks
    are judged apart. The answer is exact for a block with at most two nonzeros in each column or
    in each row (the partition rule), with consecutive ones, or with at most 12 rows or columns
    (Ghouila-Houri's criterion). Schrijver, *Theory of Linear and Integer Programming*, chapter 19.

    Args:
        A: An array, nested lists, a SciPy sparse matrix or `BCOO`; not a traced value.

    Examples:
        >>> jopt.is_totally_unimodular([[1, 1, 0], [0, 1, 1]])
        True
        >>> jopt.is_totally_unimodular([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
        False
    """
    matrix = _read(A)
    if not np.all(np.abs(matrix.data) == 1):
        return False
    answers = [_judge_block(block) for block in _blocks(_reduce(matrix.astype(np.int32)))]
    return False if False in answers else None if None in answers else True


def _read(A: UserInput) -> sparse.csr_array:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(A)):
        raise TypeError("A is traced. Call is_totally_unimodular outside jit, vmap and grad.")
    A = read_array(A, "A")
    if len(shape := getattr(A, "shape", ())) != 2:
        raise ValueError(f"A must be a matrix; its shape is {shape}.")
    if isinstance(A, SparseMatrix):
        data, rows, columns = map(np.asarray, (A.data, A.rows, A.columns))
        matrix = sparse.csr_array((data.astype(float), (rows, columns)), A.shape)
    else:
        matrix = sparse.csr_array(np.asarray(A, float))
    matrix.eliminate_zeros()
    return matrix


def _reduce(matrix: sparse.csr_array) -> sparse.csr_array:
    """Remove rows and columns that cannot change the answer, until the partition rule applies."""
    shape = None
    while matrix.shape != shape and not _has_pairs(matrix) and not _has_pairs(matrix.T):
        shape = matrix.shape
        matrix = _essential_rows(_essential_rows(matrix).T).T
    return matrix.tocsr()


def _essential_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """One of each row with two nonzeros or more, up to its sign."""
    matrix = matrix.tocsr().sorted_indices()
    first: dict[tuple[bytes, bytes], int] = {}
    for row in np.flatnonzero(np.diff(matrix.indptr) > 1):
        span = slice(*matrix.indptr[row : row + 2])
        signs = matrix.data[span] * matrix.data[span][0]
        first.setdefault((matrix.indices[span].tobytes(), signs.tobytes()), int(row))
    return matrix[np.fromiter(first.values(), int)]


def _blocks(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """The parts that share no row or column."""
    if _has_pairs(matrix) or _has_pairs(matrix.T):
        return [matrix]
    count, labels = connected_components(sparse.bmat([[None, matrix], [matrix.T, None]]))
    rows, columns = np.split(labels, [matrix.shape[0]])
    return [matrix[rows == label][:, columns == label] for label in range(count)]


def _judge_block(block: sparse.csr_array) -> bool | None:
    for matrix in (block, block.T):
        if _has_pairs(matrix):
            return _can_partition(matrix)
        if _has_consecutive_ones(matrix):
            return True
    wide = block if block.shape[0] <= block.shape[1] else block.T
    rows, columns = wide.shape
    # Heller's bound on the distinct columns, and then the 2 × 2 determinants: one is ±2 exactly
    # when two rows agree in sign at one place and differ at another.
    if columns > rows * (rows + 1) // 2:
        return False
    if (abs(wide @ wide.T) != abs(wide) @ abs(wide).T).nnz:
        return False
    return _can_sign_every_subset(wide.toarray()) if rows <= _EXACT_LIMIT else None


def _has_pairs(matrix: sparse.csr_array) -> bool:
    """Whether no column has more than two nonzeros."""
    return bool(np.all(np.diff(matrix.tocsc().indptr) <= 2))


def _can_partition(matrix: sparse.csr_array) -> bool:
    """Whether the rows split in two so that a column's entries are apart iff their signs agree."""
    matrix, m = matrix.tocsc(), matrix.shape[0]
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) == 2]
    one, other = matrix.indices[starts], matrix.indices[starts + 1]
    apart = matrix.data[starts] == matrix.data[starts + 1]
    # Node i says that row i is on the first side, and node m + i that it is on the second.
    ends = np.append(one, one + m), np.append(other + m * apart, other + m * ~apart)
    implications = sparse.coo_array((np.ones(ends[0].size), ends), (2 * m, 2 * m))
    _, labels = connected_components(implications, directed=False)
    return bool(np.all(labels[:m] != labels[m:]))


def _has_consecutive_ones(matrix: sparse.csr_array) -> bool:
    """Whether each column's nonzeros are equal and next to each other."""
    matrix = matrix.tocsc().sorted_indices()
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    continues = (np.diff(matrix.indices) == 1) & (np.diff(matrix.data) == 0)
    return bool(np.all(continues | (np.diff(columns) != 0)))


def _can_sign_every_subset(matrix: np.ndarray) -> bool:
    """Whether every set of rows has signs with which it adds up to entries of 0 and ±1."""
    sums, subsets = np.zeros((1, matrix.shape[1]), np.int8), np.zeros(1, np.int32)
    for i, row in enumerate(matrix.astype(np.int8)):
        sums = np.concatenate([sums, sums + row, sums - row])
        subsets = np.concatenate([subsets, subsets | 1 << i, subsets | 1 << i])
    return np.unique(subsets[np.all(np.abs(sums) <= 1, axis=1)]).size == 2 ** len(matrix)

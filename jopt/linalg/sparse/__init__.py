"""Sparse matrices, and their factorization for a pattern that is known while tracing."""

from jopt.linalg.sparse.matrix import Matrix, SparseMatrix
from jopt.linalg.sparse.operations import (
    diagonal,
    entrywise,
    from_blocks,
    magnitudes,
    pattern,
    plus_diagonal,
    row_maxima,
    row_minima,
    row_sums,
    scale,
    symmetric_part,
    take_columns,
    to_dense,
)

__all__ = [
    "Matrix",
    "SparseMatrix",
    "diagonal",
    "entrywise",
    "from_blocks",
    "magnitudes",
    "pattern",
    "plus_diagonal",
    "row_maxima",
    "row_minima",
    "row_sums",
    "scale",
    "symmetric_part",
    "take_columns",
    "to_dense",
]

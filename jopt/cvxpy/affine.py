"""Vectors and matrices that are affine in a list of parameters."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from jopt.linalg.sparse import Matrix, SparseMatrix
from jopt.linalg.sparse.structure import Pattern, interleaved

# With more than this share of its entries filled in, a matrix is faster as an array.
_FULL = 0.25


class AffineVector:
    """A sparse matrix times the parameters, flattened and joined, with a 1 at their end.

    It reads only the parameters that it depends on, so `vmap` over the others does not copy it.
    """

    def __init__(self, matrix: sparse.sparray, starts: Sequence[int]) -> None:
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        owners = np.searchsorted(starts, matrix.indices, "right") - 1
        self._used = [int(k) for k in np.unique(owners) if k < len(starts) - 1]
        kept = [np.arange(starts[k], starts[k + 1]) for k in self._used]
        entries = matrix[:, np.concatenate([*kept, starts[-1:]])].tocoo()
        # Most entries have one term at most, which a gather gets far faster than a scatter.
        first = np.unique(entries.row, return_index=True)[1]
        self._columns = np.full(entries.shape[0], entries.shape[1] - 1, np.int32)
        self._weights = np.zeros(entries.shape[0])
        self._columns[entries.row[first]] = entries.col[first]
        self._weights[entries.row[first]] = entries.data[first]
        data, rows, columns = (np.delete(a, first) for a in (entries.data, *entries.coords))
        self._others = SparseMatrix(data, rows, columns, entries.shape)

    def __call__(self, parameters: Sequence[Array], dtype: np.dtype) -> Array | np.ndarray:
        weights, others = self._weights.astype(dtype), self._others
        if not self._used:
            return weights
        vector = jnp.concatenate([*(parameters[k] for k in self._used), np.ones(1, dtype)])
        values = weights * vector.at[self._columns].get(mode="clip", wrap_negative_indices=False)
        if not others.data.size:
            return values
        return values + others.with_data(others.data.astype(dtype)) @ vector


class AffineMatrix:
    """A matrix whose pattern is that of every entry that any value of the parameters can fill."""

    def __init__(
        self, tensor: sparse.coo_array, shape: tuple[int, int], starts: Sequence[int]
    ) -> None:
        """The tensor has a row for each entry of the matrix, column by column."""
        columns, rows = np.divmod(tensor.row.astype(np.int64), max(shape[0], 1))
        merged, places = Pattern(rows, columns, shape).merged
        self._shape, self._pattern = shape, None
        if merged.size >= _FULL * shape[0] * shape[1]:
            places, size = rows * shape[1] + columns, shape[0] * shape[1]
        else:
            self._pattern, order = interleaved(merged)
            places, size = np.argsort(order)[places], merged.size
        entries = sparse.coo_array((tensor.data, (places, tensor.col)), (size, tensor.shape[1]))
        self._values = AffineVector(entries, starts)

    def __call__(self, parameters: Sequence[Array], dtype: np.dtype) -> Matrix | np.ndarray:
        values = self._values(parameters, dtype)
        if self._pattern is None:
            return values.reshape(self._shape)
        return SparseMatrix.on(self._pattern, values)

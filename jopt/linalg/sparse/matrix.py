"""A sparse matrix that passes through `jit`, `vmap` and `grad`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jopt.core.record import PyTree, UserInput
from jopt.linalg.sparse.structure import Pattern

_Static: TypeAlias = tuple[Pattern | None, tuple[int, int]]


@jax.tree_util.register_pytree_with_keys_class
class SparseMatrix:
    """Entries `data` at (`rows`, `columns`); repeated positions add up.

    The pattern is static and `data` is the only leaf, so a matrix can be an argument of `jit`, and
    be batched and differentiated, while solvers still factor it as a sparse one. Positions that are
    themselves traced become leaves too, and such a matrix is factored as a dense one.

    Attributes:
        data: The values. A NumPy array keeps float64 data whole whatever JAX's 64-bit mode is.
        shape: The numbers of rows and columns.

    Examples:
        >>> A = jopt.SparseMatrix.from_dense([[2.0, 0.0], [0.0, 3.0]])
        >>> (A.with_data(2 * A.data) @ jnp.ones(2)).tolist()
        [4.0, 6.0]
    """

    # NumPy then leaves `vector @ matrix` to this class.
    __array_ufunc__ = None

    data: UserInput
    shape: tuple[int, int]
    pattern: Pattern | None
    _indices: tuple[Array, Array] | None

    def __init__(
        self, data: UserInput, rows: UserInput, columns: UserInput, shape: tuple[int, int]
    ) -> None:
        data, rows, columns = (_as_array(part) for part in (data, rows, columns))
        if len(shape) != 2 or rows.ndim != 1 or not data.shape[-1:] == rows.shape == columns.shape:
            raise ValueError(
                "A SparseMatrix takes data, rows and columns of one length, and a shape of two "
                f"numbers; it got shapes {data.shape}, {rows.shape}, {columns.shape} and {shape}."
            )
        if rows.size and {rows.dtype.kind, columns.dtype.kind} - set("iu"):
            raise TypeError("The rows and columns of a SparseMatrix must be integers.")
        self.data, self.shape = data, (int(shape[0]), int(shape[1]))
        if isinstance(rows, jax.core.Tracer) or isinstance(columns, jax.core.Tracer):
            self.pattern, self._indices = None, (rows, columns)
            return
        for name, index, count in zip(("rows", "columns"), (rows, columns), shape, strict=True):
            if (outside := (index := np.asarray(index))[(index < 0) | (index >= count)]).size:
                raise ValueError(f"{name} holds {outside[0]}, but the matrix has {count} {name}.")
        self.pattern, self._indices = Pattern(rows, columns, self.shape), None

    @classmethod
    def from_scipy(cls, matrix: UserInput) -> SparseMatrix:
        """The stored entries of a SciPy sparse matrix, in the order of its `tocoo()`."""
        if not scipy.sparse.issparse(matrix) or matrix.ndim != 2:
            raise TypeError(f"from_scipy takes a SciPy sparse matrix, not {_describe(matrix)}.")
        entries = matrix.tocoo()
        return cls.on(Pattern.of(entries), entries.data.copy())

    @classmethod
    def from_dense(cls, matrix: UserInput) -> SparseMatrix:
        """The entries of a concrete array that are not zero, row by row."""
        if isinstance(matrix, jax.core.Tracer):
            raise TypeError(
                "from_dense reads the pattern from the values, and these are traced. Call it "
                "outside jit, grad and vmap, and put in traced values with with_data."
            )
        array = np.asarray(matrix)
        if array.ndim != 2:
            raise ValueError(f"from_dense takes a dense matrix, not {_describe(matrix)}.")
        rows, columns = np.nonzero(array)
        return cls(array[rows, columns], rows, columns, (array.shape[0], array.shape[1]))

    @classmethod
    def from_bcoo(cls, matrix: UserInput) -> SparseMatrix:
        """The stored entries of a `BCOO` or `BCSR` matrix, without its padding."""
        with jax.ensure_compile_time_eval():
            entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if getattr(entries, "n_sparse", None) != 2 or len(entries.shape) != 2:
            raise ValueError(
                f"Expected a BCOO matrix with n_batch=0 and n_dense=0, not {_describe(matrix)}."
            )
        data, indices = entries.data, entries.indices
        if not isinstance(indices, jax.core.Tracer):
            indices = np.asarray(indices)
            indices = np.where(indices < 0, indices + entries.shape, indices)
            if not (inside := np.all(indices < entries.shape, axis=1)).all():
                data, indices = data[inside], indices[inside]
        return cls(data, indices[:, 0], indices[:, 1], entries.shape)

    @classmethod
    def on(cls, pattern: Pattern, data: UserInput) -> Self:
        """For solvers: the matrix with these values at a pattern's positions."""
        return cls.tree_unflatten((pattern, pattern.shape), (data, None))

    @property
    def rows(self) -> UserInput:
        """The row of each entry."""
        return self._positions[0]

    @property
    def columns(self) -> UserInput:
        """The column of each entry."""
        return self._positions[1]

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def T(self) -> SparseMatrix:
        static = self.pattern and self.pattern.T, (self.shape[1], self.shape[0])
        return self.tree_unflatten(static, (self.data, self._indices and self._indices[::-1]))

    def with_data(self, values: UserInput) -> Self:
        """The same pattern with other values, in the order of `data`."""
        values = _as_array(values)
        if values.shape[-1:] != self.rows.shape[-1:]:
            raise ValueError(
                f"The matrix stores {self.rows.shape[-1]} entries, but the values have shape "
                f"{values.shape}. Pass one for each entry of its data."
            )
        return self.tree_unflatten((self.pattern, self.shape), (values, self._indices))

    def replace(self, **changes: UserInput) -> SparseMatrix:
        """A copy with some of `data`, `rows`, `columns` and `shape` changed."""
        if changes.keys() == {"data"}:
            return self.with_data(changes["data"])
        fields = {name: getattr(self, name) for name in ("data", "rows", "columns", "shape")}
        return SparseMatrix(**fields | changes)

    def __matmul__(self, vector: Array) -> Array:
        vector = jnp.asarray(vector)
        if vector.shape[:1] != self.shape[1:]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply {vector.shape}.")
        if vector.ndim > 1:
            return jax.vmap(self.__matmul__, 1, 1)(vector)
        # No position is negative, and not looking for one saves a pass over the entries.
        terms = self.data * vector.at[self.columns].get(mode="clip", wrap_negative_indices=False)
        sums = jnp.zeros(self.shape[0], terms.dtype)
        return sums.at[self.rows].add(terms, wrap_negative_indices=False)

    def __rmatmul__(self, vector: Array) -> Array:
        return (self.T @ jnp.asarray(vector).T).T

    def __abs__(self) -> SparseMatrix:
        return self.with_data(abs(self.data))

    def __neg__(self) -> SparseMatrix:
        return self.with_data(-self.data)

    def __repr__(self) -> str:
        return f"SparseMatrix(data={self.data!r}, shape={self.shape})"

    @property
    def _positions(self) -> tuple[UserInput, UserInput]:
        if self._indices is not None:
            return self._indices
        assert self.pattern is not None
        return self.pattern.rows, self.pattern.columns

    def tree_flatten_with_keys(self) -> tuple[list[PyTree], _Static]:
        children = [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in ("data", "_indices")]
        return children, (self.pattern, self.shape)

    @classmethod
    def tree_unflatten(cls, static: _Static, children: Iterable[PyTree]) -> Self:
        matrix = object.__new__(cls)
        matrix.pattern, matrix.shape = static
        matrix.data, matrix._indices = children
        return matrix


Matrix: TypeAlias = Array | SparseMatrix


def _as_array(value: UserInput) -> UserInput:
    if isinstance(value, np.ndarray | jax.Array):
        return value
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)


def _describe(value: object) -> str:
    shape = getattr(value, "shape", None)
    return type(value).__name__ + ("" if shape is None else f" of shape {shape}")

"""`LDLᵀ` and `LU` of a sparse matrix without pivoting, in the order of its analysis."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import PyTree, Record, Scalar, static
from jopt.linalg.arithmetic import all_finite
from jopt.linalg.sparse import columns, levels
from jopt.linalg.sparse.storage import Sides, Storage, assemble, regularized
from jopt.linalg.sparse.symbolic import Analysis
from jopt.linalg.sparse.tail import DenseLDL, DenseLU, dense_ldl, dense_lu
from jopt.native import kernel


class SparseFactor(Record):
    """A factored sparse matrix.

    Attributes:
        sides: The entries of the unit triangles in the sparse columns.
        inverses: Those of these columns' pivots.
        ok: Whether every pivot is finite, not zero, and of the sign that was expected.
    """

    analysis: Analysis = static()
    sides: Sides
    inverses: Array
    tail: DenseLDL | DenseLU | None
    ok: Array

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Multiply a vector by the inverse of the matrix as regularized, or of its transpose."""
        lower, upper = (self.sides[-i] for i in (transposed, not transposed))
        routines, split = _routines(self.analysis), self.inverses.size
        y = routines.forward(lower, _take(rhs, self.analysis.order))
        parts = [y[:split] * self.inverses]
        parts += [] if self.tail is None else [self.tail.solve(y[split:], transposed)]
        return _take(routines.backward(upper, jnp.concatenate(parts)), self.analysis.ranks)


def factor(analysis: Analysis, data: Array, regularization: Scalar) -> SparseFactor:
    """Factor the matrix with these values at the analyzed pattern.

    With signs of 1 and −1 it is symmetric, and an entry off the diagonal stands for its mirror too.
    With signs of 0 it is any square matrix whose rows have entries of size 1 at most. For
    `regularization`, see `regularized`.
    """
    n, split, symmetric = analysis.size, analysis.size - analysis.tail, bool(analysis.signs.any())
    share, signs = jnp.asarray(regularization, data.dtype), jnp.asarray(analysis.signs, data.dtype)
    routines = _routines(analysis)
    done = routines.eliminate(assemble(analysis, data, symmetric), signs, share)
    pivots = regularized(done.diagonal[:split], done.terms[:split], signs[:split], share)
    inverses = 1 / pivots
    ok = all_finite(inverses) & jnp.all(signs[:split] * pivots >= 0)
    sides = tuple(side * _take(inverses, routines.owners) for side in done.entries)
    if split == n:
        return SparseFactor(analysis, sides, inverses, None, ok)
    upper = [side.reshape(n - split, n - split) for side in done.tails]
    rest, positive = (
        (done.diagonal[split:], done.terms[split:], share),
        np.sum(analysis.signs[split:] > 0),
    )
    tail = (
        dense_ldl(upper[0], *rest, int(positive))
        if symmetric
        else dense_lu(upper[0].T + upper[1], *rest)
    )
    return SparseFactor(analysis, sides, inverses, tail, ok & tail.ok)


class _Routines(NamedTuple):
    """The work on the sparse columns of one pattern; and the column of each of their entries."""

    eliminate: Callable[[Storage, Array, Array], Storage]
    forward: Callable[[Array, Array], Array]
    backward: Callable[[Array, Array], Array]
    owners: np.ndarray


@functools.lru_cache(maxsize=16)
def _routines(analysis: Analysis) -> _Routines:
    factor = analysis.columns
    owners = np.repeat(np.arange(factor.starts.size - 1, dtype=np.int32), np.diff(factor.starts))
    if not analysis.entries:
        return _Routines(lambda matrix, *_: matrix, lambda _, x: x, lambda _, x: x, owners)
    schedule, widths = levels.schedule(analysis)

    def by_columns(matrix: Storage, signs: Array, share: Array) -> Storage:
        return columns.eliminate(matrix, signs, share, _staged(factor))

    def by_levels(matrix: Storage, signs: Array, share: Array) -> Storage:
        return levels.eliminate(matrix, signs, share, _staged(factor), _staged(schedule), widths)

    def substitution(transposed: bool) -> Callable[[Array, Array], Array]:
        def by_columns(entries: Array, rhs: Array) -> Array:
            solve = columns.backward if transposed else columns.forward
            return solve(entries, rhs, *_staged((factor.starts, factor.rows)))

        def by_levels(entries: Array, rhs: Array) -> Array:
            rows, steps = _staged((factor.rows, schedule))
            return levels.substitute(entries, rhs, rows, steps, widths.solving, transposed)

        return jax.jit(kernel(by_columns, by_levels, name="sparse substitution"))

    eliminate = jax.jit(kernel(by_columns, by_levels, name="sparse elimination"))
    return _Routines(eliminate, substitution(False), substitution(True), owners)


def _staged(indices: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, indices)


def _take(vector: Array, order: np.ndarray) -> Array:
    return vector.at[order].get(mode="clip", wrap_negative_indices=False)

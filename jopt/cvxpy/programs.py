"""CVXPY's canonical program as one of jopt's: linear, quadratic, integer or conic."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from jopt import cones
from jopt.core.record import UserInput
from jopt.cvxpy.affine import AffineMatrix, AffineVector
from jopt.cvxpy.internals import Tensors
from jopt.problems.base import Problem
from jopt.problems.bounds import Bounds
from jopt.problems.conic.product import Product
from jopt.problems.conic.program import ConeProgram
from jopt.problems.programs.quadratic import QuadraticProgram


class Family:
    """The programs that a problem's parameters can give.

    A cone program has no bounds, so there they are rows, after all of CVXPY's.
    """

    def __init__(self, tensors: Tensors) -> None:
        t, n = tensors, tensors.integers.size
        self._tensors, self.rows = t, sum(cone.size for cone in t.cones)
        objective = t.objective.tocsr()
        self._c, self.offset = (
            AffineVector(part, t.starts) for part in (objective[:n], objective[n:])
        )
        self._P = None if t.P is None or not t.P.nnz else AffineMatrix(t.P, (n, n), t.starts)
        columns, rows = np.divmod(t.constraints.row.astype(np.int64), max(self.rows, 1))
        signed = np.where(columns < n, -1, 1) * t.constraints.data
        terms: _Terms = signed, rows, columns, t.constraints.col
        if len(t.cones) == 2:
            self._cones, ends = None, [0, t.cones[0].size, self.rows]
            sides = (t.lower, t.upper)
            self._bounds = [None if s is None else AffineVector(s, t.starts) for s in sides]
        else:
            terms, height = _with_bounds(terms, self.rows, t)
            self._cones = Product.of([*t.cones, cones.NonNegative(height - self.rows)])
            ends = [0, height]
        self._blocks = [_block(terms, *span, n, t.starts) for span in itertools.pairwise(ends)]

    def __call__(self, parameters: Sequence[Array], dtype: np.dtype) -> Problem:
        """The program without its offset, for each canonical parameter as a flat vector."""

        def value(part: AffineMatrix | AffineVector | None) -> UserInput:
            return None if part is None else part(parameters, dtype)

        c, P, blocks = value(self._c), value(self._P), [map(value, b) for b in self._blocks]
        if self._cones is not None:
            A, b = blocks[0]
            return ConeProgram(c, A, b, self._cones, P=P)
        (A_eq, b_eq), (A_ub, b_ub), (lower, upper) = *blocks, map(value, self._bounds)
        integers, booleans = self._tensors.integers, self._tensors.booleans
        if booleans.any():
            least, most = (
                np.where(booleans, *ends).astype(dtype) for ends in ((0, -np.inf), (1, np.inf))
            )
            lower = least if lower is None else jnp.maximum(lower, least)
            upper = most if upper is None else jnp.minimum(upper, most)
        bounds = None if lower is None and upper is None else Bounds(lower, upper)
        integrality = integers if integers.any() else None
        return QuadraticProgram(P, c, A_ub, b_ub, A_eq, b_eq, bounds, integrality=integrality)


_Terms = tuple[np.ndarray, ...]
"""Of each term of `[A b]`: its coefficient, row, column, and place among the parameters."""


def _with_bounds(terms: _Terms, top: int, tensors: Tensors) -> tuple[_Terms, int]:
    """The terms with a row for each finite bound; and the number of rows."""
    parts, n, one = [terms], tensors.integers.size, tensors.starts[-1]
    for sign, side in ((-1.0, tensors.lower), (1.0, tensors.upper)):
        if side is not None:
            bounded = np.setdiff1d(np.arange(n), side.row[np.isinf(side.data)])
            limits, rows = side.tocsr()[bounded].tocoo(), top + np.arange(bounded.size)
            parts.append((np.full(rows.size, sign), rows, bounded, np.full(rows.size, one)))
            parts.append((sign * limits.data, top + limits.row, np.full(limits.nnz, n), limits.col))
            top += bounded.size
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True)), top


def _block(
    terms: _Terms, top: int, bottom: int, n: int, starts: Sequence[int]
) -> tuple[AffineMatrix, AffineVector] | tuple[None, None]:
    """Some rows of `A` and of `b`."""
    if top == bottom:
        return None, None
    (data, rows, columns, places), height = terms, bottom - top

    def tensor(kept: np.ndarray, columns: np.ndarray, width: int) -> sparse.coo_array:
        kept = kept & (rows >= top) & (rows < bottom)
        flat = (columns * height + rows - top)[kept]
        return sparse.coo_array(
            (data[kept], (flat, places[kept])), (height * width, starts[-1] + 1)
        )

    A, b = tensor(columns < n, columns, n), tensor(columns == n, 0 * columns, 1)
    return AffineMatrix(A, (height, n), starts), AffineVector(b, starts)

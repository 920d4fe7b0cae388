"""A program's standard form and its dual, each with the map back."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jopt.core.record import Record, static
from jopt.core.solution import Duals, Solution
from jopt.linalg.sparse import Matrix, SparseMatrix, from_blocks, scale, take_columns
from jopt.problems.bounds import Bounds
from jopt.problems.programs.data import is_sparse
from jopt.problems.programs.program import Q


class _Subset(NamedTuple):
    """The entries of a vector that need a row or a column in the new program.

    Shapes cannot follow traced values. If the choice depends on some, every entry gets a place,
    and `mask` is zero for those that need none.
    """

    indices: np.ndarray
    mask: Array

    @staticmethod
    def where(needed: Array, dtype: DTypeLike) -> _Subset:
        if isinstance(needed, jax.core.Tracer):
            return _Subset(np.arange(needed.size), needed.astype(dtype))
        indices = np.flatnonzero(needed)
        return _Subset(indices, jnp.ones(indices.size, dtype))

    @property
    def size(self) -> int:
        return self.indices.size

    def pick(self, vector: Array) -> Array:
        return jnp.where(self.mask != 0, vector[self.indices], 0)

    def columns(self, matrix: Matrix) -> Matrix:
        return scale(take_columns(matrix, self.indices), columns=self.mask)

    def spreading(self, length: int) -> SparseMatrix:
        """The matrix that puts the picked entries back in their places."""
        return SparseMatrix(self.mask, self.indices, np.arange(self.size), (length, self.size))


class StandardForm(Record, Generic[Q]):
    """A program restated with only `Ax = b` and `x ≥ 0`. It has the same optimal value.

    The new variables are, in order: each `x`, measured from its lower bound or else down from its
    upper bound; the negative part of each free `x`; a slack for each inequality; and a slack for
    each `x` that is bounded on both sides.

    Attributes:
        problem: The restated `QuadraticProgram`: `A` is its `A_eq` and `b` its `b_eq`.
    """

    problem: Q
    _origin: Array
    _direction: Array
    _has_lower: Array
    _free: SparseMatrix
    _rows: SparseMatrix
    _boxed: SparseMatrix

    def recover(self, solution: Solution | Array) -> Array:
        """The original `x`, from a solution of `problem` or from any of its points."""
        point = solution.x if isinstance(solution, Solution) else jnp.asarray(solution)
        positive, negative, _, _ = self._split(point)
        return self._origin + self._direction * positive - self._free @ negative

    def recover_duals(self, solution: Solution) -> Duals:
        """The original multipliers, from a solution of `problem`."""
        own, _, rows, boxed = self._split(solution.duals.lower)
        equalities = solution.duals.eq.size - rows.size - boxed.size
        return Duals(
            eq=solution.duals.eq[:equalities],
            ineq=self._rows @ rows,
            lower=jnp.where(self._has_lower, own, 0),
            upper=jnp.where(self._direction < 0, own, 0) + self._boxed @ boxed,
        )

    def _split(self, vector: Array) -> list[Array]:
        sizes = [self._origin.size, *(m.shape[1] for m in (self._free, self._rows, self._boxed))]
        return _split(vector, sizes)


class DualForm(Record, Generic[Q]):
    """The Lagrangian dual of a convex program. It has the same optimal value.

    The dual of a minimization maximizes `−½wᵀPw − b_eq·eq − b_ub·ineq + l·lower − u·upper`
    subject to `−Pw − A_eqᵀeq − A_ubᵀineq + lower − upper = q`, with `ineq`, `lower` and `upper`
    nonnegative. Its variables are `w` (not for an LP), `eq`, `ineq`, `lower` and `upper`, in this
    order and without those of infinite limits.

    Attributes:
        problem: The dual `QuadraticProgram`. It is unbounded only if the original is infeasible,
            and infeasible if the original is unbounded.
    """

    problem: Q
    _spreadings: tuple[SparseMatrix, SparseMatrix, SparseMatrix]
    _sizes: tuple[int, ...] = static()

    def recover(self, solution: Solution) -> Array:
        """The original `x`, from a solution of `problem`: the multipliers of its rows."""
        if not isinstance(solution, Solution):
            raise TypeError("x is among the dual's multipliers: pass the dual's whole Solution.")
        return solution.duals.eq

    def recover_duals(self, solution: Solution) -> Duals:
        """The original multipliers, from a solution of `problem`."""
        _, eq, *parts = _split(solution.x, list(self._sizes))
        return Duals(eq, *(m @ part for m, part in zip(self._spreadings, parts, strict=True)))


def standard_form(problem: Q) -> StandardForm[Q]:
    """Substitute `x = origin + direction·x⁺ − x⁻`, and give each inequality a slack."""
    with jax.ensure_compile_time_eval():
        p = problem.trace(None).flatten()
        lower, upper, dtype = p.bounds.lower, p.bounds.upper, p.q.dtype
        has_lower, has_upper = lower != -jnp.inf, upper != jnp.inf
        free = _Subset.where(~has_lower & ~has_upper, dtype)
        boxed = _Subset.where(has_lower & has_upper, dtype)
        rows = _Subset.where(p.b_ub != jnp.inf, dtype)
    integrality = p.integrality
    if p._hole is not None:
        # `x ≥ 0` cannot describe a semi-continuous variable, and a traced code cannot raise.
        lower = jnp.where(p._hole.lower < p._hole.upper, jnp.nan, lower)
    if integrality is not None:
        # Only a whole shift keeps an integer an integer.
        lower = jnp.where(integrality, jnp.ceil(lower), lower)
        upper = jnp.where(integrality, jnp.floor(upper), upper)
        slacks = jnp.zeros(rows.size + boxed.size, bool)
        integrality = jnp.concatenate([integrality, integrality[free.indices], slacks])
    origin = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0))
    direction = jnp.where(has_upper & ~has_lower, -1, 1).astype(dtype)
    n, sparse = origin.size, is_sparse(p)
    widths = [n, free.size, rows.size, boxed.size]

    def substituted(matrix: Matrix) -> list[Matrix]:
        return [scale(matrix, columns=direction), -free.columns(matrix)]

    def identity(size: int) -> SparseMatrix:
        return SparseMatrix(jnp.ones(size, dtype), np.arange(size), np.arange(size), (size, size))

    blocks: dict[tuple[int, int], Matrix] = {
        (i, j): block
        for i, matrix in enumerate([p.A_eq, rows.columns(p.A_ub.T).T])
        for j, block in enumerate(substituted(matrix))
    }
    blocks[1, 2], blocks[2, 3] = identity(rows.size), identity(boxed.size)
    blocks[2, 0] = boxed.spreading(n).T
    sides = [p.b_eq - p.A_eq @ origin, rows.pick(p.b_ub - p.A_ub @ origin)]
    sides.append(boxed.pick(upper - origin))
    curvature = None
    if p.P is not None:
        halves = enumerate(substituted(p.P))
        quarters = {(i, j): m for i, half in halves for j, m in enumerate(substituted(half.T))}
        curvature = from_blocks(quarters, widths, widths, sparse)
    slope = p.gradient(origin)
    costs = [direction * slope, -free.pick(slope), jnp.zeros(rows.size + boxed.size, dtype)]
    restated = type(problem)(
        *_with_sense(curvature, jnp.concatenate(costs), p.maximize),
        A_eq=from_blocks(blocks, [side.size for side in sides], widths, sparse),
        b_eq=jnp.concatenate(sides),
        bounds=Bounds(0.0, None),
        constant=p.value(origin),
        maximize=p.maximize,
        integrality=integrality,
    )
    spreadings = (free.spreading(n), rows.spreading(p.b_ub.size), boxed.spreading(n))
    return StandardForm(restated, origin, direction, has_lower, *spreadings)


def dual(problem: Q) -> DualForm[Q]:
    """Dorn's dual, which needs no inverse of `P`."""
    if problem.integrality is not None:
        raise ValueError(
            "An integer program has no such dual. For that of its relaxation, call "
            "problem.replace(integrality=None).dual()."
        )
    with jax.ensure_compile_time_eval():
        p = problem.trace(None).flatten()
        n, dtype = p.q.size, p.q.dtype
        limits = [p.b_ub, -p.bounds.lower, p.bounds.upper]
        subsets = [_Subset.where(limit != jnp.inf, dtype) for limit in limits]
    (rows, lower, upper), sparse = subsets, is_sparse(p)
    sizes = [0 if p.P is None else n, p.b_eq.size, *(subset.size for subset in subsets)]
    if sum(sizes) == 0:
        raise ValueError("An LP without constraints or bounds has a dual without variables.")
    blocks: dict[tuple[int, int], Matrix] = {
        (0, 1): -p.A_eq.T,
        (0, 2): -rows.columns(p.A_ub.T),
        (0, 3): lower.spreading(n),
        (0, 4): -upper.spreading(n),
    }
    curvature = None
    if p.P is not None:
        blocks[0, 0] = -p.P
        curvature = from_blocks({(0, 0): p.P}, sizes, sizes, sparse)
    prices = [subset.pick(limit) for subset, limit in zip(subsets, limits, strict=True)]
    costs = jnp.concatenate([jnp.zeros(sizes[0], dtype), p.b_eq, *prices])
    signed = np.arange(sum(sizes)) >= sizes[0] + sizes[1]
    restated = type(problem)(
        *_with_sense(curvature, costs, not p.maximize),
        A_eq=from_blocks(blocks, [n], sizes, sparse),
        b_eq=p.q,
        bounds=Bounds(np.where(signed, 0, -np.inf).astype(dtype), None),
        constant=p.constant,
        maximize=not p.maximize,
    )
    spreadings = (rows.spreading(p.b_ub.size), lower.spreading(n), upper.spreading(n))
    return DualForm(restated, spreadings, tuple(sizes))


def _with_sense(P: Matrix | None, q: Array, maximize: bool) -> tuple[Matrix | None, Array]:
    """The data that a user would give, from those of the objective to minimize."""
    return (None if P is None else -P, -q) if maximize else (P, q)


def _split(vector: Array, sizes: list[int]) -> list[Array]:
    if vector.shape != (sum(sizes),):
        raise ValueError(
            f"The restated problem has {sum(sizes)} variables, but the solution has shape "
            f"{vector.shape}. Pass a solution of form.problem; map a batched one with jax.vmap."
        )
    return jnp.split(vector, np.cumsum(sizes[:-1]))

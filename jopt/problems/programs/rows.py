"""All constraints of a program as one stack of rows, `G x ≤ h` or `G x = h`."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.solution import Duals
from jopt.linalg.arithmetic import entry
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.programs.program import SIDES, Program


class Rows:
    """A view of a flat program's constraints: equalities, inequalities, `−x ≤ −l`, `x ≤ u`.

    Attributes:
        limits: `h`, with zero in place of an infinite entry.
        present: Whether a row's limit is finite.
        equality: Whether a row belongs to `A_eq`.
        count: The number of rows that come from the two matrices; the rest are bounds.
    """

    def __init__(self, problem: Program) -> None:
        self.problem = problem
        self.sides = getattr(problem.bounds, "sides", SIDES)
        self._sizes = [problem.b_eq.size, problem.b_ub.size]
        self._sizes += [problem.q.size * (side in self.sides) for side in SIDES]
        limits = self.stack(problem.b_eq, problem.b_ub, -problem.bounds.lower, problem.bounds.upper)
        self.present = jnp.isfinite(limits)
        self.limits = jnp.where(self.present, limits, 0)
        self.equality = np.arange(limits.size) < problem.b_eq.size
        self.count = problem.b_eq.size + problem.b_ub.size

    def stack(self, eq: Array, ineq: Array, lower: Array, upper: Array) -> Array:
        """One entry for each row, from one vector for each kind."""
        parts = zip((eq, ineq, lower, upper), self._sizes, strict=True)
        return jnp.concatenate([part for part, size in parts if size] or [eq])

    def split(self, vector: Array) -> Duals:
        """The inverse of `stack`, with zeros for a side that is absent."""
        ends = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        eq, ineq, *sides = (vector[start:stop] for start, stop in ends)
        zeros = jnp.zeros(self.problem.q.size, vector.dtype)
        return Duals(eq, ineq, *(side if side.size else zeros for side in sides))

    def multipliers(self, duals: Duals) -> Array:
        """The duals as a stack, with zero for a wrong sign or an infinite limit."""
        stacked = self.stack(duals.eq, duals.ineq, duals.lower, duals.upper)
        return jnp.where(self.present & (self.equality | ~(stacked < 0)), stacked, 0)

    def apply(self, x: Array) -> Array:
        """`G x`."""
        return self.stack(self.problem.A_eq @ x, self.problem.A_ub @ x, -x, x)

    def apply_transposed(self, multipliers: Array) -> Array:
        """`Gᵀ z`. With the vector on the left, XLA makes no transposed copy of a matrix."""
        p, z = self.problem, self.split(multipliers)
        return z.eq @ p.A_eq + z.ineq @ p.A_ub - z.lower + z.upper

    def row(self, index: Array) -> Array:
        """One row of `G`; zeros for an index past the last."""
        p, n = self.problem, self.problem.q.size
        firsts = itertools.accumulate(self._sizes, initial=0)
        row = jnp.zeros_like(p.q)
        for block, size, first in zip((p.A_eq, p.A_ub, -1, 1), self._sizes, firsts, strict=False):
            if not size:
                continue
            place = index - first
            if isinstance(block, int):
                found = block * (place == np.arange(n, dtype=np.int32))
            elif isinstance(block, SparseMatrix):
                found = (place == np.arange(size, dtype=np.int32)).astype(row.dtype) @ block
            else:
                found = entry(block, place)
            row = jnp.where((place >= 0) & (place < size), found, row)
        return row

    def row_terms(self, x: Array) -> Array:
        """`|G| |x|`: the size of what each row adds up."""
        p, size = self.problem, jnp.abs(x)
        return self.stack(abs(p.A_eq) @ size, abs(p.A_ub) @ size, size, size)

    def column_terms(self, multipliers: Array) -> Array:
        """`|G|ᵀ |z|`."""
        p, z = self.problem, self.split(jnp.abs(multipliers))
        return z.eq @ abs(p.A_eq) + z.ineq @ abs(p.A_ub) + z.lower + z.upper

    def norms(self, sizes: Array) -> Array:
        """The 1-norm of each row with each variable in units of its size; 1 for a row of zeros."""
        norms = self.row_terms(sizes)
        return jnp.where(norms == 0, 1, norms)

    def excess(self, residual: Array) -> Array:
        """How far `residual = G x − h` is from what each row allows."""
        excess = jnp.where(self.equality, jnp.abs(residual), jnp.maximum(residual, 0))
        return jnp.where(self.present, excess, 0)

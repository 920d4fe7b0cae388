"""Cyclic coordinate descent for convex quadratic programs with only bounds."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, irregular
from jopt.linalg.sparse import SparseMatrix, diagonal
from jopt.problems.accuracy import default_tol
from jopt.problems.programs.data import is_convex
from jopt.problems.programs.program import Program
from jopt.solvers.programs.first_order import box
from jopt.solvers.programs.state import ProgramState, first_fields


class CoordinateDescent(box.BoxSolver[ProgramState]):
    """Cyclic coordinate descent, for a convex `min ½xᵀPx + qᵀx` with only bounds.

    One step is a sweep that minimizes exactly over each variable in turn:
    `xᵢ ← clip(xᵢ − (Px + q)ᵢ / Pᵢᵢ)`, the projected Gauss-Seidel method. A sweep costs one
    product with `P`, and does not depend on the variables' units. Pick it when `P` is close to
    diagonal; the sweeps grow in number with its condition, and `BoxQP` is then faster.

    An indefinite `P` gives `NONCONVEX`. A dense one is tested at the start, and a sparse one
    along each sweep.

    Reference: Wright (2015), "Coordinate descent algorithms".

    Examples:
        >>> P = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> sol = jopt.quadprog(P, [-4, 1], bounds=(0, None), solver=jopt.CoordinateDescent())
        >>> sol.x.round(6).tolist()
        [2.0, 0.0]
    """

    def default_max_steps(self, problem: Program) -> int:
        """Enough for eight digits at a condition number of about a thousand."""
        return 10_000

    def prepare(self, problem: Program) -> Program:
        """Sort a sparse matrix by row."""
        problem = super().prepare(problem)
        if not isinstance(problem.P, SparseMatrix):
            return problem
        order = jnp.argsort(problem.P.rows)
        return problem.replace(P=jax.tree.map(lambda part: part[order], problem.P))

    def init(self, problem: Program, x0: Array) -> ProgramState:
        x, dense = box.clip(problem, x0), not isinstance(problem.P, SparseMatrix)
        state = ProgramState(**first_fields(problem, x, not dense or is_convex(problem)))
        if not dense:
            # A semidefinite matrix has no negative diagonal entry, and a zero only in a zero row.
            P, root = problem.P, jnp.sqrt(diagonal(problem.P))
            bent = ~jnp.all((root > 0) | ((root == 0) & (P @ irregular(x, 0) == 0)))
            bent &= state.status == Status.RUNNING
            state = state.replace(status=jnp.where(bent, Status.NONCONVEX, state.status))
        return box.measured(problem, state, x)

    def update(self, problem: Program, state: ProgramState) -> ProgramState:
        x = _sweep(problem, state.x)
        move = x - state.x
        # A variable without curvature or a bound downhill is a ray by itself.
        wall = jnp.where(problem.q < 0, problem.bounds.upper, problem.bounds.lower)
        slide = jnp.where((diagonal(problem.P) == 0) & jnp.isinf(wall), -problem.q, 0)
        state = box.stepped(problem, state, x, [slide, move])
        if not isinstance(problem.P, SparseMatrix):
            return state
        terms = dot(jnp.abs(move), abs(problem.P) @ jnp.abs(move))
        bent = dot(move, problem.P @ move) < -(default_tol(x.dtype) ** 0.5) * terms
        return state.replace(status=jnp.where(bent, Status.NONCONVEX, state.status))


def _sweep(problem: Program, x: Array) -> Array:
    P, q, curvatures = problem.P, problem.q, diagonal(problem.P)
    lower, upper = problem.bounds.lower, problem.bounds.upper

    def best(i: Array, current: Array, product: Array) -> Array:
        slope = q[i] + product
        wall = jnp.where(slope < 0, upper[i], lower[i])
        linear = jnp.where((slope != 0) & jnp.isfinite(wall), wall, current)
        target = jnp.where(curvatures[i] > 0, current - divide(slope, curvatures[i]), linear)
        return jnp.where(
            target <= lower[i], lower[i], jnp.where(target >= upper[i], upper[i], target)
        )

    if not isinstance(P, SparseMatrix):
        return control.fori_loop(
            0, x.size, lambda i, x: x.at[i].set(best(i, x[i], dot(P[i], x))), x
        )

    # Rows differ in length, so each pass reads a window of entries, and moves on to the next
    # variable if the row ends within it. At twice the mean length, most rows take one pass.
    n, count = x.size, P.data.size
    width = 2 * count // n + 1
    padded = [jnp.pad(part, (0, width), constant_values=n) for part in (P.rows, P.columns, P.data)]

    def visit(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, last, moved, row, start, product = carry
        # Writing the last pass's result before any read lets XLA update x in place.
        x = lax.dynamic_update_index_in_dim(x, moved, last, 0)
        rows, columns, data = (lax.dynamic_slice_in_dim(part, start, width) for part in padded)
        within, i = (rows == row) & (row < n), jnp.minimum(row, n - 1)
        product += dot(jnp.where(within, data, 0), x.at[columns].get(mode="clip"))
        ends = ~within[-1]
        moved = jnp.where(ends & (row < n), best(i, x[i], product), x[i])
        start += jnp.sum(within, dtype=start.dtype)
        return x, i, moved, row + ends, start, jnp.where(ends, 0, product)

    zero = jnp.int32(0)
    first: tuple[Array, ...] = (x, zero, x[0], zero, zero, jnp.zeros((), x.dtype))
    return control.fori_loop(0, n + count // width + 1, visit, first)[0]

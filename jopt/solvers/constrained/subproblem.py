"""The quadratic subproblem of SQP.

The active set changes little from one step to the next, so a few primal-dual active-set steps
come first. Where they do not end at the subproblem's KKT point, the QP solver takes the elastic
form, which always has a solution, and more of them polish its answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.driver import loop
from jopt.driver.protocol import Solver, flat_form
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, max_norm, select
from jopt.linalg.cholesky import cholesky
from jopt.linalg.normal import factor_normal
from jopt.linalg.quasidefinite import Factorization
from jopt.linalg.sparse import (
    Matrix,
    SparseMatrix,
    entrywise,
    from_blocks,
    magnitudes,
    row_sums,
    scale,
    take_columns,
    to_dense,
)
from jopt.problems.accuracy import default_tol
from jopt.problems.bounds import Bounds
from jopt.problems.programs.quadratic import QuadraticProgram

# Active-set steps before and after the QP solver. One costs as much as an interior-point iteration,
# and those that have not settled by then are usually cycling.
_ACTIVE_SET_STEPS = 7
_POLISHES = 3
# Each pass of the method of multipliers gains about half the digits.
_REFINEMENTS = 3
# An answer of the QP solver with a larger residual than this is no guide.
_COARSE = 0.01


class Model(NamedTuple):
    """`min ½uᵀHu + gᵀu` with `c + A u` zero or not positive, and bounds. Entries are of order 1.

    Attributes:
        H: Positive definite.
        lengths: The size of each unknown.
        noise: The rounding error of `c`.
        widths: In the elastic form, row `i` may be violated by `widths[i] · t`.
        price: The cost of `t`.
    """

    H: Matrix
    g: Array
    A: Matrix
    c: Array
    lower: Array
    upper: Array
    lengths: Array
    noise: Array
    widths: Array
    price: Array


class WorkingSet(NamedTuple):
    """The constraints and bounds that hold with equality."""

    rows: Array
    at_lower: Array
    at_upper: Array

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper)


class Step(NamedTuple):
    """An answer to the subproblem.

    Attributes:
        elastic: Whether it leaves the linearized constraints violated.
    """

    u: Array
    multipliers: Array
    active: WorkingSet
    elastic: Array


class Corrector(NamedTuple):
    """The factored system of an active set.

    Attributes:
        weighted_rows: The active rows on the free unknowns, each times its penalty.
    """

    factor: Factorization
    weighted_rows: Matrix

    def __call__(self, excess: Array) -> Array:
        """The least step that takes `excess` off the active rows."""
        return -self.factor.solve(excess @ self.weighted_rows)

    def multipliers(self, gradient: Array) -> Array:
        """The multipliers with which the active rows best balance a gradient."""
        return -self.weighted_rows @ self.factor.solve(gradient)


def stiffness(like: Array) -> float:
    """The penalty on active rows: just under half the digits, which leaves the rest to `H`."""
    return eps(like) ** -0.45


def solve(
    model: Model, equality: np.ndarray, start: Step, any_price: Array, qp_solver: Solver
) -> tuple[Step, Corrector, Array]:
    """Solve the subproblem. With `any_price`, the multipliers may come to more than the price.

    Returns the step, the last active set's corrector, and whether that set gave the step.
    """

    def unsettled(carry: tuple) -> Array:
        count, settled, *_ = carry
        return ~settled & (count < _ACTIVE_SET_STEPS + _POLISHES)

    def attempt(carry: tuple) -> tuple:
        count, settled, start, fallback, _ = carry
        due = (count == _ACTIVE_SET_STEPS) & ~settled
        fallback = control.when(
            due, lambda _: _solve_elastic(model, equality, fallback, qp_solver), fallback
        )
        step, corrector, settled = _active_set_step(model, equality, select(due, fallback, start))
        affordable = dot(jnp.abs(step.multipliers), model.widths) <= model.price
        # Rows that are dependent but for rounding can be met, by a step of absurd length.
        sane = jnp.all(jnp.abs(step.u) <= model.lengths * stiffness(model.g))
        settled &= affordable | (any_price & sane)
        return count + 1, settled, step, fallback, corrector

    shapes = jax.eval_shape(lambda: _active_set_step(model, equality, start)[1])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    # An instance of a batch that has failed is still stepped, and must not hold up the others.
    first = (jnp.int32(0), ~all_finite((model.g, model.c, model.A)), start, start, blank)
    _, settled, step, fallback, corrector = control.while_loop(
        unsettled, attempt, first, limit=_ACTIVE_SET_STEPS + _POLISHES
    )
    return select(settled, step, fallback), corrector, settled


def _active_set_step(
    model: Model, equality: np.ndarray, start: Step
) -> tuple[Step, Corrector, Array]:
    """Solve on the working set, add and drop constraints, and say whether none had to be.

    The method of multipliers does the solve, so dependent rows do no harm.
    """
    H, g, A, c = model[:4]
    active, free = start.active, start.active.free
    rows = _within(A, active.rows, free)
    penalties = active.rows * stiffness(g) * divide(1, row_sums(entrywise(jnp.square, rows)), 1)
    weighted_rows = scale(rows, penalties)
    if isinstance(H, SparseMatrix):
        held, roots = (~free).astype(g.dtype), jnp.sqrt(penalties)
        factor = factor_normal(_within(H, free, free), held, scale(rows, roots), 0)
    else:
        reduced = jnp.where(free[:, None] & free, H, np.eye(g.size, dtype=g.dtype))
        factor = cholesky(reduced + to_dense(rows).T @ to_dense(weighted_rows))

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, y = carry
        y = y + penalties * (c + A @ u)
        change = -factor.solve(jnp.where(free, g + H @ u + y @ A, 0))
        return u + change, y + weighted_rows @ change

    u = jnp.where(active.at_lower, model.lower, jnp.where(active.at_upper, model.upper, 0))
    y = jnp.where(active.rows, start.multipliers, 0)
    u, y = control.fori_loop(0, _REFINEMENTS, refine, (u, y))

    # An error this small beside the step does not slow Newton's method.
    excess, gradient = c + A @ u, g + H @ u + y @ A
    margin = eps(u) ** 0.4 * (jnp.abs(c) + magnitudes(A) @ jnp.abs(u)) + model.noise
    faint = 16 * eps(u) * max_norm(g)
    pinned = model.lower == model.upper
    revised = WorkingSet(
        rows=equality | jnp.where(active.rows, y >= -faint, excess > margin),
        at_lower=pinned | jnp.where(active.at_lower, gradient >= -faint, u < model.lower),
        at_upper=~pinned & jnp.where(active.at_upper, gradient <= faint, u > model.upper),
    )
    met = ~active.rows | (jnp.abs(excess) <= margin)
    same = [new == old for new, old in zip(revised, active, strict=True)]
    settled = jnp.all(jnp.concatenate([met, jnp.isfinite(u), *same]))
    y = jnp.where(equality, y, jnp.maximum(y, 0))
    # The multipliers of rows that contradict each other are huge, and no start for the next try.
    y = jnp.where(jnp.all(met), y, start.multipliers)
    return Step(u, y, revised, jnp.asarray(False)), Corrector(factor, weighted_rows), settled


def _within(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    return entrywise(lambda a, row, column: jnp.where(row & column, a, 0), matrix, rows, columns)


def _solve_elastic(model: Model, equality: np.ndarray, start: Step, qp_solver: Solver) -> Step:
    """Minimize the model plus `price · t`, where `t` bounds every row's scaled violation."""
    count = int(equality.sum())
    A, c = entrywise(jnp.divide, model.A, model.widths), model.c / model.widths
    n, sparse = model.g.size, isinstance(A, SparseMatrix)
    mirrored = -take_columns(A.T, np.arange(count)).T if sparse else -to_dense(A)[:count]
    rows = from_blocks({(0, 0): A, (1, 0): mirrored}, [c.size, count], [n], sparse)
    limits = -jnp.concatenate([c, -c[:count]])
    gives = np.full((limits.size, 1), -1, c.dtype)
    program = QuadraticProgram(
        from_blocks({(0, 0): model.H}, [n, 1], [n, 1], sparse),
        jnp.append(model.g, model.price),
        from_blocks({(0, 0): rows, (0, 1): jnp.asarray(gives)}, [limits.size], [n, 1], sparse),
        limits,
        bounds=Bounds(
            jnp.pad(model.lower, (0, 1)), jnp.pad(model.upper, (0, 1), constant_values=jnp.inf)
        ),
    ).trace(None)
    max_steps = qp_solver.default_max_steps(program)
    solver, flat = flat_form(qp_solver, program)
    # The price dominates the QP's residuals, so the usual tolerance would leave the step coarse.
    tol = max(default_tol(c.dtype) / 1e3, 8 * eps(c))
    answer = loop.run(loop.Task(flat, solver, flat.start(None), tol, max_steps))

    u, duals = answer.x[:-1], answer.duals
    y = duals.ineq[: c.size] - jnp.pad(duals.ineq[c.size :], (0, c.size - count))
    slack = (limits - rows @ u + answer.x[-1])[: c.size]
    pinned = model.lower == model.upper
    at_lower = pinned | (duals.lower[:-1] > jnp.maximum(u - model.lower, duals.upper[:-1]))
    at_upper = ~at_lower & (duals.upper[:-1] > jnp.maximum(model.upper - u, 0))
    active = WorkingSet(equality | (y > jnp.maximum(slack, 0)), at_lower, at_upper)
    y = jnp.where(active.rows, y / model.widths, 0)
    # The multipliers add up to the price exactly when it does not pay to reach t = 0.
    step = Step(u, y, active, dot(jnp.abs(y), model.widths) > 0.99 * model.price)
    # A step of NaN fails the line search, which makes the next subproblem better conditioned.
    return select(answer.optimality < _COARSE, step, start._replace(u=u * jnp.nan))

"""A convex, well-scaled quadratic model from the Lagrangian's Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import dot, eps, finite_part, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.linalg.normal import factor_normal
from jopt.linalg.sparse import (
    Matrix,
    SparseMatrix,
    entrywise,
    plus_diagonal,
    row_maxima,
    row_sums,
    scale,
    to_dense,
)
from jopt.linalg.sparse.operations import gram, to_sparse, total
from jopt.problems.smooth import kkt
from jopt.solvers.constrained.state import ConstrainedState
from jopt.solvers.constrained.subproblem import Model, WorkingSet, stiffness

_SHIFT_GROWTH = 4.0
# The penalty on a row of a sparse Jacobian with more entries would make the Hessian dense.
_LONGEST_PENALIZED = 100


class Units(NamedTuple):
    """The size of 1 in the model.

    Attributes:
        widths: The change of each constraint that counts as large.
    """

    x: Array
    value: Array
    rows: Array
    widths: Array


def scale_model(
    problem: kkt.Problem,
    state: ConstrainedState,
    hessian: Matrix,
    J: Matrix,
    least: Array,
    price: Array,
) -> tuple[Model, Units]:
    """The model, in units that make the Hessian's and the Jacobian's largest entries 1.

    An unknown with little curvature is measured by its own size, over which the objective counts
    as changing by at least `least`.
    """
    x, (lower, upper) = state.x, kkt.limits(problem, state.x)
    lengths = kkt.lengths(x)
    lengths = jnp.where(upper > lower, jnp.minimum(lengths, upper - lower), lengths)
    # A Hessian that does not exist here, as of a norm at zero, is no reason to stop.
    hessian = entrywise(finite_part, hessian)
    curvatures = lengths * row_maxima(scale(hessian, columns=lengths))
    curvatures = jnp.maximum(curvatures, jnp.maximum(max_norm(lengths * state.gradient), least))
    value = jnp.min(curvatures)
    unit = lengths * jnp.sqrt(value / curvatures)

    widths = jnp.maximum(row_maxima(scale(J, columns=lengths)), jnp.abs(state.constraints))
    # A row that happens to be flat here must not bar the steps that mend a far larger violation.
    worst = max_norm(kkt.violation(problem, state.constraints))
    widths = jnp.where(
        widths > 0, jnp.clip(worst, widths, widths * eps(x) ** (-1 / 4)), jnp.maximum(worst, 1)
    )
    rows = jnp.sqrt(
        row_sums(entrywise(lambda a, row, column: (a * column / row) ** 2, J, widths, unit))
    )
    rows = widths * jnp.maximum(rows, eps(x))
    model = Model(
        H=entrywise(lambda h, row, column: h / value * column * row, hessian, unit, unit),
        g=state.gradient * unit / value,
        A=entrywise(lambda a, row, column: a * column / row, J, rows, unit),
        c=state.constraints / rows,
        lower=(lower - x) / unit,
        upper=(upper - x) / unit,
        lengths=lengths / unit,
        noise=4 * eps(x) * state.sizes.terms / rows,
        widths=widths / rows,
        price=price / value,
    )
    return model, Units(unit, value, rows, widths)


def least_shift(like: Array) -> float:
    """Curvature below this is lost in the rounding of the subproblem's factorization."""
    return 4 * eps(like) * stiffness(like)


def convexify(model: Model, active: WorkingSet, damping: Array, bold: Array) -> tuple[Model, Array]:
    """Make the Hessian positive definite, and return the multiple of the identity that it took.

    Near a solution the Hessian is positive definite only along the active constraints. A penalty
    on those mends the other directions without changing the step, so Newton's rate is kept. The
    shift is the last resort; it starts at `damping`, and is skipped only if `bold`.
    """
    H, floor = model.H, least_shift(model.g)
    # Far above the Hessian's entries, and far below the subproblem's own penalty.
    weight, held, A = eps(model.g) ** (-1 / 4), active.rows, model.A
    rows: Matrix
    penalty: Matrix
    if isinstance(A, SparseMatrix):
        short = np.bincount(A.rows, minlength=A.shape[0]) <= _LONGEST_PENALIZED
        rows = scale(A, (held & short).astype(A.dtype))
        penalty = gram(to_sparse(rows), short)
    else:
        rows = dense = jnp.where(held[:, None], A, 0)
        penalty = dense.T @ dense

    def mended(penalized: Array, shift: Array) -> Matrix:
        share = weight * penalized.astype(shift.dtype)
        added = entrywise(lambda entry: share * entry, penalty)
        whole = (
            total(to_sparse(H), added) if isinstance(added, SparseMatrix) else to_dense(H) + added
        )
        return plus_diagonal(whole, jnp.where(active.free, 0, share) + shift)

    def attempt(carry: tuple) -> tuple:
        count, _, shift = carry
        shift = jnp.where(count < 2, 0, jnp.maximum(damping, _SHIFT_GROWTH * shift))
        # Three quarters of the shift must do, or the step could be arbitrarily long.
        trial = mended(count > 0, 0.75 * shift - floor / 4)
        if isinstance(trial, SparseMatrix):
            return count + 1, factor_normal(trial, jnp.zeros_like(model.g), None, 0).ok, shift
        return count + 1, cholesky(trial).ok, shift

    # No eigenvalue is below −n, so only a model that is not finite reaches the limit.
    first = (jnp.where(bold, 0, 2), jnp.asarray(False), jnp.zeros_like(damping))
    count, _, shift = control.while_loop(
        lambda c: ~c[1] & (c[2] < 4 * H.shape[0] + damping), attempt, first, limit=32
    )
    penalized = count > 1
    g = model.g + jnp.where(penalized, weight * (model.c @ rows), 0)
    return model._replace(H=mended(penalized, shift), g=g), shift


def update_bfgs(matrix: Array, step: Array, change: Array, restarted: Array) -> Array:
    """Powell's damped BFGS update; if `restarted`, the matrix is first scaled to the step."""
    seen, expected = dot(step, change), dot(step, matrix @ step)
    matrix = jnp.where(restarted & (seen > 0) & (expected > 0), seen / expected, 1) * matrix
    image = matrix @ step
    expected = dot(step, image)
    # Powell's constant: the curvature along the step falls to no less than a fifth.
    share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * image
    gained, lost = change / jnp.sqrt(dot(step, change)), image / jnp.sqrt(expected)
    updated = matrix + gained[:, None] * gained - lost[:, None] * lost
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, matrix)

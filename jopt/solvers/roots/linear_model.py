"""The Jacobian of a square system, with its rows and columns scaled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, eps, finite_part
from jopt.linalg.cg import Product
from jopt.linalg.gram_schmidt import fit_columns
from jopt.linalg.jacobian import column_lengths, columns_alike, row_sizes
from jopt.linalg.least_norm import solve_dense
from jopt.linalg.minimal_residual import minimal_residual
from jopt.linalg.scaling import SPREAD, reciprocal, row_lengths, spread
from jopt.linalg.sparse import Matrix, SparseMatrix, entrywise, magnitudes, row_maxima
from jopt.linalg.square import solve_square
from jopt.problems import stationarity
from jopt.problems.equations.roots import FEW, System
from jopt.solvers.roots.base import RootState

# An equation's size is the greatest seen, which keeps the merit function steady, but at most this
# many times the present one.
_MEMORY = 100
# Up to this many unknowns a loop of vector operations is faster than calls to LAPACK.
_LOOP_LIMIT = 8
# The share of the residual that a Krylov solve may leave, and its steps per unknown and in all.
_FORCING, _SWEEPS, _MOST_STEPS = 1e-4, 2, 5000


class Scaling(NamedTuple):
    """What earlier trials have shown of the units. It is zero where nothing is known.

    Attributes:
        rows: The size of each equation's terms.
        columns: The greatest entry seen in each weighted column of the Jacobian.
        tried: The size of each residual at the last trial, if that was rejected.
    """

    rows: Array
    columns: Array
    tried: Array


class LinearModel(NamedTuple):
    """The Jacobian of `weights · residual` in the unknowns `scale · x`.

    Attributes:
        inert: The unknowns on which it does not depend.
        scaling: What to remember for the next model.
    """

    weights: Array
    scale: Array
    product: Product
    transposed: Product
    solve: Product
    inert: Array
    scaling: Scaling


def from_columns(state: RootState, known: Scaling, columns: Matrix) -> LinearModel:
    """The model with the given Jacobian, one column in each row."""
    # An infinite slope, as of √x at 0, says as little about a step as a slope of zero.
    columns = entrywise(finite_part, columns)
    slopes = lax.stop_gradient(magnitudes(columns))
    rows, weights = _row_scaling(lax.stop_gradient(state), known, slopes)
    lengths = row_maxima(entrywise(jnp.multiply, slopes, columns=weights))
    # The columns' memory follows the change of the weights.
    earlier = jnp.where(known.rows > 0, reciprocal(known.rows), weights)
    before = row_maxima(entrywise(jnp.multiply, slopes, columns=earlier))
    scale = jnp.maximum(known.columns * divide(lengths, before, 1), lengths)
    # What a column was at a wild start must not freeze its unknown for good.
    scale = jnp.where(lengths > 0, jnp.minimum(scale, lengths / eps(scale) ** 0.5), scale)
    columns = entrywise(lambda a, row, column: a * column * row, columns, divide(1, scale), weights)

    def solve(rhs: Array) -> Array:
        if isinstance(columns, SparseMatrix):
            return solve_square(columns.T, rhs)[0]
        if rhs.size > _LOOP_LIMIT:
            return solve_dense(columns.T, rhs, semidefinite=False)
        stretch = divide(scale, lengths)
        return stretch * fit_columns(stretch[:, None] * columns, rhs)[0]

    product, transposed = (lambda v: v @ columns), (lambda v: columns @ v)
    return LinearModel(
        weights, scale, product, transposed, solve, lengths == 0, Scaling(rows, scale, rows)
    )


def _row_scaling(state: RootState, known: Scaling, slopes: Matrix) -> tuple[Array, Array]:
    """The equations' sizes, and their weights."""
    now = row_sizes(slopes, state.x, state.residual)
    plain = jnp.maximum(state.units, jnp.abs(state.x)) @ slopes
    # At a start that is all but zero, an equation's terms show only at the point tried.
    tried = jnp.where(now > 0, jnp.minimum(known.tried, plain), known.tried)
    now = jnp.maximum(now, jnp.where((state.steps == 0) | (now == 0), tried, 0))
    if now.size > FEW:
        even = state.units @ slopes
        alike = (
            spread(state.units * row_maxima(entrywise(divide, slopes, columns=even))) <= SPREAD**2
        )
        now = jnp.where(
            alike & (even > 0), even * stationarity.magnitude(state.x / state.units), now
        )
    rows = jnp.where(now > 0, jnp.clip(known.rows, now, _MEMORY * now), known.rows)
    rows = jnp.where(rows > 0, jnp.maximum(rows, float(jnp.finfo(rows.dtype).tiny) ** 0.5), 0)
    return rows, reciprocal(jnp.where(rows > 0, rows, plain), 1)


def from_products(problem: System, state: RootState, known: Scaling) -> LinearModel:
    """The model whose Jacobian is never formed.

    Scaling would cost a Krylov method the symmetry that it thrives on, so unknowns that seem to
    share a unit keep it.
    """
    x, product = state.x, jax.linearize(problem.residual, state.x)[1]
    transposed = jax.linear_transpose(product, x)

    def rescale(plain: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes = jnp.where(rescaled, jnp.maximum(state.units, jnp.abs(x)), jnp.abs(x))
        rows = row_lengths(product, sizes)[0] + jnp.abs(state.residual)
        weights = reciprocal(jnp.clip(known.rows, rows, _MEMORY * rows), plain[0])
        return weights, column_lengths(product, x, weights)

    rescaled = jnp.any(state.units != 1)
    uneven = rescaled | ~columns_alike(product, x)
    weights, scale = lax.stop_gradient(
        control.when(uneven, rescale, (state.weights, jnp.ones_like(x)))
    )
    inverse, steps = divide(1, scale), min(_SWEEPS * x.size, _MOST_STEPS)

    def scaled(vector: Array) -> Array:
        return weights * product(inverse * vector)

    return LinearModel(
        weights,
        scale,
        scaled,
        lambda vector: inverse * transposed(weights * vector)[0],
        lambda rhs: minimal_residual(scaled, rhs, _FORCING, steps),
        scale == 0,
        known._replace(rows=reciprocal(weights)),
    )

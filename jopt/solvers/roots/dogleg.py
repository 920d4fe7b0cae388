"""Powell's dogleg step on a linear model of the residual (Nocedal and Wright, section 11.2)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm, norm, select
from jopt.linalg.cg import share_within
from jopt.linalg.gram_schmidt import fit_columns
from jopt.linalg.least_norm import solve_dense
from jopt.linalg.minimal_residual import minimal_residual
from jopt.problems.equations.roots import System
from jopt.problems.stationarity import irregular
from jopt.solvers import radii
from jopt.solvers.roots.base import RootState

# Trials that may fail to reduce the squared residual by `_PROGRESS` of itself: enough to shrink
# the radius through every digit.
PATIENCE, _PROGRESS = 40, 1e-4
# The longest step, in units of the point and the residual, as in MINPACK.
_LEAP = 100
# Up to this many unknowns a loop of vector operations is faster than calls to LAPACK.
_LOOP_LIMIT = 8
# The share of the residual that a Krylov solve may leave, and its steps per unknown and in all.
_FORCING, _SWEEPS, _MOST_STEPS = 1e-4, 2, 5000


class Linear(NamedTuple):
    """The weighted Jacobian in scaled unknowns `scale · x`.

    Attributes:
        inert: The unknowns on which it does not depend.
    """

    scale: Array
    push: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    solve: Callable[[Array], Array]
    inert: Array


class DoglegState(RootState):
    """The state of a trust-region method for equations.

    Attributes:
        column_sizes: The greatest entry seen in each weighted column of the Jacobian.
        radius: The limit on the scaled step.
        failures: Trials since the last real progress.
    """

    column_sizes: Array
    radius: Array
    failures: Array

    @classmethod
    def start(cls, problem: System, x: Array, **fields: Any) -> Self:
        fields |= {"column_sizes": jnp.zeros_like(x), "radius": jnp.asarray(jnp.inf, x.dtype)}
        return super().start(problem, x, failures=jnp.int32(0), **fields)

    def from_columns(self, columns: Array) -> Linear:
        """The model with the given Jacobian, one column in each row."""
        # An infinite slope, as of √x at 0, says as little about a step as a slope of zero.
        columns = finite_part(columns) * self.weights
        lengths = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
        scale = jnp.maximum(self.column_sizes, lengths)
        # What a column was at a wild start must not freeze its unknown for good.
        scale = jnp.where(lengths > 0, jnp.minimum(scale, lengths / eps(scale) ** 0.5), scale)
        columns = columns * divide(1, scale)[:, None]

        def solve(rhs: Array) -> Array:
            if rhs.size > _LOOP_LIMIT:
                return solve_dense(columns.T, rhs, semidefinite=False)
            stretch = divide(scale, lengths)
            return stretch * fit_columns(stretch[:, None] * columns, rhs)[0]

        return Linear(scale, lambda v: v @ columns, lambda v: columns @ v, solve, lengths == 0)

    def from_products(self, problem: System) -> Linear:
        """The model whose Jacobian is never formed."""
        weights = self.weights
        _, push = jax.linearize(lambda x: weights * problem.residual(x), self.x)
        transposed = jax.linear_transpose(push, self.x)
        steps = min(_SWEEPS * self.x.size, _MOST_STEPS)
        return Linear(
            jnp.ones_like(self.x),
            push,
            lambda vector: transposed(vector)[0],
            lambda rhs: minimal_residual(push, rhs, _FORCING, steps),
            jnp.zeros(self.x.shape, bool),
        )

    def attempt(self, problem: System, linear: Linear) -> tuple[Self, Array, Array, Array]:
        """Try one step: the next state, the point tried, its residual, and the gain ratio."""
        weights, scale = self.weights, jnp.where(linear.scale > 0, linear.scale, 1)
        # In units of the residual no square can overflow or underflow.
        size = max_norm(weights * self.residual)
        unit = divide(weights * self.residual, size)
        reach = norm(scale * self.x) + size * norm(unit)
        radius = jnp.minimum(self.radius, _LEAP * reach)
        step = _dogleg(linear, unit, divide(radius, size, 1))
        image = linear.push(step)
        predicted = -dot(image, 2 * unit + image)

        # Where the model is level, as for x² − 4 at 0, only a blind step can leave.
        level = ~(predicted > 0)
        blind = irregular(step, 0) * (linear.inert | ~jnp.any(linear.inert)) * (-1) ** self.failures
        blind *= jnp.minimum(radius, scale * jnp.maximum(1, jnp.abs(self.x)))
        step = jnp.where(level, blind, size * step)
        x = self.x + step / scale
        residual = problem.residual(x)
        found = divide(weights * residual, size)
        decrease = jnp.where(all_finite((x, found)), dot(unit - found, unit + found), -jnp.inf)
        ratio = divide(decrease, jnp.where(level, dot(unit, unit), predicted), -1)

        moved = select(ratio > radii.ACCEPTED, self.accept(x, residual), self)
        failures = jnp.where(decrease > _PROGRESS * dot(unit, unit), 0, self.failures + 1)
        moved = moved.replace(
            column_sizes=linear.scale,
            radius=radii.revise(radius, norm(step), ratio),
            failures=failures,
            status=jnp.where(failures >= PATIENCE, Status.STALLED, moved.status),
        )
        return moved, x, residual, ratio


def _dogleg(linear: Linear, residual: Array, radius: Array) -> Array:
    """Go downhill to the model's least value, then toward its root, as far as the radius."""
    gradient = linear.pull(residual)
    downhill = -divide(gradient, norm(gradient))
    image = linear.push(downhill)
    distance = divide(norm(gradient), dot(image, image))
    corner = jnp.minimum(distance, radius) * downhill
    newton = linear.solve(-residual)
    # A truncated or inexact solve may do worse than the corner.
    left, plain = residual + linear.push(newton), residual + distance * image
    onward = jnp.where((distance < radius) & (norm(left) <= norm(plain)), newton - corner, 0)
    return corner + share_within(corner, onward, radius) * onward

"""The Gauss-Newton model through products with the Jacobian, for large problems."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, dot, max_norm
from jopt.linalg.cg import cg_within, share_within
from jopt.problems.fitting.conditions import held_by_bounds, sketched_sizes
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.problems.fitting.verdict import SWEEPS
from jopt.solvers.least_squares.model import (
    Model,
    Region,
    blank_fields,
    inverse_scale,
    row_curvature,
)

# The share of the gradient that an inner solve may leave. Looser solves lose the weak directions,
# and every outer step restarts the Krylov space that finds them.
_FORCING = 1e-3


class MatrixFreeModel(Model):
    """A model that linearizes the residual again whenever it needs products.

    Attributes:
        distance: The optimality for which the loss's curvature is chosen.
    """

    distance: Array

    @classmethod
    def at(cls, problem: LeastSquares, x: Array, distance: Array) -> tuple[Array, Self]:
        value, gradient = problem.value_and_gradient(x)
        held = held_by_bounds(problem, x, gradient)
        sizes = sketched_sizes(problem, x)
        return value, cls(x, jnp.where(held, 0, gradient), held, sizes, distance)

    @classmethod
    def blank(cls, problem: LeastSquares, x: Array) -> Self:
        return cls(*blank_fields(x), jnp.ones((), x.dtype))

    def reducible(self) -> Array:
        return jnp.zeros_like(self.distance)

    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        residual, jacobian = jax.linearize(problem.residual, x)
        transposed = jax.linear_transpose(jacobian, x)
        rows = row_curvature(problem, residual, self.distance)
        return lambda vector: transposed(rows * jacobian(vector))[0]

    def step(
        self, problem: LeastSquares, x: Array, region: Region, forced: Array | None, fixed: Array
    ) -> tuple[Array, Array]:
        product, inverse = self.product(problem, x), inverse_scale(region.scale, fixed)
        rhs = -inverse * (self.gradient if forced is None else self.gradient + product(forced))
        size = max_norm(rhs)
        unit, radius = divide(rhs, size), divide(region.radius, size, 1)
        last, tried, *_ = cg_within(
            lambda v: inverse * product(inverse * v), unit, radius, _FORCING, SWEEPS * x.size
        )
        share = share_within(last.x, tried.x - last.x, radius)
        step = last.x + share * (tried.x - last.x)
        left = last.residual + share * (tried.residual - last.residual)
        return size * inverse * step, size**2 * dot(step, unit + left) / 2

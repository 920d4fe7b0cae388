"""The Gauss-Newton model as a matrix. The Jacobian itself is never kept."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, norm, sqrt
from jopt.linalg.cholesky import cholesky
from jopt.linalg.gram_schmidt import fit_columns
from jopt.linalg.jacobian import jacobian_columns
from jopt.problems.fitting.conditions import Sizes, exact_terms, held_by_bounds
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.least_squares.model import (
    Model,
    Region,
    blank_fields,
    inverse_scale,
    row_curvature,
)

# A step may be this much longer than the radius, and the search for the damping gets there in
# two or three rounds (Moré, 1978).
_SLACK = 1.1
_DAMPING_ROUNDS = 10


class DenseModel(Model):
    """A model with its normal matrix and its unconstrained minimum.

    Attributes:
        normal: `JᵀJ`.
        full_step: The Gauss-Newton step.
        explained: `‖J · full_step‖²`, twice the decrease that it predicts.
    """

    normal: Array
    full_step: Array
    explained: Array

    @classmethod
    def at(cls, problem: LeastSquares, x: Array, distance: Array) -> tuple[Array, Self]:
        residual, columns = jacobian_columns(problem.residual, x)
        value, target = problem.value(residual), residual
        if problem.loss == "linear":
            terms, length = exact_terms(x, columns, residual, 1), sqrt(2 * value)
        else:
            weight = problem.weight(residual)
            terms, length = exact_terms(x, columns, residual, weight), norm(sqrt(weight) * residual)
            rows = sqrt(row_curvature(problem, residual, distance))
            columns, target = columns * rows, divide(weight * residual, rows)
        normal, gradient = columns @ columns.T, columns @ target
        held = held_by_bounds(problem, x, gradient)
        gradient = jnp.where(held, 0, gradient)
        sizes = Sizes(sqrt(_diagonal(normal)), terms, length)

        inverse = inverse_scale(sizes.columns, held)
        factored = cholesky(_scaled(normal, inverse))
        step = factored.solve(-inverse * gradient)
        # The step's relative error is about eps over the least pivot; this keeps half its digits.
        accurate = jnp.all(factored.pivots > eps(x) ** 0.5)

        def by_qr(found: tuple[Array, Array]) -> tuple[Array, Array]:
            return fit_columns(inverse[:, None] * columns, -target)

        found = step, -dot(inverse * gradient, step)
        step, explained = control.when(~accurate & all_finite(terms), by_qr, found)
        return value, cls(gradient, held, sizes, normal, inverse * step, explained)

    @classmethod
    def blank(cls, x: Array) -> Self:
        zeros = (jnp.zeros(rank * x.shape, x.dtype) for rank in (2, 1, 0))
        return cls(*blank_fields(x), *zeros)

    def reducible(self) -> Array:
        return sqrt(self.explained)

    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        return lambda vector: self.normal @ vector

    def step(
        self, problem: LeastSquares, x: Array, region: Region, forced: Array | None, fixed: Array
    ) -> tuple[Array, Array]:
        inverse = inverse_scale(region.scale, fixed)
        if forced is not None:
            gradient = self.gradient + self.normal @ forced
            step, _, decrease = _damped_step(self.normal, gradient, inverse, region.radius)
            return inverse * step, decrease

        full, most = region.scale * self.full_step, self.explained / 2

        def shorten(_: tuple[Array, Array]) -> tuple[Array, Array]:
            step, length, decrease = _damped_step(
                self.normal, self.gradient, inverse, region.radius
            )
            # The normal matrix cannot see the weakest directions, and QR can: a step that ends
            # short of the radius goes on toward the full one.
            share = jnp.clip(divide(region.radius - length, norm(full - step)), 0, 1)
            gain = share * (2 - share) * jnp.maximum(most - decrease, 0)
            return inverse * (step + share * (full - step)), decrease + gain

        return control.when(norm(full) > _SLACK * region.radius, shorten, (self.full_step, most))


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _scaled(normal: Array, inverse: Array) -> Array:
    """The scaled matrix, with a row of the identity for each unknown that stays where it is."""
    idle = np.eye(len(normal), dtype=bool) & (inverse == 0)
    return jnp.where(idle, 1, inverse[:, None] * normal * inverse)


def _damped_step(
    normal: Array, gradient: Array, inverse: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """The scaled step with the least damping `λ` that fits the radius, its length and decrease.

    Newton's method on `1/‖s(λ)‖` rises to that `λ` from below without overshooting.
    """
    identity, rhs = np.eye(len(normal), dtype=bool), -inverse * gradient
    matrix = _scaled(normal, inverse)
    # Rounding must not make a singular matrix indefinite, nor a vanished column overflow the step.
    margin, least = 4 * len(normal) * eps(normal), float(jnp.finfo(normal.dtype).tiny) ** 0.25

    def refine(carry: tuple) -> tuple:
        damping, _, _, _, rounds = carry
        factored = cholesky(jnp.where(identity, (1 + margin) * matrix + damping, matrix))
        step = factored.solve(rhs)
        length = norm(step)
        half = factored.whiten(divide(step, length))
        raised = damping + divide(length / radius - 1, dot(half, half))
        raised = jnp.where(factored.ok, raised, 10 * (damping + margin))
        decrease = dot(step, damping * step + rhs) / 2
        return raised, step, jnp.where(factored.ok, length, jnp.nan), decrease, rounds + 1

    zero = jnp.zeros_like(radius)
    return control.while_loop(
        lambda carry: ~(carry[2] <= _SLACK * radius) & (carry[4] < _DAMPING_ROUNDS),
        refine,
        (zero + least, jnp.zeros_like(rhs), zero + jnp.nan, zero, jnp.int32(0)),
        _DAMPING_ROUNDS,
    )[1:4]

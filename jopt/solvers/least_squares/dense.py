"""The Gauss-Newton model as a matrix. The Jacobian itself is never kept."""

import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, norm, sqrt
from jopt.linalg.cholesky import cholesky
from jopt.linalg.jacobian import jacobian_columns
from jopt.linalg.rank_revealing import factorize, unit_rows
from jopt.problems.fitting.conditions import Sizes, exact_terms, held_by_bounds, model_terms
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
        normal: `JᵀJ` for columns of unit length.
        full_step: The Gauss-Newton step.
        unresolved: A further step, along directions that are too weak for the dtype.
        explained: `‖J · full_step‖²`, twice the decrease that it predicts.
    """

    normal: Array
    full_step: Array
    unresolved: Array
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

        squares = _diagonal(normal)
        inverse = divide(1, sqrt(squares))
        normal = inverse[:, None] * normal * inverse
        factored = cholesky(_scaled(normal, (~held & (squares > 0)).astype(x.dtype)))
        step = inverse * factored.solve(-inverse * gradient)
        sizes = Sizes(sqrt(squares), terms, length)
        model = cls(x, gradient, held, sizes, normal, step, 0 * x, -dot(gradient, step))
        # The step's relative error is about eps over the least pivot; this keeps half its digits.
        accurate = jnp.all(factored.pivots > eps(x) ** 0.5)
        accurate &= jnp.all(((squares > _least(x)) | (terms <= _least(x))) & (squares < jnp.inf))
        refine = functools.partial(cls._by_elimination, columns=columns, target=target)
        return value, control.when(~accurate & all_finite(terms), refine, model)

    def _by_elimination(self, columns: Array, target: Array) -> Self:
        """The model of a Jacobian that is ill-conditioned, or whose squares are out of range."""
        # Where even the gradient underflows, nothing more can be learned.
        faded = (self.sizes.columns == 0) & (self.sizes.terms <= _least(target))
        columns = jnp.where(faded[:, None], 0, columns)
        units, lengths = unit_rows(columns)
        factors = factorize(jnp.where(self.held[:, None], 0, columns))
        terms = model_terms(self.origin, columns)
        return self.replace(
            sizes=self.sizes._replace(columns=lengths),
            normal=units @ units.T,
            full_step=factors.solve(-target),
            unresolved=lax.stop_gradient(factors.unresolved(-target, terms)),
            explained=jnp.sum((factors.basis @ target) ** 2),
        )

    @classmethod
    def blank(cls, x: Array) -> Self:
        zeros = (jnp.zeros(rank * x.shape, x.dtype) for rank in (2, 1, 1, 0))
        return cls(*blank_fields(x), *zeros)

    def reducible(self) -> Array:
        return sqrt(self.explained)

    def correction(self) -> Array:
        return self.full_step + self.unresolved

    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        lengths = self.sizes.columns
        return lambda vector: lengths * (self.normal @ (lengths * vector))

    def step(
        self, problem: LeastSquares, x: Array, region: Region, forced: Array | None, fixed: Array
    ) -> tuple[Array, Array]:
        inverse = inverse_scale(region.scale, fixed)
        matrix = _scaled(self.normal, self.sizes.columns * inverse)
        if forced is not None:
            gradient = self.gradient + self.product(problem, x)(forced)
            step, _, decrease = _damped_step(matrix, -inverse * gradient, region.radius)
            return inverse * step, decrease

        full, most = region.scale * self.full_step, self.explained / 2

        def shorten(_: tuple[Array, Array]) -> tuple[Array, Array]:
            step, length, decrease = _damped_step(matrix, -inverse * self.gradient, region.radius)
            # The normal matrix cannot see the weakest directions, and elimination can: a step
            # that ends short of the radius goes on toward the full one.
            share = jnp.clip(divide(region.radius - length, norm(full - step)), 0, 1)
            gain = share * (2 - share) * jnp.maximum(most - decrease, 0)
            return inverse * (step + share * (full - step)), decrease + gain

        return control.when(norm(full) > _SLACK * region.radius, shorten, (self.full_step, most))


def _least(like: Array) -> float:
    """The least sum whose terms have not lost digits to underflow."""
    return float(jnp.finfo(like.dtype).tiny) / eps(like)


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _scaled(normal: Array, inverse: Array) -> Array:
    """The scaled matrix, with a row of the identity for each unknown that stays where it is."""
    idle = np.eye(len(normal), dtype=bool) & (inverse == 0)
    return jnp.where(idle, 1, inverse[:, None] * normal * inverse)


def _damped_step(matrix: Array, rhs: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The scaled step with the least damping `λ` that fits the radius, its length and decrease.

    Newton's method on `1/‖s(λ)‖` rises to that `λ` from below without overshooting.
    """
    identity = np.eye(len(matrix), dtype=bool)
    # Rounding must not make a singular matrix indefinite, nor a vanished column overflow the step.
    margin, least = 4 * len(rhs) * eps(rhs), float(jnp.finfo(rhs.dtype).tiny) ** 0.25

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

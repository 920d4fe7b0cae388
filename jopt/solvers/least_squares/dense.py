"""The Gauss-Newton model as a matrix. The Jacobian itself is never kept."""

import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, norm, sqrt
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.jacobian import jacobian_columns
from jopt.linalg.rank_revealing import factorize, unit_rows
from jopt.problems.fitting.conditions import Sizes, exact_terms, held_by_bounds, model_terms
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.damping import Damped, damped_step
from jopt.solvers.least_squares.model import (
    FactoredModel,
    blank_fields,
    row_curvature,
)


class DenseModel(FactoredModel):
    """A model with its normal matrix.

    Attributes:
        normal: `JᵀJ` for columns of unit length.
    """

    normal: Array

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
        model = cls(x, gradient, held, sizes, step, 0 * x, -dot(gradient, step), normal)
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
    def blank(cls, problem: LeastSquares, x: Array) -> Self:
        zeros = (jnp.zeros(rank * x.shape, x.dtype) for rank in (1, 1, 0, 2))
        return cls(*blank_fields(x), *zeros)

    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        lengths = self.sizes.columns
        return lambda vector: lengths * (self.normal @ (lengths * vector))

    def damped(self, inverse: Array, rhs: Array, radius: Array) -> Damped:
        matrix = _scaled(self.normal, self.sizes.columns * inverse)
        identity = np.eye(len(matrix), dtype=bool)
        # Rounding must not make the matrix indefinite, nor a vanished column overflow the step.
        margin, least = 4 * len(rhs) * eps(rhs), float(jnp.finfo(rhs.dtype).tiny) ** 0.25

        def factor(damping: Array) -> Cholesky:
            return cholesky(jnp.where(identity, (1 + margin) * matrix + damping, matrix))

        return damped_step(factor, rhs, radius, least, margin)


def _least(like: Array) -> float:
    """The least sum whose terms have not lost digits to underflow."""
    return float(jnp.finfo(like.dtype).tiny) / eps(like)


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def _scaled(normal: Array, inverse: Array) -> Array:
    """The scaled matrix, with a row of the identity for each unknown that stays where it is."""
    idle = np.eye(len(normal), dtype=bool) & (inverse == 0)
    return jnp.where(idle, 1, inverse[:, None] * normal * inverse)

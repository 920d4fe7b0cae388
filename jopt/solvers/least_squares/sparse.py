"""The Gauss-Newton model with a sparse Jacobian."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm, norm, sqrt
from jopt.linalg.normal import factor_normal, solve_definite
from jopt.linalg.quasidefinite import Factorization
from jopt.linalg.scaling import reciprocal
from jopt.linalg.sparse import SparseMatrix, entrywise, row_maxima, row_sums
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.problems.fitting.conditions import Sizes, exact_terms, held_by_bounds
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.damping import Damped, damped_step
from jopt.solvers.least_squares.model import FactoredModel, blank_fields, row_curvature

# The least damping, as a power of the rounding unit. It lets a singular Jacobian be factored, and
# conjugate gradients remove it from the full step.
_DAMPING_POWER = 3 / 4


class SparseModel(FactoredModel):
    """A model with its Jacobian.

    Attributes:
        jacobian: With the rows weighted by the loss, and columns of unit length.
    """

    jacobian: SparseMatrix

    @classmethod
    def at(cls, problem: LeastSquares, x: Array, distance: Array) -> tuple[Array, Self]:
        assert problem._pattern is not None
        residual, J = sparse_jacobian(problem.residual, x, problem._pattern)
        # The gradient owes nothing to the pattern, so a user's wrong one cannot feign success.
        value, gradient = problem.value_and_gradient(x)
        weight, held = problem.weight(residual), held_by_bounds(problem, x, gradient)
        terms, gradient = exact_terms(x, J.T, residual, weight), jnp.where(held, 0, gradient)
        if problem.loss != "linear":
            J = entrywise(jnp.multiply, J, sqrt(row_curvature(problem, residual, distance)))
        largest = row_maxima(J.T)
        J = _times(J, reciprocal(largest))
        relative = sqrt(row_sums(entrywise(jnp.square, J).T))
        J, lengths = _times(J, reciprocal(relative)), largest * relative
        sizes = Sizes(lengths, terms, norm(sqrt(weight) * residual))

        inverse = jnp.where(held, 0, reciprocal(lengths))
        free, rhs = _times(J, jnp.sign(inverse)), -inverse * gradient
        # Below the rounding of the gradient, the iteration would run off along flat directions.
        size, noise = max_norm(rhs), eps(x) * sizes.residual * jnp.sign(inverse)
        tol = jnp.maximum(divide(norm(divide(noise, size)), norm(divide(rhs, size))), eps(x))
        factored = _factor(free, eps(x) ** _DAMPING_POWER)
        step, solved = solve_definite(lambda v: (free @ v) @ free, factored, rhs, tol)
        step = finite_part(step)
        unresolved = jnp.where(solved, 0, jnp.full_like(x, jnp.inf))
        return value, cls(x, gradient, held, sizes, inverse * step, unresolved, dot(rhs, step), J)

    @classmethod
    def blank(cls, problem: LeastSquares, x: Array) -> Self:
        assert problem._pattern is not None
        zero, values = jnp.zeros_like(x), jnp.zeros(problem._pattern.size, x.dtype)
        return cls(*blank_fields(x), zero, zero, zero[0], SparseMatrix.on(problem._pattern, values))

    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        lengths, J = self.sizes.columns, self.jacobian
        return lambda vector: lengths * ((J @ (lengths * vector)) @ J)

    def damped(self, inverse: Array, rhs: Array, radius: Array) -> Damped:
        J, least = _times(self.jacobian, self.sizes.columns * inverse), eps(rhs) ** _DAMPING_POWER
        return damped_step(lambda damping: _factor(J, damping), rhs, radius, least, least)


def _times(J: SparseMatrix, factors: Array) -> SparseMatrix:
    return entrywise(jnp.multiply, J, columns=factors)


def _factor(J: SparseMatrix, damping: Array | float) -> Factorization:
    return factor_normal(None, jnp.full(J.shape[1], damping, J.dtype), J, 4 * eps(J.data))

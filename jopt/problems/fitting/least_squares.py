"""Nonlinear least squares, with optional bounds and a robust loss."""

from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree, Scalar, UserInput, foreign, static
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.linalg.normal import normal_price
from jopt.linalg.sparse.structure import Pattern
from jopt.problems.base import Equation, Iterate, Verdict, layout_of_start
from jopt.problems.bounds import flatten_bounds, read_bounds
from jopt.problems.fitting import sensitivity, verdict
from jopt.problems.fitting.conditions import is_large
from jopt.problems.fitting.losses import LOSSES, check_loss, robust_residual
from jopt.problems.smooth import box
from jopt.problems.sparsity import choose_pattern
from jopt.tracing import VectorFunction, vector_function


class LeastSquares(box.SmoothProblem):
    """Minimize `½ Σ s² ρ((rᵢ/s)²)` for `r = residual(x, *args)`, `ρ = loss` and `s = loss_scale`.

    The arguments are those of `jopt.least_squares`.

    Examples:
        >>> problem = jopt.LeastSquares(lambda x, y: x - y, args=jnp.array([1.0, 2.0, 6.0]))
        >>> round(float(jopt.solve(problem, 0.0).x), 4)
        3.0
    """

    corrects: ClassVar[bool] = True

    residual: UserInput = foreign()
    args: PyTree = ()
    bounds: UserInput = field(default=None, kw_only=True)
    loss: str = static(default="linear", kw_only=True)
    loss_scale: Scalar = field(default=1.0, kw_only=True)
    has_aux: bool = static(default=False, kw_only=True)
    sparsity: UserInput = foreign(default=None, kw_only=True)
    _pattern: Pattern | None = static(default=None, kw_only=True)

    def objective(self, x: Array) -> Array:
        """Half the summed loss."""
        return self.value(self.residual(x))

    def aux(self, x: Array) -> PyTree:
        """The function's extra output, or `None`."""
        return self.residual.aux(x)

    def value(self, residual: Array) -> Array:
        """The objective for a given residual."""
        if self.loss == "linear":
            return jnp.sum(residual**2) / 2
        return self.loss_scale**2 * jnp.sum(LOSSES[self.loss].value(self._squares(residual))) / 2

    def weight(self, residual: Array) -> Array:
        """The loss's weights: the gradient is `Jᵀ(weight · residual)`."""
        return LOSSES[self.loss].weight(self._squares(residual))

    def curvature(self, residual: Array) -> Array:
        """The second derivative of the objective in each residual."""
        return LOSSES[self.loss].curvature(self._squares(residual))

    def data_status(self) -> Array:
        """`NONFINITE` for a scale that is not positive; otherwise what the bounds say."""
        if self.loss == "linear":
            return super().data_status()
        return jnp.where(self.loss_scale > 0, super().data_status(), Status.NONFINITE)

    def _squares(self, residual: Array) -> Array:
        return (residual / self.loss_scale) ** 2

    def parts(self) -> frozenset[str]:
        return frozenset() if self.bounds is None else frozenset({"bounds"})

    def trace(self, x0: PyTree) -> Self:
        check_loss(self.loss, self.loss_scale)
        layout = layout_of_start(x0, self)
        residual = vector_function(self.residual, self.args, layout, "residual", self.has_aux)
        if residual.range.size == 0:
            raise TypeError("residual returns no numbers. Is its `return` missing?")
        if residual.range.is_complex and self.loss != "linear":
            return self._with_loss_of_moduli().trace(x0)
        bounds = read_bounds(self.bounds, residual.domain, two_pairs_are_sides=True)
        layout, rows = residual.domain, residual.range.size
        pattern = choose_pattern(
            self.sparsity,
            VectorFunction.__call__,
            residual,
            layout,
            rows,
            lambda pattern: normal_price(layout.size, None, pattern, layout.dtype.itemsize),
            is_large(layout.size, rows),
        )
        traced = self.replace(residual=residual, args=(), bounds=bounds, _layout=layout)
        return traced.replace(sparsity=None, _pattern=pattern)

    def _with_loss_of_moduli(self) -> Self:
        """The same problem as a plain fit: the flat loss would see each part of a pair alone."""

        def robust(entries: Array) -> Array:
            return robust_residual(jnp.asarray(entries), LOSSES[self.loss].value, self.loss_scale)

        def residual(*arguments: PyTree) -> PyTree:
            output = self.residual(*arguments)
            if self.has_aux:
                return jax.tree.map(robust, output[0]), output[1]
            return jax.tree.map(robust, output)

        return self.replace(residual=residual, loss="linear", loss_scale=1.0)

    def flatten(self) -> Self:
        return self.replace(
            bounds=self.bounds and flatten_bounds(self.bounds, self.layout),
            loss_scale=jnp.asarray(self.loss_scale, self.layout.dtype),
        )

    def judge(self, state: Iterate, tol: Array) -> Verdict:
        return verdict.judge(self, state, verdict.estimate_at(self, state.x), tol)

    def equation(self, solution: Solution) -> Equation:
        equation = box.equation(self, solution)
        if is_large(self.layout.size, self.residual.range.size):
            return sensitivity.preconditioned(self, self._pattern, solution, equation)
        return sensitivity.factored(self, solution, equation)

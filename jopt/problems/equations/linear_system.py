"""A symmetric positive definite linear system, known through products."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import PyTree, foreign
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, max_norm, norm
from jopt.linalg.cg import Product, cg
from jopt.linalg.layout import Layout
from jopt.linalg.least_norm import DENSE_LIMIT
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Problem, Verdict
from jopt.problems.programs.input import read_array
from jopt.problems.stationarity import irregular
from jopt.tracing import VectorFunction, vector_function

# The rounding of one product, in units of its terms. It adds up over the steps as a random walk.
_ULPS = 4
# No allowance for rounding lets a residual pass that is above this share of the right-hand side.
_USELESS = 0.1


class LinearSystem(Problem):
    """Solve `A x = b`. The arguments are those of `jopt.conjugate_gradient`."""

    A: Any = foreign()
    b: PyTree
    preconditioner: Any = foreign(default=None)

    def precondition(self, residual: Array) -> Array:
        """Apply the approximate inverse."""
        return residual if self.preconditioner is None else self.preconditioner(residual)

    def trace(self, x0: PyTree) -> Self:
        b = self.b if callable(self.A) else read_array(self.b, "b")
        layout = Layout.of(b, "b")
        if layout.size == 0:
            raise ValueError("b is empty: there is nothing to solve for.")
        if x0 is not None and _form(Layout.of(x0, "x0")) != _form(layout):
            shapes = jax.tree.map(np.shape, (x0, b))
            raise ValueError("x0 has shape {}, but b has {}. They must agree.".format(*shapes))
        A = _operator(self.A, layout, "A")
        inverse = self.preconditioner
        inverse = None if inverse is None else _operator(inverse, A.domain, "preconditioner")
        return self.replace(A=A, b=b, preconditioner=inverse, _layout=A.domain)

    def flatten(self) -> Self:
        return self.replace(b=self.layout.flatten(self.b))

    def judge(self, state: Any, tol: Array) -> Verdict:
        x, size = state.x, max_norm(self.b)
        image = self.A(x)
        residual, rhs = norm(divide(self.b - image, size)), norm(divide(self.b, size))
        # The recurrence drifts from the true residual by the rounding of the products.
        terms = norm(divide(self.A(irregular(x, 0) * x), size))
        floor = _ULPS * eps(x) * jnp.sqrt(1 + state.steps.astype(x.dtype)) * terms
        floor = jnp.where(state.optimality <= tol, jnp.minimum(floor, _USELESS * rhs), 0)
        optimality = divide(residual, rhs + floor / default_tol(x.dtype))
        status = jnp.where(all_finite((self.b, image)), state.status, Status.NONFINITE)
        return Verdict(dot(x, image / 2 - self.b), optimality, status)

    def equation(self, solution: Solution) -> Equation:
        x, fixed = solution.x, lax.stop_gradient(self)

        def by_cg(product: Product, rhs: Array) -> Array:
            return cg(product, rhs, eps(rhs) ** (3 / 4), 10 * rhs.size, fixed.precondition).x

        def solve(product: Product, rhs: Array) -> Array:
            return lax.custom_linear_solve(product, rhs, by_cg, symmetric=True)

        return Equation(
            unknowns=x,
            residual=lambda z, p: p.A(z) - p.b,
            outputs=lambda z, p: (z, Duals(), None),
            envelope=lambda p: dot(x, p.A(x) / 2 - p.b),
            semidefinite=True,
            solve=solve if x.size > DENSE_LIMIT else None,
        )


def _form(layout: Layout) -> tuple[Any, ...]:
    return layout.structure, layout.shapes


def _multiply(vector: Array, matrix: Any) -> Array:
    return matrix @ vector


def _operator(given: Any, layout: Layout, name: str) -> VectorFunction:
    """A matrix or a product function as a function of flat vectors."""
    if callable(given):
        function = vector_function(given, (), layout, name)
        if _form(function.range) != _form(layout):
            shapes = jax.tree.map(jnp.shape, (function.range.abstract(), layout.abstract()))
            raise ValueError(f"{name} returns shape {shapes[0]}, but b has {shapes[1]}.")
        return function
    matrix = read_array(given, name)
    if layout.shapes != ((layout.size,),) or np.shape(matrix) != (layout.size, layout.size):
        raise ValueError(
            f"{name} must be a function, or an n × n matrix for a vector b of length n. It has "
            f"shape {np.shape(matrix)}, and b has {jax.tree.map(jnp.shape, layout.abstract())}."
        )
    return vector_function(_multiply, (matrix,), layout, name)

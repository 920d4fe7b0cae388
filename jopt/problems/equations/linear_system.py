"""A symmetric positive definite linear system, known through products."""

from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, UserInput, foreign
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg import scaling
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, irregular, max_norm, safe_norm
from jopt.linalg.cg import Product, cg
from jopt.linalg.layout import Layout
from jopt.linalg.least_norm import DENSE_LIMIT
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Iterate, Problem, Verdict
from jopt.problems.correction import newton_correction
from jopt.problems.programs.input import read_array
from jopt.tracing import VectorFunction, vector_function

# The rounding of one product, in units of its terms. It adds up over the steps as a random walk.
_ULPS = 4
# No allowance for rounding lets a residual pass that is above this share of the right-hand side.
_USELESS = 0.1


class LinearSystem(Problem):
    """Solve `A x = b`. The arguments are those of `jopt.conjugate_gradient`."""

    corrects: ClassVar[bool] = True

    A: UserInput = foreign()
    b: PyTree
    preconditioner: UserInput = foreign(default=None)
    weights: Array | None = field(default=None, kw_only=True)

    @property
    def scaling(self) -> Array:
        """Factors that give `A` about a unit diagonal; ones if its diagonal is even enough."""
        assert self.weights is not None
        factors = scaling.reciprocal(self.weights, scaling.reciprocal(max_norm(self.weights), 1))
        return jnp.where(scaling.spread(self.weights) > scaling.SPREAD, factors, 1)

    def precondition(self, residual: Array) -> Array:
        """Apply the approximate inverse: the user's, or else that of the diagonal."""
        if self.preconditioner is None:
            return self.scaling * (self.scaling * residual)
        return self.preconditioner(residual)

    def relative(self, residual: Array, rhs: Array) -> Array:
        """The residual's length beside the right-hand side's, as given and as scaled."""
        factors = jnp.stack([jnp.ones_like(rhs), self.scaling])
        lengths = safe_norm(factors * residual, axis=1)
        return divide(lengths, safe_norm(factors * rhs, axis=1), lengths)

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
        b = self.layout.flatten(self.b)
        ones = control.vary(jnp.ones_like(b), self.layout.mesh_axes)
        weights = scaling.symmetric_weights(lax.stop_gradient(self.A), ones)[0]
        return self.replace(b=b, weights=weights)

    def judge(self, state: Iterate, tol: Array) -> Verdict:
        x, image = state.x, self.A(state.x)
        # The recurrence drifts from the true residual by the rounding of the products.
        terms = self.relative(self.A(irregular(x, 0) * x), self.b)
        floor = _ULPS * eps(x) * jnp.sqrt(1 + state.steps.astype(x.dtype)) * terms
        floor = jnp.where(state.optimality <= tol, floor.at[1].min(_USELESS), 0)
        residual = self.relative(self.b - image, self.b)
        optimality = max_norm(residual / (1 + floor / default_tol(x.dtype)))
        correction = newton_correction(
            lambda x: self.A(x) - self.b,
            x,
            image - self.b,
            semidefinite=True,
            linearize=lambda _: self.A,
            units=self.scaling,
            steps=state.steps,
            dense_limit=0,
        )
        status = jnp.where(all_finite((self.b, image)), state.status, Status.NONFINITE)
        return Verdict(dot(x, image / 2 - self.b), optimality, status, correction=correction)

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


def _form(layout: Layout) -> tuple[object, ...]:
    return layout.structure, layout.shapes


def _multiply(vector: Array, matrix: UserInput) -> Array:
    return matrix @ vector


def _operator(given: UserInput, layout: Layout, name: str) -> VectorFunction:
    """A matrix or a product function as a function of flat vectors."""
    if callable(given):
        function = vector_function(given, (), layout, name)
        function.require_real("For a complex system, use jopt.lstsq or jopt.root.")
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

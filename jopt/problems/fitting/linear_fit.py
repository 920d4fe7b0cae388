"""Linear regression in a p-norm, with equality constraints."""

import math
import numbers
from dataclasses import field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, static
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm
from jopt.linalg.layout import Layout
from jopt.linalg.pseudoinverse import pseudoinverse
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Problem, Verdict
from jopt.problems.fitting import norms
from jopt.problems.programs.input import read_array

# A residual within this many rounding units of its terms is an exact fit.
_ULPS = 16


class Factors(NamedTuple):
    """What is computed once. Every answer is `nearest + inverse @ v` for some `v`.

    Attributes:
        nearest: The point of least norm that meets the constraints.
        inverse: The pseudoinverse of `A` on the constraints' null space.
        basis: An orthonormal basis of the changes that the residual can make.
        eq_inverse: Maps `b_eq` to `nearest`.
        finite: Whether the data was finite. If not, it has been replaced with zeros.
    """

    nearest: Array
    inverse: Array
    basis: Array
    eq_inverse: Array
    finite: Array


class LinearFit(Problem):
    """Minimize `‖Ax − b‖ₚ` with `A_eq x = b_eq`. The arguments are those of `jopt.lstsq`."""

    A: Any
    b: Any
    A_eq: Any = None
    b_eq: Any = None
    p: float = static(default=2)
    factors: Any = field(default=None, kw_only=True)

    def residual(self, x: Array) -> Array:
        """`Ax − b`."""
        return self.A @ x - self.b

    def terms(self, x: Array) -> Array:
        """The summed sizes of the terms of each entry of `Ax`."""
        return jnp.abs(self.A) @ jnp.abs(x)

    def trace(self, x0: PyTree) -> Self:
        p = self.p
        if not (isinstance(p, numbers.Real) and float(p) >= 1):
            raise ValueError(f"p must be a Python number, 1 or more, or inf; it is {p!r}.")
        if (self.A_eq is None) != (self.b_eq is None):
            raise ValueError("A_eq and b_eq go together: pass both or neither.")
        names = ("A", "b") if self.A_eq is None else ("A", "b", "A_eq", "b_eq")
        data = {name: _read_dense(getattr(self, name), name) for name in names}
        given = Layout.of(data, "The data of lstsq")
        shapes = {name: np.shape(array) for name, array in data.items()}
        _check_shapes(shapes)
        layout = Layout.of(np.zeros(shapes["A"][1], given.dtype), "x")
        return self.replace(**data, p=float(p), _layout=layout._replace(mesh_axes=given.mesh_axes))

    def flatten(self) -> Self:
        size, dtype = self.layout.size, self.layout.dtype
        equalities = (
            (np.zeros((0, size)), np.zeros(0)) if self.A_eq is None else (self.A_eq, self.b_eq)
        )
        data = [jnp.asarray(part, dtype) for part in (self.A, self.b, *equalities)]
        A, b, A_eq, b_eq = (finite_part(part) for part in data)
        if len(A_eq) == 0:
            eq_inverse, (inverse, basis) = A_eq.T, pseudoinverse(A, rescale=True)
        else:
            rows = lax.stop_gradient(divide(1, jnp.max(jnp.abs(A_eq), axis=1), 1))
            eq_inverse = pseudoinverse(rows[:, None] * A_eq)[0] * rows
            # Projecting twice leaves only rounding of what the constraints fix.
            free = A - (A @ eq_inverse) @ A_eq
            free -= (free @ eq_inverse) @ A_eq
            noise = max_norm(jnp.abs(A @ eq_inverse) @ jnp.abs(A_eq)) * size**0.5
            inverse, basis = pseudoinverse(free, noise)
            inverse -= eq_inverse @ (A_eq @ inverse)
        nearest = eq_inverse @ b_eq
        nearest += eq_inverse @ (b_eq - A_eq @ nearest)
        factors = Factors(nearest, inverse, basis, eq_inverse, all_finite(data))
        return self.replace(A=A, b=b, A_eq=A_eq, b_eq=b_eq, factors=factors)

    def start(self, x0: PyTree) -> Array:
        nearest = self.factors.nearest
        start = nearest - self.factors.inverse @ self.residual(nearest)
        return control.vary(start, self.layout.mesh_axes)

    def judge(self, state: Any, tol: Array) -> Verdict:
        x, nearest = state.x, self.factors.nearest
        status = jnp.where(
            self._violation(nearest) > 10 * default_tol(x.dtype), Status.INFEASIBLE, state.status
        )
        return Verdict(
            value=norms.p_norm(self.residual(x), self.p),
            optimality=jnp.maximum(state.optimality, self._violation(x)),
            status=jnp.where(self.factors.finite, status, Status.NONFINITE),
            duals=self._duals(self._slopes(state.dual, x)),
        )

    def _violation(self, x: Array) -> Array:
        terms = jnp.sum(jnp.abs(self.A_eq), axis=1) * max_norm(x) + jnp.abs(self.b_eq)
        return max_norm(divide(self.A_eq @ x - self.b_eq, terms))

    def _is_exact(self, x: Array) -> Array:
        return max_norm(self.residual(x)) <= _ULPS * eps(x) * max_norm(self.terms(x))

    def _slopes(self, pull: Array, x: Array) -> Array:
        """The norm's gradient in the residual, from a multiple of it; zero for an exact fit."""
        slopes = divide(pull, norms.p_norm(pull, norms.conjugate(self.p)))
        return jnp.where(self._is_exact(x), 0, slopes)

    def _duals(self, slopes: Array) -> Duals:
        return Duals(eq=-(slopes @ self.A) @ self.factors.eq_inverse)

    def equation(self, solution: Solution) -> Equation:
        x, state = solution.x, solution.state
        found = lax.stop_gradient(self.residual(x))
        unit = jnp.where(max_norm(found) > 0, max_norm(found), 1)
        exact, weights = self._is_exact(x), state.weights
        if self.p in (1, math.inf):
            # The weights grow without limit, and past this size they would magnify rounding.
            weights *= jnp.minimum(1, eps(x) ** -0.5 / max_norm(weights))
        stiffest = max_norm(weights)

        def pull(z: Array, problem: Any) -> Array:
            residual = problem.residual(z)
            if 1 < self.p < math.inf:
                return norms.pull(jnp.where(exact, 1, residual / unit), self.p, state.smoothing)
            # At a vertex the weights pin the residuals that define it.
            change = weights * (residual - found) / unit
            if self.p == math.inf:
                level = weights * jnp.sign(found)
                change -= level * divide(dot(jnp.sign(found), change), jnp.sum(jnp.abs(level)))
            return state.dual + change

        def residual(z: Array, problem: Any) -> Array:
            # The first part keeps z feasible and of least norm, the second makes it optimal.
            inverse, away = problem.factors.inverse, z - problem.factors.nearest
            force = jnp.where(exact, problem.residual(z), divide(unit, stiffest) * pull(z, problem))
            return away - inverse @ (problem.A @ away - force)

        def outputs(z: Array, problem: Any) -> tuple[Array, Duals, None]:
            return z, problem._duals(problem._slopes(pull(z, problem), x)), None

        slopes = self._slopes(pull(x, self), x)
        eq = self._duals(slopes).eq
        return Equation(
            unknowns=x,
            residual=residual,
            outputs=outputs,
            envelope=lambda p: dot(slopes, p.residual(x)) + dot(eq, p.A_eq @ x - p.b_eq),
        )


def _read_dense(given: Any, name: str) -> Any:
    array = read_array(given, name)
    if array is None or isinstance(array, SparseMatrix):
        raise TypeError(
            f"{name} must be a dense array. For a large sparse fit, pass `lambda x: A @ x - b` to "
            "jopt.least_squares."
        )
    return array


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    if len(shapes["A"]) != 2 or 0 in shapes["A"]:
        raise ValueError(f"A must be a matrix with rows and columns; it has shape {shapes['A']}.")
    if "A_eq" in shapes and shapes["A_eq"][1:] != shapes["A"][1:]:
        raise ValueError(
            f"A_eq must be a matrix with {shapes['A'][1]} columns, like A; it has shape "
            f"{shapes['A_eq']}."
        )
    for matrix, side in (("A", "b"), ("A_eq", "b_eq")):
        if matrix in shapes and shapes.get(side) != shapes[matrix][:1]:
            raise ValueError(
                f"{side} must have shape {shapes[matrix][:1]}, one entry for each row of {matrix}; "
                f"it has {shapes.get(side)}. Use jax.vmap for several right-hand sides."
            )

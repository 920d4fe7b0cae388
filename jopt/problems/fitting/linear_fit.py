"""Linear regression in a p-norm, with equality constraints."""

import functools
import math
import numbers
from dataclasses import field
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, UserInput, static
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.inverse import matrix_of
from jopt.linalg.layout import Layout
from jopt.linalg.least_norm import solve_dense
from jopt.linalg.rank_revealing import without_rounding
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.accuracy import Correction, default_tol, resolution
from jopt.problems.base import Equation, Iterate, Problem, Verdict
from jopt.problems.fitting import norms
from jopt.problems.fitting.factors import Factors, factor
from jopt.problems.programs.input import read_array

# A residual within this many rounding units of its terms is an exact fit.
_ULPS = 16


class DualIterate(Iterate, Protocol):
    """A solver's state, with a multiple of the norm's gradient in the residual."""

    @property
    def dual(self) -> Array: ...


class LinearFit(Problem):
    """Minimize `‖Ax − b‖ₚ` with `A_eq x = b_eq`. The arguments are those of `jopt.lstsq`."""

    A: UserInput
    b: UserInput
    A_eq: UserInput = None
    b_eq: UserInput = None
    p: float = static(default=2)
    factors: Factors = field(default=None, kw_only=True)  # type: ignore[assignment]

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
        given = Layout.of(data, "The data of lstsq", allow_complex=True)
        if given.is_complex and p != 2:
            raise ValueError(
                f"With complex data lstsq takes only p=2, not {p}. For a fit that resists "
                'outliers, use jopt.least_squares with loss="soft_l1".'
            )
        shapes = {name: np.shape(array) for name, array in data.items()}
        _check_shapes(shapes)
        x = np.zeros(shapes["A"][1], np.complex64 if given.is_complex else np.float32)
        layout = Layout.of(x, "x", allow_complex=True).astype(given.dtype)
        return self.replace(**data, p=float(p), _layout=layout._replace(mesh_axes=given.mesh_axes))

    def flatten(self) -> Self:
        (shape,), (dtype,) = self.layout.shapes, self.layout.dtypes
        equalities = (
            (np.zeros((0, *shape)), np.zeros(0)) if self.A_eq is None else (self.A_eq, self.b_eq)
        )
        data = [jnp.asarray(part, dtype) for part in (self.A, self.b, *equalities)]
        data = list(map(_acting_on_pairs, data)) if self.layout.is_complex else data
        A, b, A_eq, b_eq = (finite_part(part) for part in data)
        factors = factor(A, b, A_eq, b_eq, all_finite(data))
        return self.replace(A=A, b=b, A_eq=A_eq, b_eq=b_eq, factors=factors)

    def start(self, x0: PyTree) -> Array:
        nearest = self.factors.nearest
        start = nearest - self.factors.inverse @ self.residual(nearest)
        return control.vary(start, self.layout.mesh_axes)

    def unflatten_duals(self, duals: Duals) -> Duals:
        if not self.layout.is_complex:
            return duals
        return duals.replace(eq=lax.complex(duals.eq[::2], duals.eq[1::2]))

    def judge(self, state: DualIterate, tol: Array) -> Verdict:
        x, factors = state.x, self.factors
        infeasible = self._violation(factors.nearest) > 10 * default_tol(x.dtype)
        status = jnp.where(infeasible, Status.INFEASIBLE, state.status)
        return Verdict(
            value=norms.p_norm(self.residual(x), self.p),
            optimality=jnp.maximum(state.optimality, self._violation(x)),
            status=jnp.where(factors.finite, status, Status.NONFINITE),
            duals=self._duals(self._slopes(state.dual, x)),
            correction=self._correction(x),
        )

    def _correction(self, x: Array) -> Correction:
        """For `p = 2` a step of iterative refinement; the duality gap vouches for any other `p`."""
        factors, residual = self.factors, self.residual(x)
        step = -factors.inverse @ residual if self.p == 2 else jnp.zeros_like(x)
        negligible = resolution(x) * max_norm(factors.scale * x) / factors.scale
        negligible += default_tol(x.dtype) * jnp.abs(factors.inverse) @ jnp.abs(residual)
        return Correction(jnp.where(factors.unresolved, jnp.inf, step), negligible, factors.scale)

    def _violation(self, x: Array) -> Array:
        scale = self.factors.scale
        terms = jnp.abs(self.A_eq) @ (max_norm(scale * x) / scale) + jnp.abs(self.b_eq)
        return max_norm(divide(self.A_eq @ x - self.b_eq, terms))

    def _is_exact(self, x: Array) -> Array:
        return max_norm(self.residual(x)) <= _ULPS * eps(x) * max_norm(self.terms(x))

    def _slopes(self, gradient: Array, x: Array) -> Array:
        """The norm's gradient in the residual, from a multiple of it; zero for an exact fit."""
        slopes = divide(gradient, norms.p_norm(gradient, norms.conjugate(self.p)))
        return jnp.where(self._is_exact(x), 0, slopes)

    def _duals(self, slopes: Array) -> Duals:
        return Duals(eq=-(slopes @ self.A) @ self.factors.eq_inverse)

    def _solve_linearized(self, product: Product, rhs: Array) -> Array:
        """Solve with the Jacobian of `equation`, which for `p = 2` is the identity."""
        scale = lax.stop_gradient(self.factors.scale)

        def solve(units: Array, product: Product, rhs: Array) -> Array:
            if self.p == 2:
                return rhs
            # Stiff weights magnify what a solve leaves, and an explicit inverse leaves too much.
            matrix = matrix_of(product, rhs) * units / units[:, None]
            return units * solve_dense(matrix, rhs / units, semidefinite=False)

        both = functools.partial(solve, 1 / scale), functools.partial(solve, scale)
        return lax.custom_linear_solve(product, rhs, *both)

    def equation(self, solution: Solution) -> Equation:
        x, state = solution.x, solution.state
        found = lax.stop_gradient(self.residual(x))
        # What rounding leaves in a heavy row would pass for a misfit that bends the answer.
        noise = found - without_rounding(found, lax.stop_gradient(self.terms(x) + jnp.abs(self.b)))
        unit = jnp.where(max_norm(found) > 0, max_norm(found), 1)
        exact, weights = self._is_exact(x), state.weights
        if self.p in (1, math.inf):
            # The weights grow without limit, and past this size they would magnify rounding.
            weights *= jnp.minimum(1, eps(x) ** -0.5 / max_norm(weights))
        stiffest = max_norm(weights)

        def gradient(z: Array, problem: "LinearFit") -> Array:
            residual = problem.residual(z)
            if 1 < self.p < math.inf:
                residual -= noise if self.p == 2 else 0
                slopes = norms.gradient(
                    jnp.where(exact, 1, residual / unit), self.p, state.smoothing
                )
                if self.p <= 2:
                    return slopes
                # A row that is met has no curvature, yet must hold a direction that only it fixes.
                lacking = jnp.maximum(eps(x) ** 0.5 * stiffest - weights, 0)
                return slopes + lacking * (residual - found) / unit
            # At a vertex the weights pin the residuals that define it.
            change = weights * (residual - found) / unit
            if self.p == math.inf:
                level = weights * jnp.sign(found)
                change -= level * divide(dot(jnp.sign(found), change), jnp.sum(jnp.abs(level)))
            return state.dual + change

        def residual(z: Array, problem: "LinearFit") -> Array:
            # The first part keeps z feasible and of least norm, the second makes it optimal.
            factors = problem.factors
            infeasible = factors.eq_inverse @ (problem.A_eq @ z - problem.b_eq)
            away = jnp.where(factors.unique, infeasible, z - factors.nearest)
            misfit = problem.residual(z) - found
            slopes = jnp.where(exact, misfit, divide(unit, stiffest) * gradient(z, problem))
            return away - factors.inverse @ (problem.A @ away - slopes)

        def outputs(z: Array, problem: "LinearFit") -> tuple[Array, Duals, None]:
            unknown = solution.success & self.factors.inaccurate
            z = z * jnp.where(unknown, jnp.nan, 1).astype(z.dtype)
            return z, problem._duals(problem._slopes(gradient(z, problem), x)), None

        slopes = self._slopes(gradient(x, self), x)
        eq = self._duals(slopes).eq
        return Equation(
            unknowns=x,
            residual=residual,
            outputs=outputs,
            envelope=lambda p: dot(slopes, p.residual(x)) + dot(eq, p.A_eq @ x - p.b_eq),
            solve=self._solve_linearized,
        )


def _acting_on_pairs(array: Array) -> Array:
    """A complex vector in real pairs, or a complex matrix as the real one that maps such pairs."""
    if array.ndim == 1:
        return jnp.stack([array.real, array.imag], axis=-1).ravel()
    one, i = (np.array(block, array.real.dtype) for block in ([[1, 0], [0, 1]], [[0, -1], [1, 0]]))
    return jnp.kron(array.real, one) + jnp.kron(array.imag, i)


def _read_dense(given: UserInput, name: str) -> UserInput:
    array = read_array(given, name, allow_complex=True)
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

"""Linear, quadratic and integer programs: their data."""

from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import PyTree, static
from jopt.core.solution import Solution
from jopt.linalg.arithmetic import dot
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import SparseMatrix, to_dense
from jopt.problems.base import Equation, Problem, Verdict
from jopt.problems.bounds import Bounds, flatten_bounds, read_bounds
from jopt.problems.programs import conditions as program_conditions
from jopt.problems.programs import equation as program_equation
from jopt.problems.programs import forms as program_forms
from jopt.problems.programs import input as program_input
from jopt.problems.programs import integer as integer_conditions
from jopt.problems.programs.rows import SidedBounds

_MATRICES = ("P", "A_ub", "A_eq")


class QuadraticProgram(Problem):
    """Minimize `½xᵀPx + qᵀx + constant` with `A_ub x ≤ b_ub`, `A_eq x = b_eq` and bounds.

    Matrices are arrays, nested lists, SciPy sparse matrices or `BCOO`. The answer has the
    narrowest floating-point dtype among the matrices and vectors.

    Attributes:
        P: The quadratic term, or `None` for an LP. Only its symmetric part counts.
        q: The linear term.
        A_ub: The inequalities' matrix.
        b_ub: Their right-hand side; `inf` switches a row off.
        A_eq: The equalities' matrix. Rows may be redundant.
        b_eq: Their right-hand side.
        bounds: As for `jopt.quadprog`; `None` leaves every variable free.
        constant: Added to the objective.
        maximize: Whether to maximize. The duals are those of minimizing the negated objective.
        integrality: Nonzero for each variable that must be an integer.
        smoothing: If positive, asks for the point of the central path where each slack times its
            multiplier is this number.
        names: The names of the rows and columns, when the problem came from a file.

    Examples:
        >>> problem = jopt.QuadraticProgram(None, [1, 2], bounds=(0, 3), maximize=True)
        >>> round(float(jopt.solve(problem).value), 6)
        9.0
    """

    P: Any
    q: Any
    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    bounds: Any = None
    constant: Any = field(default=0.0, kw_only=True)
    maximize: bool = static(default=False, kw_only=True)
    integrality: Any = field(default=None, kw_only=True)
    smoothing: Any = field(default=None, kw_only=True)
    names: Any = static(default=None, kw_only=True)

    def objective(self, x: Array) -> Array:
        """For solvers: the objective to minimize, without the constant."""
        return dot(x, self.q if self.P is None else self.q + self.P @ x / 2)

    def gradient(self, x: Array) -> Array:
        """For solvers: the gradient of `objective`."""
        return self.q if self.P is None else self.q + self.P @ x

    def value(self, x: Array) -> Array:
        """For solvers: the objective with the constant and the sense as the user gave them."""
        return self.constant + (-self.objective(x) if self.maximize else self.objective(x))

    def dense(self) -> Self:
        """The same problem with every matrix as an array."""
        return self.replace(**{name: to_dense(getattr(self, name)) for name in _MATRICES})

    def standard_form(self) -> program_forms.StandardForm:
        """The program with only `Ax = b` and `x ≥ 0`, as `.problem`; `.recover` maps back."""
        return program_forms.standard_form(self)

    def dual(self) -> program_forms.DualForm:
        """The Lagrangian dual, as `.problem`; `.recover` maps its solution back."""
        return program_forms.dual(self)

    def parts(self) -> frozenset[str]:
        optional = ("P", "integrality", "smoothing")
        return frozenset(name for name in optional if getattr(self, name) is not None)

    def trace(self, x0: PyTree) -> Self:
        q = program_input.read_vector(self.q, "q")
        n = q.size
        A_ub, b_ub = program_input.read_rows(self.A_ub, self.b_ub, "ub", n)
        A_eq, b_eq = program_input.read_rows(self.A_eq, self.b_eq, "eq", n)
        P = program_input.read_square(self.P, n)
        data = {"P": P, "q": q, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        numbers = [v.data if isinstance(v, SparseMatrix) else v for v in data.values()]
        layout = Layout.of(q, "q").astype(Layout.of(numbers, "The data").dtype)
        if x0 is not None and np.shape(x0) != (n,):
            raise ValueError(
                f"The start (x0 or warm_start.x) has shape {np.shape(x0)}, but there are {n} "
                f"variables, so it must be ({n},)."
            )
        if np.ndim(self.constant) != 0:
            raise ValueError(f"constant must be a scalar; its shape is {np.shape(self.constant)}.")
        return self.replace(
            **data,
            bounds=read_bounds(self.bounds, layout, self.integrality is not None),
            integrality=program_input.read_integrality(self.integrality, n),
            smoothing=program_input.read_smoothing(self.smoothing),
            names=None,
            _layout=layout,
        )

    def flatten(self) -> Self:
        """Solvers see a minimization with a symmetric `P`, every block present and flat bounds."""
        n, dtype = self.layout.size, self.layout.dtype

        def array(value: Any, empty: tuple[int, ...] = ()) -> Any:
            if isinstance(value, SparseMatrix):
                return jax.tree.map(jnp.asarray, value.replace(data=array(value.data)))
            return jnp.zeros(empty, dtype) if value is None else jnp.asarray(value, dtype)

        P = None if self.P is None else _symmetric(array(self.P))
        integer, given = self.integrality, self.bounds or Bounds()
        bounds = flatten_bounds(given, self.layout)
        if integer is None:
            sides = tuple(side for side in ("lower", "upper") if getattr(given, side) is not None)
            bounds = SidedBounds(bounds.lower, bounds.upper, sides)
        return self.replace(
            P=-P if self.maximize and P is not None else P,
            q=-array(self.q) if self.maximize else array(self.q),
            A_ub=array(self.A_ub, (0, n)),
            b_ub=array(self.b_ub, (0,)).ravel(),
            A_eq=array(self.A_eq, (0, n)),
            b_eq=array(self.b_eq, (0,)).ravel(),
            bounds=bounds,
            constant=array(self.constant),
            integrality=None if integer is None else jnp.broadcast_to(integer != 0, n),
            smoothing=None if self.smoothing is None else array(self.smoothing),
        )

    def judge(self, state: Any, tol: Array) -> Verdict:
        if self.integrality is not None:
            return integer_conditions.judge(self, state, tol)
        return program_conditions.judge(self, state, tol)

    def equation(self, solution: Solution) -> Equation:
        if self.integrality is not None:
            return integer_conditions.equation(self, solution)
        return program_equation.equation(self, solution)


def _symmetric(matrix: Any) -> Any:
    if not isinstance(matrix, SparseMatrix):
        return (matrix + matrix.T) / 2
    return SparseMatrix(
        jnp.concatenate([matrix.data, matrix.data]) / 2,
        jnp.concatenate([matrix.rows, matrix.columns]),
        jnp.concatenate([matrix.columns, matrix.rows]),
        matrix.shape,
    )

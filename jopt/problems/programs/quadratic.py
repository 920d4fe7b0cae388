"""Linear, quadratic and integer programs."""

from typing import Self, cast

from jax import Array

from jopt.core.solution import Solution
from jopt.problems.base import Equation, Verdict
from jopt.problems.programs import conditions as program_conditions
from jopt.problems.programs import equation as program_equation
from jopt.problems.programs import forms as program_forms
from jopt.problems.programs import integer as integer_conditions
from jopt.problems.programs.integer import IntegerEvidence
from jopt.problems.programs.program import Program


class QuadraticProgram(Program):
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
        integrality: For each variable, 0 if it is continuous, 1 if it is an integer, 2 if it
            may also be zero outside its bounds, and 3 for an integer that may.
        smoothing: If positive, asks for the point of the central path where each slack times its
            multiplier is this number.
        names: The names of the rows and columns, when the problem came from a file.

    Examples:
        >>> problem = jopt.QuadraticProgram(None, [1, 2], bounds=(0, 3), maximize=True)
        >>> round(float(jopt.solve(problem).value), 6)
        9.0
    """

    def standard_form(self) -> program_forms.StandardForm[Self]:
        """The program with only `Ax = b` and `x ≥ 0`, as `.problem`; `.recover` maps back."""
        return program_forms.standard_form(self)

    def dual(self) -> program_forms.DualForm[Self]:
        """The Lagrangian dual, as `.problem`; `.recover` maps its solution back."""
        return program_forms.dual(self)

    def judge(self, state: program_conditions.Evidence, tol: Array) -> Verdict:
        if self.integrality is not None:
            return integer_conditions.judge(self, cast(IntegerEvidence, state), tol)
        return program_conditions.judge(self, state, tol)

    def equation(self, solution: Solution) -> Equation:
        if self.integrality is not None:
            return integer_conditions.equation(self, solution)
        return program_equation.equation(self, solution)

"""Cone programs."""

from jax import Array

from jopt.core.solution import Solution
from jopt.problems.base import Equation, Verdict
from jopt.problems.conic import conditions
from jopt.problems.conic import equation as cone_equation
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.units import sizes_of


class ConeProgram(ConeData):
    """Minimize `½xᵀPx + cᵀx` with `b − Ax` in a product of cones.

    Matrices are arrays, nested lists, `SparseMatrix`, SciPy sparse matrices or `BCOO`. The answer
    has the narrowest floating-point dtype among the matrices and vectors.

    Attributes:
        c: The linear term.
        A: The constraints' matrix.
        b: Their right-hand side; in a `NonNegative` cone, `inf` switches a row off.
        cones: A list of `jopt.cones`, in any order, that covers the rows from top to bottom.
        P: The quadratic term, or `None`. Only its symmetric part counts.
        smoothing: If positive, asks for the point of the central path at this barrier weight.

    Examples:
        >>> disc = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], [jopt.cones.SecondOrder(3)]
        >>> round(float(jopt.solve(jopt.ConeProgram([3, 4], *disc)).value), 6)
        -5.0
    """

    def judge(self, state: conditions.ConeEvidence, tol: Array) -> Verdict:
        return conditions.judge(self, sizes_of(self).units, state, tol, checked=False)

    def equation(self, solution: Solution) -> Equation:
        return cone_equation.equation(self, solution)

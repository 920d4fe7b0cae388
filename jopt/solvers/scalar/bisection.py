"""Bisection."""

from typing import ClassVar

from jax import Array

from jopt.problems.equations.scalar import ScalarRoot
from jopt.solvers.scalar.base import ScalarSolver
from jopt.solvers.scalar.sign_change import SignChange

# A bracket that still spans decades after this many halvings holds an answer below 2e-5 of its
# first width, and is from then on halved in logarithms.
_PLAIN_STEPS = 16


class Bisection(ScalarSolver[ScalarRoot, SignChange]):
    """Halve the bracket, and keep the half in which the sign changes.

    It takes `log₂(width / tol)` steps whatever the function's shape, so pick it when every
    instance of a batch should cost the same. An answer many decades below the width is first
    located by halving its exponent. Its `optimality` is the bracket's width. Burden and Faires,
    Numerical Analysis, section 2.1.

    Examples:
        >>> sol = jopt.root_scalar(lambda x: x**2 - 2, (1, 2), solver=jopt.Bisection())
        >>> round(float(sol.x), 4), int(sol.steps)
        (1.4142, 27)
    """

    problem_types: ClassVar = (ScalarRoot,)

    def init(self, problem: ScalarRoot, x0: Array) -> SignChange:
        return SignChange.start(problem, x0)

    def update(self, problem: ScalarRoot, state: SignChange) -> SignChange:
        logarithmic = state.spans_decades & (state.steps >= _PLAIN_STEPS)
        return state.narrow(problem, state.midpoint(problem, logarithmic))[0]

"""Golden-section search."""

from typing import ClassVar

from jax import Array

from jopt.core.record import static
from jopt.problems.equations.scalar import ScalarMinimization
from jopt.solvers.scalar.base import ScalarSolver
from jopt.solvers.scalar.valley import GOLDEN, Valley


class GoldenSection(ScalarSolver):
    """Try the golden section of the interval's longer side, and drop what lies beyond the higher.

    Each step shrinks the interval to 0.618 of its width, smooth function or not; that width is
    its `optimality`. Kiefer, "Sequential minimax search for a maximum", 1953.

    Attributes:
        use_slopes: Whether the derivative ranks points whose values differ only by rounding.
            Without it `x` has half the digits, and the function need not be differentiable.

    Examples:
        >>> solver = jopt.GoldenSection()
        >>> round(float(jopt.minimize_scalar(lambda x: abs(x - 1), (0, 3), solver=solver).x), 4)
        1.0
    """

    problem_types: ClassVar = (ScalarMinimization,)

    use_slopes: bool = static(default=True)

    def init(self, problem: ScalarMinimization, x0: Array) -> Valley:
        return Valley.start(problem, x0, self.use_slopes)

    def update(self, problem: ScalarMinimization, state: Valley) -> Valley:
        return state.narrow(problem, state.best.point + GOLDEN * state.longer_side)[0]

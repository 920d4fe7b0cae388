"""Golden-section search."""

from typing import ClassVar

from jax import Array

from jopt.core.record import static
from jopt.problems.equations.scalar import ScalarMinimization
from jopt.solvers.scalar.base import ScalarSolver
from jopt.solvers.scalar.minimum_bracket import MinimumBracket

# As many steps shrink the bracket as much as `Bisection`'s do before it turns to logarithms.
_PLAIN_STEPS = 23


class GoldenSection(ScalarSolver[ScalarMinimization, MinimumBracket]):
    """Try the golden section of the interval's longer side, and drop what lies beyond the higher.

    Each step shrinks the interval to 0.618 of its width, smooth function or not; that width is
    its `optimality`. An answer many decades below the width is first located by the same search on
    its exponent. Kiefer, "Sequential minimax search for a maximum", 1953.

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

    def init(self, problem: ScalarMinimization, x0: Array) -> MinimumBracket:
        return MinimumBracket.start(problem, x0, self.use_slopes)

    def update(self, problem: ScalarMinimization, state: MinimumBracket) -> MinimumBracket:
        logarithmic = state.spans_decades & (state.steps >= _PLAIN_STEPS)
        return state.narrow(problem, state.golden_section(problem, logarithmic))[0]

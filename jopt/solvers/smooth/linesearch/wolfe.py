"""The Wolfe line search."""

import jax.numpy as jnp

from jopt.core.record import Scalar, static
from jopt.solvers.options import check_between
from jopt.solvers.smooth.linesearch.base import LineSearch, Outcome, Search, Trial
from jopt.solvers.smooth.linesearch.bracket import narrow


class Wolfe(LineSearch):
    """Accept a step with `φ(t) ≤ φ(0) + decrease·t·φ'(0)` and `|φ'(t)| ≤ curvature·|φ'(0)|`.

    The default of every descent method; it keeps quasi-Newton updates positive definite. It backs
    away from trials that are not finite. If no trial meets the second condition, as at a kink,
    it takes the best one that meets the first. Nocedal and Wright, section 3.5.

    Attributes:
        decrease: The share of the linear model's decrease that a step must achieve.
        curvature: The share of the first slope that may remain; more than `decrease`.
        strong: If false, any positive slope passes the second condition.

    Examples:
        >>> solver = jopt.BFGS(line_search=jopt.linesearch.Wolfe(curvature=0.5, strong=False))
        >>> round(float(jopt.minimize(lambda x: jnp.cosh(x - 2), 0.0, solver=solver).x), 6)
        2.0
    """

    decrease: Scalar = 1e-4
    curvature: Scalar = 0.9
    strong: bool = static(default=True)

    def __post_init__(self) -> None:
        check_between("decrease", self.decrease, 0, 1)
        least = self.decrease if isinstance(self.decrease, float) else 0
        check_between("curvature", self.curvature, least, 1)

    def update(self, search: Search, trial: Trial) -> Outcome:
        line = search.line
        decreases = trial.change <= self.decrease * trial.step_size * line.slope
        remaining = jnp.abs(trial.slope) if self.strong else -trial.slope
        return narrow(
            search, trial, decreases, remaining <= -self.curvature * line.slope, line.noise
        )

"""The exact line search."""

import jax.numpy as jnp

from jopt.core.record import Scalar
from jopt.linalg.arithmetic import eps
from jopt.solvers.options import check_between
from jopt.solvers.smooth.linesearch.base import LineSearch, Outcome, Search, Trial
from jopt.solvers.smooth.linesearch.bracket import narrow


class Exact(LineSearch):
    """Go to a local minimum along the line: `φ(t) < φ(0)` and `|φ'(t)| ≤ tol·|φ'(0)|`.

    It takes several trials a step, so pick it to study a method rather than for speed. With it,
    successive steps of gradient descent are orthogonal, and conjugate gradients and BFGS finish
    a quadratic in `n` steps. Nocedal and Wright, section 3.3.

    Attributes:
        tol: The share of the first slope that may remain. `None` keeps two thirds of the dtype's
            digits.

    Examples:
        >>> solver = jopt.NonlinearCG(line_search=jopt.linesearch.Exact())
        >>> sol = jopt.minimize(lambda x: x[0] ** 2 + 9 * x[1] ** 2, jnp.ones(2), solver=solver)
        >>> int(sol.steps)
        2
    """

    tol: Scalar | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_between("tol", self.tol, 0, 1)

    def update(self, search: Search, trial: Trial) -> Outcome:
        line, digits = search.line, eps(trial.slope) ** (2 / 3)
        flat = jnp.abs(trial.slope) <= -(digits if self.tol is None else self.tol) * line.slope
        # Near the minimum the values agree to the last digit long before the slope is small.
        noise = line.noise - digits * search.low.change
        return narrow(search, trial, trial.change < 0, flat, noise)

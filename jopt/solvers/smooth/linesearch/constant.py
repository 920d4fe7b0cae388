"""A fixed step size."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar
from jopt.solvers.options import check_between
from jopt.solvers.smooth.linesearch.base import Line, LineSearch, Outcome, Search, Trial


class Constant(LineSearch):
    """Take `t = step_size` without any test.

    Pick it when the curvature is known: if the gradient has Lipschitz constant `L`, gradient
    descent converges for any `t < 2/L`. Nesterov, Lectures on Convex Optimization, section 1.2.3.

    Attributes:
        step_size: The multiple of the direction to take.

    Examples:
        >>> solver = jopt.GradientDescent(line_search=jopt.linesearch.Constant(0.25))
        >>> float(jopt.minimize(lambda x: x**2, 1.0, solver=solver, max_steps=2).x)
        0.25
    """

    step_size: Scalar = field(default=1.0, kw_only=False)

    def __post_init__(self) -> None:
        check_between("step_size", self.step_size)

    @property
    def follows_guess(self) -> bool:
        return False

    def start(self, line: Line, guess: Array) -> Search:
        return super().start(line, jnp.asarray(self.step_size, guess.dtype))

    def update(self, search: Search, trial: Trial) -> Outcome:
        return Outcome(search, jnp.asarray(True), jnp.asarray(False))

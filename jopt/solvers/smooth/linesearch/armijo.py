"""The backtracking line search."""

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar
from jopt.linalg.arithmetic import divide
from jopt.solvers.options import check_between
from jopt.solvers.smooth.linesearch.base import MAX_TRIALS, Line, LineSearch, Outcome, Search, Trial


class Armijo(LineSearch):
    """Shorten the step until `φ(t) ≤ φ(0) + decrease·t·φ'(0)`.

    The cheapest search that guarantees descent. It never lengthens a step, so it suits Newton's
    method and gradient descent better than quasi-Newton methods. It backs away from trials that
    are not finite. Nocedal and Wright, algorithm 3.1.

    Attributes:
        decrease: The share of the linear model's decrease that a step must achieve.
        shrink: The factor from one trial to the next. `None` takes the minimum of a parabola
            through the last trial, between a tenth and a half.
        initial: The first trial of every search. `None` takes the method's own guess.

    Examples:
        >>> solver = jopt.Newton(line_search=jopt.linesearch.Armijo())
        >>> round(float(jopt.minimize(lambda x: 20 * x - jnp.log(x), 1.0, solver=solver).x), 6)
        0.05
    """

    decrease: Scalar = 1e-4
    shrink: Scalar | None = None
    initial: Scalar | None = None

    def __post_init__(self) -> None:
        check_between("decrease", self.decrease, 0, 1)
        if self.shrink is not None:
            check_between("shrink", self.shrink, 0, 1)
        if self.initial is not None:
            check_between("initial", self.initial)

    @property
    def follows_guess(self) -> bool:
        return self.initial is None

    def start(self, line: Line, guess: Array) -> Search:
        first = guess if self.initial is None else jnp.asarray(self.initial, guess.dtype)
        return super().start(line, first)

    def update(self, search: Search, trial: Trial) -> Outcome:
        linear = trial.step_size * search.line.slope
        accepted = (trial.change < 0) & (trial.change <= self.decrease * linear)
        shrink = self.shrink
        if shrink is None:
            finite = jnp.isfinite(trial.change)
            excess = jnp.where(finite, trial.change - linear, 0)
            shrink = jnp.clip(divide(-linear, 2 * excess), 0.1, 0.5)
        # A gentle factor must not use up the trials before it has reached a short enough step.
        shrink = jnp.where(search.trials < MAX_TRIALS - 20, shrink, jnp.minimum(shrink, 0.1))
        search = search._replace(step_size=shrink * trial.step_size, trials=search.trials + 1)
        spent = (search.trials >= MAX_TRIALS) | (search.step_size <= search.line.resolution)
        return Outcome(search, accepted, ~accepted & spent)

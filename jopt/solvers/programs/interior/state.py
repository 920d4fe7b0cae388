"""What the interior-point method carries from pass to pass."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.linalg.arithmetic import dot
from jopt.problems.programs.program import Units
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.system import Scaling
from jopt.solvers.programs.state import ProgramState


class Pass(enum.IntEnum):
    """What the next Newton system is for. All kinds share the code of one factorization."""

    START = 0
    """Estimate a first point."""
    STEP = 1
    """Follow the central path."""
    POLISH = 2
    """Solve on the predicted active set, and keep the result only if it is the best so far."""


class Attempt(enum.IntEnum):
    """The runs that the method can make, each when another is stuck."""

    PIVOTED = -1
    """Only polishes, on an active set that dual pivoting has identified."""
    WARM = 0
    """From an earlier solution."""
    COLD = 1
    """From the method's own first point."""
    FAR = 2
    """From much further inside, which is slower and surer."""
    FEASIBILITY = 3
    """Without the objective, to find the feasible point that a ray needs."""
    ELASTIC = 4
    """Minimize the squared violation, which always ends in a feasible point or a Farkas vector."""


class Iterate(NamedTuple):
    """A point, with a slack and a multiplier for each row of `G x + slack = h`."""

    x: Array
    slack: Array
    z: Array


class Progress(NamedTuple):
    """The lowest scaled values of this attempt, and for how many steps nothing has fallen.

    The `primal` residual also counts alone, since multipliers that grow may raise the dual one.
    """

    residual: Array
    mu: Array
    idle: Array
    primal: Array


class InteriorState(ProgramState):
    """`x` and `duals` are the best point so far; the method itself stands at `iterate`.

    Attributes:
        iterate: The current interior point.
        mu: Its mean of slack times multiplier: the position along the central path.
        next_pass: A `Pass`.
        attempt: An `Attempt`.
        active: The inequalities that seem to hold with equality at the solution. After `finish`
            they are those of `x` and `duals`, which the derivative holds fixed.
        corrections: How many more times a failed polish may correct `active` and try again.
        best: The optimality of `x`. `optimality` lags behind it while a polish is due.
        progress: For telling when the attempt is stuck.
        regularization: The share by which diagonals are raised so that the factorization succeeds.
        scaling: The units of the regularization and the first point.
        units: The units of the optimality measure.
    """

    iterate: Iterate
    mu: Array
    next_pass: Array
    attempt: Array
    active: Array
    corrections: Array
    best: Array
    progress: Progress
    regularization: Array
    scaling: Scaling
    units: Units

    @property
    def feasibility_phase(self) -> Array:
        """Whether the objective is set aside to settle if any point is feasible."""
        return self.attempt >= Attempt.FEASIBILITY

    # The names of release 0.1.
    seeking = feasibility_phase
    boost = property(lambda self: self.regularization)
    guesses = property(lambda self: self.corrections)


def elasticity(rows: Rows, state: InteriorState) -> Array:
    """How far each row gives way per unit of its multiplier. Bounds never do."""
    soft = (state.attempt == Attempt.ELASTIC) & (np.arange(rows.limits.size) < rows.count)
    return jnp.where(soft, state.scaling.slack**2 / state.scaling.cost, 0)


def mean_product(barrier: Array, slack: Array, z: Array) -> Array:
    """The mean of slack times multiplier over the marked rows; the others have no slack."""
    return dot(slack, z) / jnp.maximum(jnp.sum(barrier.astype(z.dtype)), 1)

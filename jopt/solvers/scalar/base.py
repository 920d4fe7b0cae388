"""What the methods in one unknown share."""

from typing import Any

import jax.numpy as jnp

from jopt.driver.protocol import Solver
from jopt.problems.equations.scalar import Bracketed
from jopt.solvers.scalar.valley import Valley


class ScalarSolver(Solver):
    """A method that narrows a bracket. A start or warm start is the first point that it tries."""

    def default_max_steps(self, problem: Bracketed) -> int:
        # Enough to halve a bracket from the largest number of the dtype down to the smallest.
        limits = jnp.finfo(problem.layout.dtype)
        return int(limits.maxexp - limits.minexp + limits.nmant)

    def finish(self, problem: Any, state: Any) -> Any:
        return state.settle(problem) if isinstance(state, Valley) else state

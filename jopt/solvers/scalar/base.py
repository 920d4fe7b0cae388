"""What the methods in one unknown share."""

from typing import TypeVar

import jax.numpy as jnp

from jopt.driver.protocol import Solver, State
from jopt.problems.equations.scalar import Bracketed, ScalarMinimization
from jopt.solvers.scalar.minimum_bracket import MinimumBracket

P = TypeVar("P", bound=Bracketed)
S = TypeVar("S", bound=State)


class ScalarSolver(Solver[P, S]):
    """A method that narrows a bracket. A start or warm start is the first point that it tries."""

    def default_max_steps(self, problem: P) -> int:
        # Enough to halve a bracket from the largest number of the dtype down to the smallest.
        limits = jnp.finfo(problem.layout.dtype)
        return int(limits.maxexp - limits.minexp + limits.nmant)

    def finish(self, problem: P, state: S) -> S:
        if isinstance(problem, ScalarMinimization) and isinstance(state, MinimumBracket):
            return state.try_end(problem)
        return state

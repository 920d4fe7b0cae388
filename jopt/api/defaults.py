"""The solver that each problem gets when the user names none."""

import functools
from typing import Any

from jopt.driver.protocol import Solver
from jopt.problems.base import Problem
from jopt.solvers.programs.interior import InteriorPoint, guess


@functools.singledispatch
def default_solver(problem: Problem) -> Solver:
    """The best method for a traced problem. Each front door's module registers its own."""
    raise TypeError(f"A {type(problem).__name__} problem has no default solver: pass solver=.")


def with_shortcut(solver: Solver, problem: Any) -> Solver:
    """A default solver for a cold start whose steps nobody limits, records or differentiates."""
    if not isinstance(solver, InteriorPoint) or problem.smoothing is not None:
        return solver
    return guess.GuessingInteriorPoint() if problem.layout.size <= guess.MOST_VARIABLES else solver

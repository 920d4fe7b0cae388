"""A solve under a clock. Compiled code cannot read one, so it runs a few steps at a time."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jopt.api.solve import solve
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.first_order import PDHG
from jopt.solvers.programs.integer import BranchAndBound

# Short enough for a live line and a prompt Ctrl-C, long enough to hide the cost of a call.
_SLICE_SECONDS = 0.5
# Early steps are a poor guide to the cost of later ones, so a slice grows by at most this.
_GROWTH = 4
_MOST_STEPS = 2**31 - 1


class Outcome(NamedTuple):
    """The last slice's solution, the totals, and what cut the run short, if anything did."""

    solution: Solution
    steps: int
    seconds: float
    stopped_by: str | None = None


def run(
    problem: QuadraticProgram,
    solver: Solver,
    tol: float | None,
    max_steps: int | None,
    time_limit: float | None,
    show: Callable[[Outcome], None],
) -> Outcome:
    """Solve, calling `show` between slices. A time limit lifts the solver's own step limit.

    A solver whose warm start continues exactly where it stopped is resumed. Any other starts
    afresh with a larger budget, so that the clock never changes its answer.
    """
    resumes = isinstance(solver, BranchAndBound | PDHG)
    if max_steps is None:
        own_limit = solver.default_max_steps(problem.trace(None))
        max_steps = _MOST_STEPS if resumes and time_limit is not None else own_limit
    problem = jax.device_put(problem.replace(names=None))

    def advance(steps: int, earlier: Solution | None) -> Solution:
        return solve(problem, solver=solver, tol=tol, max_steps=steps, warm_start=earlier)

    # The step limit is traced, so a call with none compiles the program for all the others.
    blank = _blank(jax.eval_shape(lambda: advance(0, None))) if resumes else None
    outcome = Outcome(jax.block_until_ready(advance(0, blank)), 0, 0.0)
    budget = 1 if resumes or time_limit is not None else max_steps
    began, earlier = time.perf_counter(), blank
    try:
        while True:
            done = outcome.steps if resumes else 0
            budget = min(budget, max_steps - done)
            solution = jax.block_until_ready(advance(budget, earlier))
            steps, seconds = int(solution.steps), time.perf_counter() - began
            pace = steps / max(seconds - outcome.seconds, 1e-6)
            outcome = Outcome(solution, done + steps, seconds)
            if solution.status != Status.MAX_STEPS or outcome.steps >= max_steps:
                return outcome
            if steps < budget:
                full = isinstance(solver, BranchAndBound)
                return outcome._replace(stopped_by="full store" if full else None)
            show(outcome)
            left = math.inf if time_limit is None else time_limit - seconds
            affordable = pace * (min(left, _SLICE_SECONDS) if resumes else left)
            if left <= 0 or (not resumes and affordable < steps + 1):
                return outcome._replace(stopped_by="time limit")
            budget = max(1, int(min(affordable, _GROWTH * budget)))
            earlier = solution if resumes else None
    except KeyboardInterrupt:
        return outcome._replace(seconds=time.perf_counter() - began, stopped_by="interrupt")


def _blank(shapes: Solution) -> Solution:
    """A failed solution. As a warm start it means a cold one, without a second compilation."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.device_put(zeros.replace(status=np.int32(Status.NONFINITE)))

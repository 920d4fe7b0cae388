"""A solve under a clock. Compiled code cannot read one, so it runs a few steps at a time."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jopt.api.solve import solve
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.first_order import PDHG
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import InteriorPoint
from jopt.solvers.programs.interior.state import InteriorState, Pass

# Short enough for a live line and a prompt Ctrl-C, long enough to hide the cost of a call.
_SLICE_SECONDS = 0.5
# Early steps are a poor guide to the cost of later ones, so a slice grows by at most this.
_GROWTH = 4
_MOST_STEPS = 2**31 - 1


class _ResumedInteriorPoint(InteriorPoint):
    """Its warm start goes on along the path. That is sound only because the data stays the same."""

    def resume(self, problem: Program, earlier: Solution) -> InteriorState:
        state = cast(InteriorState, earlier.state)
        return state.replace(steps=0 * state.steps, optimality=jnp.full_like(state.mu, jnp.inf))

    def finish(self, problem: Program, state: InteriorState) -> InteriorState:
        return state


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
    """Solve, calling `show` between slices. A time limit lifts a long method's step limit.

    A solver whose warm start continues exactly where it stopped is resumed. Any other starts
    afresh with a larger budget, so that the clock never changes its answer.
    """
    endless, interior = isinstance(solver, BranchAndBound | PDHG), type(solver) is InteriorPoint
    resumes = endless or interior
    solver = _ResumedInteriorPoint(**vars(solver)) if interior else solver
    if max_steps is None:
        own_limit = solver.default_max_steps(problem.trace(None))
        max_steps = _MOST_STEPS if endless and time_limit is not None else own_limit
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
            if not _is_cut_short(solution, budget) or outcome.steps >= max_steps:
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


def _is_cut_short(solution: Solution, budget: int) -> bool:
    """Whether the step limit ended a slice. A point may pass, and still await its polish."""
    state = solution.state
    awaits = isinstance(state, InteriorState) and state.next_pass == Pass.POLISH
    return bool(
        solution.status == Status.MAX_STEPS
        or (awaits and solution.success and solution.steps == budget)
    )


def _blank(shapes: Solution) -> Solution:
    """A failed solution. As a warm start it means a cold one, without a second compilation."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.device_put(zeros.replace(status=np.int32(Status.NONFINITE)))

"""From a traced problem and checked options to the user's `Solution`, in one compiled call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jopt.core.record import PyTree, Record, static
from jopt.core.solution import Solution
from jopt.driver.history import Recording
from jopt.driver.implicit import Implicit
from jopt.driver.loop import Task
from jopt.driver.protocol import Solver, flat_form, flatten_state, full_precision, unflatten_state
from jopt.driver.throw import raise_on_failure
from jopt.driver.unrolled import Unrolled
from jopt.problems.base import Problem

# Compiled solves that are kept. The bound is what lets a stream of new functions run in bounded
# memory.
_CACHE_SIZE = 64


class Request(Record):
    """A solve as the user asked for it, with every default filled in."""

    problem: Problem
    solver: Solver
    x0: PyTree
    tol: Any
    max_steps: Any
    warm_start: Solution | None
    derivative: Implicit | Unrolled
    recording: Recording | None = static()
    progress: bool = static()


def drive(request: Request, throw: bool) -> Solution:
    """Run the solve."""
    leaves, structure = jax.tree.flatten(request)
    solution = _compiled(structure)(*leaves)
    if throw:
        raise_on_failure(solution)
    return solution


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _compiled(structure: Any) -> Callable[..., Solution]:
    def solve(*leaves: Any) -> Solution:
        request = structure.unflatten(leaves)
        with full_precision():
            solver, problem = flat_form(request.solver, request.problem)
            task = Task(
                problem,
                solver,
                problem.start(request.x0),
                jnp.asarray(request.tol, problem.layout.dtype),
                jnp.asarray(request.max_steps, jnp.int32),
                request.warm_start and _flatten(problem, request.warm_start),
                request.recording,
                request.progress,
            )
            return _unflatten(problem, request.derivative._run(task))

    return jax.jit(solve)


def _flatten(problem: Problem, solution: Solution) -> Solution:
    def vector(tree: PyTree) -> Any:
        parts = [jnp.ravel(leaf).astype(problem.layout.dtype) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(parts) if parts else None

    return solution.replace(
        x=problem.layout.flatten(solution.x),
        duals=solution.duals.replace(**{k: vector(v) for k, v in vars(solution.duals).items()}),
        state=flatten_state(problem, solution.state),
        aux=None,
        history=None,
    )


def _unflatten(problem: Problem, solution: Solution) -> Solution:
    history = solution.history
    if history is not None and history.x is not None:
        history = history.replace(x=problem.layout.unflatten(history.x))
    return solution.replace(
        x=problem.layout.unflatten(solution.x),
        duals=problem.unflatten_duals(solution.duals),
        history=history,
        state=unflatten_state(problem, solution.state),
    )

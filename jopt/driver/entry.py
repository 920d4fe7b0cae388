"""From a traced problem and checked options to the user's `Solution`, in one compiled call."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from jopt.core.modes import entry_point
from jopt.core.record import PyTree, Record, Scalar, static
from jopt.core.solution import Solution
from jopt.driver.history import Recording, without_padding
from jopt.driver.implicit import Implicit
from jopt.driver.loop import Task
from jopt.driver.protocol import Solver, flat_form, flatten_state, unflatten_state
from jopt.driver.throw import raise_on_failure, raise_on_nan
from jopt.driver.unrolled import Unrolled
from jopt.linalg.layout import Layout
from jopt.problems.base import Problem

# Compiled solves that are kept. The bound is what lets a stream of new functions run in bounded
# memory.
_CACHE_SIZE = 64


class Request(Record):
    """A solve as the user asked for it, with every default filled in."""

    problem: Problem
    solver: Solver
    x0: PyTree
    tol: Scalar
    max_steps: int | Array
    warm_start: Solution | None
    derivative: Implicit | Unrolled
    recording: Recording | None = static()
    progress: bool = static()


def drive(request: Request, throw: bool) -> Solution:
    """Run the solve."""
    leaves, structure = jax.tree.flatten(request)
    debugging = jax.debug_nans.value
    solution = _compiled(structure, debugging)(*leaves)
    if debugging:
        raise_on_nan(solution)
    if throw:
        raise_on_failure(solution)
    return solution


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _compiled(structure: PyTreeDef, debugging: bool) -> Callable[..., Solution]:
    @entry_point
    def solve(*leaves: Array) -> Solution:
        request = structure.unflatten(leaves)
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
        solution = request.derivative._run(task)
        if debugging and solution.history is not None:
            solution = solution.replace(history=without_padding(solution.history, solution.steps))
        return _unflatten(problem, solution)

    return solve


def _flatten(problem: Problem, solution: Solution) -> Solution:
    def vector(tree: PyTree) -> Array | None:
        own = Layout.of(tree, "warm_start.duals", allow_complex=True)
        return own.flatten(tree, problem.layout.dtype) if own.shapes else None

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

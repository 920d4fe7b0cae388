"""What the driver needs from a solver."""

import abc
import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.modes import entry_point
from jopt.core.record import PyTree, Record, static
from jopt.core.solution import Solution
from jopt.linalg.arithmetic import cast_floats, cast_like
from jopt.problems.accuracy import Correction
from jopt.problems.base import Problem, Verdict

_CHANGED_STATE = "A solver's update must return a state with the structure and shapes that it got."


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, field))
class State(Record):
    """What every solver carries from one `update` to the next.

    Attributes:
        x: The last accepted point.
        value: The objective there.
        optimality: The problem's optimality measure there.
        status: `RUNNING`, or the reason why the solver cannot go on.
        steps: The number of accepted steps.
    """

    _keyword_only: ClassVar[bool] = True

    x: PyTree
    value: Array
    optimality: Array
    status: Array
    steps: Array


P = TypeVar("P", bound=Problem)
S = TypeVar("S", bound=State)
Unprepared: TypeAlias = Any
"""One of a solver's `problem_types`, before `prepare` has turned it into a `P`."""


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, field))
class Solver(Record, abc.ABC, Generic[P, S]):
    """A pure state machine. Subclasses are frozen dataclasses whose fields are the options.

    Callers of `init` and `update` use their own pytrees. Inside the two methods `x0` and
    `state.x` are flat vectors, and the problem's methods take such vectors. For a type checker,
    `Solver[P, S]` says which problem and state they are.

    Attributes:
        problem_types: The kinds of problem that the solver takes.
        handles: The optional parts of a problem that it takes, by argument name.
        max_trials: The most calls of `update` that one accepted step can take.
    """

    _keyword_only: ClassVar[bool] = True

    problem_types: ClassVar[tuple[type[Problem], ...]] = (Problem,)
    handles: ClassVar[frozenset[str]] = frozenset()
    max_trials: ClassVar[int] = 1
    _unrolls: ClassVar[bool] = True
    # Whether its passes touch so little of its arrays that a kernel beats XLA at any size.
    _sequential: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, adapt in (("init", _adapt_init), ("update", _adapt_update)):
            if name in vars(cls):
                setattr(cls, name, adapt(vars(cls)[name]))

    @abc.abstractmethod
    def init(self, problem: P, x0: PyTree) -> S:
        """The state at the starting point."""

    @abc.abstractmethod
    def update(self, problem: P, state: S) -> S:
        """One step, or one trial toward a step. The state keeps its structure and shapes."""

    def default_max_steps(self, problem: Unprepared) -> int:
        """The step limit when the user gives none."""
        return 1000

    def check(self, problem: Unprepared) -> None:
        """Raise if the solver cannot take this problem."""
        name = type(self).__name__
        if not isinstance(problem, self.problem_types):
            kinds = " and ".join(kind.__name__ for kind in self.problem_types)
            raise TypeError(
                f"solver={name}() is for {kinds} problems, not for a {type(problem).__name__}. "
                "Leave solver=None to get one that fits."
            )
        if extra := problem.parts() - self.handles:
            raise TypeError(
                f"solver={name}() does not handle {' or '.join(sorted(extra))}. Leave solver=None "
                "to get one that does."
            )

    def trace_options(self, problem: P) -> Self:
        """Lift any function among the options, in plain Python, as `Problem.trace` does."""
        return self

    def prepare(self, problem: Unprepared) -> P:
        """Put the problem's data in the form that the method needs, once before the loop."""
        return problem

    def resume(self, problem: P, earlier: Solution) -> S:
        """The first state of a warm start. `earlier.state` may be another solver's."""
        return self.init(problem, earlier.x)

    def resume_rescaled(self, problem: P, state: S, correction: Correction) -> S:
        """The state to go on from, when the solver has stopped at a point that does not pass.

        A solver may rescale its unknowns here, and set a `STALLED` state running again. It must
        keep `steps`. The driver then asks for a smaller `optimality` than this state's.
        """
        return state

    def finish(self, problem: P, state: S) -> S:
        """Settle on the answer after the loop, for instance the best point seen."""
        return state

    def judge(self, problem: P, state: S, tol: Array) -> Verdict:
        """Measure the answer. Only a method without a first-order measure overrides this."""
        return problem.judge(state, tol)


def flat_form(solver: Solver, problem: Problem) -> tuple[Solver, Problem]:
    """A traced problem and its solver as `init` and `update` see them."""
    return cast_floats(solver, problem.layout.dtype), solver.prepare(problem.flatten())


def flatten_state(problem: Problem, state: S) -> S:
    """The state with a flat `x`."""
    return state.replace(x=problem.layout.flatten(state.x))


def unflatten_state(problem: Problem, state: S) -> S:
    """The state with `x` in the user's structure."""
    return state.replace(x=problem.layout.unflatten(state.x))


def settle_types(state: S) -> S:
    """Make every leaf an array of a definite dtype, as a loop's carry must be."""
    if not isinstance(state, State):
        raise TypeError(f"A solver's state must be a jopt.State, not a {type(state).__name__}.")
    state = state.replace(
        value=jnp.asarray(state.value, state.x.dtype),
        optimality=jnp.asarray(state.optimality, state.x.dtype),
        status=jnp.asarray(state.status, jnp.int32),
        steps=jnp.asarray(state.steps, jnp.int32),
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _adapt_init(method: Callable[..., State]) -> Callable[..., State]:
    @functools.wraps(method)
    def init(self: Solver, problem: Problem, x0: PyTree = None) -> State:
        if problem._layout is not None:
            return settle_types(method(self, problem, x0))
        problem = problem.trace(x0)
        self.check(problem)
        return _compiled_init(self.trace_options(problem), problem, x0)

    return init


def _adapt_update(method: Callable[..., State]) -> Callable[..., State]:
    @functools.wraps(method)
    def update(self: Solver, problem: Problem, state: State) -> State:
        if problem._layout is not None:
            new = method(self, problem, state)
            chex.assert_trees_all_equal_shapes(new, state, custom_message=_CHANGED_STATE)
            return cast_like(new, state)
        problem = problem.trace(state.x)
        return _compiled_update(self.trace_options(problem), problem, state)

    return update


@entry_point
def _compiled_init(solver: Solver, problem: Problem, x0: PyTree) -> State:
    solver, problem = flat_form(solver, problem)
    return unflatten_state(problem, solver.init(problem, problem.start(x0)))


@entry_point
def _compiled_update(solver: Solver, problem: Problem, state: State) -> State:
    solver, problem = flat_form(solver, problem)
    return unflatten_state(problem, solver.update(problem, flatten_state(problem, state)))

"""One solve on flat vectors: start, advance while running, review, conclude."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record, Scalar, static
from jopt.core.solution import History, Solution
from jopt.core.status import Status
from jopt.driver import history
from jopt.driver.protocol import Solver, State, settle_types
from jopt.linalg.arithmetic import all_finite, cast_like, max_norm, select
from jopt.problems import accuracy
from jopt.problems.base import Problem, Verdict

T = TypeVar("T")

# How often a solver is sent back to work. One or two rescalings mend the units; an answer many
# decades below its start may take a round for every four of them.
_ROUNDS = 8


class Task(Record):
    """Everything that one solve depends on. The problem is in its flat form.

    Attributes:
        restarts: Whether a review may call `resume_rescaled`. If not, the solver's steps are those
            of one unbroken run.
    """

    problem: Problem
    solver: Solver
    x0: Array
    tol: Scalar
    max_steps: int | Array
    warm_start: Solution | None = None
    recording: history.Recording | None = static(default=None)
    progress: bool = static(default=False)
    restarts: bool = static(default=True)


class Carry(NamedTuple):
    """What the loop changes.

    Attributes:
        target: The `optimality` at which the solver stops for a review, if that is not `tol`.
        rounds: How many more reviews may send it back to work; negative once one has not.
    """

    state: State
    history: History | None
    target: Array | None
    rounds: Array | None


class Finding(NamedTuple):
    """A point, and the verdict on it."""

    x: Array
    verdict: Verdict


def run(task: Task, observe: Callable[[Carry], None] = lambda _: None) -> Solution:
    """Solve, without derivatives. `observe` sees the carry before each pass."""

    def iterate(carry: Carry) -> Carry:
        def one_pass(carry: Carry) -> Carry:
            observe(carry)
            return advance(task, carry)

        return control.while_loop(functools.partial(running, task), one_pass, carry)

    carry = start(task)
    if carry.rounds is None:
        return conclude(task, iterate(carry), None)
    reviewed = jax.jit(functools.partial(review, task))  # Traced once, for its shapes too.
    first = carry, _blank(reviewed.eval_shape(carry)[1])
    last = control.while_loop(lambda c: _open(c[0]), lambda c: reviewed(iterate(c[0])), first)
    return conclude(task, *last)


def start(task: Task) -> Carry:
    """The first state."""
    solver, problem, earlier = task.solver, task.problem, task.warm_start
    if earlier is None:
        state = solver.init(problem, task.x0)
    else:
        # A failed solve must not spoil the ones that follow it.
        usable = has_point(earlier.status) & all_finite(earlier.x)
        earlier = earlier.replace(x=jnp.where(usable, earlier.x, task.x0))
        state = settle_types(solver.resume(problem, earlier))
        state = select(usable, state, solver.init(problem, task.x0))
    record = task.recording and history.begin(task.recording, state)
    if not problem.corrects:
        return Carry(state, record, None, None)
    return Carry(state, record, jnp.asarray(task.tol, state.x.dtype), jnp.int32(_ROUNDS))


def running(task: Task, carry: Carry) -> Array:
    """Whether the solver should take another pass."""
    state = carry.state
    passed = state.optimality <= (task.tol if carry.target is None else carry.target)
    going = (state.status == Status.RUNNING) & ~passed & (state.steps < task.max_steps)
    return going & _open(carry)


def advance(task: Task, carry: Carry) -> Carry:
    """One pass: a step, or a trial toward one."""
    state = task.solver.update(task.problem, carry.state)
    return carry._replace(
        state=state, history=carry.history and history.record(carry.history, state)
    )


def review(task: Task, carry: Carry) -> tuple[Carry, Finding | None]:
    """Judge the point at which the solver stopped; if it does not pass, send the solver back."""
    if carry.rounds is None:
        return carry, None
    state, tol = carry.state, jnp.asarray(task.tol, carry.state.x.dtype)
    finding = _examine(task, settle_types(task.solver.finish(task.problem, state)), tol)
    verdict, correction = finding.verdict, finding.verdict.correction
    finding = finding._replace(verdict=verdict._replace(correction=None))
    if correction is None:
        return carry._replace(rounds=jnp.full_like(carry.rounds, -1)), finding
    wanted = (verdict.optimality > tol) & has_point(verdict.status) & (carry.rounds > 0)

    def restart(state: State) -> State:
        return cast_like(task.solver.resume_rescaled(task.problem, state, correction), state)

    if task.restarts:
        state = control.when(wanted & (state.steps < task.max_steps), restart, state)
    # The error falls with the residual, and a quarter leaves a margin.
    error = max_norm(accuracy.relative_error(finding.x, correction))
    allowed = jnp.sqrt(jnp.maximum(tol, accuracy.default_tol(tol.dtype)))
    target = jnp.minimum(tol, state.optimality * allowed / jnp.maximum(error, allowed) / 4)
    again = carry._replace(state=state, target=target)
    rounds = jnp.where(wanted & running(task, again), carry.rounds - 1, -1)
    return again._replace(rounds=rounds), finding


def conclude(task: Task, carry: Carry, finding: Finding | None) -> Solution:
    """Decide the status, from the last review or else from a verdict on the last point."""
    state = settle_types(task.solver.finish(task.problem, carry.state))
    tol = jnp.asarray(task.tol, state.x.dtype)
    x, verdict = finding or Finding(state.x, _judge(task, state, tol))
    state, optimality = state.replace(x=x), verdict.optimality

    spent = (verdict.status == Status.MAX_STEPS) | (
        (verdict.status == Status.RUNNING) & (state.steps >= task.max_steps)
    )
    status = jnp.where(
        optimality <= tol, Status.SUCCESS, jnp.where(spent, Status.MAX_STEPS, Status.STALLED)
    )
    status = jnp.where(
        all_finite(state.x) & ~_broken(verdict.value, status), status, Status.NONFINITE
    )
    status = jnp.where(has_point(verdict.status), status, verdict.status).astype(jnp.int32)

    state = settle_types(state.replace(value=verdict.value, optimality=optimality, status=status))
    # Inside `shard_map`, a constant multiplier still has a tangent that varies as `x` does.
    axes = control.varying_axes(state.x)
    return Solution(
        x=state.x,
        value=state.value,
        status=status,
        optimality=state.optimality,
        tol=tol,
        steps=state.steps,
        duals=jax.tree.map(lambda leaf: control.vary(leaf, axes), verdict.duals),
        certificate=verdict.certificate,
        aux=verdict.aux,
        history=carry.history and history.record(carry.history, state),
        state=state.replace(status=carry.state.status),
    )


def has_point(status: Array) -> Array:
    """Whether the status leaves a usable point: any but a definite failure."""
    return status <= Status.STALLED


def _open(carry: Carry) -> Array | bool:
    """Whether no review has ended the solve."""
    return carry.rounds is None or carry.rounds >= 0


def _judge(task: Task, state: State, tol: Array) -> Verdict:
    """The solver's verdict, with its correction counted."""
    verdict = task.solver.judge(task.problem, state, tol)
    optimality = jnp.asarray(verdict.optimality, tol.dtype)
    # Two evaluations at one point differ by rounding, which may put them on either side of tol.
    agrees = (optimality > tol) & (optimality <= 2 * state.optimality)
    optimality = jnp.where(agrees, jnp.minimum(optimality, state.optimality), optimality)
    if verdict.correction is not None:
        optimality = accuracy.with_error(optimality, state.x, verdict.correction)
    verdict = verdict._replace(optimality=optimality, status=jnp.asarray(verdict.status, jnp.int32))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), verdict)


def _examine(task: Task, state: State, tol: Array) -> Finding:
    """Judge the state's point; and if it fails, that point with its vanishing entries at zero."""
    judge = jax.jit(lambda x: _judge(task, state.replace(x=x), tol))
    shapes = jax.eval_shape(judge, state.x)
    if shapes.correction is None:
        return Finding(state.x, judge(state.x))
    start = task.x0 if task.warm_start is None else task.warm_start.x
    stopped = (state.optimality <= tol) | (state.status == Status.STALLED)

    # As a loop of one or two turns, the verdict is compiled once.
    def turn(carry: tuple[Array, Array, Finding]) -> tuple[Array, Array, Finding]:
        turns, x, kept = carry
        verdict = judge(x)
        passes, usable = verdict.optimality <= tol, has_point(verdict.status)
        better = (turns == 2) | (passes & usable & ~verdict.correction.concave)
        zeros = accuracy.vanishing(x, start, verdict.correction)
        more = stopped & usable & ~passes & jnp.any(zeros)
        kept = select(better, Finding(x, verdict), kept)
        return jnp.where(more, turns - 1, 0), jnp.where(zeros, 0, x), kept

    first = jnp.int32(2), state.x, Finding(state.x, _blank(shapes))
    return control.while_loop(lambda carry: carry[0] > 0, turn, first, 2)[2]


def _blank(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _broken(value: Array, status: Array) -> Array:
    """An infinite value may stand for "no feasible point yet", but never goes with success."""
    return jnp.isnan(value) | (jnp.isinf(value) & (status == Status.SUCCESS))

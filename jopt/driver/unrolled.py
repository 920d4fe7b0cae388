"""The derivative of a solution, through the iterations that found it."""

import functools
from typing import Self

import jax
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Record, static
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver import dispatch, loop, tangents
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import is_float


class Unrolled(Record):
    """Differentiate the steps that the solver took, in forward or reverse mode.

    Pick it when the solve is cut short on purpose, or for a derivative in `x0` or in a solver's
    option such as a step size. Reverse mode stores checkpoints and recomputes the steps between
    them, so its memory grows with the logarithm of `max_steps`.

    Examples:
        >>> def after_three_steps(x0):
        ...     solver = jopt.GradientDescent(line_search=jopt.linesearch.Constant(0.25))
        ...     options = dict(solver=solver, max_steps=3, derivative=jopt.Unrolled())
        ...     return jopt.minimize(lambda x: x**2, x0, **options).x
        >>> float(jax.grad(after_three_steps)(1.0))
        0.125
    """

    _passes: int = static(default=0, kw_only=True)

    def _fitted(self, solver: Solver, max_steps: int) -> Self:
        """With the bound on the loop that this solver and step limit give."""
        if not solver._unrolls:
            raise TypeError(
                f"The steps of {type(solver).__name__} cannot be differentiated. "
                "Leave derivative=jopt.Implicit()."
            )
        return self.replace(_passes=max_steps * solver.max_trials)

    def _run(self, task: loop.Task) -> Solution:
        # The plain solve gives the answer, and its status decides whose tangents may enter. The
        # run below gives only the tangents, and is dropped if none is asked for.
        solution = dispatch.run(lax.stop_gradient(task).replace(restarts=False))
        usable = loop.has_point(solution.status)
        task = jax.tree.map(functools.partial(tangents.gate, usable), task)

        def advance(carry: loop.Carry) -> loop.Carry:
            carry = loop.advance(task, carry)
            optimality = lax.stop_gradient(carry.state.optimality)
            return carry._replace(state=carry.state.replace(optimality=optimality))

        def running(carry: loop.Carry) -> Array:
            return (carry.state.status == Status.RUNNING) & (carry.state.steps < solution.steps)

        with control.reversible(True):
            resumed = running if task.problem.corrects else functools.partial(loop.running, task)
            last = control.while_loop(resumed, advance, loop.start(task), self._passes)
            unrolled = loop.conclude(task, last, None)

        def attach(answer: Array, twin: Array) -> Array:
            if not is_float(answer):
                return answer
            return _with_tangent_of(answer, tangents.gate(usable, twin))

        return solution.replace(
            **{
                name: jax.tree.map(attach, getattr(solution, name), getattr(unrolled, name))
                for name in ("x", "value", "duals", "aux", "history")
            }
        )


@jax.custom_jvp
def _with_tangent_of(answer: Array, twin: Array) -> Array:
    return answer


@_with_tangent_of.defjvp
def _(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_tangent_of(*primals), changes[1]

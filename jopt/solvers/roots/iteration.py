"""Plain fixed-point iteration."""

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, select
from jopt.problems.equations.roots import System
from jopt.solvers.options import check_between
from jopt.solvers.roots.base import RootSolver, RootState


class IterationState(RootState):
    """The state of a fixed-point iteration.

    Attributes:
        gain: The factor on the residual in an undamped step.
    """

    gain: Array


class FixedPointIteration(RootSolver[IterationState]):
    """Repeat `x ← x + damping · (fun(x) − x)`.

    Pick it for a contraction, or when only an attracting fixed point will do. It needs no
    derivative and no memory, and converges at the contraction's rate. For a `Root` it steps
    against the residual, divided by its slope at the start. Kelley, Iterative Methods for Linear
    and Nonlinear Equations, chapter 4.

    Attributes:
        damping: The share of each step to take. Below 1 it calms a map that overshoots.

    Examples:
        >>> sol = jopt.fixed_point(jnp.cos, 1.0, solver=jopt.FixedPointIteration())
        >>> round(float(sol.x), 4)
        0.7391
    """

    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        check_between("damping", self.damping)

    def init(self, problem: System, x0: Array) -> IterationState:
        return IterationState.start(problem, x0, gain=problem.gain(x0))

    def update(self, problem: System, state: IterationState) -> IterationState:
        x = state.x - self.damping * state.gain * state.residual
        residual = problem.residual(x)
        broken = state.replace(status=jnp.int32(Status.NONFINITE))
        return select(all_finite((x, residual)), state.accept(x, residual), broken)

    def default_max_steps(self, problem: System) -> int:
        return 10_000

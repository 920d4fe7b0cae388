"""Anderson acceleration."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar, static
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, eps, max_norm, norm, select
from jopt.linalg.cholesky import cholesky
from jopt.problems.equations.roots import System
from jopt.solvers.options import check_between, check_count
from jopt.solvers.roots.base import RootSolver
from jopt.solvers.roots.iteration import IterationState

# An accelerated step may raise the residual to this multiple of the least so far. Demanding a
# decrease would throw away the memory on most maps that are not linear.
_LEEWAY = 4


class AndersonState(IterationState):
    """The state of `Anderson`. Rows of the memory that are not in use are zero.

    Attributes:
        changes: Recent changes of the residual, each scaled to unit length.
        moves: The steps that caused them, scaled alike.
        plain: Whether the memory is empty, so that the next step is a plain one.
    """

    changes: Array
    moves: Array
    plain: Array


class Anderson(RootSolver):
    """Take a plain step from the mix of recent points whose residuals mix to the shortest vector.

    The default for fixed points. It needs no derivative and `2 · memory` vectors, and is often
    many times faster than plain iteration. It can also converge to a fixed point that repels. A
    step that makes the residual much worse is replaced by a plain one. Walker and Ni, "Anderson
    acceleration for fixed-point iterations", 2011.

    Attributes:
        memory: How many earlier steps to mix.
        damping: The share of the plain step to take.

    Examples:
        >>> round(float(jopt.fixed_point(jnp.cos, 1.0, solver=jopt.Anderson()).x), 4)
        0.7391
    """

    max_trials: ClassVar[int] = 2

    memory: int = static(default=10)
    damping: Scalar = 1.0

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_between("damping", self.damping)

    def init(self, problem: System, x0: Array) -> AndersonState:
        blank = jnp.zeros((min(self.memory, x0.size), x0.size), x0.dtype)
        memory = {"changes": blank, "moves": blank, "plain": jnp.asarray(True)}
        return AndersonState.start(problem, x0, gain=problem.gain(x0), **memory)

    def update(self, problem: System, state: AndersonState) -> AndersonState:
        mix = _mix(state.changes, state.residual)
        left = state.residual - mix @ state.changes
        x = state.x - mix @ state.moves - self.damping * state.gain * left
        residual = problem.residual(x)
        finite = all_finite((x, residual))
        allowed = jnp.maximum(max_norm(state.residual), _LEEWAY * state.least)
        accepted = finite & (state.plain | (max_norm(residual) <= allowed))

        change = residual - state.residual
        size = max_norm(change)
        # A change that is mere rounding would send the next step anywhere.
        real = jnp.abs(state.gain) * size > 4 * eps(x) * max_norm(x)
        unit = divide(1, jnp.where(real, size * norm(divide(change, size)), 0))
        slot = (jnp.arange(len(mix)) == state.steps % len(mix))[:, None]
        moved = state.accept(x, residual).replace(
            changes=jnp.where(slot, unit * change, state.changes),
            moves=jnp.where(slot, unit * (x - state.x), state.moves),
            plain=jnp.asarray(False),
        )
        restarted = state.replace(
            changes=jnp.zeros_like(state.changes),
            moves=jnp.zeros_like(state.moves),
            plain=jnp.asarray(True),
            status=jnp.where(state.plain, Status.NONFINITE, state.status),
        )
        return select(accepted, moved, restarted)

    def default_max_steps(self, problem: System) -> int:
        return 10_000


def _mix(changes: Array, residual: Array) -> Array:
    """The combination of the changes that comes closest to the residual."""
    # The changes become parallel as the iteration settles; the ridge stays above their rounding.
    ridge = 10 * len(changes) * eps(residual) * jnp.eye(len(changes), dtype=residual.dtype)
    return cholesky(changes @ changes.T + ridge).solve(changes @ residual)

"""Anderson acceleration."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Scalar, static
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part, max_norm, select, sqrt
from jopt.linalg.cholesky import cholesky
from jopt.linalg.scaling import SPREAD
from jopt.problems.equations.roots import FixedPoint, System
from jopt.solvers.options import check_between, check_count
from jopt.solvers.roots.base import RootSolver
from jopt.solvers.roots.iteration import IterationState

# An accelerated step may raise the residual to this multiple of the least so far. Demanding a
# decrease would throw away the memory on most maps that are not linear.
_LEEWAY = 4
# The share of the equations that may seem small because their terms happened to cancel.
_BY_CHANCE = 0.05


class AndersonState(IterationState):
    """The state of `Anderson`. Rows of the memory that are not in use are zero.

    Attributes:
        changes: Recent changes of the residual.
        moves: The steps that caused them.
        plain: Whether the memory is empty, so that the next step is a plain one.
        extent: The greatest size seen of each unknown and of its image under a plain step.
        best: The least residual so far, in the norm that the mix uses.
    """

    changes: Array
    moves: Array
    plain: Array
    extent: Array
    best: Array

    def forget(self) -> Self:
        """The state with an empty memory."""
        blank = jnp.zeros_like(self.changes)
        return self.replace(changes=blank, moves=blank, plain=jnp.asarray(True))


class Anderson(RootSolver[AndersonState]):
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
        sizes = {"extent": jnp.zeros_like(x0), "best": jnp.asarray(jnp.inf, x0.dtype)}
        return AndersonState.start(problem, x0, gain=problem.gain(x0), **memory, **sizes)

    def update(self, problem: System, state: AndersonState) -> AndersonState:
        image = state.x - state.gain * state.residual
        extent = jnp.maximum(state.extent, jnp.maximum(jnp.abs(state.x), jnp.abs(image)))
        state = state.replace(extent=lax.stop_gradient(extent))
        weights = _weights(problem, state)
        mix = _mix(weights * state.changes, weights * state.residual)
        left = state.residual - mix @ state.changes
        x = state.x - mix @ state.moves - self.damping * state.gain * left
        residual = problem.residual(x)

        size = max_norm(weights * state.residual)
        best = jnp.minimum(state.best, size)
        allowed = max_norm(weights * residual) <= jnp.maximum(size, _LEEWAY * best)
        accepted = all_finite((x, residual)) & (state.plain | allowed)
        moved = _remember(state, state.accept(x, residual), weights)
        status = jnp.where(state.plain, Status.NONFINITE, state.status)
        return select(accepted, moved, state.forget().replace(status=status)).replace(best=best)

    def default_max_steps(self, problem: System) -> int:
        return 10_000

    def _restart(self, state: AndersonState) -> AndersonState:
        return state.forget().replace(extent=state.units, best=jnp.full_like(state.best, jnp.inf))


def _weights(problem: System, state: AndersonState) -> Array:
    """Factors that take the units out of the residual. A map's has those of the unknowns.

    Weights would waste a short memory on entries that decay to nothing. So they need a sign that
    the units differ: in the equations' sizes, or from a review.
    """
    if not isinstance(problem, FixedPoint):
        return state.weights
    sizes, extent = state.row_sizes, state.extent
    uneven = jnp.mean(SPREAD**2 * sizes < max_norm(sizes)) > _BY_CHANCE
    scaled = uneven | jnp.any(state.units != 1) | (len(state.changes) == sizes.size)
    largest = max_norm(extent)
    return divide(1, jnp.where(scaled, jnp.minimum(SPREAD * extent, largest), largest))


def _remember(state: AndersonState, moved: AndersonState, weights: Array) -> AndersonState:
    """Put the step from `state` to `moved` in the place of the oldest one."""
    change = moved.residual - state.residual
    # A change that is mere rounding would send the next step anywhere.
    rounding = 4 * eps(change) * max_norm(weights * moved.x)
    real = jnp.abs(state.gain) * max_norm(weights * change) > rounding
    slot = (jnp.arange(len(state.changes)) == state.steps % len(state.changes))[:, None]
    return moved.replace(
        changes=jnp.where(slot, jnp.where(real, change, 0), state.changes),
        moves=jnp.where(slot, jnp.where(real, moved.x - state.x, 0), state.moves),
        plain=jnp.asarray(False),
    )


def _mix(changes: Array, residual: Array) -> Array:
    """The combination of the changes that comes closest to the residual."""
    size = lax.stop_gradient(max_norm(residual))
    changes, residual = divide(1, size) * changes, divide(residual, size)
    gram = changes @ changes.T
    unit = divide(1, sqrt(jnp.diagonal(gram)))
    # The changes become parallel as the iteration settles; the ridge stays above their rounding.
    ridge = 10 * len(changes) * eps(residual) * jnp.eye(len(changes), dtype=residual.dtype)
    matrix = finite_part(unit[:, None] * gram * unit) + ridge
    return unit * cholesky(matrix).solve(unit * (changes @ residual))

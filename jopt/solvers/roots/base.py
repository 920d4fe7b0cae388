"""What the methods for systems of equations share."""

from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import (
    all_finite,
    divide,
    dot,
    eps,
    max_norm,
    select,
)
from jopt.linalg.scaling import SPREAD
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction, default_tol, resolution
from jopt.problems.equations.roots import FixedPoint, Root, System, emphasis, relative_residuals

# Steps at the level of rounding, with no new least residual, that a short run may take. Longer
# runs get a quarter of their length more, since a slow contraction improves in rare ticks.
_PATIENCE = 10


class RootState(State):
    """A state with the residual at `x`. Build it with `start` and move it with `accept`.

    Attributes:
        residual: The residual, as a flat vector.
        units: The unknowns' units: 1, until a review shows that they are far from that.
        scale: The size that residuals have near `x`.
        row_sizes: The greatest size or slope seen of each equation.
        least: The least `‖weights · residual‖∞` so far.
        idle: Steps at the level of rounding since then.
    """

    residual: Array
    units: Array
    scale: Array
    row_sizes: Array
    least: Array
    idle: Array

    @classmethod
    def start(cls, problem: System, x: Array, **fields: Any) -> Self:
        """The state at the first point; `fields` are those that a subclass adds."""
        residual, zero = problem.residual(x), jnp.zeros((), x.dtype)
        state = cls(
            x=x,
            value=dot(residual, residual) / 2,
            optimality=zero,
            status=jnp.where(all_finite((x, residual)), Status.RUNNING, Status.NONFINITE),
            steps=jnp.int32(0),
            residual=residual,
            units=jnp.ones_like(x),
            scale=zero,
            row_sizes=jnp.zeros_like(x),
            least=zero,
            idle=jnp.int32(0),
            **fields,
        )
        return state.in_units(problem, state.units)

    def in_units(self, problem: System, units: Array) -> Self:
        """The state with the equations' sizes measured afresh, for unknowns of the given units."""
        # The slopes give each equation a size, even one that holds at the start.
        residual, slopes = self.residual, problem.slopes(self.x, self.residual, units)
        sizes = lax.stop_gradient(jnp.maximum(slopes, jnp.abs(residual)))
        state = self.replace(units=units, scale=max_norm(slopes), row_sizes=sizes)
        return state.replace(least=max_norm(state.weights * residual), idle=jnp.int32(0)).measured()

    def accept(self, x: Array, residual: Array) -> Self:
        """The state after a step to `x`, where the residual is finite."""
        step, change = (x - self.x) / self.units, residual - self.residual
        length = max_norm(step) / stationarity.magnitude(x / self.units)
        # Over a shorter step the change may be all rounding.
        slopes = jnp.abs(change) / jnp.maximum(length, eps(x) ** 0.5)
        moved = self.replace(
            x=x,
            value=dot(residual, residual) / 2,
            steps=self.steps + 1,
            residual=residual,
            scale=stationarity.update_scale(self.scale, x / self.units, step, change),
            row_sizes=lax.stop_gradient(jnp.maximum(self.row_sizes, slopes)),
        ).measured()

        size = max_norm(moved.weights * residual)
        idle = jnp.where(size < self.least, 0, self.idle + (length <= eps(x) ** (3 / 4)))
        # A residual that fades without a root, as exp(−x) does, must not underflow to zero.
        faint = jnp.abs(residual) < float(jnp.finfo(x.dtype).tiny) ** (3 / 4)
        drifts = (moved.optimality <= default_tol(x.dtype)) & (length > resolution(x))
        faded = jnp.all(faint) | (drifts & jnp.any(faint & (residual != 0)))
        stalled = faded | (idle > _PATIENCE + self.steps // 4)
        return moved.replace(
            status=jnp.where(stalled, Status.STALLED, self.status),
            least=jnp.minimum(size, self.least),
            idle=idle,
        )

    def measured(self) -> Self:
        """The state with the optimality that its residual and sizes give."""
        errors = relative_residuals(self.residual, self.row_sizes, self.scale)
        return self.replace(optimality=max_norm(errors))

    @property
    def weights(self) -> Array:
        """Factors that bring all the equations to about unit size."""
        largest = max_norm(self.row_sizes)
        return divide(emphasis(self.row_sizes, largest), largest, 1)


S = TypeVar("S", bound=RootState)


class RootSolver(Solver[System, S]):
    """A method for roots and fixed points."""

    problem_types: ClassVar = (Root, FixedPoint)

    def resume(self, problem: System, earlier: Solution) -> S:
        state = self.init(problem, earlier.x)
        if not isinstance(earlier.state, RootState):
            return state
        # With the earlier scale, a start at the answer ends at once.
        state = state.in_units(problem, earlier.state.units)
        scale = jnp.maximum(state.scale, earlier.state.scale)
        return self._recall(state.replace(scale=scale).measured(), earlier.state)

    def resume_rescaled(self, problem: System, state: S, correction: Correction) -> S:
        x = state.x
        # The least unit keeps the equations' sizes clear of underflow.
        least = float(jnp.finfo(x.dtype).tiny) ** (1 / 2)
        before = state.units * stationarity.magnitude(x / state.units)
        units = jnp.maximum(jnp.abs(x), correction.negligible / default_tol(x.dtype))
        units = jnp.where(units > least, jnp.minimum(units, before), state.units)
        restarted = self._restart(state.in_units(problem, units))
        restarted = restarted.replace(status=jnp.int32(Status.RUNNING))
        # A solver that still makes progress keeps what it has learned, unless all of `x` is small.
        small = SPREAD * units < before
        return select(
            jnp.where(state.status == Status.STALLED, jnp.any(small), jnp.all(small)),
            restarted,
            state,
        )

    def _recall(self, state: S, earlier: RootState) -> S:
        """Take over what an earlier run learned of the Jacobian."""
        return state

    def _restart(self, state: S) -> S:
        """Forget what was learned in other units."""
        return state

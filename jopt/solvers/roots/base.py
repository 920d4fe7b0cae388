"""What the methods for systems of equations share."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm
from jopt.problems import stationarity
from jopt.problems.equations.roots import FixedPoint, Root, System, emphasis

# Steps at the level of rounding, with no new least residual, that a short run may take. Longer
# runs get a quarter of their length more, since a slow contraction improves in rare ticks.
_PATIENCE = 10


class RootState(State):
    """A state with the residual at `x`. Build it with `start` and move it with `accept`.

    Attributes:
        residual: The residual, as a flat vector.
        scale: The size that residuals have near `x`.
        row_sizes: The greatest size or slope seen of each equation.
        least: The least `‖residual‖∞` so far.
        idle: Steps at the level of rounding since then.
    """

    residual: Array
    scale: Array
    row_sizes: Array
    least: Array
    idle: Array

    @classmethod
    def start(cls, problem: System, x: Array, **fields: Any) -> Self:
        """The state at the first point; `fields` are those that a subclass adds."""
        residual, share = problem.residual(x), eps(x) ** 0.5
        # One point close by gives each equation a size, even one that holds at the start.
        near = x + share * jnp.maximum(1, jnp.abs(x)) * stationarity.irregular(x, 0)
        slopes = lax.stop_gradient(jnp.abs(problem.residual(near) - residual) / share)
        slopes = finite_part(slopes)
        state = cls(
            x=x,
            value=dot(residual, residual) / 2,
            optimality=max_norm(residual),
            status=jnp.where(all_finite((x, residual)), Status.RUNNING, Status.NONFINITE),
            steps=jnp.int32(0),
            residual=residual,
            scale=max_norm(slopes),
            row_sizes=lax.stop_gradient(jnp.maximum(slopes, jnp.abs(residual))),
            least=max_norm(residual),
            idle=jnp.int32(0),
            **fields,
        )
        return state.measured()

    def accept(self, x: Array, residual: Array) -> Self:
        """The state after a step to `x`, where the residual is finite."""
        step, change, size = x - self.x, residual - self.residual, max_norm(residual)
        length = max_norm(step) / stationarity.magnitude(x)
        # Over a shorter step the change may be all rounding.
        slopes = jnp.abs(change) / jnp.maximum(length, eps(x) ** 0.5)
        idle = jnp.where(size < self.least, 0, self.idle + (length <= eps(x) ** (3 / 4)))
        # A residual that fades without a root, as exp(−x) does, must not underflow to zero.
        faded = size < float(jnp.finfo(x.dtype).tiny) ** (3 / 4)
        stalled = faded | (idle > _PATIENCE + self.steps // 4)
        return self.replace(
            x=x,
            value=dot(residual, residual) / 2,
            status=jnp.where(stalled, Status.STALLED, self.status),
            steps=self.steps + 1,
            residual=residual,
            scale=stationarity.update_scale(self.scale, x, step, change),
            row_sizes=lax.stop_gradient(jnp.maximum(self.row_sizes, slopes)),
            least=jnp.minimum(size, self.least),
            idle=idle,
        ).measured()

    def measured(self) -> Self:
        """The state with the optimality that its residual and sizes give."""
        scale = stationarity.reference(self.scale, self.residual)
        weighted = emphasis(self.row_sizes, jnp.minimum(1, scale)) * self.residual
        return self.replace(optimality=stationarity.relative(weighted, weighted, scale))

    @property
    def weights(self) -> Array:
        """Factors that bring all the equations to about unit size."""
        largest = max_norm(self.row_sizes)
        return divide(emphasis(self.row_sizes, largest), largest, 1)


class RootSolver(Solver):
    """A method for roots and fixed points."""

    problem_types: ClassVar = (Root, FixedPoint)

    def resume(self, problem: System, earlier: Solution) -> RootState:
        state = self.init(problem, earlier.x)
        if not isinstance(earlier.state, RootState):
            return state
        # With the earlier scale, a start at the answer ends at once.
        scale = jnp.maximum(state.scale, earlier.state.scale)
        return self._recall(state.replace(scale=scale).measured(), earlier.state)

    def _recall(self, state: Any, earlier: RootState) -> RootState:
        """Take over what an earlier run learned of the Jacobian."""
        return state

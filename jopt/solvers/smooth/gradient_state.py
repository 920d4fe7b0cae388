"""The bookkeeping that every method on gradients shares: scale, status and patience."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import eps, max_norm
from jopt.problems import stationarity

# Steps without any sign of progress that a short run may take. Longer runs get a quarter of
# their length more, since an ill-conditioned problem improves in bursts.
_PATIENCE = 10
# A wrong gradient lets a method creep on by steps that drown in rounding; they gain less than this.
_CLOSER = 0.999


class GradientState(State):
    """A state with the gradient at `x`. Build it with `start` and move it with `accept`.

    Attributes:
        gradient: The gradient of the smooth objective, as a flat vector.
        scale: The size that gradients have near `x`; `optimality` is relative to it.
        best_value: The value at the last measurable decrease.
        best_optimality: The least optimality since then.
        idle: Steps since either improved.
    """

    gradient: Array
    scale: Array
    best_value: Array
    best_optimality: Array
    idle: Array

    @classmethod
    def start(cls, problem: Any, x: Array, value: Array, gradient: Array, **fields: Any) -> Self:
        """The state at the first point; `fields` are those that a subclass adds."""
        scale = jnp.zeros((), x.dtype)
        optimality = problem.optimality(x, gradient, scale)
        finite = jnp.isfinite(value) & jnp.isfinite(optimality) & jnp.isfinite(max_norm(x))
        return cls(
            x=x,
            value=value,
            optimality=optimality,
            status=jnp.where(finite, problem.data_status(), Status.NONFINITE),
            steps=jnp.int32(0),
            gradient=gradient,
            scale=scale,
            best_value=value,
            best_optimality=optimality,
            idle=jnp.int32(0),
            **fields,
        )

    def accept(self, problem: Any, x: Array, value: Array, gradient: Array) -> Self:
        """The state after a step to `x`; it ends `NONFINITE`, `UNBOUNDED` or `STALLED` if due."""
        step = x - self.x
        scale = stationarity.update_scale(self.scale, x, step, gradient - self.gradient)
        optimality = problem.optimality(x, gradient, scale)

        lower = value < self.best_value - 8 * eps(x) * jnp.abs(self.best_value)
        closer = optimality < _CLOSER * self.best_optimality
        idle = jnp.where(lower | closer, 0, self.idle + 1)
        status = jnp.where(idle > _PATIENCE + self.steps // 4, Status.STALLED, self.status)
        status = jnp.where(jnp.isfinite(value) & jnp.isfinite(optimality), status, Status.NONFINITE)
        runaway = runs_away(x, value, self.value)
        return self.replace(
            x=x,
            value=value,
            optimality=optimality,
            status=jnp.where(runaway, Status.UNBOUNDED, status).astype(jnp.int32),
            steps=self.steps + 1,
            gradient=gradient,
            scale=scale,
            best_value=jnp.where(lower, value, self.best_value),
            best_optimality=jnp.where(lower | closer, optimality, self.best_optimality),
            idle=idle,
        )

    def with_scale_of(self, problem: Any, earlier: State) -> Self:
        """Take over an earlier state's scale, so that a start at the answer ends at once."""
        if not isinstance(earlier, GradientState):
            return self
        optimality = problem.optimality(self.x, self.gradient, earlier.scale)
        return self.replace(scale=earlier.scale, optimality=optimality, best_optimality=optimality)

    @property
    def value_noise(self) -> Array:
        """Changes of the value below this may be rounding."""
        # The first term allows for a sum that loses a third of its digits. The second is for a
        # value near zero that is a difference of terms of the function's own size.
        rounding = eps(self.value)
        own_size = jnp.minimum(self.scale * stationarity.magnitude(self.x), 1 / rounding)
        return rounding ** (2 / 3) * jnp.abs(self.value) + 4 * rounding * own_size


def runs_away(x: Array, value: Array, last_value: Array) -> Array:
    """Whether the objective still falls where squares overflow and no minimum can be found."""
    huge = float(jnp.finfo(x.dtype).max) ** 0.5
    return (value < last_value) & ((value < -huge) | (max_norm(x) > huge / 1e3))

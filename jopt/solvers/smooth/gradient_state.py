"""The bookkeeping that every method on gradients shares: scale, status and patience."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree, Scalar
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import eps, finite_part, max_norm
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction
from jopt.problems.smooth.box import SmoothProblem
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.smooth import units as unit_rules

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
    def start(
        cls, problem: SmoothProblem, x: Array, value: Array, gradient: Array, **fields: PyTree
    ) -> Self:
        """The state at the first point; `fields` are those that a subclass adds."""
        scale = jnp.zeros((), x.dtype)
        scaled, plain = problem.measures(x, gradient, scale, fields.get("units", 1.0))
        optimality = jnp.maximum(scaled, plain)
        finite = jnp.isfinite(value) & jnp.isfinite(optimality) & jnp.isfinite(max_norm(x))
        of_data = problem.data_status()
        return cls(
            x=x,
            value=value,
            optimality=optimality,
            status=jnp.where(finite | (of_data != Status.RUNNING), of_data, Status.NONFINITE),
            steps=jnp.int32(0),
            gradient=gradient,
            scale=scale,
            best_value=value,
            best_optimality=scaled,
            idle=jnp.int32(0),
            **fields,
        )

    def accept(self, problem: SmoothProblem, x: Array, value: Array, gradient: Array) -> Self:
        """The state after a step to `x`; it ends `NONFINITE`, `UNBOUNDED` or `STALLED` if due."""
        units, inverse = self._units, 1 / self._units  # A loop then divides once.
        step, change = (x - self.x) * inverse, units * (gradient - self.gradient)
        scale = stationarity.update_scale(self.scale, x * inverse, step, change)
        scaled, plain = problem.measures(x, gradient, scale, units)
        optimality = jnp.maximum(scaled, plain)

        lower = value < self.best_value - 8 * eps(x) * jnp.abs(self.best_value)
        closer = scaled < _CLOSER * self.best_optimality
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
            best_optimality=jnp.where(lower | closer, scaled, self.best_optimality),
            idle=idle,
        )

    def with_scale_of(self, problem: SmoothProblem, earlier: State) -> Self:
        """Take over an earlier state's scale, so that a start at the answer ends at once."""
        if not isinstance(earlier, GradientState):
            return self
        # A scale in other units says nothing.
        alike = jnp.all(jnp.asarray(earlier._units == self._units))
        return self._with_scale(problem, jnp.where(alike, earlier.scale, self.scale))

    def _with_scale(self, problem: SmoothProblem, scale: Array) -> Self:
        scaled, plain = problem.measures(self.x, self.gradient, scale, self._units)
        optimality = jnp.maximum(scaled, plain)
        return self.replace(scale=scale, optimality=optimality, best_optimality=scaled)

    @property
    def _units(self) -> Scalar:
        return 1.0

    @property
    def _magnitude(self) -> Array:
        """The length, in its units, against which steps are measured."""
        return stationarity.magnitude(self.x * (1 / self._units))

    @property
    def value_noise(self) -> Array:
        """Changes of the value below this may be rounding."""
        # The first term allows for a sum that loses a third of its digits. The second is for a
        # value near zero that is a difference of terms of the function's own size.
        rounding = eps(self.value)
        own_size = jnp.minimum(self.scale * self._magnitude, 1 / rounding)
        return rounding ** (2 / 3) * jnp.abs(self.value) + 4 * rounding * own_size


class ScaledState(GradientState):
    """The state of a method that scales its unknowns.

    Attributes:
        units: The unit of each unknown. The method steps, and `scale` is measured, as if the
            unknowns were `x / units`.
    """

    units: Array

    def rescaled(self, problem: Minimization, correction: Correction) -> tuple[Self, Array]:
        """A running state in the units that a correction calls for, and whether they are new."""
        weights = correction.weights
        units, differ = unit_rules.revised(problem, self.x, self.gradient, weights, self.units)
        running, idle = jnp.int32(Status.RUNNING), jnp.zeros_like(self.idle)
        state = self.replace(units=units, status=running, idle=idle)
        scale = finite_part(max_norm(weights * units) ** 2 * state._magnitude)
        return state._with_scale(problem, scale), differ

    @property
    def _units(self) -> Array:
        return self.units


def inherited_units(earlier: State, x: Array) -> Array:
    """The units of an earlier run, or ones. Its state may be a placeholder of zeros."""
    units = earlier.units if isinstance(earlier, ScaledState) else jnp.ones_like(x)
    return jnp.where(units > 0, units, 1).astype(x.dtype)


def runs_away(x: Array, value: Array, last_value: Array) -> Array:
    """Whether the objective still falls where squares overflow and no minimum can be found."""
    huge = float(jnp.finfo(x.dtype).max) ** 0.5
    return (value < last_value) & ((value < -huge) | (max_norm(x) > huge / 1e3))

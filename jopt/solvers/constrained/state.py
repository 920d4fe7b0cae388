"""The bookkeeping that the methods for constraints share: measure, patience and infeasibility."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import all_finite, dot, irregular, max_norm
from jopt.problems import stationarity
from jopt.problems.accuracy import default_tol
from jopt.problems.smooth import kkt

# Steps in a row without any sign of progress.
_PATIENCE = 8
# The violation is also stationary at its maxima and saddles, such as the centre of a circle.
# Only a method that comes back from this many pushes has found a minimum of it.
_RESTARTS = 2


class ConstrainedState(State):
    """A point with multipliers. Build it with `start` and move it with `accept`.

    Attributes:
        gradient: The objective's gradient.
        constraints: The equalities and then the inequalities, as one vector.
        multipliers: Their multipliers.
        infeasibility: The largest scaled violation.
        units: The unit of each unknown. `scale` and `sizes` are those of `x / units`.
        scale: The size that the objective's gradients have near `x`.
        sizes: What the other residuals are measured against.
        best_optimality: The least optimality since the merit function last fell.
        idle: Steps since either improved.
        trapped: Whether `x` is infeasible and no step lessens that, so that a restart is due.
        restarts: How often that has happened.
    """

    gradient: Array
    constraints: Array
    multipliers: Array
    infeasibility: Array
    units: Array
    scale: Array
    sizes: kkt.Sizes
    best_optimality: Array
    idle: Array
    trapped: Array
    restarts: Array

    @property
    def point(self) -> kkt.Point:
        """The functions at `x`."""
        return kkt.Point(self.x, self.value, self.gradient, self.constraints)

    @property
    def value_scale(self) -> Array:
        """How much the objective changes over a step as long as `x`."""
        return stationarity.reference(self.scale, self.gradient) * stationarity.magnitude(self.x)

    @classmethod
    def start(
        cls,
        problem: kkt.Problem,
        point: kkt.Point,
        multipliers: Array,
        transposed: Array,
        sizes: kkt.Sizes,
        scale: Array,
        **fields: PyTree,
    ) -> Self:
        """The state at the first point; `transposed` is `Jᵀ y`, and `fields` are a subclass's."""
        residuals = kkt.residuals(problem, point, multipliers, transposed, scale, sizes)
        finite = all_finite((point, transposed))
        return cls(
            **point._asdict(),
            optimality=residuals.worst,
            status=jnp.where(finite, problem.data_status(), Status.NONFINITE),
            steps=jnp.int32(0),
            multipliers=multipliers,
            infeasibility=max_norm(residuals.feasibility),
            units=jnp.ones_like(point.x),
            scale=scale,
            sizes=sizes,
            best_optimality=residuals.worst,
            idle=jnp.int32(0),
            trapped=jnp.asarray(False),
            restarts=jnp.int32(0),
            **fields,
        )

    def times(self, factors: Array) -> Self:
        """The state for the unknowns `factors · x`."""
        return self.replace(x=factors * self.x, gradient=self.gradient / factors)

    def accept(
        self,
        problem: kkt.Problem,
        point: kkt.Point,
        multipliers: Array,
        transposed: Array,
        sizes: kkt.Sizes,
        progress: Array,
    ) -> Self:
        """The state after a step; `progress` says whether the method saw a gain of its own."""
        x, tol = point.x, default_tol(point.x.dtype)
        scale = stationarity.update_scale(self.scale, x, x - self.x, point.gradient - self.gradient)
        residuals = kkt.residuals(problem, point, multipliers, transposed, scale, sizes)
        optimality, infeasibility = residuals.worst, max_norm(residuals.feasibility)
        gain = progress | self.trapped | (optimality < 0.9 * self.best_optimality)
        idle = jnp.where(gain, 0, self.idle + 1)

        # Farkas's test on the linearization: y·c stays positive over every step as long as x.
        weighted_violation = dot(multipliers, point.constraints)
        removable = dot(
            jnp.abs(transposed), jnp.minimum(kkt.lengths(x), kkt.room(problem, x, transposed))
        )
        # A distant constraint passes that too, but moves x once it outweighs the objective.
        widths = jnp.maximum(sizes.slopes * stationarity.magnitude(x), jnp.abs(point.constraints))
        stuck = dot(jnp.abs(multipliers), widths) * tol >= self.value_scale
        stuck &= weighted_violation >= (1 - tol**0.5) * dot(multipliers, self.constraints)
        stuck &= max_norm(jnp.where(transposed == 0, 0, x - self.x) / kkt.lengths(x)) <= tol**0.25
        trapped = (infeasibility > tol) & stuck & (removable < tol**0.5 * weighted_violation)

        # Past these sizes squares overflow, so no minimum could be found there.
        huge = float(jnp.finfo(x.dtype).max) ** 0.5
        runaway = (point.value < self.value) & ((point.value < -huge) | (max_norm(x) > huge / 1e3))
        status = jnp.where((idle > _PATIENCE) | runaway, Status.STALLED, self.status)
        status = jnp.where(runaway & (infeasibility <= tol**0.5), Status.UNBOUNDED, status)
        status = jnp.where(trapped & (self.restarts >= _RESTARTS), Status.INFEASIBLE, status)
        return self.replace(
            **point._asdict(),
            optimality=optimality,
            status=status,
            steps=self.steps + 1,
            multipliers=multipliers,
            infeasibility=infeasibility,
            scale=scale,
            sizes=sizes,
            best_optimality=jnp.where(gain, optimality, self.best_optimality),
            idle=idle,
            trapped=trapped,
            restarts=self.restarts + self.trapped,
        )

    def push(self) -> Array:
        """An irregular step away from a trap: a tenth of `x`'s size, and all of it next time."""
        first, second = irregular(self.x, 0), irregular(self.x, 1)
        return kkt.lengths(self.x) * jnp.where(self.restarts == 0, first / 10, -first + second / 2)

"""The bookkeeping that the methods for constraints share: measure, patience and infeasibility."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import all_finite, dot, max_norm
from jopt.problems import stationarity
from jopt.problems.accuracy import default_tol
from jopt.problems.smooth import constrained, kkt

# Steps in a row without any sign of progress.
_PATIENCE = 8
# The violation is also stationary at its maxima and saddles, such as the centre of a circle.
# Only a method that comes back from this many pushes has found a minimum of it.
_RESTARTS = 2
# How far inside its bound a start is put, relative to its size or to the width of its range.
_INSET = 1e-3


class ConstrainedState(State):
    """A point with multipliers. Build it with `start` and move it with `accept`.

    Attributes:
        gradient: The objective's gradient.
        constraints: The equalities and then the inequalities, as one vector.
        multipliers: Their multipliers.
        infeasibility: The largest scaled violation.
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
        problem: Any,
        point: kkt.Point,
        multipliers: Array,
        force: Array,
        sizes: kkt.Sizes,
        scale: Array,
        **fields: Any,
    ) -> Self:
        """The state at the first point; `force` is `Jᵀ y`, and `fields` are a subclass's."""
        residuals = kkt.residuals(problem, point, multipliers, force, scale, sizes)
        finite = all_finite((point, force))
        return cls(
            **point._asdict(),
            optimality=residuals.worst,
            status=jnp.where(finite, problem.data_status(), Status.NONFINITE),
            steps=jnp.int32(0),
            multipliers=multipliers,
            infeasibility=max_norm(residuals.feasibility),
            scale=scale,
            sizes=sizes,
            best_optimality=residuals.worst,
            idle=jnp.int32(0),
            trapped=jnp.asarray(False),
            restarts=jnp.int32(0),
            **fields,
        )

    def accept(
        self,
        problem: Any,
        point: kkt.Point,
        multipliers: Array,
        force: Array,
        sizes: kkt.Sizes,
        progress: Array,
    ) -> Self:
        """The state after a step; `progress` says whether the method saw a gain of its own."""
        x, tol = point.x, default_tol(point.x.dtype)
        scale = stationarity.update_scale(self.scale, x, x - self.x, point.gradient - self.gradient)
        residuals = kkt.residuals(problem, point, multipliers, force, scale, sizes)
        optimality, infeasibility = residuals.worst, max_norm(residuals.feasibility)
        gain = progress | self.trapped | (optimality < 0.9 * self.best_optimality)
        idle = jnp.where(gain, 0, self.idle + 1)

        # Farkas's test on the linearization: y·c stays positive over every step as long as x.
        pressure = dot(multipliers, point.constraints)
        relief = dot(jnp.abs(force), jnp.minimum(kkt.lengths(x), kkt.room(problem, x, force)))
        # A distant constraint passes that too, but moves x once it outweighs the objective.
        widths = jnp.maximum(sizes.slopes * stationarity.magnitude(x), jnp.abs(point.constraints))
        stuck = dot(jnp.abs(multipliers), widths) * tol >= self.value_scale
        stuck &= pressure >= (1 - tol**0.5) * dot(multipliers, self.constraints)
        stuck &= max_norm(jnp.where(force == 0, 0, x - self.x) / kkt.lengths(x)) <= tol**0.25
        trapped = (infeasibility > tol) & stuck & (relief < tol**0.5 * pressure)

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
        first, second = kkt.waves(self.x, 2)
        return kkt.lengths(self.x) * jnp.where(self.restarts == 0, first / 10, -first + second / 2)


def move_inside(problem: Any, x: Array) -> Array:
    """Put the entries that are on or beyond a bound a little inside it.

    On a bound, logarithms and roots have no derivative, and products have a gradient of zero
    that would keep a method on a saddle.
    """
    if problem.box is None:
        return x
    lower, upper, x = problem.box.lower, problem.box.upper, problem.clip(x)
    inset = _INSET * jnp.minimum(kkt.lengths(x), upper - lower)
    return jnp.where(x == lower, x + inset, jnp.where(x == upper, x - inset, x))


def cold_start(problem: Any, x0: Array) -> tuple[Array, Array, Array]:
    """The first point, multipliers and scale."""
    multipliers = jnp.zeros(sum(kkt.counts(problem)), x0.dtype)
    return move_inside(problem, x0), multipliers, jnp.zeros((), x0.dtype)


def warm_start(problem: Any, earlier: Solution) -> tuple[Array, Array, Array]:
    """The same from an earlier solution, whose constraints may have been others."""
    _, multipliers, scale = cold_start(problem, earlier.x)
    counts = tuple(0 if y is None else y.size for y in (earlier.duals.eq, earlier.duals.ineq))
    if counts == kkt.counts(problem) and multipliers.size:
        multipliers = constrained.join_duals(earlier.duals)
    return problem.clip(earlier.x), multipliers, getattr(earlier.state, "scale", scale)

"""An interval around the lowest point seen, and how a new point narrows it."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import divide, eps, finite_part, select
from jopt.problems.equations.scalar import ScalarMinimization

GOLDEN = (3 - 5**0.5) / 2
# Rounding units by which two values may differ and still be a tie.
_ULPS = 8


class Sighting(NamedTuple):
    """A point, with the function's value and slope there. A value of NaN is kept as infinity."""

    point: Array
    value: Array
    slope: Array


class Valley(State):
    """The state of a bracketing minimizer. `x` is the lowest point seen.

    Attributes:
        slope: The derivative at `x`, or 0 if slopes are not in use.
        lower: The interval's lower end.
        upper: Its upper end.
        first_size: The size of the first value.
        sloped: Whether slopes are in use.
    """

    slope: Array
    lower: Array
    upper: Array
    first_size: Array
    sloped: bool = static()

    @classmethod
    def start(cls, problem: ScalarMinimization, x0: Array, sloped: bool, **fields: Any) -> Self:
        """The state with one point inside; `fields` are those that a subclass adds."""
        lower, upper = problem.ends()
        guessed = (lower < x0[0]) & (x0[0] < upper)
        first = _look(problem, jnp.where(guessed, x0[0], lower + GOLDEN * (upper - lower)), sloped)
        return cls(
            x=first.point[None],
            value=first.value,
            optimality=divide(upper - lower, problem.length(first.point)),
            status=problem.data_status(),
            steps=jnp.int32(0),
            slope=first.slope,
            lower=lower,
            upper=upper,
            first_size=jnp.abs(first.value),
            sloped=sloped,
            **fields,
        )

    @property
    def best(self) -> Sighting:
        """The lowest point seen."""
        return Sighting(self.x[0], self.value, self.slope)

    @property
    def longer_side(self) -> Array:
        """The signed distance from `x` to the farther end."""
        below, above = self.lower - self.x[0], self.upper - self.x[0]
        return jnp.where(above > -below, above, below)

    def narrow(self, problem: ScalarMinimization, point: Array) -> tuple[Self, Sighting, Array]:
        """Evaluate a point and drop the far side of the higher one; say if the new one is lower."""
        old, new = self.best, _look(problem, point, self.sloped)
        trapezoid = (old.slope + new.slope) * jnp.sign(new.point - old.point)
        lower = jnp.where(
            self.tied(old, new) & (trapezoid != 0), trapezoid < 0, new.value < old.value
        )
        best, worse = select(lower, new, old), select(lower, old, new)
        low = jnp.where(worse.point < best.point, worse.point, self.lower)
        high = jnp.where(worse.point > best.point, worse.point, self.upper)
        stuck = (point == old.point) | (point <= self.lower) | (point >= self.upper)
        status = jnp.where(stuck, Status.STALLED, self.status)
        moved = self.replace(
            x=best.point[None],
            value=best.value,
            optimality=divide(high - low, problem.length(best.point)),
            # Two points without a value leave no way to tell where the function has one.
            status=jnp.where(best.value == jnp.inf, Status.NONFINITE, status),
            steps=self.steps + 1,
            slope=best.slope,
            lower=low,
            upper=high,
        )
        return moved, new, lower

    def settle(self, problem: ScalarMinimization) -> Self:
        """Move to an end of the user's bracket if the interval still has it and it is no higher."""
        lower, upper = problem.ends()
        end = jnp.where(self.lower == lower, lower, upper)
        old, new = self.best, _look(problem, end, self.sloped)
        falls = jnp.where(
            self.tied(old, new), new.slope * (end - old.point) <= 0, new.value < old.value
        )
        reached = (self.lower == lower) | (self.upper == upper)
        there = self.replace(x=end[None], value=new.value, slope=new.slope)
        return select(reached & falls, there, self)

    def tied(self, one: Sighting, other: Sighting) -> Array:
        """Whether two values differ by no more than rounding, so that only slopes can rank them.

        Near a minimum that happens within √eps of it. A value near zero may be a difference of
        terms as large as the curvature times `x²`, unless that curvature is a pole's or a jump's.
        """
        rise = jnp.abs(one.value - other.value)
        curvature = jnp.abs(divide(one.slope - other.slope, one.point - other.point))
        terms = jnp.minimum(curvature * one.point**2, self.first_size / eps(rise) ** (2 / 3))
        return (rise <= _ULPS * eps(rise) * (jnp.abs(one.value) + terms)) & jnp.isfinite(rise)


def _look(problem: ScalarMinimization, point: Array, sloped: bool) -> Sighting:
    value, slope = problem.value_and_slope(point) if sloped else (problem.at(point), 0 * point)
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    return Sighting(point, value, finite_part(slope))

"""The bracket of a minimum, and how a new point narrows it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree, static
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import divide, eps, finite_part, select
from jopt.problems.equations.scalar import ScalarMinimization, capped, difference
from jopt.solvers.scalar import decades

GOLDEN = (3 - 5**0.5) / 2
# Rounding units by which two values may differ and still be a tie.
_ULPS = 8
# Equal values at points in a smaller ratio than this are a plateau, and not the last rounding.
_APART = 0.9


class SlopedSample(NamedTuple):
    """A point, with the function's value and slope there. A value of NaN is kept as infinity."""

    point: Array
    value: Array
    slope: Array


class MinimumBracket(State):
    """The state of a bracketing minimizer. `x` is the lowest point seen.

    Attributes:
        slope: The derivative at `x`, or 0 if slopes are not in use.
        lower: The bracket's lower end.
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
    def start(cls, problem: ScalarMinimization, x0: Array, sloped: bool, **fields: PyTree) -> Self:
        """The state with one point inside; `fields` are those that a subclass adds."""
        lower, upper = problem.ends()
        guessed = (lower < x0[0]) & (x0[0] < upper)
        section = lower + GOLDEN * difference(upper, lower)
        first = _sample(problem, jnp.where(guessed, x0[0], section), sloped)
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
    def best(self) -> SlopedSample:
        """The lowest point seen."""
        return SlopedSample(self.x[0], self.value, self.slope)

    @property
    def longer_side(self) -> Array:
        """The signed distance from `x` to the farther end."""
        below, above = difference(self.lower, self.x[0]), difference(self.upper, self.x[0])
        return jnp.where(above > -below, above, below)

    @property
    def spans_decades(self) -> Array:
        """Whether the ends differ in sign or in order of magnitude."""
        return decades.spans_decades(self.lower, self.upper)

    def golden_section(self, problem: ScalarMinimization, logarithmic: Array) -> Array:
        """The golden section of the longer side, on either scale."""
        point, side, tiny = self.x[0], self.longer_side, decades.tiny(self.x)
        farther = jnp.where(side > 0, self.upper, self.lower)
        inner, outer = select(point > 0, (self.lower, self.upper), (self.upper, self.lower))
        below, here, above = (jnp.log(jnp.maximum(jnp.abs(v), tiny)) for v in (inner, point, outer))
        inward = (jnp.sign(inner) != jnp.sign(point)) | (here - below > above - here)
        end = jnp.where(jnp.abs(point) <= tiny, farther, jnp.where(inward, inner, outer))
        # Without slopes, a longer descent could pass a minimum and land where all values tie.
        least_ratio = 0.0 if self.sloped else eps(point) ** (1 / 3)
        in_logarithms = decades.cut(problem, point, end, GOLDEN, least_ratio)
        return jnp.where(logarithmic, in_logarithms, point + GOLDEN * side)

    def narrow(self, problem: ScalarMinimization, point: Array) -> tuple[Self, SlopedSample, Array]:
        """Evaluate a point and drop the far side of the higher one; say if the new one is lower."""
        old, new = self.best, _sample(problem, point, self.sloped)
        lower, level = self._compare(problem, old, new)
        best, worse = select(lower, new, old), select(lower, old, new)
        # From zero to a point that is level with it, nothing can be told apart.
        edge = jnp.where(level & (best.point == 0), 0, worse.point)
        low = jnp.where(worse.point < best.point, edge, self.lower)
        high = jnp.where(worse.point > best.point, edge, self.upper)
        stuck = (point == old.point) | (point <= self.lower) | (point >= self.upper)
        # Without any value, the one hope is that the function overflows only far from zero.
        lost = (best.value == jnp.inf) & (stuck | ~decades.spans_decades(low, high))
        moved = self.replace(
            x=best.point[None],
            value=best.value,
            optimality=divide(high - low, problem.length(best.point)),
            status=jnp.where(lost, Status.NONFINITE, jnp.where(stuck, Status.STALLED, self.status)),
            steps=self.steps + 1,
            slope=best.slope,
            lower=low,
            upper=high,
        )
        return moved, new, lower

    def try_end(self, problem: ScalarMinimization) -> Self:
        """Move to an end of the user's bracket, if this one still has it and it is no higher."""
        lower, upper = problem.ends()
        old = self.best
        end = jnp.where(
            self.lower == lower, lower, jnp.where(self.upper == upper, upper, old.point)
        )
        new = _sample(problem, end, self.sloped)
        downhill = new.slope * jnp.sign(end - old.point) <= 0
        falls = jnp.where(self.tied(old, new), downhill, new.value < old.value)
        return select(falls, self.replace(x=end[None], value=new.value, slope=new.slope), self)

    def tied(self, one: SlopedSample, other: SlopedSample, length: Array | float = 0.0) -> Array:
        """Whether two values differ by no more than rounding, so that only slopes can rank them.

        Near a minimum that happens within √eps of it. A value near zero may be a difference of
        terms as large as the curvature times `x²`, or times `length²` if that is more, unless the
        curvature is a pole's or a jump's.
        """
        finite = jnp.isfinite(one.value) & jnp.isfinite(other.value)
        rise, size = jnp.abs(difference(one.value, other.value)), jnp.abs(one.point)
        size = jnp.maximum(size, length)
        spans = capped(divide(size, jnp.abs(difference(one.point, other.point))))
        terms = capped(jnp.abs(difference(one.slope, other.slope)) * spans) * size
        terms = jnp.minimum(terms, self.first_size / eps(rise) ** (2 / 3))
        return finite & (rise <= _ULPS * eps(rise) * capped(jnp.abs(one.value) + terms))

    def _compare(
        self, problem: ScalarMinimization, old: SlopedSample, new: SlopedSample
    ) -> tuple[Array, Array]:
        """Whether the new point is the lower, and whether neither values nor slopes tell."""
        trapezoid = jnp.sign(old.slope + new.slope) * jnp.sign(new.point - old.point)
        # Near zero the terms of a value may far exceed x², as in eˣ − 1 − x. Slopes that agree
        # are then believed over a wider range.
        agree = jnp.sign(old.slope) == jnp.sign(new.slope)
        tied = self.tied(old, new, jnp.where(agree, problem.absolute_length(old.point), 0))
        by_slopes = tied & (trapezoid != 0)
        level = (new.value == old.value) & ~by_slopes
        # In a huge bracket a function overflows or levels off far from zero.
        inward = level & (jnp.abs(new.point) < _APART * jnp.abs(old.point))
        lower = jnp.where(by_slopes, trapezoid < 0, (new.value < old.value) | inward)
        return lower, level & ~lower & (new.value < jnp.inf)


def _sample(problem: ScalarMinimization, point: Array, sloped: bool) -> SlopedSample:
    value, slope = problem.value_and_slope(point) if sloped else (problem.at(point), 0 * point)
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    return SlopedSample(point, value, finite_part(slope))

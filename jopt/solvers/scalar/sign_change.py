"""A bracket with a change of sign, and how a new point narrows it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import divide, eps, select
from jopt.problems.equations.scalar import ScalarRoot
from jopt.solvers.scalar import decades

# Halving a bracket around a root cuts the rise across it below this share, even for ∛x (0.8).
# Across a jump the rise stays, and across a pole it grows.
_CLOSING = 0.9


class Sample(NamedTuple):
    """A point and the function's value there."""

    point: Array
    value: Array


class SignChange(State):
    """The state of a bracketing root finder. `x` is the end with the smaller residual.

    Attributes:
        other: The other end.
        guess: A point to try next, if it lies within the bracket.
        first_sizes: The smaller and the larger residual at the ends that the user gave.
        continuity: The least absolute width at which the function still looked continuous.
    """

    other: Sample
    guess: Array
    first_sizes: tuple[Array, Array]
    continuity: Array

    @classmethod
    def start(cls, problem: ScalarRoot, x0: Array, **fields: PyTree) -> Self:
        """The state with the given bracket; `fields` are those that a subclass adds."""
        best, other = _by_size(*(Sample(end, problem.at(end)) for end in problem.ends()))
        status = jnp.where(_same_sign(best, other), Status.BAD_BRACKET, Status.RUNNING)
        status = jnp.where(jnp.isnan(best.value) | jnp.isnan(other.value), Status.NONFINITE, status)
        data_status = problem.data_status()
        return cls(
            x=best.point[None],
            value=best.value,
            optimality=jnp.where(best.value == 0, 0, jnp.inf),
            status=jnp.where(data_status == Status.RUNNING, status, data_status),
            steps=jnp.int32(0),
            other=other,
            guess=x0[0],
            first_sizes=(jnp.abs(best.value), jnp.abs(other.value)),
            continuity=jnp.full_like(best.point, jnp.inf),
            **fields,
        )

    @property
    def best(self) -> Sample:
        """The end with the smaller residual."""
        return Sample(self.x[0], self.value)

    @property
    def spans_decades(self) -> Array:
        """Whether the ends differ in sign or in order of magnitude."""
        return decades.spans_decades(self.x[0], self.other.point)

    def midpoint(self, problem: ScalarRoot, logarithmic: Array) -> Array:
        """The middle of the bracket, on either scale."""
        ends = self.x[0], self.other.point
        return jnp.where(logarithmic, decades.cut(problem, *ends, 1 / 2), _middle(*ends))

    def narrow(self, problem: ScalarRoot, point: Array) -> tuple[Self, Sample]:
        """Evaluate a point in the bracket, and keep the half with the change of sign."""
        point = jnp.where(_between(self.guess, self.best, self.other), self.guess, point)
        new = Sample(point, problem.at(point))
        kept = select(_same_sign(new, self.best), self.other, self.best)
        best, other = _by_size(new, kept)

        continuous, continuity = self._continuity(problem, best, other)
        width = jnp.abs(other.point - best.point)
        optimality = jnp.maximum(continuity, width / problem.relative_length(best.point))
        spent = ~_between(_middle(best.point, other.point), best, other)
        ending = jnp.where(continuous | (best.value == 0), Status.STALLED, Status.BAD_BRACKET)
        moved = self.replace(
            x=best.point[None],
            value=best.value,
            optimality=jnp.where(best.value == 0, 0, optimality),
            status=jnp.where(spent, ending, self.status),
            steps=self.steps + 1,
            other=other,
            continuity=continuity,
        )
        return select(jnp.isnan(new.value), self._without_value(point), moved), new

    def _continuity(self, problem: ScalarRoot, best: Sample, other: Sample) -> tuple[Array, Array]:
        """Whether the next bracket closes as one around a root does, and the next `continuity`."""
        smaller, larger = self.first_sizes
        rise, earlier = jnp.abs(other.value - best.value), jnp.abs(self.other.value - self.value)
        # A rise that is mere rounding beside the first residuals need not shrink any further.
        faint = (rise <= eps(rise) ** 0.5 * smaller) & jnp.isfinite(smaller)
        # Rounding makes the last steps erratic, so what was once a root stays one.
        continuous = (rise < _CLOSING * earlier) | faint | (self.continuity <= eps(rise) ** 0.5)
        width = jnp.abs(other.point - best.point)
        # Where the bracket is still wide beside `x`, only a small residual speaks for a root.
        located = jnp.minimum(
            divide(width, jnp.abs(best.point), jnp.inf),
            divide(
                jnp.abs(best.value), jnp.minimum(1, jnp.where(jnp.isinf(larger), smaller, larger))
            ),
        )
        measure = jnp.maximum(
            width / problem.absolute_length(best.point), jnp.where(continuous, located, 1)
        )
        return continuous, jnp.where(continuous, jnp.minimum(measure, self.continuity), measure)

    def _without_value(self, point: Array) -> Self:
        """The state after a NaN. A gap at zero alone, as in `sin(x)/x`, is stepped over."""
        near = decades.tiny(point) / eps(point)
        beside = jnp.where(self.x[0] + self.other.point < 0, -near, near).astype(point.dtype)
        passed = self.replace(guess=beside, steps=self.steps + 1)
        ending = jnp.where(self.continuity < 1, Status.STALLED, Status.BAD_BRACKET)
        enclosed = self.replace(optimality=self.continuity, status=ending.astype(jnp.int32))
        at_zero = select(_between(beside, self.best, self.other), passed, enclosed)
        return select(point == 0, at_zero, self.replace(status=jnp.int32(Status.NONFINITE)))


def _by_size(one: Sample, other: Sample) -> tuple[Sample, Sample]:
    ordered = jnp.abs(one.value) <= jnp.abs(other.value)
    return select(ordered, one, other), select(ordered, other, one)


def _same_sign(one: Sample, other: Sample) -> Array:
    return jnp.sign(one.value) * jnp.sign(other.value) > 0


def _middle(one: Array, other: Array) -> Array:
    span = other - one
    return jnp.where(jnp.isinf(span), 0, one + span / 2)


def _between(point: Array, one: Sample, other: Sample) -> Array:
    return (jnp.minimum(one.point, other.point) < point) & (
        point < jnp.maximum(one.point, other.point)
    )

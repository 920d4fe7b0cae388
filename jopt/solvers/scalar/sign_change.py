"""A bracket with a change of sign, and how a new point narrows it."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.linalg.arithmetic import divide, eps, select
from jopt.problems.equations.scalar import ScalarRoot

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
        guess: A point to try first, or NaN.
        first_sizes: The smaller and the larger residual at the ends that the user gave.
    """

    other: Sample
    guess: Array
    first_sizes: tuple[Array, Array]

    @classmethod
    def start(cls, problem: ScalarRoot, x0: Array, **fields: Any) -> Self:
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
            **fields,
        )

    @property
    def best(self) -> Sample:
        """The end with the smaller residual."""
        return Sample(self.x[0], self.value)

    def narrow(self, problem: ScalarRoot, point: Array) -> tuple[Self, Sample]:
        """Evaluate a point in the bracket, and keep the half with the change of sign."""
        point = jnp.where(_between(self.guess, self.best, self.other), self.guess, point)
        new = Sample(point, problem.at(point))
        kept = select(_same_sign(new, self.best), self.other, self.best)
        best, other = _by_size(new, kept)

        smaller, larger = self.first_sizes
        rise, earlier = jnp.abs(other.value - best.value), jnp.abs(self.other.value - self.value)
        # A rise that is mere rounding beside the first residuals need not shrink any further.
        faint = (rise <= eps(point) ** 0.5 * smaller) & jnp.isfinite(smaller)
        closing = (rise < _CLOSING * earlier) | faint
        width, length = jnp.abs(other.point - best.point), problem.length(best.point)
        # A root much nearer to 0 than the width is not located until its residual is small too.
        located = jnp.minimum(
            divide(width, jnp.abs(best.point), jnp.inf),
            jnp.abs(best.value) / jnp.minimum(1, jnp.where(jnp.isinf(larger), smaller, larger)),
        )
        optimality = jnp.maximum(width / length, jnp.where(closing, located, 1))

        spent = ~_between(best.point + (other.point - best.point) / 2, best, other)
        # Rounding makes the last few steps erratic, so what was once a root stays one.
        was_root = closing | (self.optimality <= eps(point) ** 0.5)
        optimality = jnp.where(was_root, jnp.minimum(optimality, self.optimality), optimality)
        ending = jnp.where(was_root | (best.value == 0), Status.STALLED, Status.BAD_BRACKET)
        moved = self.replace(
            x=best.point[None],
            value=best.value,
            optimality=jnp.where(best.value == 0, 0, optimality),
            status=jnp.where(spent, ending, self.status),
            steps=self.steps + 1,
            other=other,
        )
        broken = self.replace(status=jnp.int32(Status.NONFINITE))
        return select(jnp.isnan(new.value), broken, moved), new


def _by_size(one: Sample, other: Sample) -> tuple[Sample, Sample]:
    ordered = jnp.abs(one.value) <= jnp.abs(other.value)
    return select(ordered, one, other), select(ordered, other, one)


def _same_sign(one: Sample, other: Sample) -> Array:
    return jnp.sign(one.value) * jnp.sign(other.value) > 0


def _between(point: Array, one: Sample, other: Sample) -> Array:
    return (jnp.minimum(one.point, other.point) < point) & (
        point < jnp.maximum(one.point, other.point)
    )

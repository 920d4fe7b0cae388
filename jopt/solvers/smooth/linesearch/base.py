"""What a descent method needs from a line search."""

import abc
from dataclasses import field
from typing import ClassVar, NamedTuple, dataclass_transform

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Record, static

# Enough to grow or shrink a step by 1e±20 and then narrow it down.
MAX_TRIALS = 50


class Trial(NamedTuple):
    """A point on the line: how far, the change in value from the start, and the slope."""

    step_size: Array
    change: Array
    slope: Array


class Line(NamedTuple):
    """What stays fixed during a search.

    Attributes:
        slope: The slope at the start, which is negative.
        noise: Changes of the value below this may be rounding.
        resolution: Step sizes closer than this give the same point.
        limit: The largest step size allowed.
    """

    slope: Array
    noise: Array
    resolution: Array
    limit: Array


class Search(NamedTuple):
    """A search under way.

    Attributes:
        step_size: The next trial.
        low: The best trial so far.
        high: The other end of the bracket; its step size is infinite until there is one.
    """

    line: Line
    step_size: Array
    low: Trial
    high: Trial
    trials: Array


class Outcome(NamedTuple):
    """The result of a trial. If neither flag is set, `search` holds the next one."""

    search: Search
    accepted: Array
    failed: Array


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, field))
class LineSearch(Record, abc.ABC):
    """Chooses how far to go along a descent direction."""

    _keyword_only: ClassVar[bool] = True

    @property
    def follows_guess(self) -> bool:
        """Whether a search starts at the method's step size, which may then scale its direction."""
        return True

    def start(self, line: Line, guess: Array) -> Search:
        """Begin a search at the method's guess of the step size."""
        zero = jnp.zeros_like(line.slope)
        low, high = Trial(zero, zero, line.slope), Trial(zero + jnp.inf, zero, zero)
        return Search(line, jnp.minimum(guess, line.limit), low, high, jnp.int32(0))

    @abc.abstractmethod
    def update(self, search: Search, trial: Trial) -> Outcome:
        """Judge the trial at `search.step_size`."""


def observe(search: Search, change: Array, slope: Array) -> Trial:
    """The trial as a search should see it; one that is not finite counts as infinitely bad."""
    step_size, line = search.step_size, search.line
    finite = jnp.isfinite(change) & jnp.isfinite(slope)
    slope = jnp.where(finite, slope, 0)
    change = denoise(change, step_size * (line.slope + slope) / 2, line.noise)
    return Trial(step_size, jnp.where(finite, change, jnp.inf), slope)


def denoise(change: Array, trapezoid: Array, noise: Array) -> Array:
    """A change of value, or the trapezoid rule on the slopes where it has drowned in rounding.

    Hager and Zhang, "A new conjugate gradient method with guaranteed descent", 2005.
    """
    return jnp.where(jnp.abs(change) <= noise, jnp.clip(trapezoid, -noise, noise), change)

"""Bracket a minimum along the line, then narrow the bracket by cubic interpolation."""

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, select, sqrt
from jopt.solvers.smooth.linesearch.base import MAX_TRIALS, Outcome, Search, Trial, denoise


def narrow(search: Search, trial: Trial, decreases: Array, flat: Array, noise: Array) -> Outcome:
    """Accept the trial, or move one end of the bracket to it and choose the next.

    Args:
        search: The search before the trial.
        trial: The trial.
        decreases: Whether its value is low enough to accept.
        flat: Whether its slope is small enough to accept.
        noise: Two trials whose values are closer than this are compared by their slopes.
    """
    line, low, high = search.line, search.low, search.high
    at_limit = (trial.step_size >= line.limit) & (trial.slope < 0)
    accepted = decreases & (flat | at_limit | (search.trials >= MAX_TRIALS - 1))

    better = decreases & (_rise(low, trial, noise) < 0)
    passed_minimum = jnp.where(trial.step_size > low.step_size, trial.slope > 0, trial.slope < 0)
    new_low = select(better, trial, low)
    new_high = select(better, select(passed_minimum, low, high), trial)
    bracketed = jnp.isfinite(new_high.step_size)
    step_size = _next_step(new_low, select(bracketed, new_high, low), bracketed, noise)

    collapsed = jnp.abs(new_high.step_size - new_low.step_size) <= line.resolution
    spent = collapsed | (search.trials >= MAX_TRIALS - 2)
    # The last trial goes back to the best point, if its decrease is more than rounding or its
    # slope has halved: a gradient that is merely wrong gives neither.
    gained = (new_low.change < -line.noise) | (jnp.abs(new_low.slope) < -line.slope / 2)
    retry = gained & (search.trials < MAX_TRIALS - 1)
    search = Search(
        line,
        jnp.where(spent, new_low.step_size, jnp.minimum(step_size, line.limit)),
        new_low,
        new_high,
        jnp.where(spent, MAX_TRIALS - 1, search.trials + 1),
    )
    return Outcome(search, accepted, ~accepted & spent & ~retry)


def _rise(start: Trial, end: Trial, noise: Array) -> Array:
    """The change of value between two trials, by the trapezoid rule if it may be rounding."""
    trapezoid = (end.step_size - start.step_size) * (start.slope + end.slope) / 2
    return denoise(end.change - start.change, trapezoid, noise)


def _next_step(low: Trial, other: Trial, bracketed: Array, noise: Array) -> Array:
    """The minimizer of the cubic through two trials, kept inside the bracket or well beyond it."""
    width = other.step_size - low.step_size
    finite = jnp.isfinite(other.change)
    # The cubic on [0, 1], in units of its largest coefficient so that no square overflows.
    rise = jnp.where(finite, _rise(low, other, noise), 0)
    start, end = low.slope * width, other.slope * width
    unit = jnp.maximum(jnp.abs(rise), jnp.maximum(jnp.abs(start), jnp.abs(end)))
    rise, start, end = divide(rise, unit), divide(start, unit), divide(end, unit)
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    share = divide(-start, square + sqrt(discriminant))

    inside = jnp.where(finite & (share > 0), jnp.clip(share, 0.01, 0.9), 0.1)
    # Without a bracket, `other` is the trial before `low`, and the minimum has a negative share.
    beyond = jnp.where((discriminant > 0) & (share < 0), jnp.clip(share, -10, -1), -10)
    return low.step_size + jnp.where(bracketed, inside, beyond) * width

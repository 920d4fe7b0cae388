"""Cuts on a logarithmic scale, for a bracket that spans decades or holds zero.

Halving gains one binary digit of the answer's exponent a step. These cuts halve the range of the
exponent itself, so that they cross all of float64's in some fifteen steps.
"""

import jax.numpy as jnp
from jax import Array

from jopt.problems.equations.scalar import Bracketed

# Between ends in a smaller ratio than this, the two kinds of cut gain about the same.
_WIDE = 4
# The first cut toward zero goes down by at least this factor.
_FIRST_DESCENT = 16


def spans_decades(one: Array, other: Array) -> Array:
    """Whether the ends differ in sign or in order of magnitude."""
    small, large = (pick(jnp.abs(one), jnp.abs(other)) for pick in (jnp.minimum, jnp.maximum))
    return holds_zero(one, other) | (large / _WIDE > jnp.maximum(small, tiny(one)))


def holds_zero(one: Array, other: Array) -> Array:
    """Whether zero lies strictly between the ends."""
    return jnp.sign(one) * jnp.sign(other) < 0


def cut(
    problem: Bracketed, one: Array, other: Array, share: float, least_ratio: float = 0.0
) -> Array:
    """The point at `share` of the way from one end to the other, in logarithms.

    Between ends of either sign that is zero. Beside an end at zero, each cut descends as many
    decades as all cuts before it, but to no less than `least_ratio` of the other end.
    """
    first, second = (jnp.maximum(jnp.abs(end), tiny(end)) for end in (one, other))
    large = jnp.maximum(first, second)
    reach = jnp.maximum(jnp.maximum(*map(jnp.abs, problem.ends())), large)
    ratio = jnp.clip(large / reach, least_ratio, 1 / _FIRST_DESCENT)
    descent = jnp.maximum(ratio * large, tiny(one))
    between = first ** (1 - share) * second**share
    size = jnp.where((one == 0) | (other == 0), descent, between)
    return jnp.sign(jnp.sign(one) + jnp.sign(other)) * size


def tiny(like: Array) -> float:
    """The smallest normal number. XLA may flush anything below it to zero."""
    return float(jnp.finfo(like.dtype).tiny)

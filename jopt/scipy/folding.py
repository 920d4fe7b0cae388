"""A change of variables that keeps a method without bounds within them."""

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.modes import entry_point
from jopt.core.record import Record
from jopt.linalg.arithmetic import divide, sqrt
from jopt.problems.programs.input import Data
from jopt.scipy.inputs import Limits

# The share of an unknown's size over which the map bends.
_MARGIN = 1 / 20


class Folding(Record):
    """Maps every `z` into the box: the identity inside, a parabola near a bound, mirrored beyond.

    The map has a derivative, which is zero at a bound. So a minimum on a bound is a smooth minimum
    in `z`, and the implicit derivative holds there too.

    Attributes:
        margin: The parabola runs from `z = lower − margin` to `lower + margin`; likewise above.
    """

    lower: Array
    upper: Array
    margin: Array

    def __call__(self, z: Array) -> Array:
        return _fold(self, z)


@entry_point
def folding_around(limits: Limits, x0: Data) -> tuple[Folding, Array]:
    """The map for a start, and the `z` that it takes to that start, moved into the bounds."""
    lower, upper, x = map(jnp.asarray, (*limits, limits.clip(x0)))
    margin = jnp.minimum(_MARGIN * jnp.where(x == 0, 1, jnp.abs(x)), (upper - lower) / 2)
    below, above = x - lower, upper - x
    z = jnp.where(below < margin, lower - margin + 2 * sqrt(margin * below), x)
    z = jnp.where(above < margin, upper + margin - 2 * sqrt(margin * above), z)
    return Folding(lower, upper, lax.stop_gradient(margin)), lax.stop_gradient(z)


@entry_point
def _fold(folding: Folding, z: Array) -> Array:
    has_lower, has_upper = folding.lower != -jnp.inf, folding.upper != jnp.inf
    lower, upper = jnp.where(has_lower, folding.lower, 0), jnp.where(has_upper, folding.upper, 0)
    margin = folding.margin
    first, last = lower - margin, upper + margin
    period = jnp.where(has_lower & has_upper & (margin > 0), 2 * (last - first), 0)
    # Whole periods are taken from the nearest copy of the box, which leaves the box itself exact.
    z -= period * jnp.round(divide(z - (first + last) / 2, period))
    z = jnp.where(has_lower & (z < first), 2 * first - z, z)
    z = jnp.where(has_upper & (z > last), 2 * last - z, z)
    near_lower, near_upper = has_lower & (z < lower + margin), has_upper & (z > upper - margin)
    offset = jnp.where(near_lower, z - first, jnp.where(near_upper, last - z, 0))
    bend = divide(offset, 4 * margin) * offset
    x = jnp.where(near_lower, lower + bend, jnp.where(near_upper, upper - bend, z))
    # Crossed bounds leave no point.
    return jnp.where(margin > 0, x, jnp.where(margin == 0, lower, jnp.nan))

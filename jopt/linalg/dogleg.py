"""Powell's dogleg path in a trust region (Nocedal and Wright, section 4.1)."""

from jax import Array

from jopt.linalg.cg import share_within


def dogleg(corner: Array, end: Array, radius: Array) -> Array:
    """The last point in the region on the path from the Cauchy point to the Newton step."""
    return corner + share_within(corner, end - corner, radius) * (end - corner)

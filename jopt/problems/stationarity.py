"""The scaled first-order residual that smooth and proximal problems share.

`optimality = ‖residual‖∞ / min(1, scale)`, where `scale` is the size that gradients have near the
point: the larger of the gradient and the curvature times `max(1, ‖x‖∞)`. So the test is never
looser than the absolute one, and an objective that is small throughout cannot pass it early. An
objective that is large throughout may never pass it; `allow_rounding` then asks whether the
residual is down to what rounding alone would cause.
"""

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Scalar
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, eps, max_norm
from jopt.problems.accuracy import Correction, default_tol, relative_error
from jopt.problems.base import Iterate

# A step of this relative length replaces the curvature estimate; shorter ones adjust it. Without
# such a limit, a minimum with no curvature, as of x⁴, would shrink the scale for ever.
_RESOLUTION = 1e-3
# A point this many rounding units from a stationary one is as good as the dtype can resolve.
_ULPS = 64
# Noise may take half of a gradient's digits, and this factor more.
_NOISE = 8


def magnitude(x: Array) -> Array:
    """The length against which steps are measured."""
    return jnp.maximum(1, max_norm(x))


def scale_and_units(state: Iterate) -> tuple[Array, Scalar]:
    """What a solver knows of the size of gradients, and of the unknowns' units, if anything."""
    return getattr(state, "scale", jnp.zeros((), state.x.dtype)), getattr(state, "units", 1.0)


def update_scale(scale: Array, x: Array, step: Array, gradient_change: Array) -> Array:
    """Blend the curvature seen over a step that ended at `x` into the scale; 0 means unknown."""
    length = max_norm(step) / magnitude(x)
    seen = divide(max_norm(gradient_change), length, scale)
    weight = jnp.where(scale > 0, jnp.minimum(1, length / _RESOLUTION), 1)
    return lax.stop_gradient(
        jnp.where(jnp.isfinite(seen), (1 - weight) * scale + weight * seen, scale)
    )


def reference(scale: Array, gradient: Array) -> Array:
    """The size that gradients have near the point; 1 if nothing is known."""
    size = jnp.maximum(scale, max_norm(gradient))
    return jnp.where(size > 0, size, 1)


def relative(residual: Array, gradient: Array, scale: Array) -> Array:
    """The optimality measure."""
    return max_norm(residual) / jnp.minimum(1, reference(scale, gradient))


def allow_rounding(
    optimality: Array, x: Array, residual: Array, correction: Correction, status: Array
) -> Array:
    """The optimality, but at most the default tolerance where the residual is small for its terms.

    The terms of a gradient's entry are its curvature times its unknown's size, so this has no
    units. A solver that has stalled has met the noise in the gradient, which may be larger.
    """
    weights, tol = correction.weights, default_tol(x.dtype)
    step = jnp.where(weights > 0, divide(divide(residual, weights), weights), correction.step)
    error = max_norm(relative_error(x, correction._replace(step=step)))
    small = error <= jnp.where(status == Status.STALLED, _NOISE * eps(x) ** 0.5, tol)
    allowed = tol * jnp.minimum(1, error / (_ULPS * eps(x)))
    return jnp.where(small, jnp.minimum(optimality, allowed), optimality)

"""The scaled first-order residual that smooth and proximal problems share.

`optimality = ‖residual‖∞ / min(1, scale)`, where `scale` is the size that gradients have near the
point: the larger of the gradient and the curvature times `max(1, ‖x‖∞)`. So the test is never
looser than the absolute one, and an objective that is small throughout cannot pass it early. An
objective that is large throughout may never pass it; `measure` then asks whether the residual is
down to what rounding alone would cause.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, eps, finite_part, irregular, max_norm
from jopt.problems.accuracy import Correction, default_tol, relative_error
from jopt.problems.base import Iterate

# A step of this relative length replaces the curvature estimate; shorter ones adjust it. Without
# such a limit, a minimum with no curvature, as of x⁴, would shrink the scale for ever.
_RESOLUTION = 1e-3
# A point this many rounding units from a stationary one is as good as the dtype can resolve.
_ULPS = 64
_PROBES = 3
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


def measure(
    gradient_at: Callable[[Array], Array],
    x: Array,
    gradient: Array,
    residual: Array,
    scale: Array,
    tol: Array,
    room: Array | float = jnp.inf,
    rounding: Array | float = 0.0,
) -> Array:
    """The optimality of a final point, allowing for what the dtype can resolve.

    If the plain measure is above `tol`, a few gradients close by show how large rounding makes
    each entry. An entry below that floor counts as within the default tolerance.

    Args:
        gradient_at: The gradient as a function.
        x: The point.
        gradient: The gradient there.
        residual: The part of it that constraints or a penalty do not balance.
        scale: The solver's running scale.
        tol: The threshold in force.
        room: How far each entry may move in both directions.
        rounding: The size of the terms, if any, that cancel when the residual is computed.
    """

    def with_floor(_: Array) -> Array:
        floor, probed = _rounding_floor(gradient_at, x, gradient, room)
        floor += _ULPS * eps(x) * rounding
        size = jnp.abs(residual)
        plain = size / jnp.minimum(1, reference(jnp.maximum(scale, probed), gradient))
        resolved = jnp.minimum(plain, default_tol(x.dtype) * divide(size, floor))
        return max_norm(jnp.where(size <= floor, resolved, plain))

    plain = relative(residual, gradient, scale)
    return control.when((plain > tol) & jnp.isfinite(plain), with_floor, plain)


def _rounding_floor(
    gradient_at: Callable[[Array], Array], x: Array, gradient: Array, room: Array | float
) -> tuple[Array, Array]:
    """Each gradient entry's uncertainty, and the scale, from probes on both sides of `x`."""
    relative_move = eps(x) ** 0.5
    # The absolute part is enough to change how `x` rounds beside data of order 1.
    reach = jnp.minimum(relative_move * jnp.abs(x) + 32 * eps(x), room)

    def probe(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, response, noise = carry
        move = reach * irregular(x, i // 2)
        change = gradient_at(x + jnp.where(i % 2 == 0, move, -move)) - gradient
        change = finite_part(change)
        # The smaller side counts: a kink makes the gradient jump on one side only.
        paired = jnp.where(i % 2 == 1, jnp.minimum(jnp.abs(change), jnp.abs(last)), 0)
        uneven = jnp.where(i % 2 == 1, jnp.abs(change + last), 0)
        return change, jnp.maximum(response, paired), jnp.maximum(noise, uneven)

    zero = jnp.zeros_like(gradient)
    _, response, noise = control.fori_loop(0, 2 * _PROBES, probe, (zero, zero, zero))
    # True rounding noise is far below the smooth response; anything larger is a kink.
    floor = _ULPS * relative_move * response + jnp.minimum(4 * noise, response / 8)
    return floor, divide(max_norm(response), max_norm(reach)) * magnitude(x)

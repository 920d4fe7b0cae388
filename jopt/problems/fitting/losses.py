"""Robust losses `ρ(z)` of a squared residual `z`, with the meaning that SciPy gives their names."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar
from jopt.linalg.arithmetic import eps


class Loss(NamedTuple):
    """A loss, and the first two derivatives of `½ρ(r²)` in `r`, as functions of `z = r²`.

    Attributes:
        weight: `ρ'`, so that the first derivative is `weight · r`.
        curvature: `ρ' + 2zρ''`, the second derivative.
    """

    value: Callable[[Array], Array]
    weight: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


def _root_beyond_one(z: Array) -> Array:
    return jnp.sqrt(jnp.where(z <= 1, 1, z))


LOSSES = {
    "linear": Loss(lambda z: z, jnp.ones_like, jnp.ones_like),
    "huber": Loss(
        lambda z: jnp.where(z <= 1, z, 2 * _root_beyond_one(z) - 1),
        lambda z: 1 / _root_beyond_one(z),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": Loss(
        # 2(√(1 + z) − 1), without the cancellation at small z.
        lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
        lambda z: 1 / jnp.sqrt(1 + z),
        lambda z: 1 / (1 + z) / jnp.sqrt(1 + z),
    ),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) / (1 + z)),
}


def robust_residual(residual: Array, value: Callable[[Array], Array], scale: Scalar) -> Array:
    """A multiple of each entry whose squared modulus is `scale² · ρ(|residual / scale|²)`.

    A plain fit of these minimizes the loss `ρ = value`, which must vanish at zero.
    """
    relative = residual / jnp.where(scale > 0, scale, jnp.nan)
    square = (relative * relative.conj()).real
    # Below this `ρ(z)/z` is `ρ'(0)` to rounding, and its derivatives would be all rounding.
    square = jnp.where(square < eps(square), eps(square), square)
    return residual * jnp.sqrt(value(square) / square)


def check_loss(loss: object, loss_scale: object) -> None:
    """Raise for an unknown loss, or a scale that is known not to be a positive number."""
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; it is {loss!r}.")
    if isinstance(loss_scale, int | float):
        fits = loss_scale > 0
    else:
        fits = getattr(loss_scale, "shape", None) == ()
    if not fits:
        raise ValueError(f"loss_scale must be a positive number; it is {loss_scale!r}.")

"""A Krylov method for square systems without symmetry."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, norm
from jopt.linalg.cg import Product

# Directions that are kept. One would do for a symmetric matrix; each costs two vectors of memory.
_WINDOW = 24
# A step that removes less of the residual than this leaves it useless as the next direction.
_STAGNANT = 1e-2


def minimal_residual(
    product: Product,
    rhs: Array,
    tol: float,
    max_steps: Array | int,
    precondition: Product = lambda r: r,
    window: int = _WINDOW,
    flat: float = 0,
) -> Array:
    """Solve `product(x) = rhs`, for a right-hand side of about unit size, to a relative `tol`.

    The generalized conjugate residual method on a sliding window (Saad, Iterative Methods for
    Sparse Linear Systems, section 6.9). The residual never grows, so an early stop is still useful.
    It also stops at a direction that the matrix shrinks to the share `flat`.
    """
    window = min(window, rhs.size)
    target = tol * norm(rhs)

    def step(carry: tuple) -> tuple:
        x, residual, seed, directions, images, steps, _ = carry
        seed = precondition(seed)
        raw = product(seed)
        overlaps = images @ raw
        direction, image = seed - overlaps @ directions, raw - overlaps @ images
        # An image that the earlier ones span to rounding ends the Krylov space.
        alive = norm(image) > eps(rhs) ** (3 / 4) * norm(raw)
        alive &= norm(image) > flat * norm(direction) if flat else True
        unit = jnp.where(alive, divide(1, norm(image)), 0)
        direction, image = unit * direction, unit * image
        share = dot(image, residual)
        left = residual - share * image
        seed = jnp.where(jnp.abs(share) > _STAGNANT * norm(residual), left, image)
        slot = steps % window
        directions, images = directions.at[slot].set(direction), images.at[slot].set(image)
        return x + share * direction, left, seed, directions, images, steps + 1, alive

    blank = jnp.zeros((window, rhs.size), rhs.dtype)
    return control.while_loop(
        lambda carry: carry[6] & (carry[5] < max_steps) & (norm(carry[1]) > target),
        step,
        (jnp.zeros_like(rhs), rhs, rhs, blank, blank, jnp.int32(0), jnp.asarray(True)),
    )[0]

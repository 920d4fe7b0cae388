"""A Krylov method for square systems without symmetry."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, norm
from jopt.linalg.cg import Product

# Directions that are kept. One would do for a symmetric matrix; each costs two vectors of memory.
_WINDOW = 24
# A step that removes less of the residual than this leaves it useless as the next direction.
_STAGNANT = 1e-2
# A solve has met a singular matrix if it leaves more than this share of the right-hand side, or
# more than this many rounding units of its answer.
_LEFT, _ULPS = 1e-2, 32


def minimal_residual(
    product: Product,
    rhs: Array,
    tol: Array | float,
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


def solve_near(
    product: Product, precondition: Product, rhs: Array, max_steps: int, window: int
) -> tuple[Array, Array]:
    """Solve an equilibrated system with the inverse of one close by; and say if it is solved."""
    size, rounding = max_norm(rhs), eps(rhs)
    unit, tol = divide(rhs, size), rounding ** (3 / 4)
    x = minimal_residual(product, unit, tol, max_steps, precondition, window, 4 * rounding)
    left = max_norm(unit - product(x))
    return size * x, (left <= _LEFT) & (
        left <= rounding ** (2 / 3) + _ULPS * rounding * max_norm(x)
    )

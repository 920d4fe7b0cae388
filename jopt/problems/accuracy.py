"""When a point is close enough to the answer, whatever its units.

A small residual does not make an accurate point: it may be small only for its units, or the problem
may be ill-conditioned. So the step that Newton's method would still take must be small too, beside
each unknown's own size. Residuals are held to `tol`, and this step to `√tol`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jopt.linalg.arithmetic import divide, max_norm

# Toward a zero of multiplicity m, Newton's step covers 1/m of the way.
_MULTIPLICITY = 16


class Correction(NamedTuple):
    """Newton's step from a point, and what it is measured against.

    Attributes:
        step: The step. It is infinite in an unknown whose distance from the answer is unknown.
        negligible: For each unknown, a change too small to matter beside the others or beside
            rounding. It lets an entry that is all but zero pass.
        weights: The inverse of each unknown's natural unit, up to one factor: for instance the
            length of its column of the Jacobian. Zero where nothing is known.
        concave: Whether the objective curves downward here.
    """

    step: Array
    negligible: Array
    weights: Array
    concave: Array | bool = False


def default_tol(dtype: DTypeLike) -> float:
    """Half the digits of float64; for float32, all but two, since half would be too few to use."""
    return 1e-8 if dtype == jnp.float64 else 1e-5


def resolution(x: Array) -> float:
    """The relative error that the default tolerance allows an unknown."""
    return default_tol(x.dtype) ** 0.5


def relative_error(x: Array, correction: Correction) -> Array:
    """Each entry of the step beside its unknown, at most 1."""
    step = jnp.where(jnp.isnan(correction.step), jnp.inf, jnp.abs(correction.step))
    size = jnp.abs(x) + correction.negligible / resolution(x)
    return jnp.where(step < size, divide(step, size), step > 0)


def with_error(optimality: Array, x: Array, correction: Correction) -> Array:
    """The optimality that counts the correction too.

    A tolerance below the default tightens the residual alone: rounding seldom lets it prove more.
    """
    error = max_norm(relative_error(x, correction))
    return jnp.where(error > resolution(x), jnp.maximum(optimality, error**2), optimality)


def vanishing(x: Array, start: Array, correction: Correction) -> Array:
    """Which unknowns may have the answer zero, beside which no step is ever small.

    They are far below their start, and Newton's step leads them on. Whether zero is the answer
    shows only at zero: until then, `x² = 0` and `x² = 1e-30` look alike.
    """
    shrunk = (start == 0) | (jnp.abs(x) <= resolution(x) * jnp.abs(start))
    onward = -jnp.sign(x) * correction.step >= jnp.abs(x) / _MULTIPLICITY
    return shrunk & onward & (x != 0)

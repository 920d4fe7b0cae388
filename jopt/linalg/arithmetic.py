"""Small operations on vectors and pytrees that every solver needs."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jopt.core.record import PyTree

T = TypeVar("T")

# More exact sines than this cost as much as many steps: XLA computes them anew for each reader.
_MANY_SINES = 2**12


def eps(array: Array) -> float:
    """The rounding unit of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def dot(a: Array, b: Array) -> Array:
    """The inner product, as a sum that XLA can fuse with its neighbours."""
    return jnp.sum(a * b)


def entry(array: Array, index: Array) -> Array:
    """`array[index]` for one index. One that is out of range, or negative, gets the nearest end."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def inner_products(left: Array, right: Array) -> Array:
    """`leftᵀ right`. XLA would fold the transpose into a product that is three times slower."""
    return lax.optimization_barrier(left.T) @ right


def max_norm(vector: Array) -> Array:
    """The largest magnitude: 0 for an empty vector, infinite if any entry is NaN."""
    # XLA's vectorized maximum can drop a NaN, which would pass for a small residual.
    sizes = jnp.abs(vector)
    return jnp.max(jnp.where(sizes < jnp.inf, sizes, jnp.inf), initial=0)


def norm(vector: Array) -> Array:
    """The Euclidean norm, with derivative 0 at the origin."""
    return safe_norm(vector)


def safe_norm(array: Array, axis: int | None = None) -> Array:
    """Euclidean norms along an axis, which overflow or underflow only if the result does."""
    # Squares within these limits can be summed as they are, and a power of two scales exactly. Its
    # own square must be finite, since XLA may multiply constants together first.
    most = jnp.finfo(array.dtype).maxexp
    limit, shift = 2.0 ** (most // 4), 2.0 ** (most // 2 - 2)
    largest = lax.stop_gradient(jnp.max(jnp.abs(array), axis, initial=0, keepdims=True))
    factor = jnp.where(largest > limit, 1 / shift, jnp.where(largest < 1 / limit, shift, 1))
    factor = factor.astype(array.dtype)
    return sqrt(jnp.sum((factor * array) ** 2, axis)) / jnp.squeeze(factor, axis)


def irregular(like: Array, seed: Array | int) -> Array:
    """A fixed vector that no structure in a problem cancels; its magnitudes lie in [½, 1]."""
    angle = 100 * jnp.sqrt(jnp.asarray(seed, like.dtype) + 2.5)
    if like.size > _MANY_SINES:
        wave = _rough_sines(angle, like.size)
        return (wave + jnp.where(wave < 0, -1, 1)) / 2
    wave = jnp.sin(angle * jnp.arange(1, like.size + 1, dtype=like.dtype))
    return (wave + jnp.sign(wave)) / 2


def _rough_sines(angle: Array, count: int) -> Array:
    """The sines of an angle's first multiples to three digits, by a parabola and its square."""
    # In units of 2⁻³² turns, integers drop whole turns as they overflow. An odd step never repeats.
    step = 2 * (angle / (2 * np.pi) % 1 * 2.0**31).astype(jnp.uint32) + 1
    phases = lax.bitcast_convert_type(step * jnp.arange(1, count + 1, dtype=jnp.uint32), jnp.int32)
    half_turns = phases.astype(angle.dtype) * 2.0**-31
    parabola = 4 * half_turns * (1 - jnp.abs(half_turns))
    return parabola * (0.775 + 0.225 * jnp.abs(parabola))


def sqrt(square: Array) -> Array:
    """The square root; 0 with derivative 0 where the argument is zero or negative."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero, with a finite derivative."""
    vanishes = denominator == 0
    return jnp.where(vanishes, otherwise, numerator / jnp.where(vanishes, 1, denominator))


def finite_part(array: Array) -> Array:
    """The array with zero for every NaN and infinity, on which LAPACK may never return."""
    return jnp.where(jnp.isfinite(array), array, 0)


def all_finite(tree: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    finite = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        finite &= jnp.all(jnp.isfinite(leaf))
    return finite


def select(predicate: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(predicate, a, b), if_true, if_false)


def is_float(leaf: PyTree) -> bool:
    """Whether a leaf is a floating-point number or array, real or complex."""
    return isinstance(leaf, float | complex) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    )


def cast_floats(tree: T, dtype: DTypeLike) -> T:
    """Give every real floating-point leaf the dtype."""
    return jax.tree.map(
        lambda v: jnp.asarray(v, dtype) if is_float(v) and not np.iscomplexobj(v) else v, tree
    )


def cast_like(tree: T, model: T) -> T:
    """Give every leaf the dtype of the same leaf of the model."""
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, model)


def same_shapes(one: PyTree, other: PyTree) -> bool:
    """Whether two pytrees have the same structure, shapes and dtypes."""
    return jax.tree.structure(one) == jax.tree.structure(other) and all(
        a.shape == b.shape and a.dtype == b.dtype
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    )

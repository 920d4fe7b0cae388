"""Bounds on the unknowns, in every form that users write them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jopt.core.record import PyTree, Record, UserInput
from jopt.linalg.layout import Layout

_FORMS = (
    "Pass jopt.Bounds(lower, upper), where each side is None, a scalar, or an array or pytree "
    "like x0; or a list with one (low, high) pair per unknown."
)


class Bounds(Record):
    """`lower ≤ x ≤ upper`. Each side is `None`, a scalar, or an array or pytree like `x0`.

    Examples:
        >>> sol = jopt.minimize(lambda x: jnp.sum(x), jnp.ones(2), bounds=jopt.Bounds(0.5, None))
        >>> sol.x.tolist()
        [0.5, 0.5]
    """

    lower: PyTree = None
    upper: PyTree = None


def read_bounds(
    bounds: UserInput, layout: Layout, two_pairs_are_sides: bool = False
) -> Bounds | None:
    """Interpret the `bounds` argument, without any array operation.

    Args:
        bounds: As the user gave it.
        layout: The layout of the unknowns.
        two_pairs_are_sides: How to read `[(a, b), (c, d)]` for two unknowns. SciPy's `minimize`
            and `linprog` see a pair per unknown; its `least_squares` and `milp` see
            `(lower, upper)`.
    """
    if layout.is_complex:
        return _only_on_real_leaves(read_bounds(bounds, layout.real(), two_pairs_are_sides), layout)
    if bounds is None or isinstance(bounds, Bounds):
        sides = bounds
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = Bounds(bounds.lb, bounds.ub)
    elif not (isinstance(bounds, tuple | list) or np.ndim(bounds) > 0):
        raise TypeError(f"bounds is a {type(bounds).__name__}. {_FORMS}")
    elif _lists_pairs(bounds, layout) and not (len(bounds) == 2 and two_pairs_are_sides):
        sides = _from_pairs(bounds, layout)
    elif len(bounds) == 2 and _lists_two_pairs(bounds, layout) and not two_pairs_are_sides:
        raise ValueError(f"bounds lists 2 (low, high) pairs for {layout.size} unknowns. {_FORMS}")
    elif len(bounds) == 2:
        sides = Bounds(bounds[0], bounds[1])
    else:
        raise ValueError(f"bounds has {len(bounds)} entries for {layout.size} unknowns. {_FORMS}")
    return None if sides is None or (sides.lower is None and sides.upper is None) else sides


def flatten_bounds(bounds: Bounds, layout: Layout) -> Bounds:
    """Both sides as flat vectors, infinite where there is no bound."""
    return Bounds(
        flatten_side(bounds.lower, -math.inf, layout), flatten_side(bounds.upper, math.inf, layout)
    )


def flatten_side(side: PyTree, absent: float, layout: Layout) -> Array:
    """One side as a flat vector, with `absent` for each `None`.

    The entry for a complex unknown holds for both of its parts.
    """
    if layout.is_complex:
        return flatten_side(side, absent, layout.real())[layout.owners()]

    def spread(part: UserInput, shape: tuple[int, ...]) -> Array:
        filled = jax.tree.map(lambda v: absent if v is None else v, part, is_leaf=_is_none)
        array = jnp.asarray(filled, layout.dtype)
        return jnp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape).ravel()

    def by_leaf() -> Array:
        parts = layout.structure.flatten_up_to(side)
        return jnp.concatenate([spread(*pair) for pair in zip(parts, layout.shapes, strict=True)])

    def by_subtree() -> Array:
        numbers = layout.structure.unflatten(range(len(layout.shapes)))
        parts = jax.tree.map(
            lambda part, below: [spread(part, layout.shapes[i]) for i in jax.tree.leaves(below)],
            side,
            numbers,
            is_leaf=_is_none,
        )
        return jnp.concatenate(jax.tree.leaves(parts))

    for attempt in (by_leaf, by_subtree, lambda: spread(side, (layout.size,))):
        try:
            return attempt()
        except (TypeError, ValueError):
            continue
    given, wanted = jax.tree.map(jnp.shape, (side, layout.abstract()))
    which = "lower" if absent < 0 else "upper"
    raise ValueError(f"The {which} side of bounds has shape {given}, but x has {wanted}. {_FORMS}")


def _only_on_real_leaves(bounds: Bounds | None, layout: Layout) -> Bounds | None:
    """The bounds, unless they may hold back a complex unknown."""

    def may_hold(limit: UserInput) -> np.ndarray:
        traced = isinstance(limit, jax.core.Tracer)
        return np.ones(limit.shape) if traced else ~np.isinf(limit)

    owners = layout.owners()
    paired = np.bincount(owners)[owners] == 2
    for side in (bounds.lower, bounds.upper) if bounds else ():
        with jax.ensure_compile_time_eval():
            holds = np.asarray(flatten_side(jax.tree.map(may_hold, side), 0, layout))
        if holds[paired].any():
            raise TypeError(
                "bounds limit a complex unknown, and complex numbers have no order. Give None for "
                "its leaf; to limit its parts, use ineq or make them two real unknowns."
            )
    return bounds


def _is_none(value: UserInput) -> bool:
    return value is None


def _is_pair(entry: UserInput) -> bool:
    if isinstance(entry, tuple | list):
        return len(entry) == 2 and all(
            np.ndim(end) == 0 and not isinstance(end, dict) for end in entry
        )
    return getattr(entry, "shape", None) == (2,)


def _lists_pairs(bounds: UserInput, layout: Layout) -> bool:
    if len(bounds) not in (1, layout.size):
        return False
    if not isinstance(bounds, tuple | list):
        return bounds.shape[1:] == (2,)
    if not all(map(_is_pair, bounds)):
        return False
    if len(bounds) != 2:
        return True
    # Two entries of two numbers each could be either form: two arrays, or a tuple of two lists
    # or of two pytrees like x0, are the sides.
    if not any(isinstance(entry, tuple | list) for entry in bounds):
        return False
    like_x0 = jax.tree.structure(bounds[0], is_leaf=_is_none) == layout.structure
    return isinstance(bounds, list) or (isinstance(bounds[0], tuple) and not like_x0)


def _lists_two_pairs(bounds: UserInput, layout: Layout) -> bool:
    """Whether this is a list of pairs that is too short, and not the sides of an `x0` pair."""
    pairs = isinstance(bounds, list) and all(type(e) is tuple and _is_pair(e) for e in bounds)
    return pairs and layout.size != 2 and len(layout.shapes) == 1


def _from_pairs(pairs: UserInput, layout: Layout) -> Bounds:
    if isinstance(pairs, jax.Array):
        return Bounds(pairs[:, 0], pairs[:, 1])

    def side(end: int, absent: float) -> ArrayLike:
        entries = [absent if pair[end] is None else pair[end] for pair in pairs]
        traced = any(isinstance(entry, jax.core.Tracer) for entry in entries)
        return (jnp if traced else np).asarray(entries, layout.dtype)

    return Bounds(side(0, -math.inf), side(1, math.inf))

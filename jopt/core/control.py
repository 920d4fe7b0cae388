"""Loops and branches for solver code.

Inside `shard_map`, `jax.lax` rejects a loop whose carry starts as a constant and comes to vary
over the mesh. These wrappers mark the carry as varying first; elsewhere they are the plain ones.
Within `reversible`, they are all built from parts that reverse mode can pass.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jopt.core.record import PyTree

T = TypeVar("T")

reversible = jax.make_user_context(default_value=False)

# The bound on a reversible inner loop that states none: more than any of them has use for.
_DEFAULT_LIMIT = 2**15
# A reversible loop is a tree of scans of at most this length. It stores that many carries for
# each level, and runs the body once more for each level.
_BRANCHING = 64


def while_loop(
    condition: Callable[[T], ArrayLike],
    body: Callable[[T], T],
    carry: T,
    limit: int = _DEFAULT_LIMIT,
) -> T:
    """`lax.while_loop`. `limit` promises a bound on the passes; only `reversible` needs it."""
    if reversible.value:
        return _checkpointed(condition, body, carry, limit)
    if not _in_shard_map():
        return lax.while_loop(condition, body, carry)

    def step(carry: T) -> T:
        # Devices that leave the loop at different times end with different carries.
        axes = varying_axes(condition(carry))
        return vary_like(jax.tree.map(lambda leaf: vary(leaf, axes), body(carry)), carry)

    return lax.while_loop(condition, lambda c: vary_like(body(c), c), _settle(step, carry))


def fori_loop(start: int | Array, stop: int | Array, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop`."""
    if not (isinstance(start, int) and isinstance(stop, int)):
        first = (jnp.asarray(start, jnp.result_type(start, stop)), carry)
        return while_loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, body(*c)), first)[1]
    if not _in_shard_map():
        return lax.fori_loop(start, stop, body, carry)

    def step(index: Array, carry: T) -> T:
        return vary_like(body(index, carry), carry)

    return lax.fori_loop(start, stop, step, _settle(lambda c: step(jnp.asarray(start), c), carry))


def cond(predicate: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` on closures. In a batch both branches run."""
    if not _in_shard_map():
        return lax.cond(predicate, if_true, if_false)
    one, other = jax.eval_shape(if_true), jax.eval_shape(if_false)
    return lax.cond(
        predicate, lambda: vary_like(if_true(), other), lambda: vary_like(if_false(), one)
    )


def when(predicate: ArrayLike, change: Callable[[T], T], operand: T) -> T:
    """`change(operand)` if the predicate holds, else `operand`: for rare and costly work.

    Unlike `cond`, a batch skips the work when none of its instances needs it.
    """
    operand = jax.tree.map(jnp.asarray, operand)

    def changed() -> T:
        if reversible.value:  # Only a branch keeps an unwanted side's NaN out of the derivative.
            return cond(predicate, lambda: change(operand), lambda: operand)
        return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), change(operand), operand)

    return cond(_any_in_batch(jnp.asarray(predicate)), changed, lambda: operand)


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The `shard_map` axes over which any leaf varies."""
    if not _in_shard_map():
        return frozenset()
    leaves = jax.tree.leaves(tree)
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary(array: Array, axes: frozenset[str]) -> Array:
    """Mark an array as varying over the given `shard_map` axes."""
    missing = axes - varying_axes(array)
    return lax.pcast(array, tuple(sorted(missing)), to="varying") if missing else array


def vary_like(tree: T, model: PyTree) -> T:
    """Mark each leaf as varying wherever the same leaf of the model does."""
    return jax.tree.map(lambda leaf, other: vary(leaf, varying_axes(other)), tree, model)


def _checkpointed(
    condition: Callable[[T], ArrayLike], body: Callable[[T], T], carry: T, limit: int
) -> T:
    """A bounded loop whose memory in reverse mode grows with the logarithm of the bound."""
    levels = max(1, math.ceil(math.log(max(limit, 1), _BRANCHING)))
    length = math.ceil(max(limit, 1) ** (1 / levels))

    def block(level: int, carry: T) -> T:
        if level == 0:
            return cond(condition(carry), lambda: body(carry), lambda: carry)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def part(carry: T) -> T:
            wanted = _any_in_batch(lax.stop_gradient(jnp.asarray(condition(carry))))
            return cond(wanted, lambda: block(level - 1, carry), lambda: carry)

        return fori_loop(0, length, lambda _, carry: part(carry), carry)

    return block(levels, carry)


@custom_vmap
def _any_in_batch(flags: Array) -> Array:
    """One flag for a whole batch, so that a branch on it stays a branch under `vmap`."""
    return jnp.any(flags)


@_any_in_batch.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags), False


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _settle(step: Callable[[T], T], carry: T) -> T:
    """Mark the carry as varying wherever repeated steps would make it so."""
    while True:
        wider = vary_like(carry, jax.eval_shape(step, carry))
        pairs = zip(jax.tree.leaves(carry), jax.tree.leaves(wider), strict=True)
        if all(varying_axes(old) == varying_axes(new) for old, new in pairs):
            return carry
        carry = wider

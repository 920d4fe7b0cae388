"""Deal a batch out to the lanes, so that no instance holds up the others.

A turn ends when enough of its instances are done. The rest go to the back of the queue, where slow
instances meet and share lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import PyTree


class Turn(NamedTuple):
    """One instance for each lane.

    Attributes:
        ids: Their places in the batch.
        present: False on a spare lane. It repeats the first lane, so that the user's function
            sees only points that some instance visits.
        first: Whether they have yet to start.
        carries: Otherwise, where their last turns ended.
        room: How many of them may be left unfinished.
    """

    ids: Array
    present: Array
    first: Array
    carries: PyTree
    room: Array


class _Waiting(NamedTuple):
    """The unfinished instances: entries `head` to `tail` of each array's last axis."""

    head: Array
    tail: Array
    ids: Array
    carries: PyTree


def serve(
    take: Callable[[Turn], tuple[PyTree, Array, PyTree]],
    size: int,
    width: int,
    carry: PyTree,
    result: PyTree,
) -> PyTree:
    """Give out turns until every instance has its result, and stack the results.

    Args:
        take: Runs a turn. Returns the carries, the lanes that are unfinished, and the results.
        size: The number of instances.
        width: The number of lanes.
        carry: The shapes and dtypes of one instance's carry.
        result: Those of its result.
    """
    lanes = np.arange(width, dtype=np.int32)
    # A first turn may leave a few instances unfinished: leaving more would keep the lanes fuller,
    # but load them more often. A later turn may leave most, so that very slow ones fill their sets.
    few = width // 4
    most = width - few
    sets = -(-size // width)
    # Each later turn but the last takes as many off the queue as a first turn can add.
    turns = 2 * sets if sets > 1 else 1

    def skip(turn: Turn) -> tuple[PyTree, Array, PyTree]:
        return turn.carries, jnp.zeros(width, bool), blank(result, width)

    def deal(waiting: _Waiting, number: Array) -> tuple[_Waiting, tuple[Array, PyTree]]:
        head, tail, *stored = waiting
        ids, carries = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, head, width, -1), stored)
        first = number < sets
        ids = jnp.where(first, number * width + lanes, ids)
        head = jnp.where(first, head, jnp.minimum(head + width, tail))
        room = jnp.where((number + 1 < sets) | (head < tail), jnp.where(first, few, most), 0)
        present = ids < size
        ids, carries = jax.tree.map(lambda a: jnp.where(present, a, a[..., :1]), (ids, carries))
        turn = Turn(ids, present, first, carries, room)
        carries, live, results = lax.cond(present[0], take, skip, turn)

        ranks = jnp.sum(live & (lanes < lanes[:, None]), axis=1, dtype=jnp.int32)
        left = jnp.min(jnp.where(live & (ranks == lanes[:most, None]), lanes, width), axis=1)

        def append(array: Array, on_lanes: Array) -> Array:
            joining = on_lanes.at[..., left].get(mode="clip")
            return lax.dynamic_update_slice_in_dim(array, joining, tail, -1)

        waiting = _Waiting(
            head,
            tail + jnp.sum(live, dtype=jnp.int32),
            append(waiting.ids, jnp.append(ids, size)),
            jax.tree.map(append, waiting.carries, carries),
        )
        return waiting, (jnp.where(present & ~live, ids, size), results)

    length, zero = (sets + 1) * width, jnp.int32(0)
    empty = _Waiting(zero, zero, jnp.full(length, size, jnp.int32), blank(carry, length))
    # A scan, unlike a while loop, lets JAX drop the results that nobody reads.
    ids, results = lax.scan(deal, empty, jnp.arange(turns, dtype=jnp.int32))[1]
    slots = np.arange(ids.size, dtype=np.int32)
    places = jnp.zeros(size, jnp.int32).at[ids.ravel()].set(slots, mode="drop")

    def in_order(array: Array) -> Array:
        rows = jnp.moveaxis(array, -1, 1).reshape(ids.size, *array.shape[1:-1])
        return rows.at[places].get(mode="clip")

    return jax.tree.map(in_order, results)


def blank(model: PyTree, length: int) -> PyTree:
    """Zeros for this many instances, on the last axis."""
    return jax.tree.map(lambda a: jnp.zeros((*a.shape, length), a.dtype), model)

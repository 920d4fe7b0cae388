"""The open nodes of a search, in a store of fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Record


class Node(NamedTuple):
    """A box of the search, and the branching that made it.

    Attributes:
        lower: The lower bounds of `x`, in the form's units.
        upper: The upper bounds.
        bound: No integer point in the box has a lower objective.
        parent: The value of the parent's relaxation.
        variable: The entry of `x` that was branched on.
        shift: How far the branching moved it, as a share of the way between its neighbours;
            zero for the root.
    """

    lower: Array
    upper: Array
    bound: Array
    parent: Array
    variable: Array
    shift: Array


class Tree(Record):
    """The nodes that wait.

    Attributes:
        slots: One packed node in each row.
        bounds: Each slot's bound; infinite if the slot is free.
        births: When each slot was filled.
        closed: The least bound of any node that has left the search.
    """

    slots: Array
    bounds: Array
    births: Array
    closed: Array

    @staticmethod
    def empty(capacity: int, like: Node) -> "Tree":
        row = _pack(like)
        bounds = jnp.full(capacity, jnp.inf, row.dtype)
        slots = jnp.zeros((capacity, row.size), row.dtype)
        return Tree(slots, bounds, jnp.zeros(capacity, jnp.int32), bounds[0])

    @property
    def least(self) -> Array:
        """The least bound of any node, waiting or closed."""
        return jnp.minimum(self.closed, jnp.min(self.bounds))

    def close(self, bound: Array) -> "Tree":
        """Note the bound of a node that will not be searched."""
        return self.replace(closed=jnp.minimum(self.closed, bound))

    def prune(self, cutoff: Array) -> "Tree":
        """Close every node whose bound has reached the cutoff."""
        hopeless = self.bounds >= cutoff
        tree = self.close(jnp.min(jnp.where(hopeless, self.bounds, jnp.inf)))
        return tree.replace(bounds=jnp.where(hopeless, jnp.inf, self.bounds))

    def push(self, node: Node, time: Array) -> tuple["Tree", Array]:
        """Store a node, unless its bound is infinite, and say whether that fills the store.

        A slot must be free. Writing always, and only there, lets XLA do it in place.
        """
        slot = jnp.argmax(self.bounds)
        here = jnp.arange(self.bounds.size) == slot
        tree = self.replace(
            slots=lax.dynamic_update_index_in_dim(self.slots, _pack(node), slot, 0),
            bounds=jnp.where(here, node.bound, self.bounds),
            births=jnp.where(here, time, self.births),
        )
        return tree, jnp.all(tree.bounds < jnp.inf)

    def pop(self, wanted: Array) -> tuple["Tree", Node]:
        """The next node, taken out if `wanted`. Its bound is infinite if none waits.

        That is the one with the best bound, which keeps the tree small. Once the store is half
        full it is the newest, since a depth-first search needs only a slot for each level.
        """
        waiting = self.bounds < jnp.inf
        crowded = 2 * jnp.sum(waiting) >= waiting.size
        eligible = waiting & (crowded | (self.bounds <= jnp.min(self.bounds)))
        slot = jnp.argmax(jnp.where(eligible, self.births, -1))
        taken = wanted & (jnp.arange(waiting.size) == slot)
        node = _unpack(self.slots[slot], self.bounds[slot])
        return self.replace(bounds=jnp.where(taken, jnp.inf, self.bounds)), node


def _pack(node: Node) -> Array:
    notes = jnp.stack([node.parent, node.variable.astype(node.parent.dtype), node.shift])
    return jnp.concatenate([node.lower, node.upper, notes])


def _unpack(row: Array, bound: Array) -> Node:
    lower, upper = jnp.split(row[:-3], 2)
    return Node(lower, upper, bound, row[-3], row[-2].astype(jnp.int32), row[-1])

"""Map a function, or run a loop, over a batch of any size, one set of lanes at a time."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.lanes import interpreter
from jopt.record import PyTree

# From this release XLA compiles a loop into one kernel, unless it holds a library call.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


def instance_of(batch: PyTree) -> PyTree:
    """The shapes and dtypes of one instance."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=jax.typeof(a).weak_type),
        batch,
    )


def apply(fun: Callable[..., PyTree], batch: tuple[PyTree, ...], width: int) -> PyTree:
    """`jax.vmap(fun)(*batch)`."""
    leaves = jax.tree.leaves(batch)
    size = len(leaves[0])
    on_lanes, _ = _on_lanes(fun, instance_of(batch))

    def chunk(ids: Array) -> PyTree:
        results = on_lanes(_load(batch, ids), ids < size)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

    padded = size + -size % width
    results = lax.map(chunk, jnp.arange(padded, dtype=jnp.int32).reshape(-1, width))
    return jax.tree.map(lambda a: a.reshape(padded, *a.shape[2:])[:size], results)


class _Queue(NamedTuple):
    """What is left to do.

    Attributes:
        started: How many instances have had their first turn.
        ids: The slow instances that wait for another, one to a lane from the first lane on.
        packed: Their carries.
    """

    started: Array
    ids: Array
    packed: list[Array]


def iterate(
    start: Callable[[PyTree], PyTree],
    running: Callable[[PyTree, PyTree], Array],
    advance: Callable[[PyTree, PyTree], PyTree],
    conclude: Callable[[PyTree, PyTree], PyTree],
    data: PyTree,
    width: int,
) -> PyTree:
    """For each instance of `data`: start, advance while running, and conclude.

    A set of lanes runs until few of them are left. Those few wait until they fill a set of their
    own, so no instance holds up the others. The data is loaded once for each such turn.
    """
    size, instance = len(jax.tree.leaves(data)[0]), instance_of(data)
    packing = _Packing(jax.eval_shape(start, instance))
    lanes = np.arange(width, dtype=np.int32)
    # Leaving earlier keeps the lanes fuller, but loads them more often.
    few, nearly_all = width // 4, width - width // 8

    def begin(data: PyTree) -> tuple[list[Array], Array]:
        carry = start(data)
        return packing.pack(carry), running(data, carry)

    def step(data: PyTree, packed: list[Array], live: Array) -> tuple[list[Array], Array]:
        old = packing.unpack(packed)
        new = jax.tree.map(lambda a, b: jnp.where(live, a, b), advance(data, old), old)
        return packing.pack(new), live & running(data, new)

    def end(data: PyTree, packed: list[Array]) -> PyTree:
        return conclude(data, packing.unpack(packed))

    begin_on_lanes, (vectors, flag) = _on_lanes(begin, (instance,))
    step_on_lanes, _ = _on_lanes(step, (instance, vectors, flag))
    end_on_lanes, result = _on_lanes(end, (instance, vectors))

    def turn(queue: _Queue) -> tuple[_Queue, tuple[Array, PyTree]]:
        waiting = jnp.sum(queue.ids < size, dtype=jnp.int32)
        fresh = (queue.started < size) & (waiting < nearly_all)
        ids = jnp.where(fresh, queue.started + lanes, queue.ids)
        started, waiting = queue.started + width * fresh, waiting * fresh
        own, present = _load(data, ids), ids < size
        packed, live = lax.cond(
            fresh, lambda: begin_on_lanes((own,), present), lambda: (queue.packed, present)
        )
        room = jnp.where((started < size) | (waiting > 0), jnp.minimum(few, width - waiting), 0)
        packed, live = lax.while_loop(
            lambda c: _more_than(room, c[1]),
            lambda c: step_on_lanes((own, *c), c[1]),
            (packed, live & present),
        )
        places = waiting + jnp.sum(live & (lanes < lanes[:, None]), axis=1, dtype=jnp.int32)
        origins = jnp.min(jnp.where(live & (places == lanes[:, None]), lanes, width), axis=1)

        def join(old: Array, new: Array) -> Array:
            return jnp.where(lanes < waiting, old, jnp.take(new, origins, axis=-1, mode="clip"))

        queue = _Queue(
            started,
            jnp.where((lanes < waiting) | (origins < width), join(queue.ids, ids), size),
            list(map(join, queue.packed, packed)),
        )
        done = present & ~live
        return queue, (jnp.where(done, ids, size), end_on_lanes((own, packed), done))

    def blank(model: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros((*a.shape, width), a.dtype), model)

    nobody = jnp.full(width, size, jnp.int32)

    def turn_if_due(queue: _Queue, _: None) -> tuple[_Queue, tuple[Array, PyTree]]:
        due = (queue.started < size) | (queue.ids[0] < size)
        return lax.cond(due, turn, lambda queue: (queue, (nobody, blank(result))), queue)

    # A scan, unlike a while loop, lets JAX drop the results that nobody reads. Each first turn adds
    # at most `few` to those who wait, and each later one but the last takes nearly all of them.
    sets = -(-size // width)
    turns = sets + (sets > 1) * (sets * few // (nearly_all - few) + 1)
    first = _Queue(jnp.int32(0), nobody, blank(vectors))
    ids, results = lax.scan(turn_if_due, first, length=turns)[1]
    places = jnp.zeros(size, jnp.int32).at[ids.ravel()].set(np.arange(ids.size, dtype=np.int32), mode="drop")
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, -1, 1).reshape(ids.size, *a.shape[1:-1]).at[places].get(mode="clip"),
        results,
    )


def _more_than(few: Array, live: Array) -> Array:
    count = jnp.sum(live, dtype=jnp.int32)
    if not FUSES_LOOPS:
        return count > few
    # As one kernel, the loop would run at half the speed. A library call keeps its kernels
    # apart; a sort would too, but XLA could then not serialize the program once it has run.
    return lax.top_k(jnp.stack([count, few]).astype(jnp.float32), 1)[0][0] > few


def _on_lanes(
    fun: Callable[..., PyTree], arguments: PyTree
) -> tuple[Callable[[PyTree, Array], PyTree], PyTree]:
    """The function on lanes, and the shapes and dtypes of one instance's result."""
    closed, results = jax.make_jaxpr(fun, return_shape=True)(*arguments)

    def run(arguments: PyTree, live: Array) -> PyTree:
        arrays = interpreter.run(closed, jax.tree.leaves(arguments), live)
        return jax.tree.unflatten(jax.tree.structure(results), arrays)

    return run, results


def _load(batch: PyTree, ids: Array) -> PyTree:
    """Put the given instances on the lanes; a lane past the end repeats the last one."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.at[ids].get(mode="clip"), 0, -1), batch)


class _Packing:
    """A pytree as one vector per dtype, so that moving it takes a kernel or two, not dozens."""

    def __init__(self, model: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(model)
        self._groups: dict[Any, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            if leaf.size:
                self._groups.setdefault(
                    np.dtype("int32") if leaf.dtype == bool else leaf.dtype, []
                ).append(i)

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            lax.concatenate([leaves[i].astype(dtype).reshape(-1) for i in members], 0)
            for dtype, members in self._groups.items()
        ]

    def unpack(self, vectors: list[Array]) -> PyTree:
        leaves = [None if leaf.size else jnp.zeros_like(leaf) for leaf in self._leaves]
        for vector, members in zip(vectors, self._groups.values(), strict=True):
            ends = itertools.accumulate(math.prod(self._leaves[i].shape) for i in members)
            for i, end in zip(members, ends, strict=True):
                model = self._leaves[i]
                leaves[i] = vector[end - model.size : end].reshape(model.shape).astype(model.dtype)
        return jax.tree.unflatten(self._structure, leaves)

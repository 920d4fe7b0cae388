"""Run a loop over a batch of any size, one set of lanes at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.lanes import interpreter, queue
from jopt.lanes.packing import Packing
from jopt.record import PyTree

# From this release XLA compiles a loop into one kernel, unless it holds a library call.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)


def instance_of(batch: PyTree) -> PyTree:
    """The shapes and dtypes of one instance."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=jax.typeof(a).weak_type),
        batch,
    )


def iterate(
    start: Callable[[PyTree], PyTree],
    running: Callable[[PyTree, PyTree], Array],
    advance: Callable[[PyTree, PyTree], PyTree],
    conclude: Callable[[PyTree, PyTree], PyTree],
    data: PyTree,
    width: int,
) -> PyTree:
    """For each instance of `data`: start, advance while running, and conclude.

    The instances take turns on the lanes, as `queue` deals them. A turn loads their data once for
    all three phases.
    """
    size, instance = len(jax.tree.leaves(data)[0]), instance_of(data)
    packing = Packing(jax.eval_shape(start, instance))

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

    def take(turn: queue.Turn) -> tuple[list[Array], Array, PyTree]:
        own, present = _load(data, turn.ids), turn.present
        packed, live = lax.cond(
            turn.first, lambda: begin_on_lanes((own,), present), lambda: (turn.carries, present)
        )
        packed, live = lax.while_loop(
            lambda c: _more_than(turn.room, c[1]),
            lambda c: step_on_lanes((own, *c), c[1]),
            (packed, live & present),
        )
        return packed, live, end_on_lanes((own, packed), present & ~live)

    return queue.serve(take, size, width, vectors, result)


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
    """Put the given instances on the lanes."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.at[ids].get(mode="clip"), 0, -1), batch)

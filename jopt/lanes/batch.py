"""Run a loop over a batch of any size, one set of lanes at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree
from jopt.lanes import interpreter, queue
from jopt.lanes.packing import Packing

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
    review: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    conclude: Callable[[PyTree, PyTree, PyTree], PyTree],
    data: PyTree,
    width: int,
) -> PyTree:
    """For each instance of `data`: start, advance while running, review, and conclude.

    A review returns the carry, which may be running again, and a verdict or `None`.

    The instances take turns on the lanes, as `queue` deals them. A turn loads their data once for
    all the phases.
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

    def check(data: PyTree, packed: list[Array], due: Array, verdict: PyTree) -> PyTree:
        old = packing.unpack(packed), verdict
        new, verdict = jax.tree.map(lambda a, b: jnp.where(due, a, b), review(data, old[0]), old)
        return packing.pack(new), due & running(data, new), verdict

    def end(data: PyTree, packed: list[Array], verdict: PyTree) -> PyTree:
        return conclude(data, packing.unpack(packed), verdict)

    verdict = jax.eval_shape(lambda data: review(data, start(data))[1], instance)
    begin_on_lanes, (vectors, flag) = _on_lanes(begin, (instance,))
    step_on_lanes, _ = _on_lanes(step, (instance, vectors, flag))
    check_on_lanes, _ = _on_lanes(check, (instance, vectors, flag, verdict))
    end_on_lanes, result = _on_lanes(end, (instance, vectors, verdict))

    def take(turn: queue.Turn) -> tuple[list[Array], Array, PyTree]:
        own, present = _load(data, turn.ids), turn.present

        def passes(packed: list[Array], live: Array) -> tuple[list[Array], Array]:
            return lax.while_loop(
                lambda c: _more_than(turn.room, c[1]),
                lambda c: step_on_lanes((own, *c), c[1]),
                (packed, live),
            )

        def one_round(carry: PyTree) -> PyTree:
            packed, live, unfinished, verdicts = carry
            packed, live = passes(packed, live)
            due = unfinished & ~live
            packed, again, verdicts = check_on_lanes((own, packed, due, verdicts), due)
            return packed, live | again, live | again, verdicts

        packed, live = lax.cond(
            turn.first, lambda: begin_on_lanes((own,), present), lambda: (turn.carries, present)
        )
        live, verdicts = live & present, queue.blank(verdict, width)
        if verdict is None:
            packed, live = passes(packed, live)
        else:
            packed, live, _, verdicts = lax.while_loop(
                lambda c: jnp.any(c[2] & ~c[1]) | (jnp.sum(c[1], dtype=jnp.int32) > turn.room),
                one_round,
                (packed, live, present, verdicts),
            )
        return packed, live, end_on_lanes((own, packed, verdicts), present & ~live)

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

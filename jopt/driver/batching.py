"""The route that a plain `jax.vmap` of a solve takes.

On an accelerator the batch stays whole. On a CPU that would make every instance pay for the
slowest and push the whole batch through memory at each operation, so small instances run on lanes
and large ones one at a time. Whatever the instances share stays shared.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from jopt.core.flags import split
from jopt.core.solution import Solution
from jopt.driver import loop, progress
from jopt.driver.protocol import full_precision
from jopt.lanes import batch, plan, single
from jopt.linalg.arithmetic import select

# An inner batch of this size fills the lanes by itself; a smaller one is merged with the outer.
_FULL_BATCH = 64


class _Phases(NamedTuple):
    """The parts of `loop.run`, as functions of some leaves of the task."""

    start: Callable[..., Any]
    running: Callable[..., Any]
    advance: Callable[..., Any]
    review: Callable[..., Any]
    conclude: Callable[..., Any]

    def run(self, own: Any) -> Solution:
        phases = (functools.partial(phase, own) for phase in self)
        return loop.cycle(*phases, while_loop=single.while_loop)


def run(task: loop.Task) -> Solution:
    """`loop.run`, with a rule for `vmap`."""
    if task.progress:  # The line sums up the whole batch, so the batch stays whole.
        return progress.run(task)
    leaves, structure = jax.tree.flatten(task)
    return _solver_for(structure)(*leaves)


@functools.lru_cache(maxsize=64)
def _solver_for(structure: Any) -> Callable[..., Solution]:
    def of_leaves(phase: Any) -> Callable[..., Any]:
        # Under `jit` each phase is traced once, however many routes use it.
        traced = jax.jit(lambda leaves, *carry: phase(structure.unflatten(leaves), *carry))

        def call(*arguments: Any) -> Any:
            # A rule for `vmap` runs after the caller's context has ended. And to `jit`, a mesh that
            # is unset differs from the empty one that its rules set.
            with full_precision(), use_abstract_mesh(get_abstract_mesh()):
                return traced(*arguments)

        return call

    phases = _Phases(*map(of_leaves, loop.PHASES))

    @functools.cache
    def for_batch(varies: tuple[bool, ...]) -> Callable[..., Solution]:
        solve = custom_vmap(jax.jit(lambda *leaves: _solve_batch(phases, varies, leaves)))
        solve.def_vmap(
            lambda size, outer, *leaves: _all_vary(
                _solve_nested(for_batch, varies, size, outer, leaves)
            )
        )
        return solve

    solve = custom_vmap(lambda *leaves: phases.run(list(leaves)))
    solve.def_vmap(lambda _, varies, *leaves: _all_vary(for_batch(tuple(varies))(*leaves)))
    return solve


def _all_vary(solution: Solution) -> tuple[Solution, Any]:
    return solution, jax.tree.map(lambda _: True, solution)


def _solve_batch(phases: _Phases, varies: tuple[bool, ...], leaves: Any) -> Solution:
    own, merge = split(leaves, varies)
    phases = _Phases(*(lambda own, *carry, f=phase: f(merge(own), *carry) for phase in phases))
    if any(axis is not None for leaf in own for axis in jax.typeof(leaf).sharding.spec):
        return _whole(phases, own)  # Each device takes its share of a sharded batch.
    return lax.platform_dependent(
        own, cpu=functools.partial(_on_cpu, phases), default=functools.partial(_whole, phases)
    )


def _on_cpu(phases: _Phases, own: Any) -> Solution:
    width = plan.width_for(lambda own: phases.advance(own, phases.start(own)), (own,))
    return lax.map(phases.run, own) if width is None else batch.iterate(*phases, own, width)


def _whole(phases: _Phases, own: Any) -> Solution:
    """`jax.vmap(phases.run)`, without its repeated tracing to find out what is batched."""

    def step(own: Any, carry: Any) -> Any:
        return select(phases.running(own, carry), phases.advance(own, carry), carry)

    def start() -> Any:
        carry = jax.vmap(phases.start)(own)
        axis = jax.typeof(own[0]).sharding.spec[0]
        return carry if axis is None else jax.reshard(carry, jax.P(axis))

    return loop.cycle(
        start,
        lambda carry: jnp.any(jax.vmap(phases.running)(own, carry)),
        *(functools.partial(jax.vmap(f), own) for f in (step, phases.review, phases.conclude)),
    )


def _solve_nested(
    for_batch: Callable[..., Any], inner: tuple[bool, ...], size: int, outer: Any, leaves: Any
) -> Solution:
    """A batch of batches."""
    triples = list(zip(leaves, outer, inner, strict=True))
    count = next(leaf.shape[int(above)] for leaf, above, below in triples if below)

    def merged(leaf: Any, above: bool, below: bool) -> Any:
        if not (above or below):
            return leaf
        leaf = jnp.expand_dims(leaf, [axis for axis, has in enumerate((above, below)) if not has])
        return jnp.broadcast_to(leaf, (size, count, *leaf.shape[2:])).reshape(
            size * count, *leaf.shape[2:]
        )

    def as_one_batch() -> Solution:
        solve = for_batch(tuple(above or below for _, above, below in triples))
        flat = solve(*(merged(*triple) for triple in triples))
        return jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), flat)

    if count < _FULL_BATCH:
        return as_one_batch()
    own, merge = split(leaves, outer)
    return lax.platform_dependent(
        cpu=lambda: lax.map(lambda own: for_batch(inner)(*merge(own)), own), default=as_one_batch
    )

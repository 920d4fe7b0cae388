"""The route that a plain `jax.vmap` of a solve takes.

On an accelerator the batch stays whole. On a CPU that would make every instance pay for the
slowest and push the whole batch through memory at each operation, so small instances run on lanes
and large ones one at a time. Whatever the instances share stays shared.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import get_abstract_mesh, use_abstract_mesh
from jax.tree_util import PyTreeDef

from jopt.core.flags import split
from jopt.core.modes import library_modes
from jopt.core.record import PyTree
from jopt.core.solution import Solution
from jopt.driver import loop, progress
from jopt.lanes import batch, plan, single
from jopt.linalg.arithmetic import select

Leaves: TypeAlias = Sequence[Array]

# An inner batch of this size fills the lanes by itself; a smaller one is merged with the outer.
_FULL_BATCH = 64


class ShardedTask(loop.Task):
    """A task on a mesh with explicit axes. Its batch stays whole, and each device takes a share."""


class _Phases(NamedTuple):
    """The parts of `loop.run`, as functions of some leaves of the task."""

    start: Callable[..., loop.Carry]
    running: Callable[..., Array]
    advance: Callable[..., loop.Carry]
    review: Callable[..., tuple[loop.Carry, loop.Finding | None]]
    conclude: Callable[..., Solution]

    def run(self, own: Leaves) -> Solution:
        phases: list[Callable[..., PyTree]] = [functools.partial(phase, own) for phase in self]
        return loop.cycle(*phases, while_loop=single.while_loop)


def run(task: loop.Task) -> Solution:
    """`loop.run`, with a rule for `vmap`."""
    if task.progress:  # The line sums up the whole batch, so the batch stays whole.
        return progress.run(task)
    if isinstance(task, ShardedTask):
        return loop.run(task)
    leaves, structure = jax.tree.flatten(task)
    return _solver_for(structure)(*leaves)


@functools.lru_cache(maxsize=64)
def _solver_for(structure: PyTreeDef) -> Callable[..., Solution]:
    def of_leaves(phase: Callable[..., PyTree]) -> Callable[..., PyTree]:
        # Under `jit` each phase is traced once, however many routes use it.
        traced = jax.jit(lambda leaves, *carry: phase(structure.unflatten(leaves), *carry))

        def call(*arguments: PyTree) -> PyTree:
            # To `jit`, a mesh that is unset differs from the empty one that its rules set.
            with use_abstract_mesh(get_abstract_mesh()):
                return traced(*arguments)

        return call

    phases = _Phases(*map(of_leaves, loop.PHASES))

    @functools.cache
    def for_batch(varies: tuple[bool, ...]) -> Callable[..., Solution]:
        solve = custom_vmap(jax.jit(lambda *leaves: _solve_batch(phases, varies, leaves)))
        nested = functools.partial(_solve_nested, for_batch, varies)
        return _with_rule(solve, nested)

    solve = custom_vmap(lambda *leaves: phases.run(list(leaves)))
    return _with_rule(solve, lambda _, varies, leaves: for_batch(tuple(varies))(*leaves))


def _with_rule(
    solve: custom_vmap, solve_batch: Callable[[int, list[bool], Leaves], Solution]
) -> Callable[..., Solution]:
    @solve.def_vmap
    @library_modes()  # A rule runs after the caller's context has ended.
    def rule(size: int, varies: list[bool], *leaves: Array) -> tuple[Solution, PyTree]:
        solution = solve_batch(size, varies, leaves)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


def _solve_batch(phases: _Phases, varies: tuple[bool, ...], leaves: Leaves) -> Solution:
    own, merge = split(leaves, varies)
    phases = _Phases(*(lambda own, *carry, f=phase: f(merge(own), *carry) for phase in phases))
    return lax.platform_dependent(
        own, cpu=functools.partial(_on_cpu, phases), default=functools.partial(_whole, phases)
    )


def _on_cpu(phases: _Phases, own: Leaves) -> Solution:
    if jax.export.is_symbolic_dim(own[0].shape[0]):  # Lanes are laid out for a known size.
        return lax.map(phases.run, own)
    width = plan.width_for(lambda own: phases.advance(own, phases.start(own)), (own,))
    return lax.map(phases.run, own) if width is None else batch.iterate(*phases, own, width)


def _whole(phases: _Phases, own: Leaves) -> Solution:
    """`jax.vmap(phases.run)`, without its repeated tracing to find out what is batched."""

    def step(own: Leaves, carry: loop.Carry) -> loop.Carry:
        return select(phases.running(own, carry), phases.advance(own, carry), carry)

    return loop.cycle(
        lambda: jax.vmap(phases.start)(own),
        lambda carry: jnp.any(jax.vmap(phases.running)(own, carry)),
        functools.partial(jax.vmap(step), own),
        functools.partial(jax.vmap(phases.review), own),
        functools.partial(jax.vmap(phases.conclude), own),
    )


def _solve_nested(
    for_batch: Callable[..., Callable[..., Solution]],
    inner: tuple[bool, ...],
    size: int,
    outer: list[bool],
    leaves: Leaves,
) -> Solution:
    """A batch of batches."""
    triples = list(zip(leaves, outer, inner, strict=True))
    count = next(leaf.shape[int(above)] for leaf, above, below in triples if below)

    def merged(leaf: Array, above: bool, below: bool) -> Array:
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

    if jax.export.is_symbolic_dim(count) or count < _FULL_BATCH:
        return as_one_batch()
    own, merge = split(leaves, outer)
    return lax.platform_dependent(
        cpu=lambda: lax.map(lambda own: for_batch(inner)(*merge(own)), own), default=as_one_batch
    )

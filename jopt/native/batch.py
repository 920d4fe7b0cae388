"""A function of one instance, and the nest of batches that `vmap` has put around it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import AbstractMesh

from jopt.core.flags import split
from jopt.core.modes import library_modes
from jopt.native.plan import Levels

# On XLA's route a CPU takes as many instances at once as keep about this many entries in its
# cache, and no more than so many, since they all wait for the slowest.
_CACHED_ENTRIES, _LARGEST_CHUNK = 2**16, 64


def shared_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    """The mesh over whose devices XLA may spread arrays of these types, outside `shard_map`."""
    meshes = (t.sharding.mesh for t in types)
    return next((mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes), None)


@dataclasses.dataclass(frozen=True)
class Batch:
    """The parameters of a kernel's call. Operands and results have their batch axes first.

    Attributes:
        loops: The jaxpr that is compiled to native code.
        plain: The jaxpr that XLA runs otherwise.
        levels: For each operand, the levels at which it has an axis. Results have them all.
        wanted: The results that are used.
        native: Whether the user allows the native route.
    """

    name: str
    loops: Any
    plain: Any
    levels: tuple[Levels, ...]
    depth: int
    wanted: tuple[int, ...]
    native: bool

    def __repr__(self) -> str:
        return self.name

    def extents(self, args: Sequence[Any]) -> tuple[int, ...]:
        """The size of each level, from the shapes of the operands."""
        sizes: dict[int, int] = {}
        for arg, levels in zip(args, self.levels, strict=True):
            sizes |= dict(zip(levels, arg.shape, strict=False))
        return tuple(sizes[level] for level in range(self.depth))

    def inside(self, mapped: Sequence[bool]) -> "Batch":
        """This batch inside another, in which some operands have an axis."""
        pairs = zip(mapped, self.levels, strict=True)
        levels = tuple((0,) * has + tuple(level + 1 for level in at) for has, at in pairs)
        return dataclasses.replace(self, levels=levels, depth=self.depth + 1)

    @library_modes()
    def whole(self, *args: Array) -> list[Array]:
        """All instances at once, as suits an accelerator."""
        function = self._one(self.plain)
        for level in reversed(range(self.depth)):
            function = jax.vmap(function, tuple(0 if level in at else None for at in self.levels))
        return function(*args)

    def in_chunks(self, *args: Array) -> list[Array]:
        """A few instances at a time, as suits a CPU. What they share stays shared."""
        sizes = [aval.size for aval in (*self.plain.in_avals, *self.plain.out_avals)]
        if any(map(jax.export.is_symbolic_dim, sizes)):
            return self._mapped(self.plain, 1, args)
        inputs = list(zip(sizes, self.levels, strict=False))
        own = 1 + sum(sizes[len(inputs) :]) + sum(size for size, at in inputs if at)
        shared = sum(size for size, at in inputs if not at)
        # A large shared matrix is read once for each chunk.
        chunk = max(_CACHED_ENTRIES, shared) // own
        return self._mapped(self.plain, min(max(chunk, 1), _LARGEST_CHUNK), args)

    def serial(self, args: Sequence[Any]) -> Any:
        """The jaxpr of a loop over the instances, for a kernel inside a kernel."""
        types = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args]
        if not self.depth and len(self.wanted) == len(self.loops.out_avals):
            return self.loops
        return jax.make_jaxpr(lambda *args: self._mapped(self.loops, 1, args))(*types)

    def _one(self, program: Any) -> Callable[..., list[Array]]:
        def run(*args: Array) -> list[Array]:
            results = core.jaxpr_as_fun(program)(*args)
            return [results[k] for k in self.wanted]

        return run

    @library_modes()
    def _mapped(self, program: Any, chunk: int, args: Sequence[Array]) -> list[Array]:
        extents, one = self.extents(args), self._one(program)
        count = math.prod(extents)
        if not self.depth or count == 0:
            return self.whole(*args) if self.depth else one(*args)
        own, merge = split(args, self.levels)
        own_levels = [at for at in self.levels if at]

        def instance(number: Array) -> list[Array]:
            index: list[Array] = []
            for extent in reversed(extents):
                index.insert(0, number % extent)
                number = number // extent
            rows = zip(own, own_levels, strict=True)
            return one(*merge(x[tuple(index[level] for level in at)] for x, at in rows))

        if chunk == 1 or jax.export.is_symbolic_dim(count) or count == 1:
            results = lax.map(instance, lax.iota(jnp.int32, count))
            return [x.reshape(*extents, *x.shape[1:]) for x in results]
        turns = -(-count // chunk)
        chunk = -(-count // turns)
        numbers = jnp.minimum(lax.iota(jnp.int32, turns * chunk), count - 1).reshape(turns, chunk)
        results = lax.map(jax.vmap(instance), numbers)
        flat = (x.reshape(turns * chunk, *x.shape[2:])[:count] for x in results)
        return [x.reshape(*extents, *x.shape[1:]) for x in flat]

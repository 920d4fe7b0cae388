"""A kernel from a jaxpr, once for each program whatever the size of its batch."""

import contextlib
import gc
import math
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jopt.native import instances, interface, linking, runtime, target
from jopt.native.batch import Batch, shared_mesh
from jopt.native.graph import UnsupportedError
from jopt.native.plan import Plan, make_plan
from jopt.native.schedule import work

# Waking a thread costs about as much as this many operations.
_WORTH_A_THREAD = 10**5
# A worker counts past the end of a batch, in 32 bits.
_LARGEST_BATCH = 2**31 - 1


class Kernel(NamedTuple):
    """Registered native code.

    Attributes:
        positions: The operands that it reads. The tables and `header` follow them.
        scratch: The bytes that each worker needs.
        work: An estimate of the operations for one set of lanes.
    """

    name: str
    positions: list[int]
    tables: list[np.ndarray]
    width: int
    scratch: int
    work: float

    def header(self, extents: Sequence[int], devices: int) -> np.ndarray:
        """The number of workers, the number of instances, and the extent of each level.

        `devices` make this call at the same time, and share the cores.
        """
        sets, cores = -(-math.prod(extents) // self.width), -(-target.cores() // devices)
        workers = min(cores, sets, 1 + int(sets * self.work // _WORTH_A_THREAD))
        return np.array([workers, math.prod(extents), *extents], np.int32)

    def scratch_size(self, results: int, workers: int) -> int:
        buffers = len(self.positions) + len(self.tables) + 1 + results
        return runtime.scratch_size(buffers, workers, self.scratch)


_built: weakref.WeakKeyDictionary[Any, dict[Hashable, Kernel | str]] = weakref.WeakKeyDictionary()


def analyse(batch: Batch, types: Sequence[Any]) -> Plan:
    """The plan of a call with operands of these types, or `UnsupportedError` with the reason."""
    _check_call(batch, types)
    any_size = batch.loops is not batch.plain
    return make_plan(batch.loops, batch.levels, batch.depth, batch.wanted, target.host(), any_size)


def build(batch: Batch, types: Sequence[Any]) -> Kernel:
    """The kernel of such a call, or `UnsupportedError` with the reason."""
    _check_call(batch, types)
    known, key = _built.setdefault(batch.loops, {}), (batch.levels, batch.wanted, target.host())
    if key not in known:
        try:
            with without_collection():
                plan = analyse(batch, types)
                module, scratch = instances.write(plan, target.host())
            name = linking.register(module, target.host())
            known[key] = Kernel(
                name, plan.positions, plan.tables, plan.width, scratch, work(plan.own)
            )
        except UnsupportedError as error:
            known[key] = str(error)
    if isinstance(kernel := known[key], str):
        raise UnsupportedError(kernel)
    return kernel


def _check_call(batch: Batch, types: Sequence[Any]) -> None:
    if not batch.native:
        raise UnsupportedError("the native route is turned off")
    if not batch.depth and shared_mesh(types) is not None:
        raise UnsupportedError("its data may be spread over the devices of a mesh")
    if any(jax.export.is_symbolic_dim(extent) for t in types for extent in t.shape):
        raise UnsupportedError("a shape is symbolic")
    if not 0 < math.prod(batch.extents(types)) <= _LARGEST_BATCH:
        raise UnsupportedError("the batch is empty, or too large for a 32-bit count")
    interface.version()


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Many small objects, as of a trace, would make Python search its whole heap for cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()

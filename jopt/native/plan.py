"""The analysis of a program for one instance: whether it suits a kernel, and on how many lanes."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jopt.native import uniformity
from jopt.native.contraction import contract
from jopt.native.fusion import Fusion, is_contiguous
from jopt.native.graph import Graph, Node, Region, UnsupportedError
from jopt.native.schedule import Assignment, Step, schedule, work, workload
from jopt.native.target import Target, cores
from jopt.native.translation import translate
from jopt.native.zeros import zero_rows

Levels = tuple[int, ...]
"""The levels of a nest of batches, outermost first, at which an operand has an axis."""

# An instance with an array of this many vectors may fill the vector unit by itself, if this share
# of its work can. Then it needs no masks, and waits for no other.
_MANY_VECTORS, _NEARLY_ALL = 256, 0.85
# With a larger array than this, the arrays of all lanes together would leave the cache.
_LARGEST_ON_LANES = 2**13
# Beyond these, XLA's threads and BLAS serve better: the entries of an array that one instance has,
# of one that it shares, and the multiplications in a product of matrices or a factorization.
_LARGEST_OWN, _LARGEST_SHARED, _LARGEST_PRODUCT = 2**16, 2**22, 2**22
# XLA does about twice a kernel's work on long arrays, which a few threads do not make up for. So
# any array may have this many entries, divided by the square of the number of cores.
_LARGEST_ON_ONE_CORE = 2**26
# Beside sequential loops threads gain little, so an instance's arrays, its products and its
# factorizations may be so many times as large.
_SEQUENTIAL = 32, 4, 1024
# Work in a branch is rare, and may be this many times as large.
_RARE = 16
_FEWEST_LANES = 4


@dataclasses.dataclass
class Plan:
    """A program, ready to be written as instructions.

    Attributes:
        inputs: The operands that are read, and then the tables.
        positions: Where those operands are among all of them.
        depth: The number of levels of the batch.
        width: The number of lanes.
        vector: The entries in a vector along an axis.
    """

    inputs: list[tuple[Node, Levels]]
    positions: list[int]
    tables: list[np.ndarray]
    outputs: list[Node]
    depth: int
    width: int
    vector: int
    fusion: Fusion
    zero_rows: dict[Node, list[bool]]
    shared: list[Step]
    own: list[Step]
    resumable: list[Node]

    @property
    def restart_cost(self) -> float:
        """The work of loading lanes and of all that surrounds the resumable loops."""
        moved = [node for node, levels in self.inputs if levels] + self.outputs
        return work(self.own, self.resumable) + self.width * sum(node.size for node in moved) + 1


def make_plan(
    program: Any,
    levels: Sequence[Levels],
    depth: int,
    wanted: Sequence[int],
    target: Target,
    any_size: bool,
) -> Plan:
    """Analyse a jaxpr for the outputs that are wanted, or raise `UnsupportedError`."""
    graph = Graph()
    operands = [
        graph.place("input" if aval.size else "undefined", (), aval.shape, aval.dtype)
        for aval in program.in_avals
    ]
    results = translate(graph, program, operands)
    results = [results[k] for k in wanted]
    uniformity.prune(graph.top, results)
    contract(graph.top, results)
    live = set(graph.top.nodes)
    positions = [k for k, node in enumerate(operands) if node in live and node.size]
    tables = [(node, array) for node, array in graph.tables if node in live]
    inputs = [(operands[k], levels[k]) for k in positions] + [(node, ()) for node, _ in tables]
    uniformity.mark_varying(node for node, at in inputs if at or not depth)

    fusion = Fusion(graph.top, results)
    weighted = list(_weighted(graph.top, fusion, 1))
    largest = max((node.size / rarity for node, rarity in weighted if node.varying), default=0)
    if max((node.size for node, _ in weighted), default=0) >= 2**31:
        raise UnsupportedError("an array has more entries than a 32-bit index can count")
    if not any_size:
        _check_size(weighted, _SEQUENTIAL if graph.sequential else (1, 1, 1))
    floats = [node for node, _ in weighted if node.dtype.kind == "f"]
    single = 2 * sum(node.dtype.itemsize == 4 for node in floats) > len(floats)
    vector = max(target.bits // (32 if single else 64), _FEWEST_LANES)

    outputs = [Node("output", (x,), x.shape, x.dtype, None, graph.top) for x in results]
    for output in outputs:
        output.varying = True
    copies = [Assignment(output, output.args[0]) for output in outputs if output.size]
    on_lanes = depth > 0 and largest <= _LARGEST_ON_LANES
    if on_lanes and largest >= _MANY_VECTORS * vector:
        on_lanes = not _fills_vectors(schedule(fusion, graph.top, copies)[1], vector, largest)
    width, resumable = (vector, uniformity.resumable_loops(graph.top)) if on_lanes else (1, [])
    shared, own = schedule(fusion, graph.top, copies)
    arrays = [array for _, array in tables]
    zeros = zero_rows(graph.top, graph.bases)
    return Plan(
        inputs,
        positions,
        arrays,
        outputs,
        depth,
        width,
        vector,
        fusion,
        zeros,
        shared,
        own,
        resumable,
    )


def _fills_vectors(steps: list[Step], vector: int, largest: float) -> bool:
    """Whether nearly all work runs along long axes, and reads no large array that lanes share."""
    total = along = 0.0
    for nest, operations in workload(steps):
        axes = {len(nest.shape) - 1, len(nest.assignments[0].target.shape) - 1} - {-1}
        long = (a for a in axes if a < len(nest.shape) and nest.shape[a] >= 2 * vector)
        shares = any(not node.varying and node.size > 2 * largest for node, _ in nest.reads)
        total += operations
        along += operations * (not shares and any(is_contiguous(nest.reads, a) for a in long))
    return along >= _NEARLY_ALL * total


def _weighted(region: Region, fusion: Fusion, rarity: int) -> Iterator[tuple[Node, int]]:
    """The stored nodes, each with how rarely it is computed."""
    for node in region.nodes:
        if node in fusion.stored:
            yield node, rarity
        for inner in node.regions:
            yield from _weighted(inner, fusion, _RARE if node.op == "cond" else rarity)


def _check_size(weighted: Sequence[tuple[Node, int]], slack: tuple[int, int, int]) -> None:
    least = _LARGEST_ON_ONE_CORE // cores() ** 2
    for node, rarity in weighted:
        limit = max(_LARGEST_OWN * slack[0] if node.varying else _LARGEST_SHARED, least)
        if node.size > limit * rarity:
            raise UnsupportedError(f"XLA is faster on an array of {node.size:,} entries")
        products = 0.0
        if node.op == "reduce" and len(node.shape) > 1:
            products = node.args[0].size / slack[1]
        elif node.op == "returned" and len(node.shape) == 2:
            products = math.prod(node.shape) * min(node.shape) / slack[2]
        if products > _LARGEST_PRODUCT * rarity:
            raise UnsupportedError(f"BLAS is faster on a matrix of shape {node.shape}")

"""Issue a graph as a few kernels, each with many outputs of one shape."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jopt.lanes.graph import Kind, Node, ancestors

Reads: TypeAlias = dict[Node, dict[Node, bool]]

# A fold repeats the code of its terms. Past this many instructions, storing the terms first
# compiles faster and runs no slower.
_FOLD_BUDGET = 128
# LLVM does not fold the choice of `in_one_kernel` away around much more code than this, and the
# kernel then runs one lane at a time.
_KERNEL_BUDGET = 220


def issue(outputs: Sequence[Node]) -> list[Any]:
    """Compute the outputs' arrays."""
    nodes = ancestors(outputs)
    anchors, code = _anchors(nodes, outputs)
    reads = _reads(nodes, anchors)
    kernels = _schedule([node for node in nodes if node in anchors], reads, code)
    home = {node: i for i, kernel in enumerate(kernels) for node in kernel}
    shared = {read for node in home for read in reads[node] if home[read] != home[node]}
    reread = {
        read for node in home if node.kind is not Kind.OPAQUE for read in reads[node]
    } & shared
    shared.update(outputs)

    arrays: dict[Node, Any] = {}
    for kernel in kernels:
        for node in ancestors(kernel, stop=arrays.__contains__):
            if node.kind is Kind.FOLD:
                arrays[node] = node.issue(functools.partial(_part, node.inputs[0], arrays, anchors))
            else:
                arrays[node] = node.issue(*(arrays[i] for i in node.inputs))
        if kernel[0].kind is Kind.OPAQUE:
            continue
        # A random key has no NumPy dtype, and cannot pass through a reduction.
        stored = [n for n in kernel if n in shared and isinstance(arrays[n].dtype, np.dtype)]
        # A lone result that no other kernel could absorb is left to XLA, which can then
        # overwrite a loop's carry in place.
        if len(stored) > 1 or reread.intersection(stored):
            arrays.update(zip(stored, in_one_kernel([arrays[n] for n in stored]), strict=True))
    return [arrays[node] for node in outputs]


def _part(
    node: Node, arrays: dict[Node, Any], anchors: set[Node], cut: Callable[[Any], Any]
) -> Any:
    """One term of a fold. XLA will not fuse arithmetic into many slices, so the cut comes first."""
    if node.kind is Kind.POINTWISE and node not in anchors:
        return node.issue(*(_part(read, arrays, anchors, cut) for read in node.inputs))
    return cut(arrays[node])


def _anchors(nodes: list[Node], outputs: Sequence[Node]) -> tuple[set[Node], dict[Node, int]]:
    """The nodes that are computed for their own sake, and the length of each node's code.

    Every other node is inlined where it is read.
    """
    anchors = set(outputs)
    uses: collections.Counter[Node] = collections.Counter()
    for node in reversed(nodes):
        is_view = node.kind in (Kind.VIEW, Kind.SPREAD)
        if node.kind is Kind.OPAQUE or (uses[node] > 1 and not is_view):
            anchors.add(node)
        repeats = node.kind in (Kind.SPREAD, Kind.OPAQUE)
        for read in set(node.inputs):
            uses[read] += 2 if repeats else max(uses[node] + (node in anchors), 1) if is_view else 1

    code: dict[Node, int] = {}
    for node in nodes:
        inlined = sum(code[read] for read in node.inputs if read not in anchors)
        if node.kind is Kind.FOLD and (
            node.cost * inlined > _FOLD_BUDGET or node.inputs[0].kind is Kind.FOLD
        ):
            anchors.update(node.inputs)
            inlined = 0
        code[node] = node.cost * (inlined + 1) if node.kind is Kind.FOLD else node.cost + inlined
    return anchors, code


def _reads(nodes: list[Node], anchors: set[Node]) -> Reads:
    """For each node, the anchors that it reads, and whether only at the index that it writes."""
    reads: Reads = {}
    for node in nodes:
        found = reads.setdefault(node, {})
        for read in node.inputs:
            for anchor, aligned in ({read: True} if read in anchors else reads[read]).items():
                found[anchor] = found.get(anchor, True) and aligned and node.kind is Kind.POINTWISE
    return reads


def _schedule(anchors: list[Node], reads: Reads, code: dict[Node, int]) -> list[list[Node]]:
    """Start each kernel at the most urgent ready anchor, and add all of its shape that can join."""
    urgency = dict.fromkeys(anchors, 0)
    for node in reversed(anchors):
        for read, aligned in reads[node].items():
            urgency[read] = max(urgency[read], urgency[node] + (not aligned))

    kernels: list[list[Node]] = []
    done: set[Node] = set()
    while anchors:
        ready = [node for node in anchors if done.issuperset(reads[node])]
        opaque = [[node] for node in ready if node.kind is Kind.OPAQUE]
        first = max(ready, key=urgency.__getitem__)
        kernels += opaque or [_gather(first, anchors, reads, code, done)]
        done.update(*(opaque or kernels[-1:]))
        anchors = [node for node in anchors if node not in done]
    return kernels


def _gather(
    first: Node, anchors: list[Node], reads: Reads, code: dict[Node, int], done: set[Node]
) -> list[Node]:
    def length(node: Node) -> int:
        """The arithmetic, the loads and the store."""
        return code[node] + sum(read in done for read in reads[node]) + 2

    kernel = {first: length(first)}
    for node in anchors:
        if node.shape == first.shape and node.kind is not Kind.OPAQUE and node is not first:
            pairs = reads[node].items()
            ready = all(read in done or (aligned and read in kernel) for read, aligned in pairs)
            if ready and sum(kernel.values()) + length(node) <= _KERNEL_BUDGET:
                kernel[node] = length(node)
    return list(kernel)


def in_one_kernel(arrays: list[Any]) -> Sequence[Any]:
    """The identity, as a reduction that picks the marked one of a blank and the value.

    A reduction is the one operation for which XLA's CPU back end makes a kernel with several
    outputs, and it is never repeated inside the kernels that read it. LLVM folds the choice away.
    XLA refuses a reduction over floats of two precisions, so each further one gets its own kernel.
    """
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, np.inexact)]
    later = [array.dtype in floats and array.dtype != floats[0] for array in arrays]
    if any(later):
        pairs = list(zip(arrays, later, strict=True))
        parts = [iter(in_one_kernel([a for a, flag in pairs if flag == side])) for side in (0, 1)]
        return [next(parts[flag]) for flag in later]

    def pick(one: Sequence[Any], other: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(lax.select(other[0], b, a) for a, b in zip(one, other, strict=True))

    blanks = [np.zeros((), array.dtype) for array in arrays]
    padding = [(1, 0, 0)] + [(0, 0, 0)] * arrays[0].ndim
    both = zip(arrays, blanks, strict=True)
    operands = [lax.pad(lax.expand_dims(array, (0,)), blank, padding) for array, blank in both]
    marked = lax.broadcasted_iota(np.int32, operands[0].shape, 0) > 0
    return lax.reduce((marked, *operands), (np.False_, *blanks), pick, (0,))[1:]

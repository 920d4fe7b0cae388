"""The order of work: stored nodes become steps, and those of one shape share a loop nest."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from jopt.native.affine import Shape, identity
from jopt.native.fusion import Fusion, Read, is_contiguous, scattered
from jopt.native.graph import Node, Region
from jopt.native.uniformity import dependents

# For estimates of work: the passes of a loop of unknown length, and the odds of a branch.
_PASSES, _ODDS = 8, 1 / 8


class Assignment(NamedTuple):
    """`target` gets the entries of `source`; or if they are one node, it is computed."""

    target: Node
    source: Node


@dataclasses.dataclass(eq=False)
class Nest:
    """Loops over one shape.

    Attributes:
        kind: `map` for elementwise work and reductions to scalars, `reduce` for one reduction to
            an array, `update` for one write in place, and `call` for a library routine.
        cost: The work of one entry.
    """

    kind: str
    shape: Shape
    assignments: list[Assignment]
    reads: dict[Read, None]
    cost: int
    position: int = 0

    @property
    def varying(self) -> bool:
        return self.assignments[0].target.varying


@dataclasses.dataclass(eq=False)
class Control:
    """A loop, with its first values, test and body; or a branch, with its two sides."""

    node: Node
    predicate: Node
    parts: list[list["Step"]]


Step: TypeAlias = Nest | Control


def variable(node: Node) -> Node:
    """The node whose memory holds this one."""
    while node.op in ("exit", "reshape"):
        node = node.args[0]
    return node


def nests(steps: Iterable[Step]) -> Iterator[Nest]:
    """All nests, in the order of the code."""
    for step in steps:
        if isinstance(step, Nest):
            yield step
        else:
            for part in step.parts:
                yield from nests(part)


def workload(
    steps: Iterable[Step], skipped: Sequence[Node] = (), runs: float = 1
) -> Iterator[tuple[Nest, float]]:
    """Each nest with an estimate of its operations, leaving out the passes of the skipped loops."""
    for step in steps:
        if isinstance(step, Nest):
            yield step, runs * math.prod(step.shape) * max(step.cost, 1)
            continue
        counts: list[float] = [_ODDS, _ODDS]
        if step.node.op == "while":
            passes = step.node.params or _PASSES
            if step.node in skipped:
                passes = any(isinstance(s, Control) and s.node in skipped for s in step.parts[2])
            counts = [1, passes, passes]
        for part, count in zip(step.parts, counts, strict=True):
            yield from workload(part, skipped, runs * count)


def work(steps: Iterable[Step], skipped: Sequence[Node] = ()) -> float:
    """The sum of `workload`."""
    return sum(operations for _, operations in workload(steps, skipped))


def schedule(
    fusion: Fusion, top: Region, outputs: Sequence[Assignment]
) -> tuple[list[Step], list[Step]]:
    """The steps that a batch needs once, and those for each instance."""
    shared, own = _Block(fusion), _Block(fusion)
    later = dependents(node for node in top.nodes if node.varying)
    for node in top.nodes:
        (own if node in later else shared).add(node)
    return shared.steps(), own.steps() + own.copies(outputs)


class _Block:
    """The steps of one region. A scalar is computed as soon as it can be."""

    def __init__(self, fusion: Fusion, nodes: Iterable[Node] = ()) -> None:
        self._fusion = fusion
        self._steps: list[list[Step]] = [[]]  # Each is a step, and the scalars that follow it.
        self._ready: dict[Node, int] = {}
        self._latest: dict[tuple[object, ...], int] = {}
        self._barrier = 0
        for node in nodes:
            self.add(node)

    def steps(self) -> list[Step]:
        return [step for steps in self._steps for step in steps]

    def add(self, node: Node) -> None:
        fusion, itself = self._fusion, [Assignment(node, node)]
        if node not in fusion.stored or node.op in ("input", "carry", "exit", "merge", "returned"):
            return
        if node.op in ("while", "cond"):
            self._append(self._loop(node) if node.op == "while" else self._branch(node), node)
            self._barrier, self._latest = len(self._steps) - 1, {}
        elif node.op == "call":
            pairs = [Assignment(*pair) for pair in zip(node.members, node.args, strict=True)]
            for copy in self.copies(pair for pair in pairs if pair.source.op != "undefined"):
                self._append(copy, node)
            matrix = max((a for a in node.args if len(a.shape) == 2), key=lambda a: a.size)
            self._append(Nest("call", (*matrix.shape, min(matrix.shape)), pairs, {}, 1), node)
        elif node.op == "update":
            self._update(node)
        elif node.op == "reduce":
            reads, cost = self._of(node.args)
            nest = Nest("reduce" if node.shape else "map", node.args[0].shape, itself, reads, cost)
            self._append(nest, node) if node.shape else self._fuse(nest)
        else:
            reads = dict(fusion.own_reads(node))
            self._fuse(Nest("map", node.shape, itself, reads, fusion.own_cost(node)))

    def copies(self, assignments: Iterable[Assignment]) -> list[Step]:
        """Assignments in any order. Plain copies come last, since most of them will vanish."""
        groups: dict[tuple[object, ...], Nest] = {}
        for assignment in sorted(assignments, key=lambda a: a.source in self._fusion.stored):
            nest = self._copy(assignment)
            group = groups.setdefault((assignment.source in self._fusion.stored, *_key(nest)), nest)
            if group is not nest:
                _join(group, nest)
        return list(groups.values())

    def _copy(self, assignment: Assignment) -> Nest:
        return Nest("map", assignment.target.shape, [assignment], *self._of([assignment.source]))

    def _of(self, nodes: Sequence[Node]) -> tuple[dict[Read, None], int]:
        reads = {read: None for node in nodes for read in self._fusion.reads(node)}
        return reads, sum(map(self._fusion.cost, nodes))

    def _update(self, node: Node) -> None:
        base, *rest = node.args
        if base.op != "undefined":
            copy = self._copy(Assignment(node, base))
            self._append(copy, node) if base in self._fusion.stored else self._fuse(copy)
        reads, cost = self._of(rest)
        for start in node.args[3:]:
            reads |= scattered(start)
        self._append(Nest("update", rest[0].shape, [Assignment(node, node)], reads, cost + 1), node)

    def _loop(self, node: Node) -> Control:
        head = _Block(self._fusion, node.regions[0].nodes)
        predicate = head._held(node.args[0], node.args[0].varying)
        body = _Block(self._fusion, node.regions[1].nodes)
        # All next values are ready before any carry changes. The large ones come first, so that
        # each can take the place of its carry.
        following = []
        for carry in sorted(node.members, key=lambda carry: -carry.size):
            source = carry.args[1]
            if source not in self._fusion.stored or variable(source).owner is node:
                source = source if source.op == "constant" else body._held(source, carry.varying)
            following.append(Assignment(carry, source))
        first = self.copies(
            Assignment(carry, carry.args[0]) for carry in node.members if carry.size
        )
        return Control(
            node, predicate, [first, head.steps(), body.steps() + body.copies(following)]
        )

    def _branch(self, node: Node) -> Control:
        sides = []
        for k, region in enumerate(node.regions):
            side = _Block(self._fusion, region.nodes)
            results = [Assignment(merge, merge.args[k]) for merge in node.members]
            sides.append(side.steps() + side.copies(results))
        return Control(node, self._held(node.args[0], node.varying), sides)

    def _held(self, source: Node, varying: bool) -> Node:
        """A stored copy of the node."""
        copy = Node("copy", (source,), source.shape, source.dtype, None, source.region)
        copy.varying = varying
        self._fusion.stored.add(copy)
        self._fuse(self._copy(Assignment(copy, source)))
        return copy

    def _append(self, step: Step, node: Node) -> None:
        self._steps.append([step])
        self._ready |= dict.fromkeys((node, *node.members), len(self._steps) - 1)

    def _fuse(self, nest: Nest) -> None:
        target = nest.assignments[0].target
        needs = [(self._ready.get(variable(x), 0), x, index) for x, index in nest.reads]
        if not nest.shape:
            self._ready[target] = max([self._barrier, *(ready for ready, _, _ in needs)])
            self._steps[self._ready[target]].append(nest)
            return
        place, same = self._latest.get(_key(nest)), identity(nest.shape)
        # What the nest itself computes can be read only at the entry being computed.
        if place is not None and all(
            ready + (x is not variable(x) or (x.shape, index) != (nest.shape, same)) <= place
            for ready, x, index in needs
        ):
            group = self._steps[place][0]
            assert isinstance(group, Nest)
            _join(group, nest)
            self._ready[target] = place
        else:
            self._append(nest, target)
            self._latest[_key(nest)] = len(self._steps) - 1


def _key(nest: Nest) -> tuple[object, ...]:
    return nest.shape, nest.varying, is_contiguous(nest.reads, len(nest.shape) - 1)


def _join(group: Nest, nest: Nest) -> None:
    made = {assignment.target for assignment in group.assignments}
    group.reads |= {read: None for read in nest.reads if read[0] not in made}
    group.assignments += nest.assignments
    group.cost += nest.cost

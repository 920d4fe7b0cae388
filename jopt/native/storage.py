"""Where each stored array lives.

A copy vanishes if its source and target can share memory, which is how loops and updates come to
work in place. Arrays that are never live together then share the scratch buffer.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence

from jopt.native.affine import identity
from jopt.native.graph import Node
from jopt.native.schedule import Control, Nest, Step, nests, variable

ALIGNMENT = 64
_ALWAYS_IN_MEMORY = ("carry", "merge", "returned", "input", "output")


@dataclasses.dataclass(eq=False)
class Slot:
    """The memory of some variables, each a bit of `members`.

    Attributes:
        first: The position of the first nest at which it is live. `last` is that of the last.
        wide: Whether each entry is a vector of lanes.
        itemsize: The bytes of an entry in one lane.
    """

    node: Node
    wide: bool
    members: int
    conflicts: int
    first: float
    last: float
    itemsize: int = 0
    offset: int = 0


class Storage:
    """The slot of each variable. Scalars that are assigned once have none: they are registers.

    Args:
        shared: The steps that run once.
        own: The steps that run for each set of lanes.
        outputs: What must be in memory after them.
        pinned: The resumable loops. Their carries outlive a run of the steps.
        width: The number of lanes.
        flag_size: The bytes of a flag in a lane, where no other code reads it.
    """

    def __init__(
        self,
        shared: list[Step],
        own: list[Step],
        outputs: Sequence[Node],
        pinned: Sequence[Node],
        width: int,
        flag_size: int,
    ) -> None:
        self._width, self._pinned = width, pinned
        self._nests = list(nests(shared + own))
        needed = [variable(node) for nest in self._nests for node, _ in nest.reads]
        needed += [a.target for nest in self._nests for a in nest.assignments if _is_kept(a.target)]
        variables = dict.fromkeys(node for node in [*needed, *outputs] if self._has_slot(node))
        self._bits = {node: 1 << k for k, node in enumerate(variables)}
        self._uniform = self._set(node for node in variables if not node.varying)
        self._held = self._set(carry for loop in pinned for carry in loop.members)
        self._conflicts = dict.fromkeys(variables, 0)
        self._live: dict[Nest, int] = {}
        self._exposed: dict[Control, int] = {}

        results = self._set(outputs)
        needs = self._flow(own, results, self._held, record=False)
        inputs = self._set(node for node in variables if node.op == "input")
        self._flow(own, results | (needs & self._uniform), self._held, record=True)
        self._flow(shared, needs & self._uniform, 0, record=True)
        for node in variables:
            if node.op == "input":
                self._conflicts[node] |= needs
        self.slots = self._spans(len(list(nests(shared))), inputs, results)
        self._coalesce()
        foreign = self._set(n for n in variables if n.op in ("input", "output", "returned"))
        for slot in self.slots.values():
            widened = slot.node.dtype.kind == "b" and slot.wide and not slot.members & foreign
            slot.itemsize = flag_size if widened else slot.node.dtype.itemsize
        self.size = _pack(dict.fromkeys(self.slots.values()), width)

    def _has_slot(self, node: Node) -> bool:
        if node.op == "input":
            return node.varying and self._width > 1
        return node.op != "undefined" and (bool(node.shape) or node.op in _ALWAYS_IN_MEMORY)

    def _set(self, nodes: Iterable[Node]) -> int:
        bits = 0
        for node in nodes:
            bits |= self._bits.get(variable(node), 0)
        return bits

    def _flow(self, steps: list[Step], live: int, held: int, record: bool) -> int:
        """The variables that are live before the steps. Those in `held` are live throughout."""
        for step in reversed(steps):
            live |= held
            if isinstance(step, Nest):
                live = self._through_nest(step, live, record)
            elif step.node.op == "cond":
                other = self._flow(step.parts[1], live, held, record)
                # Lanes run both sides in turn, and no mask protects a uniform array.
                both = other & self._uniform if step.node.varying and self._width > 1 else 0
                live = other | self._flow(step.parts[0], live, held | both, record)
            else:
                live = self._through_loop(step, live, held, record)
        return live | held

    def _through_loop(self, step: Control, live: int, held: int, record: bool) -> int:
        first, test, body = step.parts
        inside = held
        if step.node in self._pinned:
            inside, live = held & ~self._set(step.node.members), live | self._held
        if step not in self._exposed:
            self._exposed[step] = self._flow(test + body, 0, 0, record=False)
        head = live | self._exposed[step]
        if record:
            self._flow(test, live | self._flow(body, head, inside, record), inside, record)
        return self._flow(first, head, held, record)

    def _through_nest(self, nest: Nest, live: int, record: bool) -> int:
        written = self._set(target for target, _ in nest.assignments)
        read = self._set(node for node, _ in nest.reads)
        if nest.kind == "call":
            read = self._set(t for t, source in nest.assignments if source.op != "undefined")
        elif nest.kind == "update" and nest.assignments[0].target.args[0].op != "undefined":
            read |= written
        if record:
            self._live[nest] = live | written | read
            # An entry may replace the one that it was computed from, and no other.
            same = (nest.shape, identity(nest.shape)) if nest.kind == "map" else None
            moved = self._set(node for node, index in nest.reads if (node.shape, index) != same)
            for target, _ in nest.assignments:
                if target in self._bits:
                    self._conflicts[target] |= live | written | moved
        return live & ~written | read

    def _spans(self, start: int, inputs: int, outputs: int) -> dict[Node, Slot]:
        slots = {
            node: Slot(node, node.varying and self._width > 1, bit, self._conflicts[node], 0, 0)
            for node, bit in self._bits.items()
        }
        ordered = list(slots.values())
        for position, nest in enumerate(self._nests):
            nest.position = position
        for order, end in ((self._nests, "first"), (self._nests[::-1], "last")):
            seen = 0
            for nest in order:
                for k in _members(self._live[nest] & ~seen):
                    setattr(ordered[k], end, nest.position)
                seen |= self._live[nest]
        for k in _members(inputs):
            ordered[k].first = start - 1
        for k in _members(outputs):
            ordered[k].last = len(self._nests)
        for k in _members(self._held):
            ordered[k].first, ordered[k].last = -math.inf, math.inf
        return slots

    def _coalesce(self) -> None:
        copies = [
            (target, variable(source))
            for nest in self._nests
            if nest.kind == "map"
            for target, source in nest.assignments
            if target in self.slots and variable(source) in self.slots
        ]
        copies.sort(key=lambda pair: (-max(node.region.loops for node in pair), -pair[0].size))
        variables = list(self._bits)
        for target, source in copies:
            one, other = self.slots[target], self.slots[source]
            clash = one.conflicts & other.members or other.conflicts & one.members
            if one is other or clash or target.varying != source.varying:
                continue
            one.members, one.conflicts = (
                one.members | other.members,
                one.conflicts | other.conflicts,
            )
            one.first, one.last = min(one.first, other.first), max(one.last, other.last)
            self.slots |= {variables[k]: one for k in _members(other.members)}


def _is_kept(node: Node) -> bool:
    """Whether a variable needs memory even if no nest reads it."""
    return node.op in ("returned", "update", "carry", "merge")


def _members(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def _pack(slots: Iterable[Slot], width: int) -> int:
    """Give each slot the lowest offset that is free while it is live. Returns the total size."""
    taken: list[tuple[int, int, float]] = []
    total = 0
    for slot in sorted(slots, key=lambda slot: slot.first):
        size = slot.node.size * slot.itemsize * (width if slot.wide else 1)
        alignment = min(ALIGNMENT, 1 << max(int(size) - 1, 0).bit_length())
        taken = sorted(block for block in taken if block[2] >= slot.first)
        for begin, end, _ in taken:
            if slot.offset + size <= begin:
                break
            slot.offset = max(slot.offset, end + -end % alignment)
        taken.append((slot.offset, slot.offset + size, slot.last))
        total = max(total, slot.offset + size)
    return total + -total % ALIGNMENT

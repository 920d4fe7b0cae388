"""Loops and branches as instructions, with a mask for the lanes that take part.

A loop with a varying test runs while any lane is active, and a branch skips a side that no lane
takes. A store needs the mask only if its slot is live outside the loop or the side.
"""

import math
from collections.abc import Callable, Sequence

from jopt.native.assembly import Function, Value, constant
from jopt.native.graph import Node
from jopt.native.memory import Memory, copy_strided
from jopt.native.nests import MaskFor, Nests
from jopt.native.schedule import Control, Nest, Step, nests, work

Span = tuple[float, float]
EVERYWHERE: Span = -1, 2**62

# Idle passes are counted in these fractions.
_UNIT = 16
# Lanes pause once the finished ones have wasted this many times the cost of a restart. Most lanes
# end soon after their neighbours, and one that has paused stays out of step with them.
_PATIENCE = 4
# In a loop, a nest of this many entries also has a version without masks, for when no lane idles.
_WORTH_TWO_VERSIONS = 32


class Flow:
    """Writes the steps of one kernel.

    Args:
        resumable: The loops that lanes may leave unfinished.
        restart_cost: The work of finishing some lanes and starting others.
        waiting: Gives a flag for whether any instance has not been started.
    """

    def __init__(
        self,
        f: Function,
        writer: Nests,
        memory: Memory,
        resumable: Sequence[Node],
        restart_cost: float,
        waiting: Callable[[], Value],
    ) -> None:
        self._f, self._writer, self._memory = f, writer, memory
        self._restart_cost, self._waiting = restart_cost, waiting
        self._entered = {loop: f.local("i1", memory.width) for loop in resumable}

    def run(self, steps: Sequence[Step], mask: Value | None, span: Span) -> Value | None:
        """Write steps that lie in `span`. Returns the lanes that have come to their end."""

        def needs_mask(node: Node) -> bool:
            slot = self._memory.slots.get(node)
            return bool(slot and slot.wide and (slot.first < span[0] or slot.last > span[1]))

        def mask_for(node: Node) -> Value | None:
            return self._memory.flags(held) if held and needs_mask(node) else None

        held = mask and self._memory.hold(mask)
        for step in steps:
            if isinstance(step, Nest) and step.kind == "call":
                self._call(step, mask)
            elif isinstance(step, Nest) and mask and _has_two_versions(step, needs_mask):
                self._with_and_without(step, mask, mask_for)
            elif isinstance(step, Nest):
                self._writer.write(step, mask_for)
            elif mask is None or not step.node.varying:
                (self._branch if step.node.op == "cond" else self._loop)(step, mask, span)
            elif step.node.op == "cond":
                self._masked_branch(step, mask)
            else:
                mask = self._masked_loop(step, mask, span)
                held = self._memory.hold(mask)
        for step in steps:
            if isinstance(step, Control) and step.node in self._entered and mask is not None:
                pointer = self._entered[step.node]
                self._f.store(self._without(self._get(pointer), mask), pointer)
        return mask

    def _with_and_without(self, nest: Nest, mask: Value, mask_for: MaskFor) -> None:
        f = self._f
        partly, end = f.name(), f.name()
        f.leave_unless(f.binary("icmp eq", f.bits(mask), 2**mask.width - 1), partly)
        self._writer.write(nest, lambda _: None)
        f.jump(end)
        f.block(partly)
        self._writer.write(nest, mask_for)
        f.jump(end)
        f.block(end)

    def _predicate(self, step: Control) -> Value:
        return self._writer.entries.read(step.predicate, ())

    def _branch(self, step: Control, mask: Value | None, span: Span) -> None:
        f = self._f
        other, end = f.name(), f.name()
        f.leave_unless(self._predicate(step), other)
        for side, then in zip(step.parts, (other, end), strict=True):
            self.run(side, mask, span)
            f.jump(end)
            f.block(then)

    def _loop(self, step: Control, mask: Value | None, span: Span) -> None:
        f, (first, test, body) = self._f, step.parts
        head, end = f.name(), f.name()
        self.run(first, mask, span)
        f.jump(head)
        f.block(head)
        self.run(test, mask, span)
        f.leave_unless(self._predicate(step), end)
        self.run(body, mask, span)
        f.jump(head)
        f.block(end)

    def _masked_branch(self, step: Control, mask: Value) -> None:
        f, predicate = self._f, self._predicate(step)
        masks = f.binary("and", mask, predicate), self._without(mask, predicate)
        for side, lanes in zip(step.parts, masks, strict=True):
            with f.only_if(f.any(lanes)):
                self.run(side, lanes, _span(side))

    def _masked_loop(self, step: Control, mask: Value, span: Span) -> Value:
        f, (first, test, body), width = self._f, step.parts, self._memory.width
        entered, fresh = self._entered.get(step.node), mask
        if entered is not None:
            fresh = self._without(mask, before := self._get(entered))
            f.store(f.binary("or", before, mask), entered)
        self.run(first, fresh, span)
        active, paused, idle = f.local("i1", width), f.local("i1", width), f.local("i64")
        f.store(mask, active)
        f.store(Value("zeroinitializer", "i1", width), paused)
        f.store(constant(0), idle)
        head, end, inside = f.name(), f.name(), _span(test + body)
        f.jump(head)
        f.block(head)
        self.run(test, lanes := self._get(active), inside)
        lanes = f.binary("and", lanes, self._predicate(step))
        f.leave_unless(f.any(lanes), end)
        if entered is not None:
            self._pause_if_idle(step, mask, lanes, paused, idle, end)
        through = self.run(body, lanes, inside)
        assert through is not None
        f.store(through, active)
        if through is not lanes:
            f.store(f.binary("or", self._get(paused), self._without(lanes, through)), paused)
        f.jump(head)
        f.block(end)
        return mask if entered is None else self._without(mask, self._get(paused))

    def _pause_if_idle(
        self, step: Control, mask: Value, lanes: Value, paused: Value, idle: Value, end: str
    ) -> None:
        """Leave once finished lanes have wasted more than a restart would cost the others."""
        f = self._f

        def count(flags: Value) -> Value:
            return f.cast("zext", f.intrinsic("ctpop", f.bits(flags)), "i64")

        passes = _PATIENCE * self._restart_cost / max(work(step.parts[1] + step.parts[2]), 1)
        wasted = f.load(idle, "i64")
        due = f.binary("icmp sge", wasted, f.binary("mul", count(lanes), math.ceil(_UNIT * passes)))
        leave = f.binary("or", f.binary("and", due, self._waiting()), f.any(self._get(paused)))
        f.jump(pause := f.name(), leave, stay := f.name())
        f.block(pause)
        f.store(f.binary("or", self._get(paused), lanes), paused)
        f.jump(end)
        f.block(stay)
        more = f.binary("mul", count(self._without(mask, lanes)), _UNIT)
        f.store(f.binary("add", wasted, more), idle)

    def _call(self, nest: Nest, mask: Value | None) -> None:
        """A library routine works on one lane at a time, copied out and back."""
        f, memory, owner = self._f, self._memory, nest.assignments[0].target.owner
        assert owner is not None
        f.forget()
        f.module.imports.add(owner.params)
        pointers = [memory.pointer(member) for member in owner.members]
        if mask is None or not nest.varying:
            return f.emit(f.declare(f"jopt.{owner.params}", "void", *pointers))
        apart = memory.staging(owner.members)

        def one(lane: Value) -> None:
            places = []
            for (node, source), whole, own in zip(nest.assignments, pointers, apart, strict=True):
                places.append(f.offset(whole, f.binary("mul", lane, node.dtype.itemsize)))
                if source.op != "undefined":
                    copy_strided(f, node, own, 1, places[-1], memory.width)
            f.emit(f.declare(f"jopt.{owner.params}", "void", *apart))
            for node, place, own in zip(owner.members, places, apart, strict=True):
                if node in node.region.nodes:  # It is live.
                    copy_strided(f, node, place, memory.width, own, 1)

        return for_each_lane(f, mask, one)

    def _get(self, pointer: Value) -> Value:
        return self._f.load(pointer, "i1", self._memory.width)

    def _without(self, mask: Value, other: Value) -> Value:
        return self._f.binary("and", mask, self._f.binary("xor", other, 1))


def for_each_lane(f: Function, mask: Value, body: Callable[[Value], None]) -> None:
    """Run the body with the number of each lane in the mask."""
    left, head, end = f.local("i32"), f.name(), f.name()
    f.store(f.bits(mask), left)
    f.jump(head)
    f.block(head)
    f.leave_unless(f.binary("icmp ne", bits := f.load(left, "i32"), 0), end)
    lowest = f.effect(f.declare("llvm.cttz.i32", "i32", bits, constant(0, "i1")), "i32")
    f.store(f.binary("and", bits, f.binary("sub", bits, 1)), left)
    body(f.cast("zext", lowest, "i64"))
    f.jump(head)
    f.block(end)


def _has_two_versions(nest: Nest, needs_mask: Callable[[Node], bool]) -> bool:
    targets = [target for target, _ in nest.assignments]
    large = nest.kind == "map" and math.prod(nest.shape) >= _WORTH_TWO_VERSIONS
    # A scalar would be left in a register of its own by each version.
    plain = nest.cost > 1 and all(target.shape for target in targets)
    return large and plain and targets[0].region.in_every_pass and any(map(needs_mask, targets))


def _span(steps: Sequence[Step]) -> Span:
    positions = [nest.position for nest in nests(steps)] or [0]
    return positions[0], positions[-1]

"""A worker's loop over a batch: take instances, load their data, run, and write their results."""

from collections.abc import Sequence

from jopt.native import runtime
from jopt.native.assembly import Function, Module, Value, constant, ramp
from jopt.native.entries import Entries
from jopt.native.flow import EVERYWHERE, Flow, for_each_lane
from jopt.native.memory import Memory, copy_strided, interleave
from jopt.native.nests import Nests
from jopt.native.plan import Plan
from jopt.native.storage import Storage
from jopt.native.target import Target


def write(plan: Plan, target: Target) -> tuple[Module, int]:
    """The kernel's code, and the bytes of scratch memory that each worker needs."""
    module, job, scratch = Module(), Value("%job", "ptr"), Value("%scratch", "ptr")
    flag_size = target.flag_size(plan.vector)
    storage = Storage(plan.shared, plan.own, plan.outputs, plan.resumable, plan.width, flag_size)
    with module.function("solve", "void", [job, scratch]) as f:
        memory = Memory(f, storage, scratch, target, plan.width, plan.vector)
        entries = Entries(f, plan.fusion, plan.zero_rows, memory, target)
        _Worker(f, plan, memory, runtime.Job(f, job)).write(Nests(f, entries, memory, target))
    runtime.write_handler(module, len(plan.inputs) + 1, len(plan.outputs), memory.size)
    return module, memory.size


class _Worker:
    def __init__(self, f: Function, plan: Plan, memory: Memory, job: runtime.Job) -> None:
        self._f, self._plan, self._memory, self._job = f, plan, memory, job
        sizes = job.buffer(len(plan.inputs))
        self._total, *self._extents = (
            f.load(f.offset(sizes, k + 1, "i32"), "i32") for k in range(plan.depth + 1)
        )

    def write(self, writer: Nests) -> None:
        f, plan, memory = self._f, self._plan, self._memory
        for k, (node, levels) in enumerate(plan.inputs):
            if not levels:
                memory.operands[node] = self._job.buffer(k)
        flow = Flow(f, writer, memory, plan.resumable, plan.restart_cost, self._waiting)
        flow.run(plan.shared, None, EVERYWHERE)
        head, end = f.name(), f.name()
        (self._on_lanes if plan.width > 1 else self._one_by_one)(flow, head, end)
        f.jump(head)
        f.block(end)
        f.emit("ret void")

    def _one_by_one(self, flow: Flow, head: str, end: str) -> None:
        f = self._f
        f.jump(head)
        f.block(head)
        instance = self._job.take(constant(1, "i32"))
        f.leave_unless(f.binary("icmp ult", instance, self._total), end)
        for k, (node, levels) in enumerate(self._plan.inputs):
            if levels:
                size = node.size * node.dtype.itemsize
                self._memory.operands[node] = self._row(k, self._rows(instance, levels), size)
        flow.run(self._plan.own, None, EVERYWHERE)
        self._write_results(instance, constant(0))

    def _on_lanes(self, flow: Flow, head: str, end: str) -> None:
        f, memory, width = self._f, self._memory, self._plan.width
        busy, instances = f.local("i1", width), f.local("i32", width)
        f.jump(head)
        f.block(head)
        before = f.load(busy, "i1", width)
        free = f.bits(f.binary("xor", before, 1))
        lower = f.binary("sub", f.binary("shl", constant(1, "i32"), ramp(width, 1)), 1)
        ranks = f.intrinsic("ctpop", f.binary("and", free, lower))
        offered = f.binary("add", self._job.take(f.intrinsic("ctpop", free)), ranks)
        taken = f.binary(
            "and", f.binary("xor", before, 1), f.binary("icmp ult", offered, self._total)
        )
        f.store(current := f.select(taken, offered, f.load(instances, "i32", width)), instances)
        live = f.binary("or", before, taken)
        f.leave_unless(f.any(live), end)
        # Lanes that go on from a pause are loaded and started again too: only loops keep state.
        for k, (node, levels) in enumerate(self._plan.inputs):
            if node in memory.slots:
                rows = self._rows(current, levels)
                interleave(f, node, memory.pointer(node), self._job.buffer(k), rows)
        finished = flow.run(self._plan.own, live, EVERYWHERE)
        assert finished is not None
        f.store(f.binary("xor", live, finished), busy)
        for_each_lane(f, finished, lambda lane: self._write_results(f.lane(current, lane), lane))

    def _write_results(self, instance: Value, lane: Value) -> None:
        f, first = self._f, len(self._plan.inputs) + 1
        f.forget()
        for k, node in enumerate(self._plan.outputs):
            if node.size:
                size = node.dtype.itemsize
                source = f.offset(self._memory.pointer(node), f.binary("mul", lane, size))
                row = self._row(first + k, instance, node.size * size)
                copy_strided(f, node, row, 1, source, self._plan.width)

    def _row(self, buffer: int, row: Value, size: int) -> Value:
        f = self._f
        return f.offset(self._job.buffer(buffer), f.binary("mul", f.cast("zext", row, "i64"), size))

    def _rows(self, instance: Value, levels: Sequence[int]) -> Value:
        """An instance's row in an operand that has an axis for only some levels of the batch."""
        f, row, stride = self._f, constant(0, "i32"), constant(1, "i32")
        if len(levels) == self._plan.depth:
            return instance
        for level in reversed(range(self._plan.depth)):
            extent = self._extents[level]
            if level in levels:
                row = f.binary(
                    "add", row, f.binary("mul", f.binary("urem", instance, extent), stride)
                )
                stride = f.binary("mul", stride, extent)
            instance = f.binary("udiv", instance, extent)
        return row

    def _waiting(self) -> Value:
        return self._f.binary("icmp ult", self._job.taken(), self._total)

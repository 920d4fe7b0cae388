"""Loop nests as instructions.

Varying arrays have their lanes side by side, so the loops over their axes are plain. Other arrays
are vectorized along an axis, where all reads along it are contiguous.
"""

import itertools
import math
from collections.abc import Callable, Sequence

from jopt.native.affine import Shape
from jopt.native.assembly import Function, Value, constant
from jopt.native.entries import Entries, Position
from jopt.native.fusion import is_contiguous
from jopt.native.graph import Node
from jopt.native.memory import Index, Memory, combine
from jopt.native.schedule import Nest, variable
from jopt.native.target import Target

Body = Callable[[Position, list[Value]], list[Value]]
MaskFor = Callable[[Node], Value | None]

# A loop of at most this much work is written out.
_UNROLLED = 12
# A nest is tuned for speed and not for compile time if it has this much work: in a loop, and not.
_HOT, _LARGE = 24, 512
# A loop with this cost for each entry, and this much in all, does several entries at once,
# each of which needs about this many registers.
_LONG_CHAIN, _HEAVY, _CHAIN_REGISTERS = 12, 1000, 8
# In every pass of a solve, a loop with at most this cost for each entry and this many entries
# does several in each turn: counting the turns would take a quarter of its instructions.
_LIGHT, _MANY, _COPIES = 11, 64, 4
# The most instructions that a tile of a reduction may take.
_TILE_CODE = 48
# A processor has about this many multiply-adds under way, and a sum of this length waits for them.
_IN_FLIGHT, _LONG_SUM = 8, 32
# An axis shorter than this is not worth a vector.
_SHORT_AXIS = 4


class Nests:
    """Writes the nests of one kernel."""

    def __init__(self, f: Function, entries: Entries, memory: Memory, target: Target) -> None:
        self._f, self._memory, self._target = f, memory, target
        self.entries = entries
        self._hot = self._steady = False

    def write(self, nest: Nest, mask_for: MaskFor) -> None:
        """`mask_for` gives the lanes in which a variable may be changed, if not all."""
        self._f.forget()
        self.entries.known = {}
        region = nest.assignments[0].target.region
        self._hot = math.prod(nest.shape) >= (_HOT if region.loops else _LARGE)
        self._steady = region.in_every_pass
        self.entries.inline = self._hot
        if nest.kind == "map":
            self._map(nest, mask_for)
        elif nest.kind == "update":
            self._update(nest, mask_for)
        else:
            self._reduce(nest, mask_for)

    def _map(self, nest: Nest, mask_for: MaskFor) -> None:
        entries, memory, slots = self.entries, self._memory, self._memory.slots
        sums = [t for t, source in nest.assignments if t is source and t.op == "reduce"]
        assignments = [
            (target, source)
            for target, source in nest.assignments
            if target not in sums and not self._in_place(target, source)
        ]
        if not sums and not assignments:
            return
        axis = self._vector_axis(nest, len(nest.shape) - 1)

        def body(at: Position, totals: list[Value]) -> list[Value]:
            values = []
            for target, source in assignments:
                value = (
                    entries.compute(target, at) if target is source else entries.read(source, at)
                )
                entries.known[target, at] = value
                values.append((target, value))
            tail = at[-1].tail if at else 0
            totals = [entries.accumulate(n, t, at, tail) for n, t in zip(sums, totals, strict=True)]
            # Stores come after all loads, because an array may replace one that is read here.
            for target, value in values:
                if target in slots:
                    memory.store(target, at, value, mask_for(target))
                elif not nest.shape:
                    entries.keep(target, value)
            return totals

        first = [entries.start_total(node, self._width(nest, axis)) for node in sums]
        if self._steady and len(nest.shape) > 1 and entries.has_zero_rows(assignments):
            # With the loop over a Jacobian's tangents written out, their zeros drop out.

            def tangents(at: Position, totals: list[Value]) -> list[Value]:
                for k in range(nest.shape[0]):
                    totals = body((Index(k), *at), totals)
                return totals

            totals = self._loops(nest.shape[1:], axis and axis - 1, nest.cost, tangents, first)
        else:
            totals = self._loops(nest.shape, axis, nest.cost, body, first, independent=True)
        for node, total in zip(sums, totals, strict=True):
            entries.keep(node, total if axis is None else entries.across(node, total))

    def _in_place(self, target: Node, source: Node) -> bool:
        slots = self._memory.slots
        return target is not source and slots.get(target, 0) is slots.get(variable(source), 1)

    def _update(self, nest: Nest, mask_for: MaskFor) -> None:
        entries, memory, node = self.entries, self._memory, nest.assignments[0].target
        (_, values, guard, *_), (op, index) = node.args, node.params
        last = len(nest.shape) - 1
        moves = any(c.axis == last for c in index) and is_contiguous([(node, index)], last)

        def body(at: Position, _: list[Value]) -> list[Value]:
            place, value = entries.locate(node, index, at), entries.read(values, at)
            mask = mask_for(node)
            if guard.op != "constant":
                allowed = entries.read(guard, at)
                mask = allowed if mask is None else self._f.binary("and", mask, allowed)
            if op:
                old = memory.load(node, place, changing=True)
                value = entries.apply(op, [old, value], [node], node)
            memory.store(node, place, value, mask)
            return []

        self._loops(
            nest.shape, self._vector_axis(nest, last) if moves else None, nest.cost, body, []
        )

    def _reduce(self, nest: Nest, mask_for: MaskFor) -> None:
        """Several entries of the result at once share loads, and keep the adders busy."""
        entries, node = self.entries, nest.assignments[0].target
        rank = len(node.shape)
        axis = self._vector_axis(nest, rank - 1)
        if axis is None:
            axis = self._vector_axis(nest, len(nest.shape) - 1)
        inner_axis = axis - rank if axis is not None and axis >= rank else None
        room = min(self._target.registers // 2, _TILE_CODE // max(nest.cost, 1)) if self._hot else 1
        limits = [1] * rank
        symmetric = (axis is None or axis >= rank) and _is_symmetric(node)
        if symmetric:
            limits = [
                4 if room >= 16 or (room >= 8 and node.shape[0] == 4) else min(max(room, 1), 3)
            ] * 2
        elif rank > 1 and len(node.args) == 2:
            limits[-2:] = max(room // 4, 1), min(room, 4)
        else:
            limits[-1] = min(room, 8)

        def tile(rows: list[list[Index]]) -> None:
            places = list(itertools.product(*rows))
            if symmetric and rows[0] == rows[1]:
                places = list(itertools.combinations_with_replacement(rows[0], 2))

            totals = self._totals(nest, places, self._width(nest, axis), inner_axis)
            if inner_axis is not None and not symmetric:
                return self._store_across(node, places, totals, len(rows[-1]))
            for place, total in zip(places, totals, strict=True):
                total = total if inner_axis is None else entries.across(node, total)
                for at in dict.fromkeys([place, place[::-1]] if symmetric else [place]):
                    self._memory.store(node, at, total, mask_for(node))
            return None

        def over(rows: list[list[Index]]) -> None:
            if (k := len(rows)) == rank:
                return tile(rows)
            # The tiles of a symmetric result stop at the diagonal, and are mirrored.
            last = rows[0][-1] if symmetric and rows else None
            return self._tiles(
                node.shape[k], k == axis, limits[k], last, lambda row: over([*rows, row])
            )

        over([])

    def _totals(
        self, nest: Nest, places: Sequence[Position], width: int, axis: int | None
    ) -> list[Value]:
        """A reduction at some places of its result. If they are few, each has several sums."""
        entries, node = self.entries, nest.assignments[0].target
        inner, count = nest.shape[len(node.shape) :], len(places)
        sums = 1
        if self._steady and self._hot and axis is None and nest.cost <= _LIGHT:
            sums = math.gcd(inner[-1], 1 << max(_IN_FLIGHT // count, 1).bit_length() - 1)
            sums = sums if inner[-1] >= _LONG_SUM else 1

        def body(at: Position, totals: list[Value]) -> list[Value]:
            ends = [combine([(at[-1], sums)], k) for k in range(sums)]
            terms = zip(itertools.product(ends, places), totals, strict=True)
            return [
                entries.accumulate(node, total, (*place, *at[:-1], end), end.tail)
                for (end, place), total in terms
            ]

        first = [entries.start_total(node, width)] * (count * sums)
        shape = (*inner[:-1], inner[-1] // sums)
        totals = self._loops(shape, axis, nest.cost * len(first), body, first)
        while (half := len(totals) // 2) >= count:
            totals = [entries.merge(node, totals[k], totals[half + k]) for k in range(half)]
        return totals

    def _store_across(
        self, node: Node, places: Sequence[Position], totals: list[Value], run: int
    ) -> None:
        """Reduce each vector of partial totals. Each run of places is consecutive in memory."""
        vector = self._memory.vector
        for first, offset in itertools.product(range(0, len(places), run), range(0, run, vector)):
            start, count = first + offset, min(vector, run - offset)
            *outer, last = places[start]
            last = last._replace(ramp=1, tail=count % vector)
            together = self.entries.across_each(node, totals[start : start + count])
            self._memory.store(node, (*outer, last), together, None)

    def _tiles(
        self,
        extent: int,
        vectorized: bool,
        limit: int,
        last: Index | None,
        body: Callable[[list[Index]], None],
    ) -> None:
        """Cover an axis, or as far as `last`, with equal tiles. The final two may overlap."""
        f, unit = self._f, self._memory.vector if vectorized else 1
        blocks = -(-extent // unit)
        count = -(-blocks // max(limit, 1))
        span = -(-blocks // count) * unit
        if count == 1:
            return body([self._fixed(k, extent, vectorized) for k in range(0, extent, unit)])

        def one(start: Value, _: list[Value]) -> list[Value]:
            if extent % span:
                start = f.intrinsic("smin", start, constant(extent - span))
            body([Index(k, ((start, 1),), int(vectorized)) for k in range(0, span, unit)])
            return []

        stop = extent if last is None else f.binary("add", last.terms[0][0], last.constant + 1)
        f.loop(stop, span, one)
        return None

    def _loops(
        self,
        shape: Shape,
        axis: int | None,
        cost: int,
        body: Body,
        carried: Sequence[Value],
        independent: bool = False,
    ) -> list[Value]:
        f, vector = self._f, self._memory.vector
        trips = [-(-n // vector) if k == axis else n for k, n in enumerate(shape)]

        def over(at: Position, totals: list[Value]) -> list[Value]:
            if (k := len(at)) == len(shape):
                return body(at, totals)
            extent, step = shape[k], vector if k == axis else 1
            if extent < 2 * step or math.prod(trips[k:]) * max(cost, 1) <= _UNROLLED:
                for start in range(0, extent, step):
                    totals = over((*at, self._fixed(start, extent, k == axis)), totals)
                return totals

            innermost, full = k == len(shape) - 1, [*trips[:k], extent // step]
            stride = step * (self._copies(full, cost) if independent and innermost else 1)

            def one(start: Value, totals: list[Value]) -> list[Value]:
                if stride == step:
                    return over((*at, Index(0, ((start, 1),), int(k == axis))), totals)
                with f.interleaved() as mark:
                    for offset in range(0, stride, step):
                        totals = body((*at, Index(offset, ((start, 1),), int(k == axis))), totals)
                        mark()
                return totals

            whole = extent - extent % stride
            totals = f.loop(whole, stride, one, totals)
            for start in range(whole, extent, step):
                totals = over((*at, self._fixed(start, extent, k == axis)), totals)
            return totals

        return over((), list(carried))

    def _copies(self, trips: Sequence[int], cost: int) -> int:
        """How many independent entries one turn of an innermost loop does, of its full vectors."""
        # Long chains of dependent operations keep the processor busy only side by side.
        if self._hot and cost >= _LONG_CHAIN and math.prod(trips) * cost >= _HEAVY:
            most = self._target.registers // _CHAIN_REGISTERS if self._steady else 2
            return next((n for n in (most, 2) if trips[-1] >= 4 * n), 1)
        light = self._steady and cost <= _LIGHT and math.prod(trips) >= _MANY
        return _COPIES if light and trips[-1] % _COPIES == 0 else 1

    def _fixed(self, start: int, extent: int, vectorized: bool) -> Index:
        partial = vectorized and extent - start < self._memory.vector
        return Index(start, (), int(vectorized), extent - start if partial else 0)

    def _vector_axis(self, nest: Nest, axis: int) -> int | None:
        if axis < 0 or nest.shape[axis] < _SHORT_AXIS or self._width(nest, None) > 1:
            return None
        # What is left of an axis needs code of its own.
        fits = (
            self._hot
            or nest.shape[axis] % self._memory.vector == 0
            or nest.shape[axis] < self._memory.vector
        )
        return axis if fits and is_contiguous(nest.reads, axis) else None

    def _width(self, nest: Nest, axis: int | None) -> int:
        if axis is not None:
            return self._memory.vector
        return self._memory.width if nest.varying else 1


def _is_symmetric(node: Node) -> bool:
    """Whether a reduction is the product of a matrix with its own transpose."""
    if len(node.shape) != 2 or node.shape[0] != node.shape[1] or len(node.args) != 2:
        return False
    if any(arg.op != "view" or len(arg.args) > 1 for arg in node.args):
        return False
    left, right = node.args
    swapped = tuple(c._replace(axis=1 - c.axis) if c.axis in (0, 1) else c for c in left.params)
    return left.args == right.args and swapped == right.params

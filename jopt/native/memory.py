"""Loads and stores. A varying array holds one vector of lanes for each entry."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from jopt.native.assembly import Function, Value, constant, kind_of, leading, ramp, type_of
from jopt.native.graph import Node
from jopt.native.schedule import variable
from jopt.native.storage import ALIGNMENT, Slot, Storage
from jopt.native.target import Target

# A scalar that is live for more nests than this is kept in memory. Left to the register allocator
# it would be spilled all the same, at a far greater cost in compile time.
_SHORT_LIFE = 48
# An operand of this many vectors is loaded in square blocks, which take more code than entries do.
_FEWEST_BLOCKS = 4


class Index(NamedTuple):
    """A constant, plus multiples of registers, plus `ramp` times the place in a vector.

    Attributes:
        tail: How many places of the vector are in range; 0 if all are.
    """

    constant: int = 0
    terms: tuple[tuple[Value, int], ...] = ()
    ramp: int = 0
    tail: int = 0


def combine(parts: Iterable[tuple[Index, int]], offset: int = 0) -> Index:
    """A sum of multiples of indices."""
    terms: dict[Value, int] = {}
    step = tail = 0
    for index, factor in parts:
        offset, step = offset + factor * index.constant, step + factor * index.ramp
        tail = tail or index.tail
        for value, multiple in index.terms:
            terms[value] = terms.get(value, 0) + factor * multiple
    return Index(offset, tuple(terms.items()), step, tail)


class Memory:
    """The arrays of a kernel.

    Attributes:
        operands: Pointers to the inputs that are read where XLA has put them.
        size: The bytes of scratch memory that it uses.
        width: The number of lanes.
        vector: The entries in a vector along an axis, for arrays that have no lanes.
    """

    def __init__(
        self, f: Function, storage: Storage, scratch: Value, target: Target, width: int, vector: int
    ) -> None:
        self._f, self._scratch, self.slots = f, scratch, storage.slots
        self._target, self.width, self.vector = target, width, vector
        self.operands: dict[Node, Value] = {}
        self.size = self._packed = storage.size
        self._locals: dict[Slot, Value] = {}

    def base(self, node: Node) -> tuple[Value, int, int]:
        """A pointer and an offset in bytes to the array, and its number of lanes."""
        node = variable(node)
        if (slot := self.slots.get(node)) is None:
            return self.operands[node], 0, 1
        lanes = self.width if slot.wide else 1
        if node.shape or slot.last - slot.first > _SHORT_LIFE:
            return self._scratch, slot.offset, lanes
        if slot not in self._locals:
            self._locals[slot] = self._f.local(self._kind(node), lanes)
        return self._locals[slot], 0, lanes

    def pointer(self, node: Node) -> Value:
        return self._f.offset(*self.base(node)[:2])

    def staging(self, nodes: Iterable[Node]) -> list[Value]:
        """Room for one lane of each array, until the next such request."""
        pointers, end = [], self._packed
        for node in nodes:
            pointers.append(self._f.offset(self._scratch, end))
            end += node.size * node.dtype.itemsize
            end += -end % ALIGNMENT
        self.size = max(self.size, end)
        return pointers

    def hold(self, value: Value) -> Value:
        """A value as it is best kept in a register: flags are as wide as the numbers they pick."""
        if value.kind != "i1" or value.width == 1 or self._target.has_masks:
            return value
        return self._f.cast("sext", value, f"i{8 * self._target.flag_size(self.vector)}")

    def flags(self, held: Value) -> Value:
        """The flags that `hold` was given."""
        return held if held.kind == "i1" else self._f.binary("icmp slt", held, 0)

    def load(self, node: Node, index: Sequence[Index], changing: bool = False) -> Value:
        """An entry. Unless it is `changing`, the nest writes the array at no other index."""
        value = self._read(*self._address(node, index), self._kind(node), changing)
        if node.dtype.kind != "b":
            return value
        return self._f.binary("icmp ne", value, 0) if value.kind == "i8" else self.flags(value)

    def store(self, node: Node, index: Sequence[Index], value: Value, mask: Value | None) -> None:
        """Write an entry, in the lanes of the mask."""
        f, kind = self._f, self._kind(node)
        pointer, width, tail = self._address(node, index)
        value = f.widen(f.cast("zext" if kind == "i8" else "sext", value, kind), width)
        if pointer.width > 1:
            flags = f.binary("and", leading(tail or width, width), mask or constant(1, "i1"))
            name = f"llvm.masked.scatter.{value.suffix}.{pointer.suffix}"
            return f.emit(f.declare(name, "void", value, pointer, constant(1, "i32"), flags))
        if mask is not None:
            value = f.select(mask, value, self._read(pointer, width, tail, kind, True))
        for start, count in _pieces(tail or width):
            piece = f.shuffle(value, range(start, start + count)) if tail else value
            f.store(piece, f.offset(pointer, start, kind))
        return None

    def _itemsize(self, node: Node) -> int:
        slot = self.slots.get(variable(node))
        return slot.itemsize if slot else node.dtype.itemsize

    def _kind(self, node: Node) -> str:
        return f"i{8 * self._itemsize(node)}" if node.dtype.kind == "b" else kind_of(node.dtype)

    def _read(self, pointer: Value, width: int, tail: int, kind: str, changing: bool) -> Value:
        f, zeros = self._f, Value("zeroinitializer", kind, width)
        if pointer.width > 1:
            name, flags = (
                f"llvm.masked.gather.{zeros.suffix}.{pointer.suffix}",
                leading(tail or width, width),
            )
            text = f.declare(name, zeros.type, pointer, constant(1, "i32"), flags, zeros)
            return f.effect(text, kind, width) if changing else f.pure(text, kind, width, pointer)
        # LLVM would turn a load, a blend and a store into AVX's masked store, which can take ten
        # times as long. A volatile load stops that.
        volatile = (
            changing
            and width > 1
            and not self._target.has_masks
            and pointer not in self._locals.values()
        )
        value = zeros
        for start, count in _pieces(tail or width):
            source = f.offset(pointer, start, kind)
            text = f"load {'volatile ' * volatile}{type_of(kind, count)}, {source}, align 1"
            piece = f.effect(text, kind, count) if changing else f.pure(text, kind, count, source)
            value = _inserted(f, value, piece, start) if tail else piece
        return value

    def _address(self, node: Node, index: Sequence[Index]) -> tuple[Value, int, int]:
        """A pointer to consecutive values, or a vector of pointers; the width; and the tail."""
        f, strides = self._f, [1]
        for extent in node.shape[:0:-1]:
            strides.insert(0, strides[0] * extent)
        flat = combine(zip(index, strides, strict=False))
        pointer, offset, lanes = self.base(node)
        size, spread = lanes * self._itemsize(node), []
        for value, multiple in sorted(flat.terms, key=lambda term: term[0].depth):
            if value.width == 1:
                # `freeze` hides the arrays of a loop from LLVM's strength reduction, which is slow
                # and has nothing to gain: they share this offset.
                step = f.binary("mul", value, multiple * size)
                pointer = f.offset(pointer, f.pure(f"freeze {step}", "i64", 1, step))
            else:
                spread.append(f.binary("mul", value, multiple * lanes))
        pointer = f.offset(pointer, offset + flat.constant * size)
        if not spread and flat.ramp in (0, 1):
            return (pointer, self.vector, flat.tail) if flat.ramp else (pointer, lanes, 0)
        total = ramp(max(self.width, self.vector), 1 if lanes > 1 else flat.ramp)
        for part in spread:
            total = f.binary("add", part, total)
        return f.offset(pointer, total, self._kind(node)), total.width, flat.tail


def copy_strided(
    f: Function, node: Node, target: Value, target_step: int, source: Value, source_step: int
) -> None:
    """Copy an array, with steps in entries: into one lane, out of one, or whole."""
    size = node.dtype.itemsize
    if node.size == 1:
        return f.store(f.load(source, _stored_kind(node)), target)
    if target_step == source_step == 1:
        args = target, source, constant(node.size * size), constant(0, "i1")
        return f.emit(f.declare("llvm.memcpy.p0.p0.i64", "void", *args))
    name, kind = f"copy.{size}.{target_step}.{source_step}", f"i{8 * size}"
    if name not in f.module.parts:
        to, origin, count = Value("%to", "ptr"), Value("%from", "ptr"), Value("%count", "i64")
        with f.module.function(name, "void", [to, origin, count]) as g:

            def move(k: Value, _: list[Value]) -> list[Value]:
                entry = g.load(g.offset(origin, g.binary("mul", k, source_step), kind), kind)
                g.store(entry, g.offset(to, g.binary("mul", k, target_step), kind))
                return []

            g.loop(count, 1, move)
            g.emit("ret void")
    return f.emit(f.declare(name, "void", target, source, constant(node.size)))


def interleave(f: Function, node: Node, target: Value, source: Value, rows: Value) -> None:
    """Fill each lane of an array from its own row of an operand."""
    size, width = node.dtype.itemsize, rows.width
    block = width if size >= 4 and node.size >= _FEWEST_BLOCKS * width else 1
    name, kind = f"interleave.{size}.{block}", {4: "float", 8: "double"}.get(size, f"i{8 * size}")
    if name not in f.module.parts:
        to, origin, count = Value("%to", "ptr"), Value("%from", "ptr"), Value("%count", "i64")
        which = Value("%rows", "i32", width)
        with f.module.function(name, "void", [to, origin, which, count]) as g:
            starts = (g.cast("zext", g.lane(which, lane), "i64") for lane in range(width))
            pointers = [g.offset(origin, g.binary("mul", row, count), kind) for row in starts]

            def move(k: Value, _: list[Value]) -> list[Value]:
                if block > 1:  # The final two blocks may overlap.
                    k = g.intrinsic("smin", k, g.binary("sub", count, block))
                parts = [g.load(g.offset(p, k, kind), kind, block) for p in pointers]
                first = g.offset(to, g.binary("mul", k, width), kind)
                for j, entry in enumerate(_transposed(g, parts)):
                    g.store(entry, g.offset(first, j * width, kind))
                return []

            g.loop(count, block, move)
            g.emit("ret void")
    f.emit(f.declare(name, "void", target, source, rows, constant(node.size)))


def _transposed(f: Function, rows: list[Value]) -> list[Value]:
    """The columns of scalars, or of a square: swap its off-diagonal blocks of each size in turn."""
    width = len(rows)
    if rows[0].width == 1:
        return [f.vector(rows)]
    for size in (1 << bit for bit in range(width.bit_length() - 1)):
        places = [k + width - size if k & size else k for k in range(width)]
        rows = [
            f.shuffle(rows[i & ~size], [k + (i & size) for k in places], rows[i | size])
            for i in range(width)
        ]
    return rows


def _pieces(count: int) -> Iterator[tuple[int, int]]:
    """The start and length of each power of two that a count is made of."""
    for bit in reversed(range(int(count).bit_length())):
        if count >> bit & 1:
            yield count >> bit + 1 << bit + 1, 1 << bit


def _inserted(f: Function, vector: Value, piece: Value, start: int) -> Value:
    width, count = vector.width, piece.width
    piece = (
        f.widen(piece, width) if count == 1 else f.shuffle(piece, [k % count for k in range(width)])
    )
    return f.shuffle(
        vector, [k + width * (start <= k < start + count) for k in range(width)], piece
    )


def _stored_kind(node: Node) -> str:
    return "i8" if node.dtype.kind == "b" else kind_of(node.dtype)

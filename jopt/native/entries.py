"""One entry of an array, as instructions: loaded if the array is stored, and else computed."""

from collections.abc import Sequence

from jopt.native import operations
from jopt.native.affine import Coordinate
from jopt.native.assembly import Function, Value, constant, kind_of, leading, ramp
from jopt.native.facts import fast_math_flags
from jopt.native.fusion import Fusion
from jopt.native.graph import INDEX, Node, neutral
from jopt.native.memory import Index, Memory, combine

Position = tuple[Index, ...]


class Entries:
    """Evaluates nodes inside a nest.

    Attributes:
        known: The entries that the current nest has evaluated.
        inline: Whether the current nest is worth a copy of each elementary function.
    """

    def __init__(self, f: Function, fusion: Fusion, memory: Memory) -> None:
        self._f, self._fusion, self._memory = f, fusion, memory
        self._registers: dict[Node, Value] = {}
        self.known: dict[tuple[Node, Position], Value] = {}
        self.inline = False

    def read(self, node: Node, at: Position) -> Value:
        if (value := self._registers.get(node)) is not None:
            return self._memory.flags(value) if node.dtype.kind == "b" else value
        value = self.known.get((node, at))
        if value is None:
            stored = node in self._fusion.stored or node.op == "reshape"
            value = self._memory.load(node, at) if stored else self.compute(node, at)
            self.known[node, at] = value
        return value

    def compute(self, node: Node, at: Position) -> Value:
        if node.op in ("constant", "undefined"):
            return constant(node.number if node.op == "constant" else 0, kind_of(node.dtype))
        if node.op == "iota":
            return operations.convert(self._f, self._number(at[0]), INDEX, node.dtype)
        if node.op == "view":
            return self.read(node.args[0], self.locate(node, node.params, at))
        args = [self.read(arg, at) for arg in node.args]
        return self.apply(node.op, args, node.args, node)

    def apply(self, op: str, args: Sequence[Value], sources: Sequence[Node], result: Node) -> Value:
        """An elementwise operation on entries of the sources."""
        if op in ("max", "min") and result.dtype.kind == "f":
            return self._f.intrinsic(f"{op}imum", *args, flags=fast_math_flags(*sources))
        return operations.apply(self._f, op, args, sources[-1].dtype, result.dtype, self.inline)

    def keep(self, node: Node, value: Value) -> None:
        """Hold a scalar in a register, for later nests."""
        self._registers[node] = self._memory.hold(value)

    def locate(self, node: Node, index: Sequence[Coordinate], at: Position) -> Position:
        """The affine index of a view or an update, at a position."""

        def coordinate(c: Coordinate) -> Index:
            parts = [] if c.axis is None else [(at[c.axis], c.stride)]
            if c.start is not None:
                start = self.read(node.args[c.start], at)
                start = self._f.cast("zext", start, "i64") if start.width == 1 else start
                tail = max(part.tail for part in at) if start.width > 1 and at else 0
                parts.append((Index(0, ((start, 1),), 0, tail), 1))
            return combine(parts, c.offset)

        return tuple(map(coordinate, index))

    def start_total(self, node: Node, width: int) -> Value:
        """A reduction's result over nothing."""
        number = neutral(node.params, node.dtype)
        return self._f.widen(constant(number, kind_of(node.dtype)), width)

    def accumulate(self, node: Node, total: Value, at: Position, tail: int) -> Value:
        """A reduction's total with one more entry."""
        f, terms = self._f, [self.read(arg, at) for arg in node.args]
        if len(terms) == 2 and node.dtype.kind == "f":
            result = f.intrinsic("fmuladd", *terms, total)
        else:
            result = self.merge(node, total, f.binary("mul", *terms) if terms[1:] else terms[0])
        return f.select(leading(tail, total.width), result, total) if tail else result

    def merge(self, node: Node, total: Value, term: Value) -> Value:
        """A reduction's operation on two values."""
        return self.apply(node.params, [total, term], node.args, node)

    def across(self, node: Node, total: Value) -> Value:
        """The reduction of the partial totals in a vector."""
        while (half := total.width // 2) > 0:
            low, high = (self._f.shuffle(total, range(k, k + half)) for k in (0, half))
            total = self.merge(node, low, high)
        return total

    def _number(self, index: Index) -> Value:
        f, total = self._f, constant(index.constant, "i32")
        for value, multiple in sorted(index.terms, key=lambda term: term[0].depth):
            total = f.binary("add", f.binary("mul", f.cast("trunc", value, "i32"), multiple), total)
        return (
            f.binary("add", total, ramp(self._memory.vector, index.ramp)) if index.ramp else total
        )

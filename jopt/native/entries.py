"""One entry of an array, as instructions: loaded if the array is stored, and else computed."""

from collections.abc import Iterable, Sequence

from jopt.native import operations
from jopt.native.affine import Coordinate
from jopt.native.assembly import Function, Value, constant, kind_of, leading, ramp
from jopt.native.extrema import extremum, is_cap
from jopt.native.fusion import Fusion
from jopt.native.graph import INDEX, Node, neutral
from jopt.native.memory import Index, Memory, combine
from jopt.native.target import Target

Position = tuple[Index, ...]


class Entries:
    """Evaluates nodes inside a nest.

    Attributes:
        known: The entries that the current nest has evaluated.
        inline: Whether the current nest is worth a copy of each elementary function.
    """

    def __init__(
        self,
        f: Function,
        fusion: Fusion,
        zero_rows: dict[Node, list[bool]],
        memory: Memory,
        target: Target,
    ) -> None:
        self._zero_rows = zero_rows
        self._f, self._fusion, self._memory, self._target = f, fusion, memory, target
        self._registers: dict[Node, Value] = {}
        self.known: dict[tuple[Node, Position], Value] = {}
        self.inline = False

    def read(self, node: Node, at: Position) -> Value:
        if (value := self._registers.get(node)) is not None:
            return self._memory.flags(value) if node.dtype.kind == "b" else value
        if self._is_zero(node, at):
            return constant(-0.0, kind_of(node.dtype))  # LLVM drops this one from a sum.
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
        if self._is_zero(node, at):
            return constant(0, kind_of(node.dtype))
        if node.op in ("fma", "fms", "fnma") and any(self._is_zero(x, at) for x in node.args[:2]):
            term = self.read(node.args[2], at)
            return self.apply("neg", [term], [node], node) if node.op == "fms" else term
        if self._target.is_x86 and is_cap(node):
            return self._f.intrinsic("minnum", *(self.read(arg, at) for arg in node.args[1:]))
        args = [self.read(arg, at) for arg in node.args]
        return self.apply(node.op, args, node.args, node)

    def has_zero_rows(self, assignments: Iterable[tuple[Node, Node]]) -> bool:
        """Whether a term of some source is zero at some index of the first axis."""
        return any(x in self._zero_rows for _, source in assignments for x in source.args)

    def apply(self, op: str, args: Sequence[Value], sources: Sequence[Node], result: Node) -> Value:
        """An elementwise operation on entries of the sources."""
        if op in ("max", "min") and result.dtype.kind == "f":
            return extremum(self._f, op, args, sources, self._target)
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

    def across_each(self, node: Node, totals: list[Value]) -> Value:
        """`across` for up to a vector's worth of vectors, as the first entries of one."""
        width = totals[0].width
        halves = [range(k, 2 * width, 2) for k in (0, 1)]
        for _ in range(width.bit_length() - 1):
            pairs = zip(totals[::2], [*totals[1::2], totals[-1]], strict=False)
            totals = [
                self.merge(node, *(self._f.shuffle(a, half, b) for half in halves))
                for a, b in pairs
            ]
        return totals[0]

    def _is_zero(self, node: Node, at: Position) -> bool:
        rows = self._zero_rows.get(node)
        return rows is not None and not (at[0].terms or at[0].ramp) and rows[at[0].constant]

    def _number(self, index: Index) -> Value:
        f, total = self._f, constant(index.constant, "i32")
        for value, multiple in sorted(index.terms, key=lambda term: term[0].depth):
            total = f.binary("add", f.binary("mul", f.cast("trunc", value, "i32"), multiple), total)
        return (
            f.binary("add", total, ramp(self._memory.vector, index.ramp)) if index.ramp else total
        )

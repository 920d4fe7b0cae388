"""LLVM's assembly language, written as text: that is several times as fast as building objects."""

import contextlib
import itertools
import re
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_NAME = re.compile(r"%v\d+")
# Only with a frame pointer does LLVM align the stack for the vectors that it spills.
_ATTRIBUTES = 'nounwind "frame-pointer"="all"'
_SUFFIXES = {"float": "f32", "double": "f64", "ptr": "p0"}


class Value(NamedTuple):
    """A register or a constant: a scalar, or a vector of `width` of them.

    Attributes:
        depth: The number of loops of the current nest that it depends on.
    """

    text: str
    kind: str
    width: int = 1
    depth: int = 0

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    @property
    def suffix(self) -> str:
        """The type as it stands in the name of an intrinsic."""
        return f"v{self.width}" * (self.width > 1) + _SUFFIXES.get(self.kind, self.kind)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def type_of(kind: str, width: int) -> str:
    """The type of a scalar, or of a vector of them."""
    return kind if width == 1 else f"<{width} x {kind}>"


def kind_of(dtype: np.dtype) -> str:
    """The type of one entry in a register."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def constant(number: float | np.generic, kind: str = "i64") -> Value:
    """A scalar constant."""
    if kind in ("float", "double"):
        exact = float(np.float32(number) if kind == "float" else number)
        return Value("0x" + struct.pack(">d", exact if exact == exact else np.nan).hex(), kind)
    return Value(str(int(number)), kind)


def ramp(width: int, step: int, kind: str = "i32") -> Value:
    """The vector of multiples of `step`, from zero."""
    return Value(f"<{', '.join(f'{kind} {k * step}' for k in range(width))}>", kind, width)


def leading(count: int, width: int) -> Value:
    """Flags for the first entries of a vector."""
    return Value(f"<{', '.join(f'i1 {int(k < count)}' for k in range(width))}>", "i1", width)


class Module:
    """Functions, and the declarations of what they call.

    Attributes:
        imports: The routines of the C library and of LAPACK that it needs.
    """

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        self.imports: set[str] = set()

    def text(self) -> str:
        return "\n".join(self.parts.values())

    @contextlib.contextmanager
    def function(
        self, name: str, result: str, parameters: Sequence[Value], linkage: str = "internal"
    ) -> Iterator["Function"]:
        """Define a function. Its body must end with a return."""
        yield (function := Function(self))
        header = f"define {linkage} {result} @{name}({', '.join(map(str, parameters))})"
        self.parts[name] = "\n".join([header, _ATTRIBUTES, "{", "entry:", *function.lines(), "}"])


class _Scope:
    def __init__(self, label: str) -> None:
        self.label = label
        self.lines: list[str] = []


class Function:
    """The body of a function. A pure instruction is written once, outside the loops it can be."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self._scopes = [_Scope("entry")]
        self._locals: list[str] = []
        self._known: dict[str, Value] = {}
        self._count = 0

    def lines(self) -> list[str]:
        return self._locals + self._scopes[0].lines

    def name(self) -> str:
        """A new name for a register or a block."""
        self._count += 1
        return f"v{self._count}"

    def emit(self, line: str) -> None:
        self._scopes[-1].lines.append(line)

    def effect(self, text: str, kind: str, width: int = 1) -> Value:
        """An instruction that stays where it is."""
        value = Value("%" + self.name(), kind, width, len(self._scopes) - 1)
        self.emit(f"{value.text} = {text}")
        return value

    def pure(self, text: str, kind: str, width: int, *operands: Value) -> Value:
        """An instruction whose result depends on its operands alone, until `forget`."""
        if (value := self._known.get(text)) is None:
            depth = max(operand.depth for operand in operands)
            value = self._known[text] = Value("%" + self.name(), kind, width, depth)
            self._scopes[depth].lines.append(f"{value.text} = {text}")
        return value

    def forget(self) -> None:
        """Share no earlier instruction: memory has changed, or another block begins."""
        self._known = {}

    def widen(self, x: Value, width: int) -> Value:
        """A scalar in every lane."""
        if x.width == width:
            return x
        if x.text[0] != "%":
            return Value(f"splat ({x})", x.kind, width)
        empty, lanes = f"{type_of(x.kind, width)} poison", f"<{width} x i32> zeroinitializer"
        first = self.pure(f"insertelement {empty}, {x}, i32 0", x.kind, width, x)
        return self.pure(f"shufflevector {first}, {empty}, {lanes}", x.kind, width, x)

    def alike(self, *values: Value) -> list[Value]:
        """The values at the width of the widest."""
        width = max(value.width for value in values)
        return [self.widen(value, width) for value in values]

    def binary(self, op: str, a: Value, b: Value | float) -> Value:
        """Arithmetic, or a comparison such as `icmp eq`."""
        a, b = self.alike(a, b if isinstance(b, Value) else constant(b, a.kind))
        return self.pure(f"{op} {a}, {b.text}", "i1" if "cmp" in op else a.kind, a.width, a, b)

    def cast(self, op: str, x: Value, kind: str) -> Value:
        if x.kind == kind:
            return x
        return self.pure(f"{op} {x} to {type_of(kind, x.width)}", kind, x.width, x)

    def select(self, flag: Value, a: Value, b: Value) -> Value:
        width = max(flag.width, a.width, b.width)
        a, b = self.widen(a, width), self.widen(b, width)
        return self.pure(f"select {flag}, {a}, {b}", a.kind, width, flag, a, b)

    def offset(self, pointer: Value, count: Value | int, unit: str = "i8") -> Value:
        """A pointer moved by a number of units."""
        if count == 0:
            return pointer
        count = count if isinstance(count, Value) else constant(count)
        text = f"getelementptr {unit}, {pointer}, {count}"
        return self.pure(text, "ptr", max(pointer.width, count.width), pointer, count)

    def declare(self, name: str, result: str, *args: Value) -> str:
        """The text of a call, with the callee declared unless it is defined."""
        if name not in self.module.parts:
            types = ", ".join(arg.type for arg in args)
            self.module.parts[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(map(str, args))})"

    def intrinsic(self, name: str, *args: Value) -> Value:
        """An intrinsic whose operands and result have one type."""
        first, *_ = alike = self.alike(*args)
        text = self.declare(f"llvm.{name}.{first.suffix}", first.type, *alike)
        return self.pure(text, first.kind, first.width, *alike)

    def bits(self, mask: Value) -> Value:
        """A vector of flags as the low bits of an `i32`."""
        packed = self.pure(f"bitcast {mask} to i{mask.width}", f"i{mask.width}", 1, mask)
        return self.cast("zext", packed, "i32")

    def any(self, mask: Value) -> Value:
        return self.binary("icmp ne", self.bits(mask), 0) if mask.width > 1 else mask

    def lane(self, x: Value, k: Value | int) -> Value:
        if x.width == 1:
            return x
        k = constant(k) if isinstance(k, int) else k
        return self.pure(f"extractelement {x}, {k}", x.kind, 1, x, k)

    def vector(self, lanes: Sequence[Value]) -> Value:
        result = lanes[0] if len(lanes) == 1 else Value("poison", lanes[0].kind, len(lanes))
        for k, x in enumerate(lanes if len(lanes) > 1 else ()):
            result = self.pure(
                f"insertelement {result}, {x}, i32 {k}", x.kind, len(lanes), result, x
            )
        return result

    def shuffle(self, a: Value, places: Iterable[int], b: Value | None = None) -> Value:
        """The entries of one vector, or of two end to end, at the given places."""
        places, other = list(places), b or a._replace(text="poison")
        if len(places) == 1:
            return self.lane(a, places[0])
        mask = f"<{len(places)} x i32> <{', '.join(f'i32 {k}' for k in places)}>"
        return self.pure(f"shufflevector {a}, {other}, {mask}", a.kind, len(places), a, other)

    def local(self, kind: str, width: int = 1) -> Value:
        """A pointer to a variable on the stack, which starts at zero."""
        pointer, type_ = Value("%" + self.name(), "ptr"), type_of(kind, width)
        self._locals += [
            f"{pointer.text} = alloca {type_}",
            f"store {type_} zeroinitializer, {pointer}",
        ]
        return pointer

    def load(self, pointer: Value, kind: str, width: int = 1) -> Value:
        return self.effect(f"load {type_of(kind, width)}, {pointer}, align 1", kind, width)

    def store(self, value: Value, pointer: Value) -> None:
        self.emit(f"store {value}, {pointer}, align 1")

    def jump(self, label: str, condition: Value | None = None, otherwise: str = "") -> None:
        if condition is None:
            self.emit(f"br label %{label}")
        else:
            self.emit(f"br {condition}, label %{label}, label %{otherwise}")

    def block(self, label: str) -> None:
        self.emit(f"{label}:")
        self._scopes[-1].label = label
        self.forget()

    def leave_unless(self, condition: Value, label: str) -> None:
        """Go on here if the condition holds, and otherwise at the label."""
        self.jump(then := self.name(), condition, label)
        self.block(then)

    @contextlib.contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        self.leave_unless(condition, end := self.name())
        yield
        self.jump(end)
        self.block(end)

    @contextlib.contextmanager
    def interleaved(self) -> Iterator[Callable[[], None]]:
        """Weave together stretches of straight code. The function given marks the end of each."""
        lines = self._scopes[-1].lines
        ends = [len(lines)]
        yield lambda: ends.append(len(lines))
        places: dict[str, float] = {}
        keyed = []
        for first, last in itertools.pairwise(ends):
            place = 0.0
            for line in lines[first:last]:
                names = _NAME.findall(line)
                place = max([place + 1 / (last - first), *(places.get(name, 0) for name in names)])
                if line[0] == "%":
                    places[names[0]] = place
                keyed.append((place, line))
        lines[ends[0] :] = [line for _, line in sorted(keyed, key=lambda pair: pair[0])]

    def loop(
        self,
        stop: Value | int,
        step: int,
        body: Callable[[Value, list[Value]], list[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """Run the body at 0, `step`, … below `stop`, at least once, and return what it carries."""
        assert isinstance(stop, Value) or stop > 0
        head, end, depth = self.name(), self.name(), len(self._scopes)
        first = [constant(0), *carried]
        phis = [Value("%" + self.name(), x.kind, x.width, depth) for x in first]
        self._scopes.append(scope := _Scope(head))
        results = body(phis[0], phis[1:])
        last = [self.binary("add", phis[0], step)]
        last += [self.widen(x, phi.width) for x, phi in zip(results, phis[1:], strict=True)]
        # With a test for equality, LLVM counts in the offset of an array and saves a register.
        exact = isinstance(stop, int) and stop % step == 0
        self.jump(head, self.binary("icmp ne" if exact else "icmp slt", last[0], stop), end)
        self._scopes.pop()
        outer = self._scopes[-1]
        outer.lines += [f"br label %{head}", f"{head}:"]
        for phi, a, b in zip(phis, first, last, strict=True):
            edges = f"[{a.text}, %{outer.label}], [{b.text}, %{scope.label}]"
            outer.lines.append(f"{phi.text} = phi {phi.type} {edges}")
        outer.lines += [*scope.lines, f"{end}:"]
        outer.label = end
        return [x._replace(depth=depth - 1) for x in last[1:]]

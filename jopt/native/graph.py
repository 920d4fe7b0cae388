"""The intermediate representation: arrays in single-assignment form, in nested regions.

Constructors share common subexpressions, fold what is constant, and hoist loop invariants.

| `op` | `args` | value |
|---|---|---|
| `input`, `constant`, `undefined`, `iota` | | an operand; one number throughout; any; 0, 1, … |
| a name in `operations` | arrays of its shape | entry by entry |
| `view` | operand, starts | the operand's entries at an affine index: see `affine` |
| `reshape` | operand | the same entries in the same order |
| `update` | base, value, guard, starts | the base, with the value written at an affine index |
| `reduce` | one array, or two to multiply | a reduction over some axes |
| `while`, `cond`, `call` | test; predicate; arrays | none: each is the `owner` of the nodes below |
| `carry`, `exit` | first and next value; a carry | a loop's variable, in and after the loop |
| `merge` | the value if true, and if false | the result of a branch |
| `returned` | | an argument of a library routine, after the call |
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jopt.native.affine import Coordinate, Shape, canonical, compose, identity, misses, within

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
RESULTS = ("carry", "exit", "merge", "returned")

# How far back a view looks through a chain of updates, such as a concatenation.
_UPDATES_SEARCHED = 32
_FOLDED: dict[str, Callable[..., ArrayLike]] = {
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "neg": np.negative},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"max": np.maximum, "min": np.minimum, "confine": lambda x, high: min(max(x, 0), high)},
}
_FOLDED_FLOATS = {op: _FOLDED[op] for op in ("eq", "ne", "lt", "le", "neg", "add", "sub", "mul")}
_FOLDED_FLOATS["div"] = np.divide


class UnsupportedError(Exception):
    """The program cannot be a native kernel. The message says why."""


class Region:
    """The nodes that run together: the whole program, a loop's test or body, or a branch.

    Attributes:
        outside: For a loop's test and body, the region around the loop.
        loops: How many loops enclose it.
        known: Predicates whose value a branch implies.
    """

    def __init__(self, parent: "Region | None", outside: "Region | None" = None) -> None:
        self.outside = outside
        self.depth: int = parent.depth + 1 if parent else 0
        self.loops: int = outside.loops + 1 if outside else parent.loops if parent else 0
        self.known: dict[Node, bool] = dict(parent.known) if parent else {}
        self.nodes: list[Node] = []
        self.open = True

    @property
    def in_every_pass(self) -> bool:
        """Whether it lies in a loop, and in no branch."""
        return self.loops > 0 and not self.known


class Node:
    """An array. `varying` says whether it differs between the instances of a batch."""

    __slots__ = (
        *("args", "dtype", "members", "op", "owner", "params", "region", "regions", "shape"),
        *("size", "users", "varying"),
    )

    def __init__(
        self,
        op: str,
        args: Sequence["Node"],
        shape: Shape,
        dtype: np.dtype,
        params: Any,
        region: Region,
    ) -> None:
        self.op, self.args, self.params, self.region = op, tuple(args), params, region
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape)
        self.owner: Node | None = None
        self.members: list[Node] = []
        self.regions: tuple[Region, ...] = ()
        self.users: list[Node] = []
        self.varying = False

    @property
    def number(self) -> Any:
        """The value of a `constant`."""
        return np.frombuffer(self.params, self.dtype)[0]

    @property
    def axes(self) -> set[int]:
        """The axes along which the entries can differ."""
        if self.op in ("constant", "undefined"):
            return set()
        if self.op == "view":
            used = {c.axis for c in self.params if c.axis is not None}
            return used.union(*(start.axes for start in self.args[1:]))
        return {axis for axis, extent in enumerate(self.shape) if extent > 1}

    @property
    def expands(self) -> bool:
        """Whether a view reads some entry more than once."""
        return _expands(self.shape, self.params, self.args[1:]) or self.size > self.args[0].size


class Graph:
    """A program under construction.

    Attributes:
        tables: Constant arrays, with their nodes. The kernel takes them as further operands.
        sequential: Whether it holds loops that are a kernel at any size, as a sparse factor does.
        bases: The identity matrices whose rows are tangents; see `zeros`.
    """

    def __init__(self) -> None:
        self.top = self.region = Region(None)
        self.tables: list[tuple[Node, np.ndarray]] = []
        self.sequential = False
        self.bases: list[Node] = []
        self._shared: dict[Hashable, Node] = {}

    def place(
        self, op: str, args: Sequence[Node], shape: Shape, dtype: np.dtype, params: Any = None
    ) -> Node:
        """A new node at the end of the current region."""
        self.region.nodes.append(node := Node(op, args, shape, dtype, params, self.region))
        return node

    def pure(
        self, op: str, args: Sequence[Node], shape: Shape, dtype: np.dtype, params: Any = None
    ) -> Node:
        """A node that is made once, outside every loop that it does not depend on."""
        if 0 in shape:
            op, args, params = "undefined", (), None
        key = op, tuple(args), shape, dtype, params
        node = self._shared.get(key)
        if node is None or not node.region.open:
            region = self.region if args else self.top
            depth = max((arg.region.depth for arg in args), default=0)
            while region.outside and depth <= region.outside.depth:
                region = region.outside
            node = self._shared[key] = Node(op, args, shape, dtype, params, region)
            region.nodes.append(node)
        return node

    def full(self, value: ArrayLike, dtype: DTypeLike, shape: Shape = ()) -> Node:
        """One number throughout."""
        number = np.asarray(value, dtype)
        return self.pure("constant", (), shape, number.dtype, number.tobytes())

    def table(self, array: np.ndarray, role: str = "table") -> Node:
        """Any constant array. Equal ones are one node if they have the same role."""
        data = array.tobytes()
        if data == data[: array.itemsize] * array.size:
            return self.pure("constant", (), array.shape, array.dtype, data[: array.itemsize])
        key = role, data, array.shape, array.dtype
        if key not in self._shared:
            node = self._shared[key] = Node("input", (), array.shape, array.dtype, None, self.top)
            self.top.nodes.append(node)
            self.tables.append((node, array))
        return self._shared[key]

    def basis(self, order: int, dtype: np.dtype) -> Node:
        """An identity matrix whose rows are tangents."""
        node = self.table(np.eye(order, dtype=dtype), "basis")
        if order > 1 and node not in self.bases:
            self.bases.append(node)
        return node

    def iota(self, dtype: np.dtype, shape: Shape, axis: int) -> Node:
        """The index along an axis."""
        if shape[axis] == 1:
            return self.full(0, dtype, shape)
        return self.broadcast(self.pure("iota", (), (shape[axis],), dtype), shape, [axis])

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """An elementwise operation. Its type is that of the last argument, unless given."""
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        args = tuple(self.broadcast(arg, shape, range(len(arg.shape))) for arg in args)
        if dtype is None:
            dtype = BOOL if op in ("eq", "ne", "lt", "le") else args[-1].dtype
        if simpler := self._simplify(op, args, dtype):
            return simpler
        axes = sorted(set().union(*(arg.axes for arg in args)))
        if len(axes) == len(shape) or 0 in shape:
            return self.pure(op, args, shape, dtype)
        # Work on each distinct entry once, and broadcast afterwards.
        small = self.apply(op, *(self.keep(arg, axes) for arg in args), dtype=dtype)
        return self.broadcast(small, shape, axes)

    def _simplify(self, op: str, args: Sequence[Node], dtype: np.dtype) -> Node | None:
        first, last = args[0], args[-1]
        if op == "select":
            known = self.truth(first)
            return last if known is False or args[1] is last else args[1] if known else None
        if op in ("convert", "bitcast") and first.dtype == dtype:
            return first
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                if op == "convert" and (first.dtype.kind != "f" or dtype.kind == "f"):
                    return self.full(first.number.astype(dtype), dtype, first.shape)
                if op in _FOLDED and first.dtype.kind != "f":
                    return self.full(_FOLDED[op](*(a.number for a in args)), dtype, first.shape)
                if op in _FOLDED_FLOATS and first.dtype.kind == "f":
                    numbers = [a.number for a in args]
                    result = _FOLDED_FLOATS[op](*numbers)
                    # XLA's threads treat a subnormal number as zero, and NumPy does not.
                    sizes = np.abs(np.array([*numbers, result], first.dtype))
                    if not np.any((sizes > 0) & (sizes < np.finfo(first.dtype).tiny)):
                        return self.full(result, dtype, first.shape)
        if op in ("and", "or") and dtype == BOOL:
            for one, other in (args, args[::-1]):
                if one.op == "constant" or one is other:
                    return other if one is other or one.number == (op == "and") else one
        if op == "not" and first.op == "not":
            return first.args[0]
        if last.op == "constant" and len(args) == 2:
            if op == "ne" and first.op == "convert" and first.args[0].dtype == BOOL:
                return first.args[0] if last.number == 0 else None
            if op in ("mul", "div") and last.number == 1:
                return first
            if op in ("add", "sub") and last.number == 0:
                # Adding +0 would change the sign of a −0.
                exact = dtype.kind != "f" or np.signbit(last.number) == (op == "add")
                return first if exact else None
        if op == "mul" and first.op == "constant" and first.number == 1:
            return last
        return None

    def truth(self, predicate: Node) -> bool | None:
        """The value of a predicate, if it is known here."""
        if predicate.op == "constant":
            return bool(predicate.number)
        if predicate.op == "view" and not predicate.args[0].shape:
            return self.truth(predicate.args[0])
        return self.region.known.get(predicate)

    def view(
        self, operand: Node, shape: Shape, index: Iterable[Coordinate], starts: Sequence[Node] = ()
    ) -> Node:
        """The entries of `operand` at an affine index, with one coordinate for each of its axes."""
        if operand.op in ("constant", "undefined"):
            return self.pure(operand.op, (), shape, operand.dtype, operand.params)
        index = canonical(index, shape)
        if not starts and 0 not in shape:
            if shape == operand.shape and index == identity(shape):
                return operand
            if operand.op == "view" and len(operand.args) == 1:
                # A slice that is then broadcast stays apart, so that it can be stored.
                sliced = operand.size < operand.args[0].size and not operand.expands
                if not (sliced and _expands(shape, index, ())):
                    return self.view(operand.args[0], shape, compose(operand.params, index))
            if operand.op == "update" and (part := self._forward(operand, shape, index)):
                return part
        return self.pure("view", (operand, *starts), shape, operand.dtype, index)

    def _forward(self, node: Node, shape: Shape, index: Sequence[Coordinate]) -> Node | None:
        """A view that lies wholly inside a block that was set, as a view of that block's value."""
        for _ in range(_UPDATES_SEARCHED):
            if (
                node.op != "update"
                or node.args[3:]
                or node.params[0]
                or not self.truth(node.args[2])
            ):
                break
            node, value, block = *node.args[:2], node.params[1]
            if not misses(index, shape, block, value.shape):
                inner = within(index, shape, block, value.shape)
                return None if inner is None else self.view(value, shape, inner)
        return None

    def broadcast(self, operand: Node, shape: Shape, axes: Iterable[int]) -> Node:
        """The operand with its axes at the given places of `shape`."""
        axes = list(axes)
        if operand.shape == shape and axes == sorted(axes):
            return operand
        pairs = zip(axes, operand.shape, strict=True)
        return self.view(operand, shape, [Coordinate(a if n > 1 else None) for a, n in pairs])

    def keep(self, operand: Node, axes: Sequence[int]) -> Node:
        """The given axes in the given order, at index zero of the others."""
        index = [
            Coordinate(axes.index(a) if a in axes else None) for a in range(len(operand.shape))
        ]
        return self.view(operand, tuple(operand.shape[axis] for axis in axes), index)

    def reshape(self, operand: Node, shape: Shape) -> Node:
        """The same entries in another shape."""
        old, new = ([a for a, n in enumerate(s) if n != 1] for s in (operand.shape, shape))
        if operand.op in ("constant", "undefined"):
            return self.view(operand, shape, ())
        if [operand.shape[axis] for axis in old] == [shape[axis] for axis in new]:
            return self.broadcast(self.keep(operand, old), shape, new)
        if operand.op == "reshape":
            return self.reshape(operand.args[0], shape)
        return self.pure("reshape", (operand,), shape, operand.dtype)

    def update(
        self,
        base: Node,
        value: Node,
        index: Iterable[Coordinate],
        starts: Sequence[Node] = (),
        combine: str | None = None,
        guard: Node | None = None,
    ) -> Node:
        """Write the entries of `value` in order, where `guard` holds. Starts count from 3."""
        guard = guard or self.full(True, BOOL, value.shape)
        if value.size == 0 or self.truth(guard) is False:
            return base
        index = canonical(index, value.shape)
        whole = value.shape == base.shape and index == identity(base.shape)
        if whole and not combine and self.truth(guard):
            return value
        args = (base, value, guard, *starts)
        combine = combine and _logical(combine, base.dtype)
        return self.pure("update", args, base.shape, base.dtype, (combine, index))

    def reduce(self, op: str, axes: Iterable[int], *args: Node) -> Node:
        """Reduce one array with an elementwise operation, or sum the products of two."""
        whole, dtype, axes = args[0].shape, args[0].dtype, sorted(axes)
        op, kept = _logical(op, dtype), [axis for axis in range(len(whole)) if axis not in axes]
        shape = tuple(whole[axis] for axis in kept)
        if 0 in whole:
            return self.full(neutral(op, dtype), dtype, shape)
        if all(whole[axis] == 1 for axis in axes):
            return self.keep(args[0] if len(args) == 1 else self.apply("mul", *args), kept)
        if op == "add" and len(args) == 1 and args[0].op == "mul":
            args = args[0].args
        # In canonical form the reduced axes come last, and no axis has length 1.
        outer, inner = ([axis for axis in part if whole[axis] > 1] for part in (kept, axes))
        args = tuple(self.keep(arg, outer + inner) for arg in args)
        result = self.pure("reduce", args, tuple(whole[axis] for axis in outer), dtype, op)
        return self.reshape(result, shape)


def neutral(op: str, dtype: np.dtype) -> Any:
    """The result of a reduction over nothing."""
    if op == "and":
        return ~np.zeros((), dtype)
    if op not in ("max", "min"):
        return op == "mul"
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return low if op == "max" else high


def _logical(op: str, dtype: np.dtype) -> str:
    """The operation itself, or on bools its logical counterpart."""
    counterparts = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return counterparts.get(op, op) if dtype == BOOL else op


def _expands(shape: Shape, index: Iterable[Coordinate], starts: Sequence[Node]) -> bool:
    used = {c.axis for c in index}.union(*(start.axes for start in starts))
    return any(extent > 1 and axis not in used for axis, extent in enumerate(shape))

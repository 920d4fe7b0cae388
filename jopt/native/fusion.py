"""Which arrays are stored. The others are evaluated entry by entry, inside their readers' loops."""

from collections.abc import Iterable

from jopt.native.affine import Coordinate, compose, identity
from jopt.native.graph import RESULTS, Node, Region
from jopt.native.uniformity import walk

Read = tuple[Node, tuple[Coordinate, ...]]
"""An array in memory or a scalar, and the index at which it is read."""

_NEVER_LAZY = ("input", "update", "reduce", "while", "cond", "call", *RESULTS)
_NEVER_STORED = frozenset(["constant", "undefined", "iota", "reshape"])
# Rough costs of an entry, with a load or an addition as 1.
_SIMPLE = "abs add and bitcast confine convert eq le lt max min mul ne neg not or select sub xor"
_COSTS = dict.fromkeys([*_SIMPLE.split(), "fma", "fms", "fnma"], 1)
_COSTS |= {"div": 4, "sqrt": 4, "sign": 3, "view": 0}
_OTHER_COST, _GATHER_COST = 20, 8
# An expression of at most this cost is evaluated again for each of its readers.
_REPEATED = 2
# A longer expression is cut, which bounds the depth of recursion over it.
_DEEPEST = 48


class Fusion:
    """The choice between storing and recomputing, for every node of a program."""

    def __init__(self, top: Region, outputs: Iterable[Node]) -> None:
        self.stored: set[Node] = set()
        self._costs: dict[Node, int] = {}
        self._reads: dict[Node, dict[Read, None]] = {}
        outputs = set(outputs)
        depths: dict[Node, int] = {}
        for node in walk(top):
            if node.op in _NEVER_LAZY:
                self.stored.add(node)
            elif node.op not in _NEVER_STORED:
                self._costs[node] = _own_cost(node) + sum(map(self.cost, node.args))
                depths[node] = 1 + max(depths.get(arg, 0) for arg in node.args)
                if depths[node] > _DEEPEST or self._wants_storing(node, node in outputs):
                    self.stored.add(node)
                    del depths[node]
            elif node.op == "reshape":
                self.stored.add(node.args[0])

    def _wants_storing(self, node: Node, is_output: bool) -> bool:
        if not node.shape:
            return True
        cost, users = self._costs[node], set(node.users)
        if cost > _REPEATED and len(users) + is_output > 1:
            return True
        if cost > 1 and any(_repeats(user, node) for user in users):
            return True
        if cost > _REPEATED and not node.varying and any(user.varying for user in users):
            return True
        # A small part is copied out of an array that is then changed in place.
        source = node.args[0]
        part = node.op == "view" and 2 * node.size <= source.size and not node.expands
        return part and any(_overwrites(user, source) for user in source.users)

    def cost(self, node: Node) -> int:
        """The work of reading one entry."""
        if node in self.stored or node.op == "reshape":
            return 1 if node.shape else 0
        return self._costs.get(node, 0)

    def own_cost(self, node: Node) -> int:
        """The work of computing one entry, whether or not it is stored."""
        return self._costs.get(node, 0)

    def reads(self, node: Node) -> dict[Read, None]:
        """What reading the node at its own index reads, as an ordered set."""
        if node in self.stored or node.op == "reshape":
            return {(node, identity(node.shape)): None}
        return self.own_reads(node)

    def own_reads(self, node: Node) -> dict[Read, None]:
        """What computing the node reads, whether or not it is stored."""
        if node not in self._reads:
            found: dict[Read, None] = {}
            for position, arg in enumerate(node.args):
                if node.op == "view" and position == 0:
                    found |= {(x, compose(at, node.params)): None for x, at in self.reads(arg)}
                else:
                    found |= self.reads(arg)
                    if node.op == "view":
                        found |= scattered(arg)
            self._reads[node] = found
        return self._reads[node]


def scattered(start: Node) -> dict[Read, None]:
    """Reads that stand for a computed index: it is contiguous along no axis that it depends on."""
    return {(_ANYWHERE, (Coordinate(axis, 2),)): None for axis in sorted(start.axes)}


def is_contiguous(reads: Iterable[Read], axis: int) -> bool:
    """Whether a step along the axis moves each read by one entry or none."""
    for node, index in reads:
        step = 0
        for extent, coordinate in zip(node.shape, index, strict=True):
            step = step * extent + (coordinate.stride if coordinate.axis == axis else 0)
        if step not in (0, 1):
            return False
    return True


def _own_cost(node: Node) -> int:
    if node.op == "view" and any(start.varying or start.axes for start in node.args[1:]):
        return _GATHER_COST
    return _COSTS.get(node.op, _OTHER_COST)


def _repeats(user: Node, node: Node) -> bool:
    """Whether the user would evaluate each entry of the node many times."""
    if user.op == "carry" and user.args[1] is not node:
        return user.region.loops - 1 > node.region.loops
    if user.op == "view" and user.args[0] is node and user.expands:
        return True
    return user.region.loops > node.region.loops


def _overwrites(user: Node, node: Node) -> bool:
    return user.op == "merge" or (user.op in ("update", "carry") and user.args[0] is node)


_ANYWHERE = Node("undefined", (), (2,), None, None, Region(None))  # type: ignore[arg-type]

"""Loops and branches of the graph."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from jopt.native.affine import identity
from jopt.native.graph import BOOL, Graph, Node, Region


def loop(
    graph: Graph,
    test: Callable[[list[Node]], Node],
    body: Callable[[list[Node]], Sequence[Node]],
    first: Sequence[Node],
    trips: int | None = None,
) -> list[Node]:
    """`lax.while_loop`. `trips` is the number of passes, where that is known."""
    outside = graph.region
    with _inside(graph, Region(outside, outside)) as head:
        carries = [graph.place("carry", (), x.shape, x.dtype) if x.size else x for x in first]
        going = test(carries)
        with _inside(graph, Region(head, outside)) as rest:
            following = body(carries)
    owner = graph.place("while", (going,), (), BOOL, trips)
    owner.regions = head, rest
    results = []
    for carry, start, then in zip(carries, first, following, strict=True):
        if carry is start:
            results.append(start)
        elif then is carry or then is start:
            carry.op, carry.args, carry.params = "view", (start,), identity(start.shape)
            results.append(start)
        else:
            carry.args, carry.owner = (start, then), owner
            owner.members.append(carry)
            results.append(graph.place("exit", (carry,), carry.shape, carry.dtype))
            results[-1].owner = owner
    return results


def branch(
    graph: Graph,
    predicate: Node,
    if_true: Callable[[], Sequence[Node]],
    if_false: Callable[[], Sequence[Node]],
) -> list[Node]:
    """`lax.cond`."""
    if predicate.op == "not":
        return branch(graph, predicate.args[0], if_false, if_true)
    if (known := graph.truth(predicate)) is not None:
        return list(if_true() if known else if_false())
    regions, sides = (Region(graph.region), Region(graph.region)), []
    negation = graph.apply("not", predicate)
    for region, side, truth in zip(regions, (if_true, if_false), (True, False), strict=True):
        region.known |= {predicate: truth, negation: not truth}
        with _inside(graph, region):
            sides.append(side())
    owner = graph.place("cond", (predicate,), (), BOOL)
    owner.regions = regions
    merges = {}
    for pair in zip(*sides, strict=True):
        if pair[0] is not pair[1] and pair not in merges:
            merges[pair] = graph.place("merge", pair, pair[0].shape, pair[0].dtype)
            merges[pair].owner = owner
    owner.members = list(merges.values())
    return [merges.get(pair, pair[0]) for pair in zip(*sides, strict=True)]


def call(graph: Graph, routine: str, args: Sequence[Node]) -> list[Node]:
    """Call a library routine with a pointer to a copy of each array, and return the copies."""
    owner = graph.place("call", args, (), BOOL, routine)
    owner.members = [graph.place("returned", (), arg.shape, arg.dtype) for arg in args]
    for member in owner.members:
        member.owner = owner
    return list(owner.members)


@contextlib.contextmanager
def _inside(graph: Graph, region: Region) -> Iterator[Region]:
    before, graph.region = graph.region, region
    yield region
    graph.region, region.open = before, False

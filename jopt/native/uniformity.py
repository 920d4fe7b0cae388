"""Which nodes are live, and which of those differ between the instances of a batch.

Only varying values become vectors of lanes. A uniform index is a plain load, and a loop or a
branch with a uniform test needs no mask.
"""

from collections.abc import Iterable, Iterator, Sequence

from jopt.native.graph import Node, Region, UnsupportedError
from jopt.native.translation import TYPES


def walk(region: Region) -> Iterator[Node]:
    """The nodes of a region and of those inside it. Each follows all that it reads at once."""
    for node in region.nodes:
        for inner in node.regions:
            yield from walk(inner)
        yield node


def prune(top: Region, outputs: Sequence[Node]) -> None:
    """Drop all that the outputs do not depend on, and record the users of the rest."""
    live, pending = set(outputs), list(dict.fromkeys(outputs))
    while pending:
        node = pending.pop()
        if node.op == "unsupported":
            raise UnsupportedError(f"there is no native rule for {node.params}")
        if node.dtype not in TYPES:
            raise UnsupportedError(f"there is no native rule for the type {node.dtype}")
        for source in (*node.args, node.owner) if node.owner else node.args:
            source.users.append(node)
            if source not in live:
                live.add(source)
                pending.append(source)

    def sweep(region: Region) -> None:
        region.nodes = [node for node in region.nodes if node in live]
        for node in region.nodes:
            if node.op != "call":
                node.members = [member for member in node.members if member in live]
            for inner in node.regions:
                sweep(inner)

    sweep(top)


def mark_varying(sources: Iterable[Node]) -> None:
    """Mark the sources as varying, and all that depends on them."""
    pending = list(sources)
    while pending:
        node = pending.pop()
        if node.varying:
            continue
        node.varying = True
        if node.op == "while":
            # Lanes leave at different passes. A counter that nobody reads later stays uniform.
            pending += [user.args[0] for user in node.users if user.op == "exit"]
        else:
            pending += node.users + node.members


def dependents(sources: Iterable[Node]) -> set[Node]:
    """All that must run after the sources, with each loop or branch taken whole."""
    found, pending = set(), list(sources)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += [*node.users, node.owner] if node.owner else node.users
    return found


def resumable_loops(top: Region) -> list[Node]:
    """The loops that lanes may leave unfinished, so that finished lanes get new instances.

    They are the outermost loops with a varying test, and a loop in one of those that goes on from
    its carries. Their lanes are at different passes, so all their carries are marked as varying.
    """
    found: list[Node] = []

    def visit(region: Region, outer: Node | None) -> None:
        for node in region.nodes:
            if node.op == "while" and node.varying and (outer is None or _continues(node, outer)):
                found.append(node)
                mark_varying(node.members)
                visit(node.regions[1], node)

    visit(top, None)
    return found


def _continues(inner: Node, outer: Node) -> bool:
    starts = [carry.args[0] for carry in inner.members]
    return all(start.op == "carry" and start.owner is outer for start in starts)

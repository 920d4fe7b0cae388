"""Fused multiply-adds: a product that only one sum reads becomes part of that sum, as in XLA."""

from collections.abc import Iterable

from jopt.native.graph import Node, Region

# By the sum and the product's place in it: `ab + c`, `ab − c` and `c − ab`.
_FUSED = {("add", 0): "fma", ("add", 1): "fma", ("sub", 0): "fms", ("sub", 1): "fnma"}


def contract(region: Region, outputs: Iterable[Node]) -> None:
    """Rewrite the sums of a pruned region, and of those inside it."""
    kept, gone = set(outputs), set()
    for node in region.nodes:
        for inner in node.regions:
            contract(inner, kept)
        if node.op not in ("add", "sub") or node.dtype.kind != "f":
            continue
        for place, product in enumerate(node.args):
            alone = len(product.users) == 1 and product not in kept
            if product.op == "mul" and product.region is region and alone:
                for factor in product.args:
                    factor.users[factor.users.index(product)] = node
                node.op, node.args = _FUSED[node.op, place], (*product.args, node.args[1 - place])
                gone.add(product)
                break
    region.nodes = [node for node in region.nodes if node not in gone]

"""What is known of an array's entries, so that a maximum or a minimum can be one instruction."""

import numpy as np

from jopt.native.graph import Node

# How far to look for a reason.
_DEPTH = 6


def fast_math_flags(*operands: Node) -> str:
    """The flags that cannot change a maximum or a minimum of these arrays."""
    flags = ["nnan"] * all(_never_nan(x, _DEPTH) for x in operands)
    one_zero = all(_unsigned(x, _DEPTH) for x in operands)
    never_both = any(x.op == "constant" and x.number != 0 for x in operands)
    return " ".join(flags + ["nsz"] * (one_zero or never_both))


def _passes_on(node: Node) -> tuple[Node, ...]:
    """The arrays of which each entry of the node is one; none if it is something else."""
    if node.op in ("max", "min") or (node.op == "reduce" and node.params in ("max", "min")):
        return node.args
    if node.op == "select":
        return node.args[1:]
    return node.args[:1] if node.op in ("view", "reshape") else ()


def _never_nan(node: Node, depth: int) -> bool:
    if node.op == "constant":
        return not np.isnan(node.number)
    sources = _passes_on(node)
    if node.op == "select" and node.args[0].op in ("lt", "le") and sources[0] in node.args[0].args:
        sources = sources[1:]  # A NaN fails the comparison.
    return bool(sources) and depth > 0 and all(_never_nan(x, depth - 1) for x in sources)


def _unsigned(node: Node, depth: int) -> bool:
    """Whether no entry is negative, or a negative zero."""
    if node.op == "constant":
        return not np.signbit(node.number)
    if node.op == "abs":
        return True
    sources = node.args if node.op in ("add", "mul", "div", "sqrt") else _passes_on(node)
    return bool(sources) and depth > 0 and all(_unsigned(x, depth - 1) for x in sources)

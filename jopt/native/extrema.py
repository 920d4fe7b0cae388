"""The maximum and the minimum of floats, in as few instructions as what is known of them allows.

They pass a NaN on, and put −0 below +0. The instruction of x86 does neither: for a NaN or a tie it
gives its second operand.
"""

from collections.abc import Sequence

import numpy as np

from jopt.native.assembly import Function, Value
from jopt.native.graph import Node
from jopt.native.target import Target

# How far to look for a reason.
_DEPTH = 6


def extremum(
    f: Function, op: str, args: Sequence[Value], sources: Sequence[Node], target: Target
) -> Value:
    """`max` or `min` of two entries: one of each source, or both of the only one."""
    if not target.is_x86:
        return f.intrinsic(f"{op}imum", *args)
    pair = sources[0], sources[-1]
    numbers = [_never_nan(x, _DEPTH) for x in pair]
    unsigned = [_unsigned(x, _DEPTH) for x in pair]
    no_tie = all(unsigned) or any(x.op == "constant" and x.number != 0 for x in pair)

    def favouring(k: int) -> Value:
        other, kept = f.alike(args[1 - k], args[k])
        return f.select(
            f.binary("fcmp ogt" if op == "max" else "fcmp olt", other, kept), other, kept
        )

    for k in (1, 0):
        if numbers[1 - k] and (no_tie or unsigned[k if op == "max" else 1 - k]):
            return favouring(k)
    for k in (1, 0):
        if numbers[1 - k] and op == "max" and any(unsigned):
            return f.intrinsic("fabs", favouring(k))
    if op == "max" and not (no_tie or any(unsigned)):
        return f.intrinsic("maximum", *args)
    # The union of the bits of both orders keeps a NaN, and the sign of a zero.
    kind = args[0].kind
    bits = (f.cast("bitcast", favouring(k), "i64" if kind == "double" else "i32") for k in (0, 1))
    union = f.cast("bitcast", f.binary("or", *bits), kind)
    return union if op == "min" or no_tie else f.intrinsic("fabs", union)


def is_cap(node: Node) -> bool:
    """Whether a node is `where(x < inf, x, inf)`: one instruction, which LLVM would not find."""
    if node.op != "select" or node.args[0].op != "lt" or node.args[0].args != node.args[1:]:
        return False
    return node.args[2].op == "constant" and node.args[2].number == np.inf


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
    sources = node.args if node.op in ("add", "mul", "div", "sqrt", "fma") else _passes_on(node)
    test = any if node.op == "max" else all
    return bool(sources) and depth > 0 and test(_unsigned(x, depth - 1) for x in sources)

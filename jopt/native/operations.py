"""Elementwise operations as instructions, with XLA's results where C would trap or not say."""

from collections.abc import Sequence

import numpy as np

from jopt.native import elementary
from jopt.native.assembly import Function, Value, constant, kind_of

_FLOAT_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_FLOAT_BINARY |= {"eq": "fcmp oeq", "ne": "fcmp une", "lt": "fcmp olt", "le": "fcmp ole"}
_FLOAT_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "round", "roundeven")}
_FUSED = {"fma": (1, 1, 1), "fms": (1, 1, -1), "fnma": (-1, 1, 1)}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}


def apply(
    f: Function, op: str, args: Sequence[Value], source: np.dtype, result: np.dtype, inline: bool
) -> Value:
    """The operation on values of type `source`. `inline` trades compile time for speed."""
    if op == "select":
        return f.select(*args)
    if op == "convert":
        return convert(f, args[0], source, result)
    if op == "bitcast":
        return f.cast("bitcast", args[0], kind_of(result))
    if source.kind == "f":
        return _on_floats(f, op, args, inline)
    return _on_integers(f, op, args, signed=source.kind == "i")


def convert(f: Function, x: Value, source: np.dtype, result: np.dtype) -> Value:
    """A change of type. A float beyond an integer type saturates, and NaN becomes zero."""
    kind, grows = kind_of(result), result.itemsize >= source.itemsize
    if result.kind == "b":
        return f.binary("fcmp une" if source.kind == "f" else "icmp ne", x, 0)
    if source.kind == "f" and result.kind == "f":
        return f.cast("fpext" if grows else "fptrunc", x, kind)
    if source.kind == "f":
        model = Value("", kind, x.width)
        name = f"llvm.fpto{'s' if result.kind == 'i' else 'u'}i.sat.{model.suffix}.{x.suffix}"
        return f.pure(f.declare(name, model.type, x), kind, x.width, x)
    if result.kind == "f" and source.kind == "b":
        return f.select(x, constant(1, kind), constant(0, kind))
    if result.kind == "f":
        return f.cast("sitofp" if source.kind == "i" else "uitofp", x, kind)
    return f.cast(("sext" if source.kind == "i" else "zext") if grows else "trunc", x, kind)


def _on_floats(f: Function, op: str, args: Sequence[Value], inline: bool) -> Value:
    x = args[0]
    if op in _FLOAT_BINARY:
        return f.binary(_FLOAT_BINARY[op], *args)
    if op in _FLOAT_INTRINSICS:
        return f.intrinsic(_FLOAT_INTRINSICS[op], *args)
    if op == "abs":
        return f.intrinsic("fabs", x)
    if op == "neg":
        return f.pure(f"fneg {x}", x.kind, x.width, x)
    if op in _FUSED:
        signed = zip(_FUSED[op], args, strict=True)
        terms = (_on_floats(f, "neg", [y], inline) if sign < 0 else y for sign, y in signed)
        return f.intrinsic("fmuladd", *terms)
    if op == "sign":
        unit = f.intrinsic("copysign", constant(1, x.kind), x)
        return f.select(f.binary("fcmp one", x, 0), unit, x)
    return elementary.evaluate(f, "fmod" if op == "rem" else op, args, inline)


def _on_integers(f: Function, op: str, args: Sequence[Value], signed: bool) -> Value:
    x, y, prefix = args[0], args[-1], "s" if signed else "u"
    zero, ones, bits = constant(0, x.kind), constant(-1, x.kind), int(x.kind[1:])
    if op in ("add", "sub", "mul", "and", "or", "xor"):
        return f.binary(op, x, y)
    if op in ("eq", "ne", "lt", "le"):
        return f.binary(f"icmp {op}" if op in ("eq", "ne") else f"icmp {prefix}{op}", x, y)
    if op in ("max", "min"):
        return f.intrinsic(prefix + op, x, y)
    if op == "confine":
        return f.intrinsic(prefix + "min", f.intrinsic(prefix + "max", x, zero), y)
    if op in ("not", "neg"):
        return f.binary("xor", x, ones) if op == "not" else f.binary("sub", zero, x)
    if op == "abs":
        return f.intrinsic(prefix + "max", x, f.binary("sub", zero, x)) if signed else x
    if op == "sign":
        return f.intrinsic(
            prefix + "min", f.intrinsic("smax", x, ones) if signed else x, constant(1, x.kind)
        )
    if op == "population_count":
        return f.intrinsic("ctpop", x)
    if op == "clz":
        return f.pure(
            f.declare(f"llvm.ctlz.{x.suffix}", x.type, x, constant(0, "i1")), x.kind, x.width, x
        )
    if op == "shift_right_arithmetic":
        return f.binary("ashr", x, f.intrinsic("umin", y, constant(bits - 1, x.kind)))
    if op in _SHIFTS:
        return f.select(f.binary("icmp ult", y, bits), f.binary(_SHIFTS[op], x, y), zero)
    by_zero = unsafe = f.binary("icmp eq", y, 0)
    if signed:
        lowest = f.binary("icmp eq", x, -(1 << bits - 1))
        unsafe = f.binary("or", by_zero, f.binary("and", lowest, f.binary("icmp eq", y, ones)))
    safe = f.binary(prefix + op, x, f.select(unsafe, constant(1, x.kind), y))
    return f.select(by_zero, ones if op == "div" else x, safe)

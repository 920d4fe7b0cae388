"""Elementary functions on vectors, as a reduction of the argument and a polynomial.

They are good to a few units in the last place, with or without fused multiply-add. The rarer
functions call the C library for each lane.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import SupportsFloat

import numpy as np

from jopt.native.assembly import Function, Value, constant

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747229615")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
# Below this, a multiple of each part of π/2 is exact. Above it the C library takes over.
_LARGE_ANGLE = 2.0**20


class _Real:
    """Arithmetic in one floating-point type."""

    def __init__(self, f: Function, kind: str) -> None:
        self.f, self.kind, self.double = f, kind, kind == "double"
        self.info = np.finfo(np.float64 if self.double else np.float32)
        self.integer = "i64" if self.double else "i32"

    def of(self, x: Value | float) -> Value:
        return x if isinstance(x, Value) else constant(x, self.kind)

    def op(self, op: str, a: Value | float, b: Value | float) -> Value:
        return self.f.binary(op, self.of(a), self.of(b))

    def fma(self, a: Value | float, b: Value | float, c: Value | float) -> Value:
        return self.f.intrinsic("fmuladd", self.of(a), self.of(b), self.of(c))

    def where(
        self, test: str, x: Value, y: SupportsFloat, a: Value | float, b: Value | float
    ) -> Value:
        return self.f.select(self.op(f"fcmp {test}", x, float(y)), self.of(a), self.of(b))

    def clip(self, x: Value, low: float, high: float) -> Value:
        x = self.where("olt", x, low, low, x)
        return self.where("ogt", x, high, high, x)

    def bits(self, x: Value | float) -> Value:
        return self.f.cast("bitcast", self.of(x), self.integer)

    def polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        """By Estrin's scheme, whose chains of dependent operations are short."""
        terms = [self.of(c) for c in coefficients]
        while len(terms) > 1:
            pairs = [self.fma(b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
            x = self.op("fmul", x, x) if len(terms) > 1 else x
        return terms[0]

    def reduce(
        self, x: Value, period: Fraction, parts: int, bits: int, bias: int
    ) -> tuple[Value, Value]:
        """An integer that ends in `k + bias`, and `r`, for `x = k period + r` (Cody and Waite)."""
        magic = (
            1.5 * 2.0**self.info.nmant + bias
        )  # Adding it rounds to an integer, in the low bits.
        shifted = self.fma(x, float(1 / period), magic)
        k = self.op("fsub", shifted, magic)
        for part in _split(period, parts, bits):
            x = self.fma(k, -part, x)
        return self.bits(shifted), x

    def power_of_two(self, biased: Value) -> Value:
        """The float with these low bits as its exponent."""
        return self.f.cast("bitcast", self.f.binary("shl", biased, self.info.nmant), self.kind)

    def exponential(self, x: Value, low: float, bias: int) -> tuple[Value, Value]:
        """`k + bias` and `p` in `exp(x) = 2ᵏ (1 + p)`."""
        x = self.clip(x, low, math.log(self.info.max) + 0.1)
        k, r = self.reduce(x, _LOG_2, 2, self.info.nmant - self.info.nexp, bias)
        series = _EXP_SERIES[self.kind]
        return k, self.fma(self.op("fmul", r, r), self.polynomial(r, series), r)

    def exp(self, x: Value) -> Value:
        least = math.log(self.info.smallest_subnormal) - 1
        k, p = self.exponential(x, least, 2 * (self.info.maxexp - 1))
        half = self.f.binary("lshr", k, 1)  # 2ᵏ itself may be out of range.
        scale = self.power_of_two(half)
        rest = self.power_of_two(self.f.binary("sub", k, half))
        return self.op("fmul", self.fma(scale, p, scale), rest)

    def expm1(self, x: Value) -> Value:
        k, p = self.exponential(x, math.log(self.info.eps) - 3, self.info.maxexp - 2)
        half = self.power_of_two(k)
        result = self.op("fmul", self.fma(half, p, self.op("fsub", half, 0.5)), 2)
        return self.where("olt", self.f.intrinsic("fabs", x), self.info.eps / 2, x, result)

    def tanh(self, x: Value) -> Value:
        twice = self.op("fmul", self.f.intrinsic("fabs", x), 2)
        grown = self.expm1(self.clip(twice, 0, 3 - math.log(self.info.eps)))
        return self.f.intrinsic("copysign", self.op("fdiv", grown, self.op("fadd", grown, 2)), x)

    def logarithm(self, x: Value, doublings: Value | float, correction: Value | None) -> Value:
        """`log(x / 2^doublings) + correction`, for a positive and normal `x`.

        With `x = 2ᵏ (1 + d)` and `s = d / (2 + d)`, `log x` is `k log 2 + 2 artanh s`.
        """
        f, digits, root = self.f, self.info.nmant, self.bits(math.sqrt(0.5))
        moved = f.binary("add", self.bits(x), f.binary("sub", self.bits(1), root))
        mantissa = f.binary("add", f.binary("and", moved, 2**digits - 1), root)
        d = self.op("fsub", f.cast("bitcast", mantissa, self.kind), 1)
        # An integer in the low bits of this power of two is added to it.
        raised = f.binary("or", f.binary("lshr", moved, digits), self.bits(2.0**digits))
        bias = self.op("fadd", doublings, 2.0**digits + self.info.maxexp - 1)
        k = self.op("fsub", f.cast("bitcast", raised, self.kind), bias)
        s = self.op("fdiv", d, self.op("fadd", d, 2))
        square = self.op("fmul", s, s)
        high, low = _split(_LOG_2, 2, digits - self.info.nexp)
        small = self.op("fmul", k, low) if correction is None else self.fma(k, low, correction)
        series = self.polynomial(square, _LOG_SERIES[self.kind])
        rest = self.fma(square, series, self.op("fsub", -0.0, d))
        return self.fma(k, high, self.op("fadd", d, self.fma(s, rest, small)))

    def at_ends(self, x: Value, result: Value) -> Value:
        """The logarithm of `x`, from one that is right for a positive and finite `x`."""
        special = self.where("oeq", x, 0, -math.inf, math.nan)
        return self.where("oeq", x, math.inf, x, self.where("ogt", x, 0, result, special))

    def log(self, x: Value) -> Value:
        digits, tiny = self.info.nmant, self.info.tiny
        normal = self.where("olt", x, tiny, self.op("fmul", x, 2.0**digits), x)
        return self.at_ends(x, self.logarithm(normal, self.where("olt", x, tiny, digits, 0), None))

    def log1p(self, x: Value) -> Value:
        rounded = self.op("fadd", x, 1)
        lost = self.op("fdiv", self.op("fsub", x, self.op("fsub", rounded, 1)), rounded)
        return self.f.intrinsic(
            "copysign", self.at_ends(rounded, self.logarithm(rounded, 0, lost)), x
        )

    def sine(self, x: Value, quarter_turns: int, terms: int) -> Value:
        k, r = self.reduce(x, _HALF_PI, 4, 32, quarter_turns)
        square = self.op("fmul", r, r)
        odd = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, terms + 1)]
        even = [(-1) ** n / math.factorial(2 * n) for n in range(1, terms + 1)]
        sine = self.fma(self.op("fmul", r, square), self.polynomial(square, odd), r)
        cosine = self.fma(square, self.polynomial(square, even), 1)
        result = self.f.select(self.f.cast("trunc", k, "i1"), cosine, sine)
        sign = self.f.binary("shl", self.f.binary("and", k, 2), 62)
        result = self.f.cast("bitcast", self.f.binary("xor", self.bits(result), sign), self.kind)
        return result if quarter_turns else self.where("oeq", x, 0, x, result)


def _economized(series: Sequence[float], terms: int, low: float, high: float) -> list[float]:
    """A power series in fewer terms, with the error spread over an interval (Lanczos)."""
    result = np.array(series)
    for degree in reversed(range(terms, len(series))):
        roots = (low + high + (high - low) * np.cos((np.arange(degree) + 0.5) * np.pi / degree)) / 2
        result = (result - result[-1] * np.poly(roots)[::-1])[:-1]
    return result.tolist()


# `(exp r − 1 − r) / r²` for `|r| ≤ log(2) / 2`, and `(2 artanh s − 2s) / s³` in powers of `s²`.
_EXP_SERIES = {
    kind: _economized([1 / math.factorial(n) for n in range(2, 16)], terms, -0.347, 0.347)
    for kind, terms in (("double", 10), ("float", 5))
}
_LOG_SERIES = {
    kind: _economized([2 / (2 * n + 3) for n in range(12)], terms, 0, (3 - 8**0.5) ** 2)
    for kind, terms in (("double", 7), ("float", 3))
}
_POLYNOMIAL: dict[str, Callable[[_Real, Value], Value]] = {
    name: getattr(_Real, name) for name in ("exp", "expm1", "log", "log1p", "tanh")
}


def evaluate(f: Function, name: str, args: Sequence[Value], inline: bool) -> Value:
    """A function by its name in the C library. Code that is not inlined compiles once."""
    if inline and name in _POLYNOMIAL:
        return _POLYNOMIAL[name](_Real(f, args[0].kind), args[0])
    first, *_ = args = f.alike(*args)
    symbol = f"{name}.{first.suffix}"
    if symbol not in f.module.parts:
        parameters = [Value(f"%x{k}", arg.kind, arg.width) for k, arg in enumerate(args)]
        with f.module.function(symbol, first.type, parameters) as body:
            if name in _POLYNOMIAL:
                result = evaluate(body, name, parameters, inline=True)
            elif name in ("sin", "cos"):
                result = _trigonometric(body, name, parameters[0])
            else:
                result = _by_library(body, name, parameters)
            body.emit(f"ret {result}")
    return f.pure(f.declare(symbol, first.type, *args), first.kind, first.width, *args)


def _trigonometric(f: Function, name: str, x: Value) -> Value:
    wide = f.cast("fpext", x, "double")
    near = _Real(f, wide.kind).sine(wide, int(name == "cos"), 8 if x.kind == "double" else 5)
    near = f.cast("fptrunc", near, x.kind)
    large = f.binary("fcmp ugt", f.intrinsic("fabs", x), _LARGE_ANGLE)
    f.leave_unless(f.any(large), usual := f.name())
    f.emit(f"ret {f.select(large, _by_library(f, name, [x]), near)}")
    f.block(usual)
    return near


def _by_library(f: Function, name: str, args: Sequence[Value]) -> Value:
    kind = args[0].kind
    f.module.imports.add(symbol := name + "f" * (kind == "float"))
    lanes = ([f.lane(arg, k) for arg in args] for k in range(args[0].width))
    return f.vector([f.effect(f.declare(f"jopt.{symbol}", kind, *lane), kind) for lane in lanes])


def _split(number: Fraction, count: int, bits: int) -> list[float]:
    """Floats that add up to the number. All but the last have few significant bits."""
    parts = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        parts.append(round(number / unit) * unit)
        number -= parts[-1]
    return [*map(float, parts), float(number)]

"""The names, numbers and sums of terms in a CPLEX LP file."""

import math
import re
from typing import NamedTuple

from jopt.io.fields import LineError, coefficient, limit, quote
from jopt.io.lp_tokens import Kind, Tokens
from jopt.io.model import Model

NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
INFINITE = ("inf", "infinity")
_NO_NAME = re.compile(r"[0-9/\[,]|\.[0-9]|(?:inf|infinity|nan)$", re.I)
_HINTS = {
    r"[0-9.]*,[0-9].*": "Write a decimal point and no thousands separator.",
    r"[0-9.]*/.*": "Write a fraction as a decimal number.",
    r".*;": "A statement ends without a semicolon; the format of lp_solve is not read.",
    r"(?i)inf|infinity|nan": "A coefficient is finite.",
}


class Sum(NamedTuple):
    """`Σ linear[j]·xⱼ + Σ quadratic[i, j]·xᵢxⱼ + constant`, with `i ≤ j`."""

    linear: dict[int, float]
    quadratic: dict[tuple[int, int], float]
    constant: float


def is_limit(word: str) -> bool:
    """Whether a word can be a bound or a right-hand side."""
    return bool(NUMBER.fullmatch(word)) or word.lower() in INFINITE


def hint_for(word: str) -> str:
    """What to write in place of a word that is neither a name nor a number."""
    short = word if len(word) < 80 else ""
    return next((hint for form, hint in _HINTS.items() if re.fullmatch(form, short)), "")


class Terms:
    """Reads the parts of a statement. A name declares its column where it first appears."""

    def __init__(self, tokens: Tokens, model: Model) -> None:
        self._tokens, self._model = tokens, model

    def column(self, name: str) -> int:
        columns = self._model.columns
        if name not in columns:
            if not self._tokens.from_highs and (_NO_NAME.match(name) or name.endswith(";")):
                hint = hint_for(name) or "A name starts with no digit; is a + or - missing?"
                raise LineError(f"{quote(name)} cannot be a variable's name. {hint}")
            if not name.isprintable():
                raise LineError(f"the name {quote(name)} holds a character that does not print.")
            columns[name] = len(columns)
        return columns[name]

    def sign(self) -> float | None:
        """The product of up to two signs, as in `+ -3 x`, or `None` without any."""
        tokens, sign = self._tokens, None
        for _ in range(2):
            if tokens.next.kind is Kind.SIGN:
                sign = (sign or 1.0) * (1.0 if tokens.take().text == "+" else -1.0)
        return sign

    def limit(self) -> float:
        """A signed number, which may be infinite."""
        sign, word = self.sign() or 1.0, self._tokens.next
        if word.kind is not Kind.WORD or not is_limit(word.text):
            hint = hint_for(word.text) or "Variables go on the left, and one number on the right."
            raise self._tokens.expected("a number", hint)
        return sign * limit(self._tokens.take().text)

    def sum(self, in_objective: bool = False) -> Sum:
        """Terms, for as long as a sign joins them. Those of one variable are added."""
        tokens, constant = self._tokens, 0.0
        linear: dict[int, float] = {}
        quadratic: dict[tuple[int, int], float] = {}
        sign = self.sign()
        if sign is None and (tokens.next.kind is Kind.WORD or tokens.next.text == "["):
            sign = 1.0
        while sign is not None:
            if tokens.skip("["):
                if not in_objective:
                    raise LineError("quadratic constraints ([ ]) are not supported.")
                for pair, value in self._bracket().items():
                    quadratic[pair] = quadratic.get(pair, 0.0) + sign * value
            elif tokens.next.text.lower() in INFINITE and not (in_objective or linear):
                return Sum({}, {}, sign * self.limit())  # The first side of a range.
            else:
                value, column = self._term()
                tokens.count(column is not None and column not in linear)
                if column is None:
                    constant += sign * value
                else:
                    linear[column] = linear.get(column, 0.0) + sign * value
            sign = self.sign()
        if tokens.next.text in ("*", "^"):
            what = "Put products in [ ] / 2" if in_objective else "Constraints are linear"
            raise tokens.expected("+ or -", f"{what}; quadratic constraints are not supported.")
        doubled = (2 * value for value in quadratic.values())
        if not all(map(math.isfinite, (constant, *linear.values(), *doubled))):
            raise LineError("the coefficients add up to more than a float64 holds.")
        return Sum(linear, quadratic, constant)

    def _term(self) -> tuple[float, int | None]:
        """A coefficient and a column, of which one may be missing."""
        tokens = self._tokens
        if tokens.next.kind is not Kind.WORD:
            raise tokens.expected("a number or a variable")
        word = tokens.take().text
        number = NUMBER.match(word)
        if number is None:
            return 1.0, self.column(word)
        value = coefficient(number[0])
        if rest := word[number.end() :]:
            if _NO_NAME.match(rest):
                raise LineError(f"{quote(word)} is not a number. {hint_for(word)}".rstrip())
            return value, self.column(rest)
        if tokens.skip("*") or tokens.next.kind is Kind.WORD:
            return value, self._variable()
        return value, None

    def _variable(self) -> int:
        if self._tokens.next.kind is not Kind.WORD:
            raise self._tokens.expected("a variable")
        return self.column(self._tokens.take().text)

    def _bracket(self) -> dict[tuple[int, int], float]:
        """Squares and products up to `]`, divided by the number after it if there is one."""
        tokens = self._tokens
        products: dict[tuple[int, int], float] = {}
        sign: float | None = self.sign() or 1.0
        tokens.count(False)
        while sign is not None and (products or tokens.next.text != "]"):
            value, first = self._term()
            if first is not None and tokens.skip("*"):
                second = self._variable()
            elif first is not None and tokens.skip("^"):
                if tokens.next.text not in ("2", "2.0"):
                    raise tokens.expected("the power 2")
                tokens.take()
                second = first
            else:
                raise tokens.expected("^ 2 or * and a variable", "Only products go in [ ].")
            pair = min(first, second), max(first, second)
            tokens.count(pair not in products)
            products[pair] = products.get(pair, 0.0) + sign * value
            sign = self.sign()
        if not tokens.skip("]"):
            raise tokens.expected("+, - or ]")
        if not tokens.skip("/"):
            return products
        if tokens.next.text not in ("2", "2.0"):
            raise tokens.expected("the divisor 2")
        tokens.take()
        return {pair: value / 2 for pair, value in products.items()}

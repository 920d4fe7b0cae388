"""From the lines of a CPLEX LP file to a `Model`."""

import math
import re
from collections.abc import Iterable

from jopt.io.fields import INFINITY, LineError, limit, quote
from jopt.io.lp_terms import Terms, hint_for, is_limit
from jopt.io.lp_tokens import UNSUPPORTED, Kind, Token, Tokens, section_of
from jopt.io.model import Entries, Model
from jopt.io.names import claim

_LISTS = ("General", "Binary", "Semi-Continuous", "Semi-Integer")
_STARTS = (Kind.WORD, Kind.LABEL, Kind.SECTION)
_REVERSED = {"L": "G", "G": "L", "E": "E"}
# Parentheses, commas and slashes are letters of a name, so `2 (x + y)` and `x/2` hold new names.
_ARITHMETIC = re.compile(r"\([^)]*|[^(]*\)|.*,|(.+)/[0-9.]+")


def parse(lines: Iterable[str], filler: float = math.inf) -> Model:
    """Read the lines.

    Args:
        lines: The file's lines.
        filler: How many blank lines and repeats there may be, beyond a few for each entry.
    """
    model = Model()
    try:
        _Parser(model, Tokens(lines, model, filler)).read()
    except LineError as error:
        error.line = model.line
        raise
    return model


class _Parser:
    def __init__(self, model: Model, tokens: Tokens) -> None:
        self.model, self.tokens, self.terms = model, tokens, Terms(tokens, model)
        self.labels: list[str] = []
        self.binaries: set[int] = set()

    def read(self) -> None:
        tokens = self.tokens
        if tokens.next.kind is Kind.END_OF_FILE:
            tokens.take()
            raise LineError("the file is empty.")
        first = section_of(tokens.next.text)
        if first not in ("Minimize", "Maximize", "multiple objectives"):
            is_mps = tokens.next.text.upper() in ("NAME", "ROWS", "*", "OBJSENSE")
            raise tokens.expected("Minimize or Maximize", "Is this an MPS file?" * is_mps)
        while (section := section_of((header := tokens.take()).text)) != "End":
            tokens.count(False)
            if section in UNSUPPORTED:
                # Some programs write the header whether they have such entries or not.
                if section != "special ordered sets" or not self._at_header():
                    raise LineError(f"{section} ({header.text}) are not supported.")
            elif section in ("Minimize", "Maximize"):
                self._objective(section)
            elif section in _LISTS:
                self._list(section, header)
            else:
                while not self._at_header():
                    self._bound() if section == "Bounds" else self._constraint()
        self._after_end()
        self._finish()

    def _at_header(self) -> bool:
        return self.tokens.next.kind is Kind.SECTION

    def _label(self) -> str:
        return self.tokens.take().text if self.tokens.next.kind is Kind.LABEL else ""

    def _add_row(self, label: str, kind: str, linear: dict[int, float], side: float) -> int:
        model, row = self.model, len(self.labels)
        self.labels.append(label)
        model.kinds.append(kind)
        model.sides[row] = side
        for column, value in linear.items():
            model.entries.add(row, column, value, model.line)
        return row

    def _objective(self, section: str) -> None:
        model, tokens = self.model, self.tokens
        if self.labels:
            raise LineError(f"multiple objectives (a second {section}) are not supported.")
        model.maximize = section == "Maximize"
        label, (linear, quadratic, constant) = self._label(), self.terms.sum(in_objective=True)
        if not self._at_header():
            hint = hint_for(tokens.next.text) or "Constraints come after a line Subject To."
            raise tokens.expected("+, - or a section on a new line", hint)
        self._add_row(label, "N", linear, -constant)
        if quadratic:
            entries = model.quadratic["QUADOBJ"] = Entries()
            for (i, j), value in quadratic.items():
                entries.add(i, j, 2 * value if i == j else value, model.line)

    def _comparison(self, hint: str = "") -> str:
        if self.tokens.next.kind is not Kind.COMPARISON:
            raise self.tokens.expected("<=, >= or =", hint_for(self.tokens.next.text) or hint)
        text = self.tokens.take().text
        return "L" if "<" in text or text == "≤" else "G" if ">" in text or text == "≥" else "E"

    def _constraint(self) -> None:
        tokens, terms = self.tokens, self.terms
        label, start = self._label(), tokens.next
        linear, _, constant = terms.sum()
        alone = not label and start.line == self.model.line and start.text in self.model.columns
        if alone and len(linear) == 1 and tokens.next.column >= 0 and tokens.next.kind in _STARTS:
            raise LineError(f"{quote(start.text)} is neither a constraint nor a supported section.")
        kind = self._comparison("Is a + or - missing, or a section misspelled?")
        if linear or start.kind is Kind.COMPARISON:
            sides = {kind: terms.limit()}
        else:
            first = constant if abs(constant) < INFINITY else math.copysign(math.inf, constant)
            linear, _, constant = terms.sum()
            sides = {_REVERSED[kind]: first}
            if tokens.next.kind is Kind.COMPARISON:
                if kind == "E" or self._comparison() != kind:
                    raise LineError("a range has <= twice or >= twice.")
                sides[kind] = terms.limit()
            elif tokens.next.kind not in (Kind.LABEL, Kind.SECTION):
                raise tokens.expected("the second side of a range")
        if tokens.next.column < 0 and tokens.next.kind is not Kind.LABEL:
            hint = "Variables go on the left, and one number on the right."
            raise tokens.expected("the end of the line", hint_for(tokens.next.text) or hint)
        _check_sides(sides)
        tokens.count(True)
        sides = {kind: side - constant for kind, side in sides.items()}
        kind = "G" if sides.get("L") == math.inf and "G" in sides else max(sides)
        row = self._add_row(label, kind, linear, sides[kind])
        if len(sides) == 2:
            self.model.intervals[row] = sides["G"], sides["L"]

    def _bound(self) -> None:
        """`x free`, or a variable compared with a number on one side or on both."""
        tokens = self.tokens
        operands = [self._operand()]
        kinds: list[str] = []
        if tokens.next.text.lower() == "free":
            tokens.take()
            name, sides = operands[0], {"G": -math.inf, "L": math.inf}
        else:
            continued = tokens.next.kind in (Kind.COMPARISON, Kind.END_OF_FILE)
            if tokens.next.column >= 0 and not continued:
                raise LineError(f"{quote(operands[0])} is neither a bound nor a supported section.")
            while not kinds or (len(kinds) < 2 and tokens.next.kind is Kind.COMPARISON):
                kinds.append(self._comparison("A bound is on one variable, with no coefficient."))
                operands.append(self._operand())
            name, sides = self._read_sides(operands, kinds)
        if name[0] in "+-":
            raise LineError(f"a bound is on a variable with no sign, not on {quote(name)}.")
        _check_sides(sides)
        tokens.count(True)
        column = self.terms.column(name)
        for kind, side in sides.items():
            if kind != "L":
                self.model.lower[column] = side
            if kind != "G":
                self.model.upper[column] = side

    def _operand(self) -> str:
        sign = {None: "", 1.0: "+", -1.0: "-"}[self.terms.sign()]
        if self.tokens.next.kind is not Kind.WORD:
            raise self.tokens.expected("a variable or a number in Bounds")
        return sign + self.tokens.take().text

    def _read_sides(self, operands: list[str], kinds: list[str]) -> tuple[str, dict[str, float]]:
        if len(kinds) == 2 and (kinds[0] != kinds[1] or kinds[0] == "E"):
            raise LineError("a bound on both sides has <= twice or >= twice.")
        numeric = [is_limit(operand.lstrip("+-")) for operand in operands]
        place = 1 if len(kinds) == 2 or numeric[0] else 0
        if numeric == [True, True] and self.tokens.from_highs:
            known = [operand in self.model.columns for operand in operands]
            if kinds == ["L"] and known[0] == known[1] and operands[0][0] != "-":
                raise LineError(
                    f"either of {quote(operands[0])} and {quote(operands[1])} could be the "
                    "variable. State both of its bounds, or use names that are not numbers."
                )
            place = int(kinds == ["L"] and not known[0])
        sides = {}
        for i, operand in enumerate(operands):
            if i != place:
                if not numeric[i]:
                    hint = hint_for(operand.lstrip("+-")) or "A bound holds one variable."
                    raise LineError(f"{quote(operand)} is not a number. {hint}")
                sides[kinds[0] if i > place else _REVERSED[kinds[0]]] = limit(operand)
        return operands[place], sides

    def _list(self, section: str, header: Token) -> None:
        model, tokens = self.model, self.tokens
        while not self._at_header() or self._is_listed_name(header):
            if tokens.next.kind not in (Kind.WORD, Kind.SECTION):
                raise tokens.expected(f"a variable in {section}", "Is a section misspelled?")
            name = tokens.take().text
            if name not in model.columns and not tokens.from_highs:
                if section_of(name):
                    raise LineError(f"the section {quote(name)} must start a line.")
                model.notes.setdefault(
                    "unused",
                    f"line {model.line}: {quote(name)} in {section} appears nowhere before. It is "
                    "read as a new variable; is it misspelled, or a section that is not supported?",
                )
            column = self.terms.column(name)
            tokens.count(column not in model.integers and column not in model.semicontinuous)
            if section != "Semi-Continuous":
                model.integers.add(column)
            if section == "Binary":
                self.binaries.add(column)
            if section.startswith("Semi"):
                model.semicontinuous[column] = model.line

    def _is_listed_name(self, header: Token) -> bool:
        """Whether the keyword that comes next is the variable of that name."""
        token = self.tokens.next
        if token.text not in self.model.columns:
            return False
        if token.column > header.column or section_of(token.text) == "End":
            return token.column > header.column
        self.tokens.take()
        raise LineError(
            f"{quote(token.text)} is both a section and a variable. Indent it if it is the "
            "variable, or else spell the section in another way."
        )

    def _after_end(self) -> None:
        while (token := self.tokens.take()).kind is not Kind.END_OF_FILE:
            self.tokens.count(False)
            if token.kind in (Kind.SECTION, Kind.COMPARISON):
                raise LineError(f"{quote(token.text)} comes after End. A file holds one problem.")
            self.model.notes.setdefault("end", f"line {token.line}: text after End is left out.")

    def _finish(self) -> None:
        model = self.model
        if not model.columns:
            raise LineError("the file has no variables.")
        self._name_rows()
        for name, column in model.columns.items():
            if model.upper.get(column, 0) < 0 and column not in model.lower:
                model.notes.setdefault(
                    "negative",
                    f"the variable {quote(name)} has a negative upper bound, and its lower bound "
                    f"stays 0. To free it, write -inf <= {name}.",
                )
            match = None if self.tokens.from_highs else _ARITHMETIC.fullmatch(name[:256])
            if match and (match[1] is None or match[1] in model.columns):
                model.notes.setdefault(
                    "arithmetic",
                    f"{quote(name)} is read as the name of a variable. The format has no "
                    "parentheses, division or commas.",
                )
            low, high = (0.0, 1.0) if column in self.binaries else (-math.inf, math.inf)
            model.lower[column] = max(model.lower.get(column, 0.0), low)
            model.upper[column] = min(model.upper.get(column, math.inf), high)

    def _name_rows(self) -> None:
        """Rows without a label are numbered as CPLEX does it."""
        model, taken = self.model, set(self.labels)
        for row, label in enumerate(self.labels):
            name = label or claim(f"c{row}" if row else "obj", taken)
            if name in model.rows:
                name = claim(label, taken)
                note = f"the label {quote(label)} is repeated; its next row is named {quote(name)}."
                model.notes.setdefault("labels", note)
            model.rows[name] = row


def _check_sides(sides: dict[str, float]) -> None:
    for kind, side in sides.items():
        if math.isinf(side) and (kind, side > 0) not in (("L", True), ("G", False)):
            operator = {"L": "<=", "G": ">=", "E": "="}[kind]
            raise LineError(f"no number is {operator} {side}.")

"""What a file says, in the terms of the MPS format."""

import math
from array import array

from jopt.io.fields import LineError, coefficient, limit, number, quote

_SENSES = {
    **dict.fromkeys(["MAX", "MAXIMIZE", "MAXIMISE"], True),
    **dict.fromkeys(["MIN", "MINIMIZE", "MINIMISE"], False),
}
_SOS_MARKERS = ("SOSORG", "SOSEND")
_BOUNDS_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI", "SC", "SI")
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


class Entries:
    """Matrix entries with the line of each, stored compactly."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("i"), array("i"), array("i")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)


class Model:
    """The file's content in its own terms. Each `read_` method takes one line of MPS.

    Attributes:
        rows: The index of each row's name, objective rows included.
        kinds: Each row's type: `N`, `L`, `G` or `E`.
        intervals: Both sides of each row that states them, where MPS has `sides` and `ranges`.
        lower: The lower bounds that the file states, by column; likewise `upper`.
        semicontinuous: The columns that may also be zero, each with the line that says so.
        quadratic: The entries of each quadratic section.
        line: The number of the line being read.
        notes: Warnings for the user, by kind, so that each is given once.
    """

    def __init__(self) -> None:
        self.title = ""
        self.maximize: bool | None = None
        self.objective: tuple[str, int] | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries = Entries()
        self.sides: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.intervals: dict[int, tuple[float, float]] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integers: set[int] = set()
        self.semicontinuous: dict[int, int] = {}
        self.quadratic: dict[str, Entries] = {}
        self.section = ""
        self.line = 0
        self.notes: dict[str, str] = {}
        self._sets: dict[str, str] = {}
        self._last_column = ""
        self._in_marker = False

    def read_sense(self, words: list[str]) -> None:
        sense = _SENSES.get(" ".join(words).upper())
        if sense is None:
            raise LineError(f"OBJSENSE must be MAX or MIN, not {quote(' '.join(words))}.")
        if self.maximize not in (None, sense):
            raise LineError("OBJSENSE is given both as MAX and as MIN.")
        self.maximize = sense

    def read_objective_name(self, words: list[str]) -> None:
        self.objective = (" ".join(words), self.line)

    def read_row(self, words: list[str]) -> None:
        if len(words) == 6 and words[0].upper() == "N":
            raise LineError("objectives with priorities and weights are not supported.")
        if len(words) != 2 or not words[1]:
            raise self._misshapen("a type (N, L, G or E) and a name", words)
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "L", "G", "E"):
            raise LineError(f"the row type {quote(words[0])} is none of N, L, G and E.")
        if name in self.rows:
            raise LineError(f"the row {quote(name)} is declared twice.")
        self.rows[name] = len(self.kinds)
        self.kinds.append(kind)

    def read_column(self, words: list[str]) -> None:
        if len(words) >= 3 and words[1] not in self.rows and _bare(words[1]) == "MARKER":
            return self._read_marker(words[2])
        # The marker of a special ordered set may start with its type, S1 or S2.
        if len(words) == 4 and _bare(words[2]) == "MARKER" and _bare(words[3]) in _SOS_MARKERS:
            return self._read_marker(words[3])
        name = self._last_column = words[0] or self._last_column
        if len(words) < 3 or len(words) % 2 == 0 or not name:
            raise self._misshapen("a column, then pairs of a row and a value", words)
        column = self.columns.setdefault(name, len(self.columns))
        if self._in_marker:
            self.integers.add(column)
        for i in range(1, len(words), 2):
            self.entries.add(self.row(words[i]), column, coefficient(words[i + 1]), self.line)

    def read_side(self, words: list[str]) -> None:
        """A line of RHS or of RANGES."""
        named = len(words) % 2
        if len(words) < 2 or not (named or words[0] in self.rows or words[1] not in self.rows):
            raise self._misshapen("a set's name, then pairs of a row and a value", words)
        values = self.sides if self.section == "RHS" else self.ranges
        chosen = not named or self._is_first_set(words[0])
        for name, word in zip(words[named::2], words[named + 1 :: 2], strict=True):
            row = self.row(name)
            kind = self.kinds[row]
            value = coefficient(word) if kind == "N" and values is self.sides else limit(word)
            if kind == "E" and values is self.sides and math.isinf(value):
                raise LineError(f"the equality {quote(name)} has an infinite right-hand side.")
            if chosen and values.setdefault(row, value) != value:
                raise LineError(f"the row {quote(name)} has two values in {self.section}.")

    def read_bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        needs_value = kind in _BOUNDS_WITH_VALUE
        if not needs_value and kind not in _BOUNDS_WITHOUT_VALUE:
            known = ", ".join([*_BOUNDS_WITH_VALUE, *_BOUNDS_WITHOUT_VALUE])
            raise LineError(f"the bound type {quote(words[0])} is none of {known}.")
        if len(rest) == 1 or (len(rest) == 2 and self._lacks_set(rest, needs_value)):
            rest = ["", *rest]
        if not 2 + needs_value <= len(rest) <= 3:
            raise self._misshapen("a type, a set's name, a column and a value", words)
        column = self.column(rest[1])
        value = limit(rest[2]) if len(rest) == 3 else None
        if not self._is_first_set(rest[0]):
            return
        stated = (value if kind in ("LO", "LI", "FX") else None, None if "L" in kind else value)
        lower, upper = _BOUNDS_WITHOUT_VALUE.get(kind, stated)
        if lower == math.inf or upper == -math.inf:
            raise LineError(f"no number meets the {kind} bound {quote(rest[2])}.")
        if lower is not None:
            self.lower[column] = lower
        if upper is not None:
            self.upper[column] = upper
        if kind in ("BV", "LI", "UI", "SI"):
            self.integers.add(column)
        if kind in ("SC", "SI"):
            self.semicontinuous[column] = self.line

    def read_quadratic(self, words: list[str]) -> None:
        if len(words) < 3 or len(words) % 2 == 0:
            raise self._misshapen("two columns and a value", words)
        entries, first = self.quadratic[self.section], self.column(words[0])
        for name, word in zip(words[1::2], words[2::2], strict=True):
            entries.add(first, self.column(name), coefficient(word), self.line)

    def row(self, name: str) -> int:
        try:
            return self.rows[name]
        except KeyError:
            raise LineError(f"the row {quote(name)} is not declared in ROWS.") from None

    def column(self, name: str) -> int:
        try:
            return self.columns[name]
        except KeyError:
            raise LineError(f"the column {quote(name)} is not declared in COLUMNS.") from None

    def objective_row(self) -> int | None:
        """The row that OBJNAME names, or else the first of type `N`."""
        if self.objective is None:
            return self.kinds.index("N") if "N" in self.kinds else None
        name, line = self.objective
        if name not in self.rows or self.kinds[self.rows[name]] != "N":
            self.line = line
            raise LineError(f"OBJNAME names {quote(name)}, which is not a row of type N.")
        return self.rows[name]

    def _read_marker(self, word: str) -> None:
        if _bare(word) in _SOS_MARKERS:
            raise LineError(f"special ordered sets ('{_bare(word)}' markers) are not supported.")
        if _bare(word) not in ("INTORG", "INTEND"):
            raise LineError(f"the marker {quote(word)} is neither 'INTORG' nor 'INTEND'.")
        if self._in_marker == (_bare(word) == "INTORG"):
            missing = "INTEND" if self._in_marker else "INTORG"
            raise LineError(f"an '{missing}' marker is missing before this '{_bare(word)}'.")
        self._in_marker = not self._in_marker

    def _lacks_set(self, words: list[str], needs_value: bool) -> bool:
        """Whether two words of a bound are a column and a value, and not a set and a column."""
        if words[0] not in self.columns or (words[1] in self.columns and not needs_value):
            return False
        try:
            number(words[1])
        except LineError:
            return needs_value
        return True

    def _is_first_set(self, name: str) -> bool:
        if not name or self._sets.setdefault(self.section, name) == name:
            return True
        self.notes.setdefault(
            self.section,
            f"line {self.line}: {self.section} holds more than one set. Only the first, "
            f"{quote(self._sets[self.section])}, is used; {quote(name)} is left out.",
        )
        return False

    def _misshapen(self, wanted: str, words: list[str]) -> LineError:
        found = quote(" ".join(words).strip())
        return LineError(f"a line of {self.section} holds {wanted}; this one has {found}.")


def _bare(word: str) -> str:
    return word.strip("'\"").upper()

"""The words, operators and section headers of a CPLEX LP file."""

import enum
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jopt.io.fields import FILLER_PER_ENTRY, LineError, TooMuchFiller, quote
from jopt.io.model import Model


class Kind(enum.Enum):
    """What a token is. A `WORD` is a name, a number, or a number joined to a name."""

    WORD = enum.auto()
    LABEL = enum.auto()
    SIGN = enum.auto()
    COMPARISON = enum.auto()
    SYMBOL = enum.auto()
    SECTION = enum.auto()
    END_OF_FILE = enum.auto()


class Token(NamedTuple):
    """`column` is where the first token of a line starts, and -1 for the others."""

    kind: Kind
    text: str
    line: int
    column: int


UNSUPPORTED = {
    "special ordered sets": r"sos[12]?",
    "general constraints": r"general\s+constr(?:aint)?s?|gen\s?cons(?:trs?)?|g\.c\.",
    "piecewise-linear functions": r"pwl(?:obj)?",
    "user cuts": r"(?:user|model)\s+cuts",
    "multiple scenarios": r"scenario",
    "multiple objectives": r"m(?:in|ax)\w{0,6}\s+multi-?objectives?",
    "indicator constraints": r"indicators",
    "partial integers": r"partial\s+integers?",
}
_SPELLINGS = {
    **UNSUPPORTED,
    "Minimize": r"min(?:imi[sz]e|imum)?",
    "Maximize": r"max(?:imi[sz]e|imum)?",
    "Subject To": r"subject\s*to|such\s*that|s\.?t\.?|lazy\s+constraints",
    "Bounds": r"bounds?",
    "Semi-Integer": r"semi[-\s]?integers?",
    "Semi-Continuous": r"semi[-\s]?continuous|semis?",
    "General": r"gen(?:erals?)?|int(?:egers?)?",
    "Binary": r"bin(?:ary|aries)?",
    "End": r"end",
}
_SECTIONS = tuple(_SPELLINGS)
_KEYWORD = re.compile("|".join(f"({s})(?![^\\s:+\\-\\[])" for s in _SPELLINGS.values()), re.I)
# What may follow a name but no header. A colon that ends the line may follow both.
_AFTER_NAME = re.compile(r"\s*(?:[<>=≤≥^*]|:\s*\S|free\s*$)|\[[^\s\[\]^*]*\]", re.I)
_SIGN_NEXT = re.compile(r"\s*[+-]")
_COLON = re.compile(r"\s*:")
# Gurobi writes indices in brackets, as in x[1,-2]; word processors write their own signs.
_LETTERS = r"[^\s+\-−–*^<>=≤≥:\[\]]"
_TOKEN = re.compile(
    rf"(?!/)((?:[0-9.]++[eE][+-](?=[0-9]))?{_LETTERS}++(?:\[[^\s\[\]]*+\]{_LETTERS}*+)*+)(\s*+:)?"
    r"|(<?->)|([+\-−–])|([<>=]=|=[<>]|[<>=≤≥])|(\S)"
)
_KINDS = (None, Kind.WORD, Kind.LABEL, Kind.SYMBOL, Kind.SIGN, Kind.COMPARISON, Kind.SYMBOL)
_TITLE = re.compile(r"\s*problem name:(.*)", re.I)


def section_of(text: str) -> str | None:
    """The section that the text is a header of."""
    match = _KEYWORD.fullmatch(text)
    return _SECTIONS[match.lastindex - 1] if match and match.lastindex else None


def starts_as_lp(line: str) -> bool:
    """Whether a file's first line is a comment or a header of this format."""
    words = line.lstrip()[:80].replace(":", " ").split()
    return bool(words) and (words[0][0] == "\\" or section_of(words[0]) in ("Minimize", "Maximize"))


class Tokens:
    """A file's tokens, with a view of the next one. The model learns the line and the title.

    Attributes:
        next: The token that `take` returns next.
        from_highs: Whether HiGHS wrote the file. It keeps names that start with a digit.
    """

    def __init__(self, lines: Iterable[str], model: Model, filler: float) -> None:
        self.from_highs = False
        self._model, self._filler = model, filler
        self._stream = self._scan(lines)
        self.next = next(self._stream)

    def take(self) -> Token:
        token = self.next
        self._model.line = token.line
        self.next = next(self._stream, token)
        return token

    def skip(self, text: str) -> bool:
        """Take the next token if it is this symbol."""
        return self.next.text == text and self.next.kind is Kind.SYMBOL and bool(self.take())

    def count(self, is_entry: bool) -> None:
        """Hold what adds nothing to the model to its limit."""
        self._filler += FILLER_PER_ENTRY if is_entry else -1
        if self._filler < 0:
            raise TooMuchFiller

    def expected(self, wanted: str, hint: str = "") -> LineError:
        """The error for a next token that does not fit."""
        token = self.take()
        if token.kind is Kind.END_OF_FILE:
            return LineError("the file ends without End. Is it truncated?")
        if token.kind is Kind.SYMBOL and token.text.endswith("->"):
            return LineError(f"indicator constraints ({token.text}) are not supported.")
        found = quote(token.text + ":" * (token.kind is Kind.LABEL))
        return LineError(f"expected {wanted}, but found {found}. {hint}".rstrip())

    def _scan(self, lines: Iterable[str]) -> Iterator[Token]:
        number, last = 1, None
        for number, line in enumerate(lines, 1):
            # Old editors end a file with Ctrl-Z.
            line, _, comment = line.removesuffix("\x1a").partition("\\")
            if comment and last is None:
                self._read_comment(comment)
            position = column = len(line) - len(line.lstrip())
            if position == len(line):
                self.count(False)
                continue
            if (match := _KEYWORD.match(line, position)) and _is_header(match, last):
                yield (last := Token(Kind.SECTION, match[0], number, column))
                colon = _COLON.match(line, match.end())
                position, column = (colon or match).end(), -1
            for match in _TOKEN.finditer(line, position):
                kind = _KINDS[match.lastindex or 0] or Kind.SYMBOL
                yield (last := Token(kind, match[1] or match[0], number, column))
                column = -1
        yield Token(Kind.END_OF_FILE, "", number, 0)

    def _read_comment(self, comment: str) -> None:
        self.from_highs |= "written by highs" in comment.lower()
        if title := _TITLE.match(comment):
            self._model.title = title[1].strip()


def _is_header(keyword: re.Match[str], last: Token | None) -> bool:
    """Whether a keyword at the start of a line opens a section: names may be keywords too."""
    if last is None:
        return True
    line, end, section = keyword.string, keyword.end(), section_of(keyword[0])
    if last.kind is Kind.SIGN or last.text == "*" or _AFTER_NAME.match(line, end):
        return False
    if _COLON.match(line, end) and section_of(last.text) in ("Minimize", "Maximize"):
        return section == "Subject To" and " " in keyword[0]
    return section == "Subject To" or not _SIGN_NEXT.match(line, end)

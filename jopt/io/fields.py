"""The words and numbers on one line of a file."""

import math

# CPLEX, HiGHS and others take a bound or a right-hand side of this size for infinite.
INFINITY = 1e20
# A file may be double-spaced and comment on every entry, however long it is.
FILLER_PER_ENTRY = 3


class TooMuchFiller(Exception):
    """The lines without an entry have passed their limit."""


class LineError(ValueError):
    """What is wrong with a line. The parser fills in which line it is."""

    line = 0


def quote(word: str) -> str:
    """A word for a message: escaped, and cut short if it is long."""
    return repr(word if len(word) <= 40 else word[:40] + "…")


def number(word: str) -> float:
    """A number, which may be infinite and may have a Fortran `D` exponent."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
    # Python also takes underscores and the digits of other scripts.
    if math.isnan(value) or "_" in word or not word.isascii():
        hint = " Write a decimal point and no thousands separator." if "," in word else ""
        raise LineError(f"{quote(word)} is not a number.{hint}")
    return value


def coefficient(word: str) -> float:
    """A finite number."""
    value = number(word)
    if math.isinf(value):
        raise LineError(f"the coefficient {quote(word)} is not finite.")
    return value


def limit(word: str) -> float:
    """A bound, right-hand side or range."""
    value = number(word)
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)


def fixed_fields(line: str) -> list[str]:
    """The fields in columns 2–3, 5–12, 15–22, 25–36, 40–47 and 50–61.

    A blank second field is kept, as an empty string; other blank ones are left out. A number
    may run past its field.
    """
    line = line.rstrip()
    if line[71:72] == " ":
        line = line[:72]  # Columns 73 to 80 number the cards of a deck.
    for start in (14, 39):
        if line[start - 1 : start + 1] == " $":
            line = line[:start].rstrip()
    if "\t" in line or (line[:1] + line[3:4] + line[12:14] + line[22:23]).strip():
        raise LineError("the line does not keep to the columns of the fixed format.")
    rest = line[22:].split()
    if len(rest) > 2 and not (line[38:39] + line[47:48]).strip():
        rest = [*line[22:38].split(), line[39:47].strip(), *line[47:].split()]
    code, first, second = line[1:3].strip(), line[4:12].strip(), line[14:22].strip()
    return [*filter(None, [code]), first, *filter(None, [second, *rest])]

"""`jopt.write_mps`."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jopt.io.concrete import compressed, concrete, spell
from jopt.io.fields import INFINITY, LineError
from jopt.io.names import Names, claim, legible, names_to_write, warn_of_changes
from jopt.io.parser import parse
from jopt.io.text import write_text
from jopt.problems.programs.quadratic import QuadraticProgram


class _Row(NamedTuple):
    """A row of the file. `source` is its index in `A_eq` stacked on `A_ub`."""

    name: str
    kind: str
    side: float
    source: int
    span: float | None = None


def write_mps(problem: QuadraticProgram, path: str | os.PathLike[str]) -> None:
    """Write a linear, quadratic or integer program as an MPS file.

    Numbers keep every digit, so `read_mps` returns the same problem. A problem that came from a
    file keeps its names, its `G` rows and its ranges. `P` is written as `QUADOBJ`, and a
    semi-continuous variable with an `SC` or `SI` bound. A name that is repeated, empty or would be
    misread is changed, with a warning.

    Args:
        problem: The program, with concrete data.
        path: The file. It is packed if its name ends in `.gz`, `.bz2` or `.xz`.

    Examples:
        >>> import pathlib, tempfile
        >>> problem = jopt.QuadraticProgram(None, [1.0, 2.0], [[-1.0, -1.0]], [-3.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.mps.gz")
        ...     jopt.write_mps(problem, path)
        ...     jopt.read_mps(path).b_ub
        array([-3.])
    """
    flat = concrete(problem, "write_mps")
    given = names_to_write(problem.names, flat.q.size, flat.b_eq.size, flat.b_ub.size)
    names = legible(given, plain=False)
    lines = list(_lines(flat, names))
    if problem.names is not None and not _reads_back(lines, names):
        names = legible(given, plain=True)
        lines = list(_lines(flat, names))
    warn_of_changes(given, names)
    write_text(Path(path), "".join(f"{line}\n" for line in lines))


def _reads_back(lines: list[str], names: Names) -> bool:
    """Whether no name is taken for a comment, a keyword or several fields."""
    try:
        model = parse(lines)
    except LineError:
        return False
    rows = {names.objective, *names.eq, *names.ineq}
    return tuple(model.columns) == names.columns and rows <= model.rows.keys() and not model.notes


def _lines(p: QuadraticProgram, names: Names) -> Iterator[str]:
    # The flat problem minimizes; the file has the user's own sense.
    sense = -1.0 if p.maximize else 1.0
    matrix = scipy.sparse.vstack([compressed(p.A_eq), compressed(p.A_ub)], format="csr")
    rows = list(_rows(p, names, matrix))

    yield f"NAME          {names.title}".rstrip()
    if p.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", _line("N", names.objective))
    yield from (_line(row.kind, row.name) for row in rows)
    yield "COLUMNS"
    yield from _columns(names, rows, sense * p.q, matrix, p.integrality % 2 == 1)
    yield "RHS"
    sides = [(names.objective, -p.constant), *((row.name, row.side) for row in rows)]
    yield from (_line("", "RHS", name, side) for name, side in sides if side != 0)
    ranges = [_line("", "RANGE", row.name, row.span) for row in rows if row.span is not None]
    yield from ["RANGES", *ranges] if ranges else []
    yield "BOUNDS"
    for bounded in zip(names.columns, p.bounds.lower, p.bounds.upper, p.integrality, strict=True):
        yield from _bounds(*bounded)
    if p.P is not None:
        yield "QUADOBJ"
        triangle = scipy.sparse.triu(compressed(p.P), format="csr").tocoo()
        for i, j, value in zip(triangle.row, triangle.col, triangle.data, strict=True):
            yield _line("", names.columns[i], names.columns[j], sense * value)
    yield "ENDATA"


def _rows(p: QuadraticProgram, names: Names, matrix: csr_array) -> Iterator[_Row]:
    """The rows, with the two sides of a range joined again wherever that loses nothing."""
    for i, name in enumerate(names.eq):
        yield _Row(name, "E", p.b_eq[i], i)
    taken = {names.objective, *names.eq, *names.ineq}
    sides, joined = p.b_ub.tolist(), None
    for i, name in enumerate(names.ineq):
        source = len(names.eq) + i
        if i > 0 and name == names.ineq[i - 1]:
            if joined:
                continue
            name = claim(f"ub{i}", taken)
        paired = names.ineq[i + 1 : i + 2] == (name,)
        mirrored = paired and not (matrix[[source]] + matrix[[source + 1]]).count_nonzero()
        joined = _ranged_row(name, -sides[i + 1], sides[i], source) if mirrored else None
        kind, side = ("G", -sides[i]) if names.negated[i] else ("L", sides[i])
        yield joined or _Row(name, kind, side, source)


def _ranged_row(name: str, low: float, high: float, source: int) -> _Row | None:
    """A row with a range from which both sides come back exactly, if there is one."""
    width = high - low
    for span in (width, math.nextafter(width, 0), math.nextafter(width, math.inf)):
        if 0 < width < INFINITY and high - span == low:
            return _Row(name, "L", high, source, span)
        if 0 < width < INFINITY and low + span == high:
            return _Row(name, "G", low, source + 1, span)
    return None


def _columns(
    names: Names, rows: list[_Row], q: np.ndarray, matrix: csr_array, integer: np.ndarray
) -> Iterator[str]:
    by_column = matrix[[row.source for row in rows]].tocsc()
    in_marker = False
    for j, column in enumerate(names.columns):
        if integer[j] != in_marker:
            in_marker = not in_marker
            yield _marker("INTORG" if in_marker else "INTEND")
        entries = slice(*by_column.indptr[j : j + 2])
        # Only an entry declares a column, so an empty column gets a zero cost.
        if q[j] != 0 or entries.start == entries.stop:
            yield _line("", column, names.objective, q[j])
        for i, value in zip(by_column.indices[entries], by_column.data[entries], strict=True):
            yield _line("", column, rows[i].name, -value if rows[i].kind == "G" else value)
    if in_marker:
        yield _marker("INTEND")


def _bounds(column: str, lower: float, upper: float, code: int) -> Iterator[str]:
    """Readers differ on the defaults of an integer and after a negative UP, so both are stated."""
    if code > 1:
        yield (
            _line("MI", "BOUND", column)
            if math.isinf(lower)
            else _line("LO", "BOUND", column, lower)
        )
        yield _line("SC" if code == 2 else "SI", "BOUND", column, upper)
    elif lower == upper:
        yield _line("FX", "BOUND", column, lower)
    elif math.isinf(lower) and math.isinf(upper):
        yield _line("FR", "BOUND", column)
    else:
        if math.isinf(lower):
            yield _line("MI", "BOUND", column)
        elif lower != 0 or upper < 0:
            yield _line("LO", "BOUND", column, lower)
        if math.isfinite(upper):
            yield _line("UP", "BOUND", column, upper)
        elif code == 1:
            yield _line("PL", "BOUND", column)


def _line(code: str, first: str, second: str = "", value: float | None = None) -> str:
    """A line that is free format and, with names of up to eight characters, fixed format too."""
    number = "" if value is None else spell(value)
    return f" {code:<2} {first:<8}  {second:<8}  {number}".rstrip()


def _marker(word: str) -> str:
    return f"    MARKER    'MARKER'                 '{word}'"

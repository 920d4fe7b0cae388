"""`jopt.write_lp`."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from jopt.io.concrete import compressed, concrete, spell
from jopt.io.lp_tokens import section_of
from jopt.io.names import LONGEST, Names, claim, names_to_write, substituted, warn_of_changes
from jopt.io.text import write_text
from jopt.problems.programs.quadratic import QuadraticProgram

_WIDTH = 100
_NO_LETTER = re.compile(r"""[^\w!"#$%&(),.?@`'{}|~]""")
# HiGHS takes any word that starts like inf or nan for a number, and these words for keywords.
_MISREAD = re.compile(r"[\d.,(]|inf|nan|(?:free|subject|such|lazy|user|model|partial)$|$", re.I)


def write_lp(problem: QuadraticProgram, path: str | os.PathLike[str]) -> None:
    """Write a linear, quadratic or integer program in the CPLEX LP format.

    Numbers keep every digit and variables their order, so `read_lp` returns the same arrays. Few
    programs read a range, so its lower side becomes a row of its own, named with `_low`. A name
    that is repeated, empty or would be misread is changed, with a warning.

    Args:
        problem: The program, with concrete data.
        path: The file. It is packed if its name ends in `.gz`, `.bz2` or `.xz`.

    Examples:
        >>> import pathlib, tempfile
        >>> problem = jopt.QuadraticProgram(None, [1, 2], [[-1, -1]], [-3], bounds=(0, None))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jopt.write_lp(problem, pathlib.Path(folder, "small.lp"))
        ...     print(pathlib.Path(folder, "small.lp").read_text(), end="")
        Minimize
         cost: x0 + 2 x1
        Subject To
         ub0: - x0 - x1 <= -3
        End
    """
    flat = concrete(problem, "write_lp")
    given = names_to_write(problem.names, flat.q.size, flat.b_eq.size, flat.b_ub.size)
    names = substituted(given, _substitute)
    warn_of_changes(given, names)
    write_text(Path(path), "".join(f"{line}\n" for line in _lines(flat, names)))


def _substitute(name: str) -> str:
    name = _NO_LETTER.sub("_", name.replace("[", "(").replace("]", ")"))
    return ("_" * bool(_MISREAD.match(name) or section_of(name)) + name)[:LONGEST]


def _lines(p: QuadraticProgram, names: Names) -> Iterator[str]:
    if names.title:
        yield f"\\Problem name: {names.title}"
    yield "Maximize" if p.maximize else "Minimize"
    yield from _statement(names.objective, _objective(p, names.columns))
    yield "Subject To"
    yield from _constraints(p, names)
    bounded = zip(names.columns, p.bounds.lower, p.bounds.upper, strict=True)
    columns, codes = np.array(names.columns, object), p.integrality
    sections = {
        "Bounds": [_bound(*entry) for entry in bounded if entry[1:] != (0, math.inf)],
        "General": list(_wrapped(columns[codes % 2 == 1])),
        "Semi-Continuous": list(_wrapped(columns[codes > 1])),
    }
    for header, lines in sections.items():
        yield from [header, *lines] if lines else []
    yield "End"


def _objective(p: QuadraticProgram, columns: tuple[str, ...]) -> list[str]:
    """Zero costs are listed too: the first mention of a variable gives it its place."""
    # The flat problem minimizes; the file has the user's own sense.
    sense = -1.0 if p.maximize else 1.0
    terms = [_term(sense * cost, name) for cost, name in zip(p.q, columns, strict=True)]
    if p.P is not None and (triangle := scipy.sparse.triu(compressed(p.P), format="coo")).nnz:
        products = [
            _term(sense * value, f"{columns[i]} ^ 2")
            if i == j
            else _term(2 * sense * value, f"{columns[i]} * {columns[j]}")
            for i, j, value in zip(triangle.row, triangle.col, triangle.data, strict=True)
        ]
        terms += ["+ [", products[0].removeprefix("+ "), *products[1:], "] / 2"]
    if p.constant != 0:
        terms.append(f"{'-' if p.constant < 0 else '+'} {spell(abs(p.constant))}")
    return terms


def _constraints(p: QuadraticProgram, names: Names) -> Iterator[str]:
    matrix = scipy.sparse.vstack([compressed(p.A_eq), compressed(p.A_ub)], format="csr")
    labels, sides = (*names.eq, *names.ineq), np.concatenate([p.b_eq, p.b_ub])
    operators = ["="] * len(names.eq) + [">=" if negated else "<=" for negated in names.negated]
    taken = {names.objective, *labels}
    for i, (label, operator) in enumerate(zip(labels, operators, strict=True)):
        if i > 0 and label == labels[i - 1]:
            label = claim(f"{label}_low", taken)
        sign, row = -1.0 if operator == ">=" else 1.0, slice(*matrix.indptr[i : i + 2])
        entries = zip(matrix.data[row].tolist(), matrix.indices[row].tolist(), strict=True)
        terms = [_term(sign * value, names.columns[j]) for value, j in entries]
        terms = terms or [_term(0.0, names.columns[0])]
        yield from _statement(label, [*terms, f"{operator} {spell(sign * sides[i])}"])


def _term(value: float, name: str) -> str:
    size = "" if abs(value) == 1 else f"{spell(abs(value))} "
    return f"{'-' if value < 0 else '+'} {size}{name}"


def _statement(label: str, terms: list[str]) -> Iterator[str]:
    return _wrapped([f"{label}: {terms[0].removeprefix('+ ')}", *terms[1:]])


def _wrapped(parts: Iterable[str]) -> Iterator[str]:
    line = ""
    for part in parts:
        if line and len(line) + len(part) >= _WIDTH:
            yield line
            line = ""
        line += f" {part}"
    if line:
        yield line


def _bound(name: str, lower: float, upper: float) -> str:
    """Readers differ on the lower bound after a negative upper one, so it is always stated."""
    if lower == upper:
        return f" {name} = {spell(lower)}"
    if math.isinf(upper):
        return f" {name} free" if math.isinf(lower) else f" {name} >= {spell(lower)}"
    return f" {'-inf' if math.isinf(lower) else spell(lower)} <= {name} <= {spell(upper)}"

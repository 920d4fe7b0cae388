"""From a file's `Model` to a `QuadraticProgram`."""

import math

import numpy as np
import scipy.sparse

from jopt.io.fields import LineError, quote
from jopt.io.model import Entries, Model
from jopt.io.names import Names, claim
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.bounds import Bounds
from jopt.problems.programs.quadratic import QuadraticProgram


def assemble(model: Model) -> QuadraticProgram:
    """The program that the model describes."""
    objective = model.objective_row()
    unswitched = _switch_semicontinuous(model)
    rows, n = list(model.rows), len(model.columns)
    matrix = _matrix(model, model.entries, (len(rows), n))
    equal, unequal, signs, b_eq, b_ub = [], [], [], [], []
    for row, kind in enumerate(model.kinds):
        if kind == "N":
            continue
        low, high = _interval(kind, model.sides.get(row, 0.0), model.ranges.get(row))
        low, high = model.intervals.get(row, (low, high))
        if low == high and math.isfinite(low):
            equal.append(row)
            b_eq.append(high)
            continue
        for sign, side, own_kind in ((1.0, high, "L"), (-1.0, -low, "G")):
            if kind == own_kind or side < math.inf:
                unequal.append(row)
                signs.append(sign)
                b_ub.append(side + 0.0)
    A_ub = _sparse(matrix[unequal])
    names = Names(
        title=model.title,
        objective="" if objective is None else rows[objective],
        columns=tuple(model.columns),
        eq=tuple(rows[row] for row in equal),
        ineq=tuple(rows[row] for row in unequal),
        negated=tuple(sign < 0 for sign in signs),
    )
    return QuadraticProgram(
        _quadratic(model),
        np.zeros(n) if objective is None else matrix[[objective]].toarray()[0],
        A_ub.replace(data=A_ub.data * np.array(signs)[A_ub.rows]),
        np.array(b_ub),
        _sparse(matrix[equal]),
        np.array(b_eq),
        _bounds(model),
        constant=0.0 if objective is None else 0.0 - model.sides.get(objective, 0.0),
        maximize=bool(model.maximize),
        integrality=_integrality(model, unswitched),
        names=names,
    )


def _interval(kind: str, side: float, span: float | None) -> tuple[float, float]:
    if span is None or math.isinf(side):
        return (-math.inf if kind == "L" else side, math.inf if kind == "G" else side)
    if kind == "L" or (kind == "E" and span < 0):
        return side - abs(span), side
    return side, side + abs(span)


def _bounds(model: Model) -> Bounds:
    n = len(model.columns)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    upper[[j for j in model.integers if j not in model.lower]] = 1
    upper[list(model.upper)] = list(model.upper.values())
    freed = [j for j, bound in model.upper.items() if bound < 0 and j not in model.lower]
    if freed:
        others = f" So it is for {len(freed) - 1} more." if len(freed) > 1 else ""
        model.notes["negative"] = (
            f"the column {quote(list(model.columns)[freed[0]])} has a negative upper bound and no "
            f"lower bound, so its lower bound becomes -inf.{others}"
        )
    lower[freed] = -np.inf
    lower[list(model.lower)] = list(model.lower.values())
    return Bounds(lower, upper)


def _integrality(model: Model, semicontinuous: list[int]) -> np.ndarray | None:
    columns = np.arange(len(model.columns))
    integer = np.isin(columns, list(model.integers))
    if semicontinuous:
        return (integer + 2 * np.isin(columns, semicontinuous)).astype(np.int32)
    return integer if model.integers else None


def _switch_semicontinuous(model: Model) -> list[int]:
    """Write "x = 0 or l ≤ x ≤ u" as `l·z ≤ x ≤ u·z`, with a new binary column `z`.

    Returns the columns for which an infinite bound rules that out.
    """
    unswitched: list[int] = []
    if not model.semicontinuous:
        return unswitched
    names, taken = list(model.columns), {*model.columns, *model.rows}
    for column, line in model.semicontinuous.items():
        model.line = line
        name, low, high = names[column], model.lower.get(column, 0.0), model.upper[column]
        if low <= 0 <= high:
            continue
        if low > high:
            raise LineError(f"the semi-continuous column {quote(name)} needs lower ≤ upper.")
        if math.isinf(low) or math.isinf(high):
            unswitched.append(column)
            continue
        switch = len(model.columns)
        model.columns[claim(f"{name}_on", taken)] = switch
        model.integers.add(switch)
        model.lower[column], model.upper[column] = min(low, 0.0), max(high, 0.0)
        for kind, suffix, bound in (("G", "low", low), ("L", "high", high)):
            row = model.rows[claim(f"{name}_{suffix}", taken)] = len(model.kinds)
            model.kinds.append(kind)
            model.entries.add(row, column, 1.0, model.line)
            model.entries.add(row, switch, -bound, model.line)
        model.notes["switches"] = (
            "each semi-continuous column gets a binary column, named with _on, at the end of x."
        )
    return unswitched


def _quadratic(model: Model) -> SparseMatrix | None:
    """QMATRIX lists both triangles and QUADOBJ one; programs differ on QSECTION."""
    if not model.quadratic:
        return None
    ((section, entries),) = model.quadratic.items()
    n = len(model.columns)
    matrix = _matrix(model, entries, (n, n))
    rows, columns = np.asarray(entries.rows, np.int64), np.asarray(entries.columns, np.int64)
    off_diagonal = (rows != columns) & (np.asarray(entries.values) != 0)
    mirrored = off_diagonal & np.isin(columns * n + rows, (rows * n + columns)[off_diagonal])
    whole = section == "QMATRIX" or (section == "QSECTION" and mirrored.any())
    if (wrong := np.flatnonzero(off_diagonal & ~mirrored if whole else mirrored)).size:
        first, names = wrong[0], list(model.columns)
        model.line = entries.lines[first]
        pair = f"{quote(names[rows[first]])}, {quote(names[columns[first]])}"
        raise LineError(
            f"the entry {pair} has no mirror image. List both triangles, or one under QUADOBJ."
            if whole
            else f"the entry {pair} is in both triangles. List one, or both under QMATRIX."
        )
    if not whole:
        matrix = matrix + (scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)).T
    return _sparse(matrix) if matrix.nnz else None


def _matrix(model: Model, entries: Entries, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    rows, columns = np.asarray(entries.rows), np.asarray(entries.columns)
    matrix = scipy.sparse.csr_array((np.asarray(entries.values), (rows, columns)), shape)
    if matrix.nnz < rows.size:
        _, firsts = np.unique(rows.astype(np.int64) * shape[1] + columns, return_index=True)
        line = entries.lines[np.setdiff1d(np.arange(rows.size), firsts)[0]]
        model.notes.setdefault("repeats", f"line {line}: an entry is repeated; repeats are added.")
    matrix.eliminate_zeros()
    return matrix


def _sparse(matrix: scipy.sparse.csr_array) -> SparseMatrix:
    entries = matrix.sorted_indices().tocoo()
    rows, columns = entries.row.astype(np.int32), entries.col.astype(np.int32)
    return SparseMatrix(entries.data, rows, columns, (int(matrix.shape[0]), int(matrix.shape[1])))

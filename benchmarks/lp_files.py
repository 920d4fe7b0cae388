"""LP files to and from HiGHS, and from PuLP and Pyomo, on the shared Netlib and MIPLIB models.

python benchmarks/lp_files.py
"""

import collections
import tempfile
import time
import warnings
from pathlib import Path

import highspy
import numpy as np
import pulp
import pyomo.environ as pyo
import scipy.sparse
from harness import DATA, detail

import jopt

# PuLP and Pyomo take long to build a model with more entries.
MODELLING_LIMIT = 10_000


def highs_read(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError, path
    return highs


def content(columns, cost, lower, upper, integer, matrix, low, high):
    """The columns by name, and each finite side of a row as `a·x ≤ b`, in no particular order."""
    used = np.diff(matrix.tocsc().indptr) > 0
    used |= (cost != 0) | (lower != 0) | (upper < np.inf) | integer  # HiGHS leaves the rest out.
    facts = zip(columns, cost, lower, upper, integer, strict=True)
    matrix, rows = scipy.sparse.csr_array(matrix), []
    for i in range(matrix.shape[0]):
        row = slice(*matrix.indptr[i : i + 2])
        for sign, side in ((1, high[i]), (-1, -low[i])):
            entries = zip(matrix.indices[row], sign * matrix.data[row], strict=True)
            if side < np.inf:
                rows.append((sorted((columns[j], value) for j, value in entries), side))
    return sorted(fact for fact, keep in zip(facts, used, strict=True) if keep), sorted(rows)


def of_highs(highs, columns=None):
    lp = highs.getLp()
    a, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    matrix = scipy.sparse.csc_array((a.value_, a.index_, a.start_), shape)
    integer = np.array([int(kind) == 1 for kind in lp.integrality_] or [False] * lp.num_col_)
    vectors = map(np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    rows = matrix, lp.row_lower_, lp.row_upper_
    return content(columns or lp.col_names_, *vectors, integer, *rows), lp.offset_


def of_jopt(p):
    blocks = [
        scipy.sparse.coo_array((m.data, (m.rows, m.columns)), m.shape) for m in (p.A_eq, p.A_ub)
    ]
    integer = np.zeros(p.q.size, bool) if p.integrality is None else p.integrality
    low, high = np.append(p.b_eq, np.full(p.b_ub.size, -np.inf)), np.append(p.b_eq, p.b_ub)
    columns = p.names.columns, p.q, p.bounds.lower, p.bounds.upper, integer
    return content(*columns, scipy.sparse.vstack(blocks), low, high), p.constant


def from_highs(highs, file):
    """Whether `read_lp` reads what HiGHS writes as the model that HiGHS holds."""
    highs.writeModel(str(file))
    # HiGHS numbers all the columns if one has a name that it cannot write.
    names = highs.getLp().col_names_
    if not set(names) & set(file.read_text().split()):
        names = [f"c{j}" for j in range(len(names))]
    return of_jopt(jopt.read_lp(file)) == of_highs(highs, names)


def to_highs(path, file):
    with warnings.catch_warnings(action="ignore"):
        problem = jopt.read_mps(path)
        jopt.write_lp(problem, file)
    return of_jopt(problem) == of_highs(highs_read(file), problem.names.columns)


def rounded(model):
    """PuLP writes twelve digits."""
    if isinstance(model, list | tuple):
        return sorted(map(rounded, model)) if isinstance(model, list) else (*map(rounded, model),)
    return float(f"{model:.12g}") if isinstance(model, float) else model


def finite(bound):
    return float(bound) if np.isfinite(bound) else None


def from_pulp(columns, rows, file):
    model = pulp.LpProblem("model")
    x = {
        name: model.add_variable(
            name, finite(low), finite(up), "Integer" if whole else "Continuous"
        )
        for name, _, low, up, whole in columns
    }
    model += pulp.LpAffineExpression([(x[name], cost) for name, cost, *_ in columns])
    for entries, side in rows:
        model += pulp.LpAffineExpression([(x[name], value) for name, value in entries]) <= side
    model.writeLP(str(file))
    return rounded(of_jopt(jopt.read_lp(file))[0]) == rounded((columns, rows))


def from_pyomo(columns, rows, file):
    model, x = pyo.ConcreteModel(), {}
    for name, _, low, up, whole in columns:
        domain = pyo.Integers if whole else pyo.Reals
        x[name] = pyo.Var(domain=domain, bounds=(finite(low), finite(up)))
        model.add_component(name, x[name])
    model.cost = pyo.Objective(expr=sum(float(cost) * x[name] for name, cost, *_ in columns))
    model.rows = pyo.ConstraintList()
    for entries, side in rows:
        model.rows.add(sum(float(value) * x[name] for name, value in entries) <= float(side))
    model.write(str(file), io_options={"symbolic_solver_labels": True})
    (read, read_rows), _ = of_jopt(jopt.read_lp(file))
    return ([c for c in read if c[0] != "ONE_VAR_CONSTANT"], read_rows) == (columns, rows)


def for_modelling(highs):
    """The model with plain names, and without the empty rows and columns that these tools drop."""
    (columns, rows), _ = of_highs(highs, [f"x{j}" for j in range(highs.getNumCol())])
    used = {name for entries, _ in rows for name, _ in entries}
    return [c for c in columns if c[1] or c[0] in used], [row for row in rows if row[0]]


def main():
    folders = "netlib", "netlib_infeasible", "miplib"
    paths = [path for name in folders for path in sorted((DATA / name).glob("*.gz"))]
    outcomes, size, seconds = collections.defaultdict(list), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.lp")
        for path in paths:
            highs, same = highs_read(path), {}
            try:
                same["read from HiGHS"] = from_highs(highs, file)
            except ValueError as error:
                detail(f"{path.name} is refused: {error}")
                same["read from HiGHS"] = False
                for j in range(highs.getNumCol()):
                    highs.passColName(j, f"x{j}")
                same["refused, and read with other names"] = from_highs(highs, file)
            began = time.process_time()
            jopt.read_lp(file)
            seconds, size = seconds + time.process_time() - began, size + file.stat().st_size
            same["read by HiGHS"] = to_highs(path, file)
            if highs.getNumNz() <= MODELLING_LIMIT:
                model = for_modelling(highs)
                same["read from PuLP"] = from_pulp(*model, file)
                same["read from Pyomo"] = from_pyomo(*model, file)
            for what, outcome in same.items():
                outcomes[what].append(outcome)
                if not outcome:
                    detail(f"{path.name} is not {what} as the same model")
    for what, results in outcomes.items():
        print(f"- {what} as the same model: {sum(results)} of {len(results)}")
    print(f"- `read_lp` takes {seconds:.1f} s of CPU time for {size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()

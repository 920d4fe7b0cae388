"""What release 0.1.0 wrote, in `files/`, reads back whole, and today's results hold all of it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jopt
from jopt.cli import main

FILES = Path(__file__).with_name("files")
INF = np.inf
ROWS = {"A_ub": [[1, 1 / 3, 0, 1], [0, -2, 1e-7, 0]], "b_ub": [4.5, 1]}
ROWS |= {"A_eq": [[1, 0, -1, 0]], "b_eq": [0.1]}
BOUNDS = jopt.Bounds([-INF, -1, 0, 2], [INF, 7, INF, 2])
P = [[2, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 0.1, 0], [0, 0, 0, 0]]
PROGRAMS = {
    "linear.mps": jopt.QuadraticProgram(None, [1, 2, 0.7, -1], **ROWS, bounds=BOUNDS, constant=0.3),
    "curved.qps": jopt.QuadraticProgram(P, [-9, -4, 0.7, 1], **ROWS, bounds=BOUNDS),
    "mixed.mps": jopt.QuadraticProgram(
        None, [1, 2, 0.7, 1], **ROWS, bounds=BOUNDS, maximize=True, integrality=[0, 1, 1, 0]
    ),
    "infeasible.mps": jopt.QuadraticProgram(None, [1], [[1]], [-1], bounds=(0, None)),
    "unbounded.mps": jopt.QuadraticProgram(None, [-1], [[-1]], [1], bounds=(0, None)),
}
RESULTS = [(name, "json") for name in PROGRAMS] + [("mixed.mps", "csv"), ("mixed.mps", "sol")]
# These say how the solve went, and only their types are kept.
INCIDENTAL = {"solver", "message", "optimality", "steps", "seconds", "nodes", "gap"}
NUMBER = re.compile(r"(?<=[ ,])-?\d[\d.e+-]*")


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_written_program_reads_back(name):
    read, given = jopt.read_mps(FILES / name).dense(), PROGRAMS[name]
    for field in "P", "q", "A_ub", "b_ub", "A_eq", "b_eq", "constant", "maximize", "integrality":
        if (wanted := getattr(given, field)) is not None:
            np.testing.assert_array_equal(getattr(read, field), wanted, field)
    lower, upper = (BOUNDS.lower, BOUNDS.upper) if given.bounds is BOUNDS else ([0], [INF])
    np.testing.assert_array_equal([read.bounds.lower, read.bounds.upper], [lower, upper])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "suffix"), RESULTS)
def test_a_result_has_only_gained_keys(name, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(FILES)
    stored = Path(name).with_suffix(f".{suffix}")
    main(["solve", name, "-q", "-o", str(tmp_path / stored)])
    old, new = (path.read_text(encoding="utf-8") for path in (stored, tmp_path / stored))
    if suffix != "json":
        assert NUMBER.sub("#", new) == NUMBER.sub("#", old)
        np.testing.assert_allclose(*(np.array(NUMBER.findall(t), float) for t in (new, old)))
        return
    old, new = json.loads(old), json.loads(new)
    assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
    for key in old.keys() - INCIDENTAL:
        assert new[key] == pytest.approx(old[key], abs=1e-6), key

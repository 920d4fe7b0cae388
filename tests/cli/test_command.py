"""`jopt solve`. The files of one kind have one shape, and share a compilation."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jopt.api import slices
from jopt.cli import main, report

LP = """\
NAME BAKERY
OBJSENSE
 MAX
ROWS
 N profit
 L oven
 G order
COLUMNS
 bread profit 3 oven 1
 bread order 1
 cake profit 5.000000001 oven 1
RHS
 b oven 4 order 1
 b profit -10
ENDATA
"""
KNAPSACK = """\
OBJSENSE MAX
ROWS
 N worth
 L weight
COLUMNS
 m 'MARKER' 'INTORG'
 a worth 10 weight 5
 b worth 13 weight 7
 c worth 7 weight 4
 d worth 8 weight 5
 m 'MARKER' 'INTEND'
RHS
 b weight 13
ENDATA
"""


@pytest.fixture
def solve(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def solve(text, *options):
        Path("in.mps").write_text(text)
        with jax.enable_x64(False):
            code = main(["solve", "in.mps", *options])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in options else out, err

    return solve


def test_json_is_in_float64_and_in_the_files_terms(solve):
    code, result, err = solve(LP, "--json", "--tol", "1e-11")
    assert (code, err, result["status"], result["success"]) == (0, "", "SUCCESS", True)
    assert result["value"] == pytest.approx(28.000000003, abs=5e-10)
    assert result["x"] == pytest.approx({"bread": 1, "cake": 3})
    assert result["shadow_prices"] == pytest.approx({"oven": 5, "order": -2})


def test_the_manual_lists_exactly_the_keys_and_options(solve):
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")

    def listed(heading):
        section = manual.partition(f"# {heading}\n")[2].partition("\n##")[0]
        return set(re.findall(r"`([-\w]+)", " ".join(re.findall(r"(?m)^\| (`.*?) \|", section))))

    assert set(solve(KNAPSACK, "--json")[1]) == listed("JSON")
    assert set(solve(LP, "--json")[1]) == listed("JSON") - {"bound", "gap", "nodes"}
    options = "--solver --tol --gap --max-steps --time-limit --relax --json -o --output -q --quiet"
    assert listed("The command line") == {*options.split(), "--max-bytes"}


def test_the_summary(solve):
    code, out, _ = solve(LP)
    assert code == 0
    for part in ("BAKERY: LP, 2 rows, 2 columns", "SUCCESS after", "(maximize)", "cake   3\n"):
        assert part in out


def test_the_solution_goes_to_a_file_by_name(solve):
    for name, skipped, separator in (("x.sol", 2, " "), ("x.csv", 1, ",")):
        solve(LP, "-o", name)
        rows = [line.split(separator) for line in Path(name).read_text().splitlines()[skipped:]]
        assert {key: float(value) for key, value in rows} == pytest.approx({"bread": 1, "cake": 3})
    _, result, _ = solve(LP, "--json", "--output", "x.json")
    assert json.loads(Path("x.json").read_text()) == result


def test_no_solution_exits_with_1_and_leaves_no_stale_values(solve):
    Path("x.sol").write_text("bread 1\n")
    infeasible = LP.replace("order 1\n b profit", "order 9\n b profit")
    code, out, _ = solve(infeasible, "-o", "x.sol")
    assert (code, Path("x.sol").read_text()) == (1, "# status INFEASIBLE\n")
    assert "rows in conflict" in out
    weights = solve(infeasible, "--json")[1]["farkas"]
    oven, order = weights["oven"], weights["order"]
    assert order < 0 < oven and oven + order > -1e-9 and 4 * oven + 9 * order < 0
    code, result, _ = solve(LP.replace("001 oven 1", "001 oven -1"), "--json")
    assert (code, result["status"], result["value"], result["x"]) == (1, "UNBOUNDED", None, None)
    assert result["ray"]["cake"] > 0


def test_a_time_limit_does_not_change_a_quick_answer(solve):
    plain, timed = solve(LP, "--json")[1], solve(LP, "--json", "--time-limit", "1e6")[1]
    assert (timed["x"], timed["steps"]) == (plain["x"], plain["steps"])


def test_the_interior_point_method_runs_in_slices_that_do_not_change_its_answer(solve, monkeypatch):
    whole = solve(LP, "--json", "--solver", "InteriorPoint")[1]
    monkeypatch.setattr(slices, "_GROWTH", 1)
    _, sliced, _ = solve(LP, "--json", "--solver", "InteriorPoint")
    assert (sliced["x"], sliced["steps"]) == (whole["x"], whole["steps"])
    assert sliced["value"] == pytest.approx(28.000000003, abs=1e-12)
    assert "optimality" in solve(LP, "--solver", "InteriorPoint")[2]
    stopped = solve(LP, "--json", "--solver", "InteriorPoint", "--time-limit", "0")[1]
    assert (stopped["steps"], stopped["stopped_by"]) == (1, "time limit")


def test_a_solver_by_name(solve):
    code, result, _ = solve(LP, "--json", "--solver", "pdhg")
    assert (code, result["solver"], result["value"]) == (0, "PDHG", pytest.approx(28))


def test_an_integer_file_is_solved_with_a_progress_line(solve):
    code, out, err = solve(KNAPSACK, "--gap", "0")
    assert code == 0
    assert "objective  23 (maximize)" in out
    assert "nodes 1  best" in err
    assert solve(KNAPSACK, "--quiet")[2] == ""


@pytest.mark.slow
def test_an_integer_file_may_have_a_quadratic_objective(solve):
    """The penalty of 4 on `a` makes the second best load the best."""
    text = KNAPSACK.replace("ENDATA", "QUADOBJ\n a a -8\nENDATA")
    code, result, _ = solve(text, "--json")
    assert (code, result["kind"], result["value"]) == (0, "MIQP", 21)
    text = "Minimize\n -5.2 x + [ 2 x ^ 2 ] / 2\nSubject To\n x <= 9\nGeneral\n x\nEnd\n"
    code, result, _ = solve(text, "--json")
    assert (code, result["kind"], result["x"]) == (0, "MIQP", {"x": 3})


@pytest.mark.parametrize("limit", [("--time-limit", "0"), ("--max-steps", "1")])
def test_a_limit_gives_a_valid_bound_and_no_success(solve, limit):
    code, result, _ = solve(KNAPSACK, "--json", *limit)
    assert (code, result["status"], result["nodes"]) == (1, "MAX_STEPS", 1)
    assert (result["value"] or 0) <= 23 <= result["bound"]
    assert f"Raise {limit[0]}" in result["message"]


def test_an_interrupt_reports_the_best_so_far(solve, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(report.Progress, "show", interrupt)
    code, result, _ = solve(KNAPSACK, "--json")
    assert (code, result["stopped_by"], result["nodes"]) == (1, "interrupt", 1)


def test_a_terminal_gets_one_line_redrawn(solve, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(slices, "_GROWTH", 1)
    solve(KNAPSACK)
    assert terminal.getvalue().count("\r") > 2
    assert "\n" not in terminal.getvalue()


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (LP.replace("oven 4", "oven four"), [], "line 13: 'four' is not a number"),
        (LP, ["--max-bytes", "10"], "larger than the limit"),
        (LP, ["--solver", "box-qp"], "handles bounds only"),
        (LP, ["--solver", "BranchAndBound"], "needs integer variables"),
        (KNAPSACK, ["--solver", "simplex"], "--relax"),
        (LP, ["-o", "absent/x.sol"], "does not exist"),
        (LP, ["-o", "."], "is a folder"),
        (LP, ["-o", "in.mps"], "would overwrite"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2(solve, text, options, cause):
    code, result, err = solve(text, "--json", *options)
    assert (code, result["status"]) == (2, "BAD_INPUT")
    assert set(result) == {"file", "status", "success", "message"}
    assert cause in result["message"]
    assert cause in err


@pytest.mark.parametrize(
    "option", ["--tol=-1", "--tol=nan", "--max-steps=1.5", "--solver=BFGS", "--time=1"]
)
def test_a_bad_option_exits_with_2(solve, option):
    with pytest.raises(SystemExit, match="2"):
        solve(LP, option)


@pytest.mark.slow
def test_python_dash_m(tmp_path):
    command = [sys.executable, "-m", "jopt", "solve", tmp_path / "absent.mps"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.endswith("absent.mps: No such file or directory\n")


BAKERY = "max\n 3 bread + 5 cake + 10\nst\n oven: bread + cake <= 4\n order: bread >= 1\nend\n"


def test_an_lp_file_is_told_by_its_content(solve):
    code, result, _ = solve(BAKERY, "--json")
    assert (code, result["value"]) == (0, pytest.approx(28))
    assert result["shadow_prices"] == pytest.approx({"oven": 5, "order": -2})


def test_a_broken_lp_file_is_told_by_its_name(tmp_path, capsys):
    (tmp_path / "in.lp").write_text(BAKERY.replace("max", "mux"))
    assert main(["solve", str(tmp_path / "in.lp")]) == 2
    assert "line 1: expected Minimize or Maximize" in capsys.readouterr().err


def test_the_relaxation_of_a_semicontinuous_variable_reaches_zero(solve):
    text = BAKERY.replace("end", "bounds\n cake >= 3.5\nsemi\n cake\nend")
    assert solve(text, "--json", "--relax")[1]["x"] == pytest.approx({"bread": 1, "cake": 3})

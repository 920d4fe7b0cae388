"""`jopt solve`: read, check, solve, report."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jopt.api import slices
from jopt.api.defaults import default_solver
from jopt.cli import arguments, report
from jopt.driver.protocol import Solver
from jopt.io.reader import read_either
from jopt.problems.bounds import Bounds
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.integer import BranchAndBound

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0 solved, 1 not solved, 2 bad input."""
    options = arguments.parser().parse_args(argv)
    try:
        with jax.enable_x64(True):
            return _solve(options)
    except KeyboardInterrupt:
        print("jopt: interrupted", file=sys.stderr)
        return NOT_SOLVED


def _solve(options: argparse.Namespace) -> int:
    try:
        _check_output(options.output, options.file)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = read_either(options.file, options.max_bytes)
        notes = [str(warning.message) for warning in caught]
        for note in notes:
            print(f"jopt: warning: {note}", file=sys.stderr)
        problem = _relaxed(problem) if options.relax else problem
        solver = _choose_solver(problem, options)
    except (OSError, ValueError, TypeError, MemoryError) as error:
        return _refuse(error, options)

    progress = report.Progress(sys.stderr, problem.integrality is not None)
    show = (lambda _: None) if options.quiet else progress.show
    outcome = slices.run(problem, solver, options.tol, options.max_steps, options.time_limit, show)
    progress.clear()

    result = {"file": str(options.file), **report.record(problem, solver, outcome)}
    result["warnings"] = notes
    _print(json.dumps(result, indent=2) if options.json else report.readable(result))
    if options.output is not None:
        try:
            report.write_solution(result, options.output)
        except OSError as error:
            print(f"jopt: error: {options.output}: {error.strerror}", file=sys.stderr)
            return BAD_INPUT
    return SOLVED if result["success"] else NOT_SOLVED


def _relaxed(problem: QuadraticProgram) -> QuadraticProgram:
    """The program without integers, with zero among the values of a semi-continuous variable."""
    if problem.integrality is None:
        return problem
    semi, lower, upper = problem.integrality > 1, problem.bounds.lower, problem.bounds.upper
    hull = Bounds(np.where(semi & (lower > 0), 0, lower), np.where(semi & (upper < 0), 0, upper))
    return problem.replace(integrality=None, bounds=hull)


def _choose_solver(problem: QuadraticProgram, options: argparse.Namespace) -> Solver:
    integer, solver = problem.integrality is not None, options.solver
    if integer and solver is not None and not isinstance(solver, BranchAndBound):
        raise ValueError(
            f"the file has integer variables, which {type(solver).__name__} does not handle. "
            "Leave --solver out, or add --relax to solve the relaxation."
        )
    if not integer and isinstance(solver, BranchAndBound):
        raise ValueError("BranchAndBound needs integer variables. Leave --solver out.")
    traced = problem.trace(None)
    solver = default_solver(traced) if solver is None else solver
    solver.check(traced)
    return solver.replace(gap=options.gap) if integer and options.gap is not None else solver


def _check_output(path: Path | None, source: Path) -> None:
    """Find a bad path before the solve, not after it."""
    if path is None:
        return
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give --output a file's name.")
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} for --output does not exist.")
    if path.exists() and path.samefile(source):
        raise ValueError(f"--output would overwrite the problem, {source}.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: permission denied.")


def _refuse(error: Exception, options: argparse.Namespace) -> int:
    named = isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
    message = named or str(error).replace("Leave solver=None", "Leave --solver out")
    print(f"jopt: error: {message}", file=sys.stderr)
    if options.json:
        refusal = {"status": "BAD_INPUT", "success": False, "message": message}
        _print(json.dumps({"file": str(options.file), **refusal}, indent=2))
    return BAD_INPUT


def _print(text: str) -> None:
    """Print to a terminal that may lack a name's letters, or to a pipe that may be closed."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

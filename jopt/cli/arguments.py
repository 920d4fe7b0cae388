"""The command line's options."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from jopt.driver.protocol import Solver
from jopt.io.reader import MAX_BYTES
from jopt.solvers.programs.first_order import PDHG, BoxQP, CoordinateDescent
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import DualPivoting, InteriorPoint
from jopt.solvers.programs.pivoting import ActiveSet, Simplex

_SOLVERS = (
    DualPivoting,
    InteriorPoint,
    Simplex,
    ActiveSet,
    PDHG,
    BoxQP,
    CoordinateDescent,
    BranchAndBound,
)
_SOLVER_NAMES = ", ".join(kind.__name__ for kind in _SOLVERS)


def parser() -> argparse.ArgumentParser:
    """The parser of `jopt` and its one command."""
    # An abbreviation that works today would break when a later option shares its first letters.
    top = argparse.ArgumentParser(
        prog="jopt", description="Optimization solvers in JAX.", allow_abbrev=False
    )
    commands = top.add_subparsers(dest="command", required=True)
    add = commands.add_parser(
        "solve",
        help="solve an MPS, QPS or LP file",
        description="Solve a linear, quadratic or integer program from a file, in float64.",
        epilog="Exit codes: 0 solved; 1 not solved (infeasible, unbounded, or a limit was "
        "reached); 2 bad input.",
        allow_abbrev=False,
    ).add_argument
    add("file", type=Path, metavar="FILE", help="an MPS, QPS or LP file, which may be packed")
    add("--solver", type=_solver, metavar="NAME", help=f"{_SOLVER_NAMES} (default: the best fit)")
    add("--tol", type=_amount(float), help="the threshold on optimality (default: 1e-8)")
    add("--gap", type=_amount(float), help="the relative gap that ends an integer search")
    add("--max-steps", type=_amount(int, 2**31), metavar="N", help="the limit on steps or nodes")
    add(
        "--time-limit",
        type=_amount(float),
        metavar="SECONDS",
        help="stop with the best point so far; reading and compiling do not count",
    )
    add("--relax", action="store_true", help="treat integer variables as continuous")
    add("--json", action="store_true", help="print the whole result as JSON")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="PATH",
        help="write each variable's name and value: as .json, as .csv, or else as plain lines",
    )
    add("-q", "--quiet", action="store_true", help="show no progress line")
    add(
        "--max-bytes",
        type=_amount(int),
        default=MAX_BYTES,
        metavar="N",
        help="the limit on the unpacked file's size (default: 256 MiB)",
    )
    return top


def _solver(name: str) -> Solver:
    for kind in _SOLVERS:
        if kind.__name__.lower() == name.lower().replace("-", "").replace("_", ""):
            return kind()
    raise argparse.ArgumentTypeError(f"{name!r} is none of {_SOLVER_NAMES}")


def _amount(kind: type, ceiling: float = math.inf) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < ceiling:
            wanted = "a whole number" if kind is int else "a finite number"
            most = "up" if math.isinf(ceiling) else f"to {ceiling - 1}"
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted} from 0 {most}")
        return value

    return read

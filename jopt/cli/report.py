"""The result in the file's own names: as a record, a summary, a progress line and a file."""

import csv
import json
import math
import textwrap
from pathlib import Path
from typing import Any, TextIO, TypeAlias

import numpy as np
from jax import Array

from jopt.api.slices import Outcome
from jopt.core import summary
from jopt.core.solution import Duals
from jopt.core.status import Status
from jopt.driver.loop import has_point
from jopt.driver.protocol import Solver
from jopt.problems.programs.quadratic import QuadraticProgram

Result: TypeAlias = dict[str, Any]
"""The object that `--json` prints."""

# A summary stays on one screen.
_SHOWN = 10
# Seconds between progress lines in a log, where each one stays.
_LOG_INTERVAL = 5.0


def record(problem: QuadraticProgram, solver: Solver, outcome: Outcome) -> Result:
    """Everything about the result, in JSON's types. What is not finite or known is `None`."""
    solution, names = outcome.solution, problem.names
    status, integer = Status(int(solution.status)), problem.integrality is not None
    found = bool(has_point(solution.status)) and math.isfinite(solution.value)
    result = {
        "name": names.title,
        "kind": ("MI" if integer else "") + ("LP" if problem.P is None else "QP"),
        "sense": "maximize" if problem.maximize else "minimize",
        "rows": len({*names.eq, *names.ineq}),
        "columns": len(names.columns),
        "integers": int(np.sum(problem.integrality % 2)) if integer else 0,
        "solver": type(solver).__name__,
        "status": status.name,
        "success": status == Status.SUCCESS,
        "stopped_by": outcome.stopped_by,
        "message": _message(outcome, integer, found),
        "value": _number(solution.value) if found else None,
        "optimality": _number(solution.optimality),
        "steps": outcome.steps,
        "seconds": outcome.seconds,
    }
    if integer:
        state = solution.state
        result |= {"bound": _number(state.bound), "gap": _number(state.gap)}
        result["nodes"] = int(state.nodes)
    result |= dict.fromkeys(["x", "shadow_prices", "farkas", "ray"])
    if found:
        result["x"] = _by_name(names.columns, solution.x)
    if status == Status.SUCCESS and not integer:
        sign = 1 if problem.maximize else -1
        result["shadow_prices"] = _by_row(problem, solution.duals, sign)
    if status == Status.INFEASIBLE and solution.certificate is not None and not integer:
        result["farkas"] = _by_row(problem, solution.certificate.farkas, 1)
    if status == Status.UNBOUNDED and solution.certificate is not None:
        result["ray"] = _by_name(names.columns, solution.certificate.ray)
    return result


def readable(result: Result) -> str:
    """The summary for a person."""
    integers = f" ({result['integers']:,} integer)" if result["integers"] else ""
    size = f"{result['rows']:,} rows, {result['columns']:,} columns{integers}"
    fields = {
        "problem": f"{result['name'] or result['file']}: {result['kind']}, {size}",
        "solver": f"{result['solver']}, {result['seconds']:.3g} s after compiling",
        "status": textwrap.fill(result["message"], 88).replace("\n", "\n" + " " * 11),
    }
    if result["value"] is not None:
        fields["objective"] = f"{result['value']:.12g} ({result['sense']})"
    if result.get("bound") is not None:
        gap = "" if result["gap"] is None else f", gap {result['gap']:.3%}"
        fields["bound"] = f"{result['bound']:.12g}{gap}, {result['nodes']:,} nodes"
    lines = [f"{label:<10} {text}" for label, text in fields.items()]
    titles = {"x": "nonzero variables", "farkas": "rows in conflict", "ray": "ray"}
    for key, title in titles.items():
        lines += _listing(title, result[key] or {})
    return "\n".join(lines)


def write_solution(result: Result, path: Path) -> None:
    """Write the variables by name. Without a point there are none, and no stale ones remain."""
    values = (result["x"] or {}).items()
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix.lower() == ".json":
            print(json.dumps(result, indent=2), file=file)
        elif path.suffix.lower() == ".csv":
            csv.writer(file, lineterminator="\n").writerows([("name", "value"), *values])
        else:
            print(f"# status {result['status']}", file=file)
            if result["value"] is not None:
                print(f"# objective {result['value']!r}", file=file)
            file.writelines(f"{name} {value!r}\n" for name, value in values)


class Progress:
    """One line that is redrawn in a terminal; elsewhere, a new line now and then."""

    def __init__(self, stream: TextIO, integer: bool) -> None:
        self._stream, self._integer = stream, integer
        self._live = stream.isatty()
        self._next, self._width = 0.0, 0

    def show(self, outcome: Outcome) -> None:
        if not self._live and outcome.seconds < self._next:
            return
        self._next = outcome.seconds + min(_LOG_INTERVAL, max(outcome.seconds, 0.5))
        solution, state = outcome.solution, outcome.solution.state
        value = f"{float(solution.value):.8g}" if math.isfinite(solution.value) else "none"
        if self._integer:
            gap = f"  gap {float(state.gap):.2%}" if math.isfinite(state.gap) else ""
            text = f"nodes {int(state.nodes):,}  best {value}  bound {float(state.bound):.8g}{gap}"
        else:
            text = f"steps {outcome.steps:,}  value {value}  optimality {solution.optimality:.1e}"
        line = f"{outcome.seconds:6.1f} s  {text}"
        self._stream.write(f"\r{line:<{self._width}}" if self._live else f"{line}\n")
        self._stream.flush()
        self._width = len(line)

    def clear(self) -> None:
        if self._live and self._width:
            self._stream.write(f"\r{'':<{self._width}}\r")


def _message(outcome: Outcome, integer: bool, found: bool) -> str:
    """The solution's message, with advice that fits the command line."""
    solution, steps = outcome.solution, outcome.steps
    status = Status(int(solution.status))
    head = f"{status.name} after {steps:,} {'node' if integer else 'step'}{'s' * (steps != 1)}"
    if status == Status.INFEASIBLE:
        return f"{head}: no point meets the constraints."
    if status == Status.UNBOUNDED:
        return f"{head}: the objective improves without limit."
    if status != Status.MAX_STEPS:
        return summary.message(status, solution.optimality, solution.tol, steps)
    cause = {
        "time limit": "the time limit was reached. Raise --time-limit.",
        "interrupt": "interrupted.",
        "full store": "the store of open nodes is full.",
        None: "the step limit was reached. Raise --max-steps.",
    }[outcome.stopped_by]
    if not integer:
        return f"{head}: {cause} The last point has optimality {solution.optimality:.2g}."
    point = "The best point is not proved optimal." if found else "No integer point was found."
    return f"{head}: {cause} {point}"


def _listing(title: str, values: dict[str, float]) -> list[str]:
    # An iterative solver leaves dust where an exact one has zeros.
    floor = 1e-9 * min(1.0, max(map(abs, values.values()), default=0))
    nonzero = [(name, value) for name, value in values.items() if abs(value) > floor]
    if not nonzero:
        return []
    width = max(len(name) for name, _ in nonzero[:_SHOWN])
    lines = ["", f"{title}:", *(f"  {n:<{width}}  {value:.10g}" for n, value in nonzero[:_SHOWN])]
    if len(nonzero) > _SHOWN:
        lines.append(f"  and {len(nonzero) - _SHOWN:,} more; --json gives all")
    return lines


def _by_row(problem: QuadraticProgram, duals: Duals, sign: int) -> dict[str, float]:
    """One multiplier for each row as the file wrote it: the two sides of a range add up."""
    names = problem.names
    totals = _by_name(names.eq, sign * np.asarray(duals.eq))
    signed = np.where(names.negated, -sign, sign) * np.asarray(duals.ineq)
    for name, value in zip(names.ineq, signed.tolist(), strict=True):
        totals[name] = totals.get(name, 0.0) + value
    return totals


def _by_name(names: tuple[str, ...], values: Array | np.ndarray) -> dict[str, float]:
    return dict(zip(names, (np.asarray(values) + 0.0).tolist(), strict=True))


def _number(value: Array) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None

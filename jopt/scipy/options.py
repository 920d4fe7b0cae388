"""SciPy's methods, options and callbacks, in terms of `jopt.solve`."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from scipy.optimize import OptimizeWarning

from jopt.api.checks import warn
from jopt.core.record import UserFunction, UserInput
from jopt.core.solution import History, Solution
from jopt.scipy.result import STOPPED, OptimizeResult, as_numpy, ending_of, is_traced, library

T = TypeVar("T")

_TOLERANCES = ("tol", "gtol", "ftol", "xtol", "fatol", "xatol")
_ITERATIONS = ("maxiter", "max_iter", "node_limit")
_EVALUATIONS = ("maxfev", "maxfun", "max_nfev")


def method_in(table: Mapping[str, T], method: UserInput) -> T:
    """The table's entry for a method's name, in any case."""
    by_name = {name.lower(): entry for name, entry in table.items()}
    if not isinstance(method, str) or method.lower() not in by_name:
        raise ValueError(f"Unknown solver {method!r}. The methods are {', '.join(table)}.")
    return by_name[method.lower()]


class Options:
    """The options of one call. Those that nothing takes are the ones to warn of."""

    def __init__(self, options: Mapping[str, UserInput] | None, **keywords: UserInput) -> None:
        given = {name: value for name, value in keywords.items() if value is not None}
        self._left = given | dict(options or {})

    def take(self, name: str, default: UserInput = None) -> UserInput:
        value = self._left.pop(name, None)
        return default if value is None else value

    def finish(self, *tolerances: str) -> dict[str, UserInput]:
        """Take `tol`, `max_steps` and `progress` for a front door, and warn of all that is left."""
        # In SciPy, zero or less switches a tolerance or a limit on evaluations off.
        tols = [self.take(name) for name in (*_TOLERANCES, *tolerances)]
        tols = [tol for tol in tols if tol is not None and (is_traced(tol) or tol > 0)]
        limits = [n for name in _ITERATIONS if (n := self.take(name)) is not None]
        counts = [self.take(name) for name in _EVALUATIONS]
        limits += [n - 1 for n in counts if n is not None and (is_traced(n) or n > 0)]
        shown = [self.take(name, 0) > 0 for name in ("disp", "verbose")]
        self.take("iprint")
        if unused := [name for name, v in self._left.items() if v is not None and v is not False]:
            warn(
                f"jopt cannot honour these, and ignores them: {', '.join(unused)}.", OptimizeWarning
            )
        steps = _least([*limits, 2**31 - 1]) if limits else None
        return {
            "tol": _least(tols) if tols else None,
            "max_steps": steps if steps is None or is_traced(steps) else int(steps),
            "progress": any(shown),
        }


def _least(values: list[UserInput]) -> UserInput:
    return library(values).asarray(values).min()


def observed(
    solve: Callable[..., Solution],
    observer: Callable[[History, int], object] | None,
    name: str,
    enough: float | None = None,
) -> tuple[Solution, UserInput]:
    """Solve, and show each step to the observer. Returns the solution and its `ending_of`.

    A compiled loop cannot call Python, so the steps are recorded in a second run, whose length the
    first has shown. If the observer stops it, a third ends at that step.
    """
    solution = solve()
    if observer is not None and is_traced(solution):
        warn(f"{name} cannot be honoured under jit, vmap or grad, and is ignored.", OptimizeWarning)
    elif observer is not None:
        # Rounding the length up lets later calls share the compilation.
        room = 2 ** max(6, int(solution.steps).bit_length())
        record = as_numpy(solve(history="iterates", max_steps=room, progress=False))
        for step in range(1, min(int(solution.steps), record.steps) + 1):
            try:
                observer(record.history, step)
            except StopIteration:
                return solve(max_steps=step, progress=False), STOPPED
    return solution, ending_of(solution, enough)


def call_back(callback: UserFunction, x: np.ndarray, **fields: UserInput) -> None:
    """Call with the point, or with a result if the one parameter is `intermediate_result`."""
    if parameters_of(callback) == ["intermediate_result"]:
        callback(intermediate_result=OptimizeResult(x=x, **fields))
    else:
        callback(x)


def parameters_of(function: UserFunction) -> list[str]:
    """The names of the parameters that can be passed by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return []
    return [
        p.name for p in parameters if p.kind < p.VAR_POSITIONAL or p.name == "intermediate_result"
    ]

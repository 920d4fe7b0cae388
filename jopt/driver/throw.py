"""Raising on failure, inside transformations too."""

from typing import Any

import numpy as np
from jax import lax

from jopt.core import summary
from jopt.core.solution import Solution, SolveError
from jopt.core.status import Status
from jopt.driver.host import call_with_batch


def raise_on_failure(solution: Solution) -> None:
    """Raise `SolveError` now if the status is known, and otherwise when the program runs."""
    facts = lax.stop_gradient((solution.status, solution.optimality, solution.tol, solution.steps))
    if all(map(summary.is_concrete, facts)):
        _check(*facts)
    else:
        call_with_batch(_check, *facts)


def _check(status: Any, optimality: Any, tol: Any, steps: Any) -> None:
    if np.any(np.asarray(status) != Status.SUCCESS):
        raise SolveError(summary.message(status, optimality, tol, steps))

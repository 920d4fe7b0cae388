"""Raising on failure, inside transformations too."""

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jopt.core import summary
from jopt.core.solution import Solution, SolveError, report
from jopt.core.status import Status
from jopt.driver.host import call_with_batch


def raise_on_failure(solution: Solution) -> None:
    """Raise `SolveError` now if the status is known, and otherwise when the program runs."""
    facts = lax.stop_gradient(report(solution))
    if all(map(summary.is_concrete, facts)):
        _check(*facts)
    else:
        call_with_batch(_check, *facts)


def raise_on_nan(solution: Solution) -> None:
    """For `jax.debug_nans`: raise if the solve is known to have ended on a NaN."""
    status = solution.status
    if summary.is_concrete(status) and np.any(np.asarray(status) == Status.NONFINITE):
        raise FloatingPointError(solution.message)


def _check(*facts: ArrayLike) -> None:
    if np.any(np.asarray(facts[0]) != Status.SUCCESS):
        raise SolveError(summary.message(*facts))

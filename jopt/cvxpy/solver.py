"""jopt as a solver for `cvxpy.Problem.solve`."""

import time
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np

from jopt.api.solve import solve
from jopt.core.record import UserInput
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.cvxpy.internals import Answer, Interface
from jopt.cvxpy.programs import Family

_STATUSES = {
    Status.SUCCESS: cvxpy.OPTIMAL,
    Status.MAX_STEPS: cvxpy.USER_LIMIT,
    Status.INFEASIBLE: cvxpy.INFEASIBLE,
    Status.UNBOUNDED: cvxpy.UNBOUNDED,
}


class Solver(Interface):
    """Solves a CVXPY problem in float64, whatever JAX's 64-bit mode is.

    LPs, QPs, integer programs and cone programs each go to jopt's default method for them. Further
    keywords of `problem.solve`, such as `tol` and `max_steps`, are those of `jopt.solve`, and
    `verbose=True` shows the progress line. `problem.solver_stats.extra_stats` is the `Solution`.

    Args:
        **options: Defaults for those keywords, and the way to pass jopt's `solver`.

    Examples:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= 1])
        >>> round(float(problem.solve(solver=jopt.cvxpy.Solver())), 6), problem.status
        (5.0, 'optimal')
    """

    def __init__(self, **options: UserInput) -> None:
        super().__init__()
        self.options = options

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, UserInput],
        solver_cache: object = None,
    ) -> Answer:
        """`warm_start` is ignored: it is on by default, and would compile a second solve."""
        options: dict[str, UserInput] = {"progress": verbose} | self.options | solver_opts
        options.pop("use_quad_obj", None)  # It is meant for the canonicalization.
        family, dtype, began = Family(data["tensors"]), np.dtype(np.float64), time.perf_counter()
        with jax.enable_x64(True):
            values = [jnp.asarray(np.ravel(value, "F"), dtype) for value in data["values"]]
            found = jax.device_get(solve(family(values, dtype), **options))
            value = float(found.value + np.asarray(family.offset(values, dtype))[0])
        if found.status == Status.NONFINITE:
            raise ValueError(
                "The problem's data holds a NaN, or an infinity outside a limit. Check the "
                "constants and the parameters' values."
            )
        duals = found.certificate.farkas if found.status == Status.INFEASIBLE else found.duals
        z = None if data["tensors"].integers.any() else _stacked(duals)[: family.rows]
        seconds = time.perf_counter() - began
        return Answer(_status(found), value, np.array(found.x), z, seconds, int(found.steps), found)


def _stacked(duals: Duals) -> np.ndarray:
    return np.concatenate([part for part in (duals.eq, duals.ineq) if part is not None])


def _status(found: Solution) -> str:
    if found.status == Status.STALLED and found.optimality <= np.sqrt(found.tol):
        return cvxpy.OPTIMAL_INACCURATE
    if found.status == Status.MAX_STEPS and not np.isfinite(found.value):
        return cvxpy.SOLVER_ERROR  # A search has ended without any feasible point.
    return _STATUSES.get(Status(int(found.status)), cvxpy.SOLVER_ERROR)

"""`jopt.milp`."""

import dataclasses

from jax.typing import ArrayLike

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import Scalar, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.programs.input import read_vector
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.integer import BranchAndBound

_DEFAULT_GAP = 1e-6


@front_door
def milp(
    c: UserInput,
    A_ub: UserInput = None,
    b_ub: UserInput = None,
    A_eq: UserInput = None,
    b_eq: UserInput = None,
    bounds: UserInput = (0, None),
    *,
    integrality: UserInput,
    P: UserInput = None,
    solver: Solver | None = None,
    gap: Scalar = _DEFAULT_GAP,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | ArrayLike | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimize `cᵀx` with `A_ub x ≤ b_ub`, `A_eq x = b_eq`, bounds, and some of `x` integer.

    The options are those of `solve`; `max_steps` limits the nodes, and `warm_start` may be a known
    feasible point. The solution's `state` holds `bound`, `gap`, `root` and `nodes`. Duals and
    derivatives are those of the program that remains with the integers fixed.

    Args:
        c: The costs.
        A_ub: The inequalities' matrix: an array, nested lists, SciPy sparse or `BCOO`.
        b_ub: Their right-hand side; `inf` switches a row off.
        A_eq: The equalities' matrix.
        b_eq: Their right-hand side.
        bounds: A `Bounds`, SciPy's `Bounds`, `(lower, upper)`, or a list of `(low, high)` pairs.
            For two variables, two pairs are `(lower, upper)`, as in `scipy.optimize.milp`. The
            default and `None` mean `x ≥ 0`; `(0, 1)` makes the integers binary.
        integrality: For each variable, or once for all, SciPy's code: 0 for continuous, 1 or True
            for an integer, 2 for semi-continuous (zero or within its bounds), 3 for semi-integer.
        P: A positive semidefinite matrix that adds `½xᵀPx` to the objective.
        solver: The method. `None` picks `BranchAndBound`.
        gap: The relative distance from the bound at which a point counts as optimal. Any value but
            the default replaces the solver's own.

    Examples:
        >>> sol = jopt.milp([-10, -13, -7, -8], [[5, 7, 4, 5]], [13], bounds=(0, 1), integrality=1)
        >>> sol.x.tolist(), float(sol.value)
        ([1.0, 1.0, 0.0, 0.0], -23.0)
    """
    if integrality is None:
        raise TypeError("integrality is None. Mark the integer variables, or call jopt.linprog.")
    solver = BranchAndBound() if solver is None else solver
    is_default = isinstance(gap, float) and gap == _DEFAULT_GAP
    if isinstance(solver, BranchAndBound) and not is_default:
        solver = dataclasses.replace(solver, gap=gap)
    bounds = (0, None) if bounds is None else bounds
    problem = QuadraticProgram(
        P, read_vector(c, "c"), A_ub, b_ub, A_eq, b_eq, bounds, integrality=integrality
    )
    return solve(
        problem,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )

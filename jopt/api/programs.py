"""`jopt.linprog` and `jopt.quadprog`."""

from typing import Any

from jopt.api.defaults import default_solver
from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import Scalar
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg import saddle
from jopt.problems.programs.data import MEMORY_LIMIT, is_sparse, shape_of
from jopt.problems.programs.input import read_vector
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.first_order import PDHG, BoxQP
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import DirectKKT, InteriorPoint

# Multiplications in one dense factorization: about ten seconds of a processor core, and a solve
# takes dozens. Beyond this a method that keeps the matrices sparse is likely to finish first.
_FACTOR_LIMIT = 2e11


@front_door
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    *,
    solver: Solver | None = None,
    smoothing: Scalar = 0.0,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimize `cᵀx` with `A_ub x ≤ b_ub`, `A_eq x = b_eq` and bounds. Options are `solve`'s.

    Args:
        c: The costs.
        A_ub: The inequalities' matrix: an array, nested lists, SciPy sparse or `BCOO`.
        b_ub: Their right-hand side; `inf` switches a row off.
        A_eq: The equalities' matrix. Rows may be redundant.
        b_eq: Their right-hand side.
        bounds: A `Bounds`, SciPy's `Bounds`, `(lower, upper)`, or a list of `(low, high)` pairs.
            As in SciPy, the default and `None` mean `x ≥ 0`; `(None, None)` frees every variable.
        solver: The method. `None` picks the best one for the problem's form and size.
        smoothing: If positive, return the point of the central path where each slack times its
            multiplier is this number. Unlike a vertex, it moves smoothly with the costs.

    Examples:
        >>> sol = jopt.linprog([1, 2], A_ub=[[-1, -1]], b_ub=[-3], bounds=[(0, 1), (0, None)])
        >>> np.round(sol.x, 6).tolist(), round(float(sol.duals.ineq[0]), 6)
        ([1.0, 2.0], 2.0)
    """
    bounds = (0, None) if bounds is None else bounds
    problem = QuadraticProgram(
        None, read_vector(c, "c"), A_ub, b_ub, A_eq, b_eq, bounds, smoothing=smoothing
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


@front_door
def quadprog(
    P: Any,
    q: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    *,
    solver: Solver | None = None,
    smoothing: Scalar = 0.0,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimize `½xᵀPx + qᵀx` with `A_ub x ≤ b_ub`, `A_eq x = b_eq` and bounds.

    The options are those of `solve`.

    Args:
        P: The quadratic term, positive semidefinite. Only its symmetric part counts.
        q: The linear term.
        A_ub: The inequalities' matrix: an array, nested lists, SciPy sparse or `BCOO`.
        b_ub: Their right-hand side; `inf` switches a row off.
        A_eq: The equalities' matrix. Rows may be redundant.
        b_eq: Their right-hand side.
        bounds: A `Bounds`, SciPy's `Bounds`, `(lower, upper)`, or a list of `(low, high)` pairs.
            By default every variable is free.
        solver: The method. `None` picks the best one for the problem's form and size.
        smoothing: If positive, return the point of the central path where each slack times its
            multiplier is this number. Unlike a vertex, it moves smoothly with the costs.

    Examples:
        >>> sol = jopt.quadprog(np.eye(2), [-3, -4], A_ub=[[1, 0]], b_ub=[1])
        >>> np.round(sol.x, 6).tolist()
        [1.0, 4.0]
    """
    problem = QuadraticProgram(P, q, A_ub, b_ub, A_eq, b_eq, bounds, smoothing=smoothing)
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


@default_solver.register
def _(problem: QuadraticProgram) -> Solver:
    if problem.integrality is not None:
        return BranchAndBound()
    if problem.smoothing is not None:
        return InteriorPoint()
    n, equalities, inequalities = shape_of(problem)
    dense = saddle.plan(n, equalities, inequalities, problem.P is not None)
    too_large = dense.entries * problem.layout.dtype.itemsize > MEMORY_LIMIT or (
        is_sparse(problem) and dense.operations > _FACTOR_LIMIT
    )
    if problem.P is None:
        return PDHG() if too_large else InteriorPoint()
    if too_large and not equalities + inequalities:
        return BoxQP()
    return InteriorPoint() if inequalities or problem.bounds is not None else DirectKKT()

"""`jopt.linprog` and `jopt.quadprog`."""

from jax.typing import ArrayLike

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import Scalar, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg.layout import Layout
from jopt.problems.bounds import read_bounds
from jopt.problems.programs.input import read_vector
from jopt.problems.programs.quadratic import QuadraticProgram


@front_door
def linprog(
    c: UserInput,
    A_ub: UserInput = None,
    b_ub: UserInput = None,
    A_eq: UserInput = None,
    b_eq: UserInput = None,
    bounds: UserInput = (0, None),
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
    P: UserInput,
    q: UserInput,
    A_ub: UserInput = None,
    b_ub: UserInput = None,
    A_eq: UserInput = None,
    b_eq: UserInput = None,
    bounds: UserInput = None,
    *,
    integrality: UserInput = None,
    solver: Solver | None = None,
    smoothing: Scalar = 0.0,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | ArrayLike | None = None,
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
        integrality: Which variables are integers or semi-continuous, as for `milp`.
        solver: The method. `None` picks the best one for the problem's form and size.
        smoothing: If positive, return the point of the central path where each slack times its
            multiplier is this number. Unlike a vertex, it moves smoothly with the costs.

    Examples:
        >>> sol = jopt.quadprog(np.eye(2), [-3, -4], A_ub=[[1, 0]], b_ub=[1])
        >>> np.round(sol.x, 6).tolist()
        [1.0, 4.0]
    """
    if integrality is not None:
        # An integer program would read two pairs as `(lower, upper)`, as SciPy's `milp` does.
        bounds = read_bounds(bounds, Layout.of(read_vector(q, "q"), "q"))
    problem = QuadraticProgram(
        P, q, A_ub, b_ub, A_eq, b_eq, bounds, integrality=integrality, smoothing=smoothing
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

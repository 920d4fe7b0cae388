"""`jopt.coneprog`."""

from collections.abc import Sequence

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import Scalar, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.conic.cone import Cone
from jopt.problems.conic.program import ConeProgram


@front_door
def coneprog(
    c: UserInput,
    A: UserInput,
    b: UserInput,
    cones: Sequence[Cone],
    *,
    P: UserInput = None,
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
    """Minimize `½xᵀPx + cᵀx` with `b − Ax ∈ K`. The options are those of `solve`.

    The multiplier `z ∈ K*`, with `Px + c + Aᵀz = 0`, is the solution's `duals.ineq`.

    Args:
        c: The linear term.
        A: The constraints' matrix: an array, nested lists, `SparseMatrix`, SciPy sparse or `BCOO`.
        b: Their right-hand side; in a `NonNegative` cone, `inf` switches a row off.
        cones: A list of `jopt.cones`, in any order, that covers the rows from top to bottom.
        P: The quadratic term, positive semidefinite. Only its symmetric part counts.
        solver: The method; by default `ConicInteriorPoint`.
        smoothing: If positive, return the point of the central path at this barrier weight. It
            moves smoothly with the data, where the answer may stand still or jump.

    Examples:
        >>> A, b = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0]  # b − Ax = (1, x): the unit disc
        >>> sol = jopt.coneprog([3, 4], A, b, [jopt.cones.SecondOrder(3)])
        >>> np.append(sol.x, sol.duals.ineq).round(6).tolist()
        [-0.6, -0.8, 5.0, 3.0, 4.0]
    """
    return solve(
        ConeProgram(c, A, b, cones, P=P, smoothing=smoothing),
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )

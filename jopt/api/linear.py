"""`jopt.lstsq` and `jopt.conjugate_gradient`."""

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import PyTree, Scalar, UserInput
from jopt.core.solution import Solution
from jopt.problems.equations.linear_system import LinearSystem
from jopt.problems.fitting.linear_fit import LinearFit
from jopt.solvers.least_squares.conjugate_gradient import ConjugateGradient
from jopt.solvers.least_squares.reweighting import Reweighting


@front_door
def lstsq(
    A: UserInput,
    b: UserInput,
    *,
    p: float = 2,
    A_eq: UserInput = None,
    b_eq: UserInput = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimize `‖Ax − b‖ₚ` subject to `A_eq x = b_eq`. The options are those of `solve`.

    `value` is that norm, and `duals.eq` belongs to it. Of all the `x` with the best residual it
    returns the one of least 2-norm, by the singular value decomposition. Any `p` but 2 takes
    iteratively reweighted least squares. Constraints that contradict each other give `INFEASIBLE`.
    Björck, Numerical Methods for Least Squares Problems, sections 4.5 and 5.1.

    Args:
        A: A matrix of any shape and rank.
        b: A vector with one entry for each row.
        p: A Python number, 1 or more, or `inf`.
        A_eq: The constraints' matrix; its rows may be redundant.
        b_eq: Their right-hand side.

    Examples:
        >>> median = jopt.lstsq(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 90.0]), p=1)
        >>> median.x.round(4).tolist()
        [2.0]
    """
    return solve(
        LinearFit(A, b, A_eq, b_eq, p),
        solver=Reweighting(),
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )


@front_door
def conjugate_gradient(
    A: UserInput,
    b: PyTree,
    x0: PyTree = None,
    *,
    preconditioner: UserInput = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `A x = b` for a symmetric positive definite `A`. The options are those of `solve`.

    `optimality` is `‖b − Ax‖ / ‖b‖` and `value` is `½xᵀAx − bᵀx`. A direction without positive
    curvature ends the solve as `NONCONVEX`. Nocedal and Wright, algorithm 5.3.

    Args:
        A: A dense or sparse matrix, or a linear function from a pytree like `b` to another.
        b: The right-hand side. It sets the structure and dtype of the answer.
        x0: The start; zero by default.
        preconditioner: A positive definite approximation of the inverse of `A`, in either form.

    Examples:
        >>> sol = jopt.conjugate_gradient(jnp.array([[4.0, 1], [1, 2]]), jnp.array([6.0, 5]))
        >>> sol.x.round(4).tolist(), int(sol.steps)
        ([1.0, 2.0], 2)
    """
    return solve(
        LinearSystem(A, b, preconditioner),
        x0,
        solver=ConjugateGradient(),
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )

"""`jopt.minimize`."""

from collections.abc import Callable

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import PyTree, Scalar, UserFunction, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.smooth.minimization import Minimization


@front_door
def minimize(
    fun: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    solver: Solver | None = None,
    bounds: UserInput = None,
    within: UserInput = None,
    penalty: UserInput = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    has_aux: bool = False,
    sparsity: UserInput = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Find a local minimum of `fun(x, *args) + penalty(x)`. The options are those of `solve`.

    Args:
        fun: Returns a scalar, or `(scalar, aux)` with `has_aux=True`.
        x0: The starting point: any pytree of arrays or numbers.
        args: Passed on to `fun`, `eq` and `ineq`; anything but a tuple is one argument.
        solver: The method. `None` picks the best one for the arguments given.
        bounds: A `Bounds`, SciPy's `Bounds`, `(lower, upper)`, or a list of `(low, high)` pairs.
        within: A set from `jopt.sets`, or any object with `project(x)`.
        penalty: A term from `jopt.penalties`, or any callable with `prox(x, step)`.
        eq: The constraints `eq(x, *args) = 0`.
        ineq: The constraints `ineq(x, *args) ≤ 0`.
        has_aux: Whether `fun` returns an extra output.
        sparsity: Where the Hessian, or the Lagrangian's, may be nonzero. `None` finds that from the
            functions if the problem is large and the solver forms a Hessian, and `True` always; or
            pass a matrix, or `False` for no use of it.

    Examples:
        >>> def argmin(p):
        ...     return jopt.minimize(lambda x: (x - p**2) ** 2 + x**2, 0.0).x
        >>> [round(float(v), 4) for v in jax.value_and_grad(argmin)(3.0)]
        [4.5, 3.0]
    """
    problem = Minimization(
        fun,
        args,
        bounds=bounds,
        within=within,
        penalty=penalty,
        eq=eq,
        ineq=ineq,
        has_aux=has_aux,
        sparsity=sparsity,
    )
    return solve(
        problem,
        x0,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )

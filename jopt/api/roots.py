"""`jopt.root` and `jopt.fixed_point`."""

from collections.abc import Callable

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import PyTree, Scalar, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.equations.roots import FixedPoint, Root


@front_door
def root(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: PyTree = (),
    *,
    solver: Solver | None = None,
    sparsity: UserInput = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `fun(x, *args) = 0`; `value` is `½‖fun(x)‖²`. The options are those of `solve`.

    Args:
        fun: Returns any pytree with as many numbers as `x0` has.
        x0: The starting point: any pytree of arrays or numbers.
        args: Passed on to `fun`; anything but a tuple is one argument.
        solver: `NewtonRoot()`, the default, `Broyden()`, `Anderson()` or `FixedPointIteration()`.
        sparsity: Where the Jacobian may be nonzero. `None` finds that from the function if the
            problem is large, and `True` at any size; or pass a matrix, or `False` for no use of it.

    Examples:
        >>> def cube_root(p):
        ...     return jopt.root(lambda x: x**3 - p, 1.0).x
        >>> [round(float(v), 4) for v in jax.value_and_grad(cube_root)(8.0)]
        [2.0, 0.0833]
    """
    return solve(
        Root(fun, args, sparsity=sparsity),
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


@front_door
def fixed_point(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: PyTree = (),
    *,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `x = fun(x, *args)`; `value` is `½‖x − fun(x)‖²`. The options are those of `solve`.

    Args:
        fun: Returns a pytree with the structure and shapes of `x0`.
        x0: The starting point: any pytree of arrays or numbers.
        args: Passed on to `fun`; anything but a tuple is one argument.
        solver: `Anderson()`, the default, `FixedPointIteration()`, `NewtonRoot()` or `Broyden()`.

    Examples:
        >>> round(float(jopt.fixed_point(lambda x, p: (x + p / x) / 2, 1.0, 9.0).x), 4)
        3.0
    """
    return solve(
        FixedPoint(fun, args),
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

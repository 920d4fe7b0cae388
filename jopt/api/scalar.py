"""`jopt.root_scalar` and `jopt.minimize_scalar`."""

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import PyTree, Scalar, UserFunction, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.equations.scalar import ScalarMinimization, ScalarRoot


@front_door
def root_scalar(
    fun: UserFunction,
    bracket: UserInput,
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
    """Solve `fun(x, *args) = 0` for one number. The options are those of `solve`.

    `value` is `fun(x)`. The status is `BAD_BRACKET` if the ends have the same sign, or if the sign
    changes at a pole or a jump.

    Args:
        fun: Returns a scalar.
        bracket: Two finite numbers, in either order. They may be traced, and set the dtype.
        args: Passed on to `fun`; anything but a tuple is one argument.
        solver: `Brent()`, the default, or `Bisection()`.

    Examples:
        >>> def square_root(p):
        ...     return jopt.root_scalar(lambda x: x**2 - p, (0, p + 1)).x
        >>> [round(float(v), 4) for v in jax.value_and_grad(square_root)(9.0)]
        [3.0, 0.1667]
    """
    return solve(
        ScalarRoot(fun, bracket, args),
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
def minimize_scalar(
    fun: UserFunction,
    bracket: UserInput,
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
    """Find a local minimum of `fun(x, *args)` in an interval. The options are those of `solve`.

    The search never leaves the interval. A minimum at an end is an answer like any other, with the
    slope there in `duals.lower` or `duals.upper`.

    Args:
        fun: Returns a scalar.
        bracket: Two finite numbers, in either order. They may be traced, and set the dtype.
        args: Passed on to `fun`; anything but a tuple is one argument.
        solver: `Brent()`, the default, or `GoldenSection()`.

    Examples:
        >>> round(float(jopt.minimize_scalar(lambda x: 20 * x - jnp.log(x), (0, 1)).x), 4)
        0.05
    """
    return solve(
        ScalarMinimization(fun, bracket, args),
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        progress=progress,
        throw=throw,
    )

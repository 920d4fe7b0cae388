"""`jopt.least_squares`."""

from jopt.api.scipy_names import front_door
from jopt.api.solve import IMPLICIT, Derivative, HistoryOption, solve
from jopt.core.record import PyTree, Scalar, UserFunction, UserInput
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.problems.fitting.least_squares import LeastSquares


@front_door
def least_squares(
    residual: UserFunction,
    x0: PyTree,
    args: PyTree = (),
    *,
    solver: Solver | None = None,
    bounds: UserInput = None,
    loss: str = "linear",
    loss_scale: Scalar = 1.0,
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
    """Find a local minimum of `½ Σ s² ρ((rᵢ/s)²)`. The options are those of `solve`.

    With the default loss that is half the sum of squares of `r = residual(x, *args)`. Derivatives
    of the answer use the full Hessian, so they are right when the residuals are large too.

    Args:
        residual: Returns any pytree of arrays, or `(residuals, aux)` with `has_aux=True`.
        x0: The starting point: any pytree of arrays or numbers. It is moved into the bounds.
        args: Passed on to `residual`; anything but a tuple is one argument.
        solver: `LevenbergMarquardt()`, the default, or `GaussNewton()`.
        bounds: A `Bounds`, SciPy's `Bounds`, or `(lower, upper)`.
        loss: `ρ(z)`: `"linear"` is `z`; `"huber"` is `z` up to 1 and `2√z − 1` beyond;
            `"soft_l1"` is `2(√(1 + z) − 1)`; `"cauchy"` is `ln(1 + z)`.
        loss_scale: `s`, the size of residual at which a robust loss sets in.
        has_aux: Whether `residual` returns an extra output.
        sparsity: Where the Jacobian may be nonzero. `None` finds that from the function if the
            problem is large, and `True` at any size; or pass a matrix, or `False` for no use of it.

    Examples:
        >>> t = jnp.arange(5.0)
        >>> def residual(p, y):
        ...     return p["a"] * jnp.exp(-p["k"] * t) - y
        >>> sol = jopt.least_squares(residual, {"a": 1, "k": 0}, 3 * jnp.exp(-t / 2))
        >>> {name: round(float(value), 4) for name, value in sol.x.items()}
        {'a': 3.0, 'k': 0.5}
    """
    problem = LeastSquares(
        residual,
        args,
        bounds=bounds,
        loss=loss,
        loss_scale=loss_scale,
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

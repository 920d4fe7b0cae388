"""`jopt.scipy.least_squares`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.api import least_squares as front
from jopt.core.record import UserFunction, UserInput
from jopt.core.solution import History
from jopt.core.status import Status
from jopt.linalg.arithmetic import eps
from jopt.problems.fitting.losses import LOSSES, robust_residual
from jopt.problems.programs.input import Data
from jopt.scipy.functions import jacobian_at, traced, value_at, with_arguments
from jopt.scipy.inputs import Limits, ever, start
from jopt.scipy.options import Options, call_back, method_in, observed
from jopt.scipy.result import Codes, OptimizeResult, as_numpy, known, result_of, succeeded, where
from jopt.solvers.least_squares import LevenbergMarquardt

_CODES = Codes(1, 0, -1, stopped=-2)
_DEFAULT_TOL = 1e-8
_MATRIX_FREE = {None: None, "exact": False, "lsmr": True}
# The most entries of a Jacobian that is formed only to be returned.
_JACOBIAN_LIMIT = 2**25


def least_squares(
    fun: UserFunction,
    x0: UserInput,
    jac: UserInput = "2-point",
    bounds: UserInput = (-np.inf, np.inf),
    method: str = "trf",
    ftol: UserInput = 1e-8,
    xtol: UserInput = 1e-8,
    gtol: UserInput = 1e-8,
    x_scale: UserInput = None,
    loss: UserInput = "linear",
    f_scale: UserInput = 1.0,
    diff_step: UserInput = None,
    tr_solver: str | None = None,
    tr_options: UserInput = None,
    jac_sparsity: UserInput = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: UserInput = (),
    kwargs: UserInput = None,
    callback: UserInput = None,
    workers: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.least_squares`, by `LevenbergMarquardt` for every `method`.

    The result's `jac` is dense, and `None` if it would have more than 2²⁵ entries.

    Examples:
        >>> result = jopt.scipy.least_squares(lambda x: x**2 - 9, [1], bounds=(0, 2))
        >>> result.x.tolist(), result.active_mask.tolist()
        ([2.0], [1])
    """
    method_in(dict.fromkeys(("trf", "dogbox", "lm")), method)
    if tr_solver not in _MATRIX_FREE:
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr'; it is {tr_solver!r}.")
    x0 = start(x0)
    if x0.ndim != 1:
        raise ValueError(f"x0 must have at most 1 dimension, but has shape {x0.shape}.")
    limits = Limits.of_sides(bounds, x0.size, x0.dtype)
    if ever(limits.lower > limits.upper):
        raise ValueError("Each lower bound must be less than its upper bound.")
    if ever((x0 < limits.lower) | (x0 > limits.upper)):
        raise ValueError("Initial guess is outside of provided bounds.")
    limits = _off_zero(limits, x0) if method.lower() == "trf" else limits
    fun, jac = (with_arguments(f, tuple(args), kwargs) for f in (fun, jac))
    function = traced(fun, jac, x0, "fun")
    if function.output.ndim > 1 or function.output.dtype.kind == "c":
        raise ValueError(
            f"fun must return at most a real vector, but returns {function.output.dtype} of shape "
            f"{function.output.shape}. jopt.least_squares takes any pytree, complex ones too."
        )
    rho, is_built_in = _loss(loss), isinstance(loss, str) and loss in LOSSES

    def residual(x: Array) -> Array:
        value = function(x).ravel()
        return value if is_built_in else robust_residual(value, rho, f_scale)

    def observer(record: History, step: int) -> None:
        x, cost = record.x[step], record.value[step]
        call_back(callback, x, fun=value_at(function, x), cost=cost, nit=step, nfev=step + 1)

    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    options = Options(
        {k: v for k, v in tolerances.items() if not (isinstance(v, float) and v == _DEFAULT_TOL)},
        x_scale=None if isinstance(x_scale, str | float) and x_scale in ("jac", 1) else x_scale,
        diff_step=diff_step,
        tr_options=tr_options or None,
        max_nfev=max_nfev,
        verbose=verbose,
        workers=workers,
    )
    solve = functools.partial(
        front.least_squares,
        residual,
        x0,
        solver=LevenbergMarquardt(matrix_free=_MATRIX_FREE[tr_solver]),
        bounds=limits.as_bounds(),
        sparsity=jac_sparsity,
        **({"loss": loss, "loss_scale": f_scale} if is_built_in else {}),
        **options.finish(),
    )
    solution, ending = observed(solve, callback and observer, "callback")
    x, steps = as_numpy((solution.x, solution.steps))
    if known(ending, Status.NONFINITE) and ever(~np.isfinite(value_at(function, x0))):
        raise ValueError("Residuals are not finite in the initial point.")

    def cost(x: Array) -> Array:
        return f_scale**2 * jnp.sum(rho((function(x).ravel() / f_scale) ** 2)) / 2

    if x.size * function.output.size > _JACOBIAN_LIMIT:
        value, jacobian, gradient = value_at(function, x), None, jacobian_at(cost, x)[1][0]
    else:
        value, jacobian = jacobian_at(function, x)
        slopes, weights = _through_loss(rho, value, f_scale) if loss != "linear" else (value, None)
        gradient = slopes @ jacobian
        jacobian = jacobian if weights is None else weights[:, None] * jacobian
    return result_of(
        ending,
        success=succeeded(ending),
        status=_CODES.of(ending),
        x=x,
        cost=solution.value,
        fun=value,
        jac=jacobian,
        grad=gradient,
        optimality=limits.optimality(x, gradient),
        active_mask=limits.active(x),
        nfev=steps + 1,
        njev=steps + 1,
    )


def _off_zero(limits: Limits, x0: Data) -> Limits:
    """Bounds of zero, moved inward by the square of a rounding unit of the start.

    `trf` never touches a bound, and models count on that: at zero a divisor has no value, a root
    has no derivative, and a square has a saddle from which no step leads away. An unknown
    that starts at zero keeps its bound, since a column that is all but zero would set its unit.
    """
    lower, upper = limits
    sizes: UserInput = abs(x0)
    margin = where(lower < upper, eps(sizes) ** 2 * sizes, 0)
    return Limits(lower + where(lower == 0, margin, 0), upper - where(upper == 0, margin, 0))


def _loss(loss: UserInput) -> Callable[[Array], Array]:
    """`ρ`. A user's function returns it with its two derivatives, which JAX finds again."""
    if callable(loss):
        return lambda z: jnp.asarray(traced(loss, None, z, "loss")(z))[0]
    by_name = {name: entry.value for name, entry in LOSSES.items()} | {"arctan": jnp.arctan}
    if loss not in by_name:
        raise ValueError(f"loss must be a function or one of {', '.join(by_name)}, not {loss!r}.")
    return by_name[loss]


def _through_loss(rho: Callable[[Array], Array], value: Data, scale: UserInput) -> Data:
    """The cost's slope in each residual, and the root of its curvature, which weighs `jac`."""

    def both(residual: Array) -> Array:
        slopes = jax.grad(lambda r: scale**2 * jnp.sum(rho((r / scale) ** 2)) / 2)
        slope, curvature = jax.jvp(slopes, (residual,), (jnp.ones_like(residual),))
        return jnp.stack([slope, jnp.sqrt(jnp.maximum(curvature, eps(residual)))])

    return value_at(both, value).reshape(2, -1)

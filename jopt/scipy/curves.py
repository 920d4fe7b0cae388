"""`jopt.scipy.curve_fit`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeWarning

from jopt.analysis.covariance import covariance
from jopt.api.checks import warn, warn_if_cut
from jopt.core.record import UserFunction, UserInput
from jopt.problems.programs.input import Data
from jopt.scipy.fitting import least_squares
from jopt.scipy.functions import jacobian_at, traced
from jopt.scipy.inputs import Limits, ever, numbers, require_finite, start
from jopt.scipy.options import Options, parameters_of
from jopt.scipy.result import as_numpy, is_traced, library, or_raise, where

# The keywords of MINPACK's interface that `least_squares` lacks.
_MINPACK = ("epsfcn", "factor", "diag")


def curve_fit(
    f: UserFunction,
    xdata: UserInput,
    ydata: UserInput,
    p0: UserInput = None,
    sigma: UserInput = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: UserInput = (-np.inf, np.inf),
    method: str | None = None,
    jac: UserInput = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: UserInput,
) -> tuple[UserInput, ...]:
    """`scipy.optimize.curve_fit`: the parameters and their covariance.

    A fit that fails raises `RuntimeError`; under a transformation both results are NaN. With
    `full_output`, the message is then `None`, since a string cannot pass through one.

    Examples:
        >>> line, _ = jopt.scipy.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2], [1, 3, 5])
        >>> line.round(4).tolist()
        [2.0, 1.0]
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    warn_if_cut(xdata, ydata)
    ydata, sigma = numbers(ydata, "ydata"), None if sigma is None else numbers(sigma, "sigma")
    xdata = numbers(xdata, "xdata") if isinstance(xdata, list | tuple | np.ndarray) else xdata
    if ydata.size == 0:
        raise ValueError("ydata must not be empty.")
    if check_finite or (check_finite is None and nan_policy is None):
        require_finite(ydata=ydata, xdata=xdata if isinstance(xdata, np.ndarray | Array) else None)
    elif nan_policy is not None:
        xdata, ydata, sigma = _without_nans(nan_policy, numbers(xdata, "xdata"), ydata, sigma)
    p0 = _default_start(f, bounds, ydata.dtype) if p0 is None else start(p0, "p0").ravel()
    if method in (None, "lm") and p0.size > ydata.size > 1 and _is_free(bounds, p0):
        raise TypeError(f"There are {p0.size} parameters, but only {ydata.size} data points.")

    def jacobian(p: Array) -> UserInput:
        return jnp.asarray(jac(xdata, *p)).T if by_columns else jac(xdata, *p)

    by_columns, whiten = kwargs.pop("col_deriv", False), _whitening(sigma, ydata.size)
    model = traced(lambda p: f(xdata, *p), jacobian if callable(jac) else jac, p0, "f")

    def residual(p: Array) -> Array:
        return whiten((model(p) - ydata).ravel())

    Options({name: kwargs.pop(name, None) for name in _MINPACK}).finish()
    kwargs.setdefault("max_nfev", kwargs.pop("maxfev", None))
    fit = least_squares(residual, p0, bounds=bounds, method=method or "trf", **kwargs)
    slopes = jacobian_at(residual, fit.x)[1] if fit.jac is None else fit.jac
    inverse = covariance(lambda p: slopes @ p + fit.fun, 0 * fit.x, absolute_sigma=True)
    popt, pcov = or_raise((fit.x, inverse), vars(fit)["ending"], "Optimal parameters not found")
    if not absolute_sigma:
        freedom = fit.fun.size - p0.size
        unknown = (abs(pcov) == np.inf) | (freedom <= 0)
        pcov = where(unknown, np.inf, where(unknown, 0, pcov) * (2 * fit.cost / max(freedom, 1)))
    if ever(abs(pcov) == np.inf):
        warn("Covariance of the parameters could not be estimated", OptimizeWarning)
    if not full_output:
        return popt, pcov
    message = None if is_traced(fit.status) else fit.message
    return popt, as_numpy(pcov), {"nfev": fit.nfev, "fvec": fit.fun}, message, fit.status


def _is_free(bounds: UserInput, p0: Data) -> bool:
    return Limits.of_sides(bounds, p0.size, p0.dtype).as_bounds() is None


def _default_start(f: UserFunction, bounds: UserInput, dtype: np.dtype) -> Data:
    """1 for each parameter; or the middle of its bounds, or 1 from its only one."""
    size = len(parameters_of(f)) - 1
    if size < 1:
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    lower, upper = Limits.of_sides(bounds, size, dtype)
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    lower, upper = where(has_lower, lower, 0), where(has_upper, upper, 2)
    return where(has_lower, where(has_upper, (lower + upper) / 2, lower + 1), upper - 1)


def _without_nans(policy: str, x: Data, y: Data, sigma: Data | None) -> UserInput:
    if policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit'; it is {policy!r}.")
    if is_traced((x, y)):
        if policy == "raise":  # A NaN fails the fit.
            return x, y, sigma
        raise TypeError(
            "nan_policy='omit' changes the size of the data, so it needs their values. Under jit "
            "or vmap, give each missing point any finite value and sigma=inf."
        )
    keep = ~(np.isnan(x).reshape(-1, y.size).any(axis=0) | np.isnan(y))
    if policy == "raise" and not keep.all():
        raise ValueError("The input contains nan values")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[keep] * sigma.ndim)]
    return x[..., keep], y[keep], sigma


def _whitening(sigma: Data | None, size: int) -> Callable[[Array], Array]:
    """The map that gives errors with this deviation or covariance the identity as theirs."""
    if sigma is None:
        return lambda residual: residual
    if sigma.size == 1 or sigma.shape == (size,):
        return lambda residual: residual / sigma.ravel()
    if sigma.shape != (size, size):
        raise ValueError(f"sigma has shape {sigma.shape}, but needs {(size,)} or {(size, size)}.")
    try:
        factor = library(sigma).linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite.") from None
    return lambda residual: jax.scipy.linalg.solve_triangular(factor, residual, lower=True)

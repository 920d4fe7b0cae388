"""`jopt.scipy.root`."""

import functools

import jax
import numpy as np

from jopt.analysis.covariance import covariance
from jopt.api import roots as front
from jopt.api.least_squares import least_squares
from jopt.core.record import UserFunction, UserInput
from jopt.core.solution import History
from jopt.driver.protocol import Solver
from jopt.scipy.functions import jacobian_at, traced, value_at, with_arguments
from jopt.scipy.inputs import start
from jopt.scipy.options import Options, method_in, observed
from jopt.scipy.result import (
    Codes,
    OptimizeResult,
    as_numpy,
    is_traced,
    library,
    result_of,
    succeeded,
)
from jopt.solvers.roots import Broyden, NewtonRoot

_OTHERS = Codes(1, 2, 2)
_METHODS: dict[str, tuple[Solver | None, Codes]] = {
    "hybr": (NewtonRoot(), Codes(1, 2, 5)),
    "lm": (None, Codes(1, 5, 8)),
    "krylov": (NewtonRoot(matrix_free=True), _OTHERS),
    **dict.fromkeys(("broyden1", "broyden2"), (Broyden(), _OTHERS)),
    # jopt's `Anderson` needs equations in the units of their unknowns, and these methods do not.
    **dict.fromkeys(
        ("anderson", "linearmixing", "diagbroyden", "excitingmixing", "df-sane"),
        (NewtonRoot(), _OTHERS),
    ),
}


def root(
    fun: UserFunction,
    x0: UserInput,
    args: UserInput = (),
    method: str | Solver = "hybr",
    jac: UserInput = None,
    tol: UserInput = None,
    callback: UserInput = None,
    options: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.root`. `method` may also be one of jopt's solvers.

    As in SciPy, `"lm"` succeeds at a least-squares minimum, which need not be a root.

    Examples:
        >>> jopt.scipy.root(lambda x: [x[0] ** 2 - 4, x[1] - x[0]], [1, 1]).x.round(4).tolist()
        [2.0, 2.0]
    """
    solver, codes = (method, _OTHERS) if isinstance(method, Solver) else method_in(_METHODS, method)
    name = method.lower() if isinstance(method, str) else type(method).__name__
    is_minpack, rest = name in ("hybr", "lm"), Options(options, tol=tol)
    x0 = start(x0, allow_complex=True)
    shape, x0 = (x0.size,) if is_minpack else x0.shape, x0.ravel()
    fun, jac = (with_arguments(f, args) for f in (fun, jac))
    fun, jac = _reshaping(fun, jac, shape, rest.take("col_deriv", False))
    function = traced(fun, jac, x0, "fun")
    if function.output.dtype.kind == "c" and x0.dtype.kind != "c":
        x0 = x0.astype(np.promote_types(x0.dtype, np.complex64))
        function = traced(fun, jac, x0, "fun")

    def observer(record: History, step: int) -> None:
        x = record.x[step]
        callback(x, value_at(function, x))

    door = least_squares if solver is None else front.root
    keywords = rest.finish()
    if is_minpack and isinstance(keywords["max_steps"], int):  # Here zero is no limit.
        keywords["max_steps"] = keywords["max_steps"] or None
    solve = functools.partial(door, function, x0, solver=solver, **keywords)
    solution, ending = observed(solve, callback and observer, "callback")
    x, steps = as_numpy((solution.x, solution.steps))
    fields = {"x": x.reshape(shape), "fun": value_at(function, x), "nit": steps, "nfev": steps + 1}
    if name == "hybr" and x.dtype.kind != "c":
        q, r = _factors(jacobian_at(function, x)[1])
        fields |= {"fjac": q.T, "r": r[np.triu_indices(x.size)], "qtf": fields["fun"] @ q}
    if name == "lm":
        fields["cov_x"] = covariance(function, x, absolute_sigma=True)
    if is_minpack and jac:
        fields["njev"] = steps + 1
    status = codes.of(ending)
    return result_of(ending, success=succeeded(ending), status=status, method=name, **fields)


def _factors(jacobian: UserInput) -> UserInput:
    """QR, without a derivative: that of a singular matrix would put NaN into every other."""
    jacobian = jax.lax.stop_gradient(jacobian) if is_traced(jacobian) else jacobian
    return library(jacobian).linalg.qr(jacobian)


def _reshaping(
    fun: UserInput, jac: UserInput, shape: tuple[int, ...], by_columns: bool
) -> UserInput:
    """The functions for a flat `x`, with the Jacobian by rows."""

    def by_rows(jacobian: UserInput) -> UserInput:
        return library(jacobian).asarray(jacobian).T if by_columns else jacobian

    def paired(x: UserInput) -> UserInput:
        value, jacobian = fun(x.reshape(shape))
        return value, by_rows(jacobian)

    if callable(jac):
        return (lambda x: fun(x.reshape(shape))), (lambda x: by_rows(jac(x.reshape(shape))))
    return paired if jac and by_columns else (lambda x: fun(x.reshape(shape))), jac

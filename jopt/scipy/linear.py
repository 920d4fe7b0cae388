"""`jopt.scipy.nnls` and `jopt.scipy.lsq_linear`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.api.checks import warn_if_cut
from jopt.api.least_squares import least_squares
from jopt.core.modes import entry_point
from jopt.core.record import UserInput
from jopt.core.solution import Solution
from jopt.linalg.arithmetic import finite_part, norm
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.programs.input import Data
from jopt.scipy.inputs import Limits, ever, matrix, numbers, require_finite
from jopt.scipy.options import Options, method_in
from jopt.scipy.result import (
    Codes,
    OptimizeResult,
    as_numpy,
    ending_of,
    or_raise,
    result_of,
    succeeded,
    where,
)

_CODES = Codes(1, 0, -1)
# SciPy's status for an answer that no bound holds.
_UNCONSTRAINED = 3
_DEFAULT_TOL = 1e-10


def nnls(
    A: UserInput, b: UserInput, *, maxiter: int | None = None, atol: UserInput = None
) -> tuple[Data, Data]:
    """`scipy.optimize.nnls`: the `x ≥ 0` that minimizes `‖Ax − b‖`, and that norm.

    A failure raises `RuntimeError`; under a transformation both results are NaN.

    Examples:
        >>> x, misfit = jopt.scipy.nnls([[1, 0], [0, 1]], [2, -3])
        >>> x.round(4).tolist(), round(float(misfit), 4)
        ([2.0, 0.0], 3.0)
    """
    A, b = _read(A, b)
    require_finite(A=A, b=b)
    if 0 in A.shape:
        return np.zeros(A.shape[1], b.dtype), as_numpy(norm(jnp.asarray(b)))
    limits = Limits.of(0, None, A.shape[1], "bounds", b.dtype)
    solution, _ = _fit(A, b, limits, Options(None, maxiter=maxiter or None, atol=atol))
    answer = solution.x, _misfit(A, solution.x, b)
    return or_raise(answer, ending_of(solution), "nnls found no solution")


def lsq_linear(
    A: UserInput,
    b: UserInput,
    bounds: UserInput = (-np.inf, np.inf),
    method: str = "trf",
    tol: UserInput = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: UserInput = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> OptimizeResult:
    """`scipy.optimize.lsq_linear`. For a sparse `A`, `unbounded_sol` is `None`.

    Examples:
        >>> result = jopt.scipy.lsq_linear([[1, 0], [0, 1]], [2, -3], bounds=(-1, 5))
        >>> result.x.round(4).tolist(), result.active_mask.tolist()
        ([2.0, -1.0], [0, -1])
    """
    method_in(dict.fromkeys(("trf", "bvls")), method)
    A, b = _read(A, b)
    limits = Limits.of_sides(bounds, A.shape[1], b.dtype)
    if ever(limits.lower > limits.upper):
        raise ValueError("Each lower bound must be less than its upper bound.")
    options = Options(
        {"lsq_solver": lsq_solver, "lsmr_tol": lsmr_tol, "lsmr_maxiter": lsmr_maxiter},
        tol=None if isinstance(tol, float) and tol == _DEFAULT_TOL else tol,
        max_iter=max_iter,
        verbose=verbose,
    )
    solution, unbounded = _fit(A, b, limits, options)
    x, ending = as_numpy(solution.x), ending_of(solution)
    residual, active = A @ x - b, limits.active(x)
    inside = succeeded(ending) & (active == 0).all()
    return result_of(
        ending,
        success=succeeded(ending),
        status=where(inside, _UNCONSTRAINED, _CODES.of(ending)),
        x=x,
        cost=solution.value,
        fun=residual,
        optimality=limits.optimality(x, A.T @ residual),
        active_mask=active,
        unbounded_sol=unbounded,
        nit=solution.steps,
    )


def _read(A: UserInput, b: UserInput) -> tuple[UserInput, Data]:
    warn_if_cut(A, b)
    A, b = matrix(A, "A"), numbers(b, "b")
    if len(A.shape) != 2:
        raise ValueError(f"A must be a matrix, but has shape {A.shape}.")
    if b.size != A.shape[0] or b.shape[1:] not in ((), (1,)):
        raise ValueError(f"Incompatible dimensions: A has shape {A.shape}, and b has {b.shape}.")
    return A, b.ravel().astype(min(A.dtype, b.dtype))


def _fit(A: UserInput, b: Data, limits: Limits, options: Options) -> tuple[Solution, UserInput]:
    """The fit, and the answer without bounds from which it starts."""
    unbounded = None if isinstance(A, SparseMatrix) else _unbounded(A, b)
    x0 = np.zeros(A.shape[1], b.dtype) if unbounded is None else unbounded[0].astype(b.dtype)
    keywords = {"bounds": limits.as_bounds(), **options.finish()}
    return least_squares(lambda x: A @ x - b, x0, **keywords), unbounded


@entry_point
def _unbounded(A: Data, b: Data) -> tuple[Array, ...]:
    A, b = (finite_part(lax.stop_gradient(jnp.asarray(part))) for part in (A, b))
    return jnp.linalg.lstsq(A, b)


@entry_point
def _misfit(A: UserInput, x: Array, b: Array) -> Array:
    return norm(A @ x - b)

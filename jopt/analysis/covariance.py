"""The uncertainty of a fit's parameters."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.modes import library_modes
from jopt.core.record import PyTree, Scalar, UserFunction
from jopt.core.solution import Solution
from jopt.driver.loop import has_point
from jopt.driver.tangents import gate
from jopt.linalg.arithmetic import all_finite, divide, eps
from jopt.linalg.jacobian import jacobian_columns
from jopt.linalg.pseudoinverse import equilibrated_pseudoinverse
from jopt.problems.fitting.least_squares import LeastSquares


def covariance(
    residual: UserFunction,
    fit: Solution | PyTree,
    args: PyTree = (),
    *,
    absolute_sigma: bool = False,
    loss: str = "linear",
    loss_scale: Scalar = 1.0,
    has_aux: bool = False,
) -> Array:
    """The covariance matrix `s² (JᵀJ)⁻¹` of fitted parameters, with `s² = Σr² / (m − rank J)`.

    The square roots of its diagonal are the standard errors. Rows and columns are in the order of
    `jax.flatten_util.ravel_pytree(x)`. A parameter that the data does not determine has infinite
    entries, and one that a bound holds has zeros. A fit that failed with no usable point gives
    NaN. For a robust loss with derivative `ψ`, `s² = Σψ² / (m − rank J) / mean(ψ')²` (Huber,
    Robust Statistics, section 7.6).

    Args:
        residual: As given to `least_squares`, like `args`, `loss`, `loss_scale` and `has_aux`.
        fit: The `Solution`, or just the parameters.
        args: Passed on to `residual`.
        absolute_sigma: Whether the residuals are already divided by their true standard
            deviations. Then the noise is not estimated: `s² = 1 / mean(ψ')`, which is 1 without a
            robust loss.
        loss: The fit's loss.
        loss_scale: Its scale.
        has_aux: Whether `residual` returns an extra output.

    Examples:
        >>> def residual(mean, y):
        ...     return mean - y
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> fit = jopt.least_squares(residual, 0.0, y)
        >>> jopt.covariance(residual, fit, y).round(4).tolist()
        [[2.3333]]
    """
    problem = LeastSquares(residual, args, loss=loss, loss_scale=loss_scale, has_aux=has_aux)
    if not isinstance(fit, Solution):
        return _covariance(problem.trace(fit), fit, None, True, bool(absolute_sigma))
    if jnp.ndim(fit.status) > 0:
        raise ValueError("fit holds a batch of solutions. Map covariance over it with jax.vmap.")
    pressure = None if fit.duals.lower is None else (fit.duals.lower, fit.duals.upper)
    traced = problem.trace(fit.x)
    return _covariance(traced, fit.x, pressure, has_point(fit.status), bool(absolute_sigma))


@functools.partial(jax.jit, static_argnums=4)
@library_modes()
def _covariance(
    problem: LeastSquares, x: PyTree, pressure: PyTree, usable: Array, absolute: bool
) -> Array:
    # A failed fit must not put NaN into the gradient of what it shares with others.
    problem, x = jax.tree.map(lambda v: gate(usable, v), (problem.flatten(), x))
    flatten = problem.layout.flatten
    residual, columns = jacobian_columns(problem.residual, flatten(x))
    held = jnp.zeros(len(columns), bool)
    if pressure is not None:
        held = flatten(pressure[0]) + flatten(pressure[1]) > 0
    columns = jnp.where(held[:, None], 0, columns)
    usable &= all_finite((residual, columns))
    residual, columns = jnp.where(usable, residual, 0), jnp.where(usable, columns, 0)

    scale = lax.stop_gradient(divide(1, jnp.max(jnp.abs(columns), axis=1), 1))
    jacobian = columns.T * scale
    inverse, basis, *_ = equilibrated_pseudoinverse(jacobian, residual)
    freedom = residual.size - jnp.sum(jnp.any(basis != 0, axis=0), dtype=scale.dtype)
    # A parameter is determined if it has no part in the Jacobian's null space.
    deficient = residual.size - freedom < jnp.sum(~held, dtype=scale.dtype)
    unknown = deficient & (jnp.sum(inverse * jacobian.T, axis=1) < 1 - eps(scale) ** (1 / 3))

    stiffness = jnp.mean(problem.curvature(residual))
    spread = jnp.sum((problem.weight(residual) * residual) ** 2)
    variance = divide(1, stiffness) if absolute else divide(spread, freedom * stiffness**2)
    unknown |= (stiffness <= 0) | ((freedom <= 0) & (not absolute))
    inverse = scale[:, None] * inverse
    matrix = jnp.where(unknown[:, None] | unknown, jnp.inf, (variance * inverse) @ inverse.T)
    return jnp.where(usable, jnp.where(held[:, None] | held, 0, matrix), jnp.nan)

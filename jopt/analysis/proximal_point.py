"""Optimality at one point within a set, or with a penalty."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.analysis import curvature, distance
from jopt.analysis.local import HESSIAN_LIMIT, Fields, Local, largest, least_ratio, to_numpy
from jopt.analysis.report import Kind
from jopt.core.modes import entry_point
from jopt.linalg.arithmetic import irregular
from jopt.problems.smooth.minimization import Minimization

_NONE = np.zeros(0)
# The Jacobian of prox jumps by about 1 at a kink, and changes by about tol elsewhere.
_JUMP = 0.05
# Unknowns whose curvatures lie within this factor share a step size.
_ALIKE = 4


def composite(local: Local) -> Minimization:
    """The problem, which has a set or a penalty."""
    assert isinstance(local.problem, Minimization)
    return local.problem


def examine(local: Local) -> Fields:
    """The report's fields, from the gradient mapping and the derivative of `prox`."""
    problem, x, tol, gradient = composite(local), local.x, local.tol, local.here.gradient
    length, convex = largest(local.lengths), problem.term is not None and problem.term._convex
    step = length / local.scale
    whole = curvature.spectrum(local, _NONE, _identity(x), 0 * x)
    if not convex:
        # Without convexity a minimum is a fixed point only for short steps.
        step = (
            min(step, 1 / largest(whole.values)) / 10 if whole and whole.values.any() else step / 10
        )

    u = x - step * gradient
    image, nearest = to_numpy(_prox(problem, *_cast(local, u, step, x)))
    mapping = (x - image) / step
    infeasibility = _nan_to_inf(largest(x - nearest) / length)
    unit = max(min(1, local.scale), largest(gradient))
    residual = _nan_to_inf(largest(mapping) / unit)
    face, strict, untouched = _face(local, u, step, mapping) if whole else (None, None, False)
    if face is not None:
        residual = min(residual, face.distance(mapping, length, unit))
    if residual <= tol and convex:
        residual = max(residual, distance.error(local, lambda x: _scaled_step(local, x)))

    feasible = infeasibility <= tol
    first_order = feasible and residual <= tol
    necessary: bool | None = None
    sufficient: bool | None = None
    if strict:
        necessary, sufficient = curvature.conditions(face, face, None, tol)
    elif whole is not None and convex:
        # A convex term can only add curvature.
        necessary, sufficient = (c or None for c in curvature.conditions(whole, whole, None, tol))
    summit = bool(strict and untouched and face and face.falling.all())
    may_be_summit = bool(untouched and face and not face.rising.any())
    verdict, reason = _verdict(feasible, first_order, necessary, sufficient, summit, may_be_summit)
    return {
        "verdict": verdict,
        "reason": reason,
        "feasible": feasible,
        "first_order": first_order,
        "infeasibility": infeasibility,
        "stationarity": residual,
        "strict_complementarity": strict,
        "eigenvalues": face and face.values,
        "second_order_necessary": first_order and necessary,
        "second_order_sufficient": first_order and sufficient,
        "gradient_mapping": mapping,
    }


def examine_sparse(local: Local, lipschitz: float | None) -> Fields:
    """The report's fields for `Sparse(k)` (Beck and Eldar, 2013)."""
    x, tol, gradient, k = (
        local.x,
        local.tol,
        local.here.gradient,
        vars(composite(local).within)["k"],
    )
    length, unit = largest(local.lengths), min(1, local.scale)
    order = np.argsort(-np.abs(x), kind="stable")
    support = np.zeros(x.size, bool)
    support[order[:k]] = np.abs(x[order[:k]]) > tol * largest(x)
    infeasibility = _nan_to_inf(largest(x[order[k:]]) / length)
    full = support.sum() == k
    # With room to spare, any entry may move.
    movable = support if full else np.ones_like(support)
    unbalanced = np.where(movable, gradient, 0)

    basis = _identity(x)
    whole = curvature.spectrum(local, _NONE, basis, 0 * x)
    outer, inner = (
        whole and curvature.spectrum(local, _NONE, basis[:, columns], unbalanced)
        for columns in (movable, support)
    )
    residual = outer.distance(unbalanced, length, unit) if outer else largest(unbalanced) / unit
    residual, feasible = _nan_to_inf(residual), infeasibility <= tol
    if residual <= tol:
        residual = max(residual, distance.error(local, lambda x: _on_support(local, x, movable)))
    basic = feasible and residual <= tol
    weakest = np.min(np.abs(x[support]), initial=np.inf)
    least = float(largest(gradient[~movable]) / weakest) if basic else np.inf
    if lipschitz is None:
        lipschitz = largest(whole.values) if whole else local.scale / length

    necessary, sufficient = curvature.conditions(outer, inner, None, tol)
    summit = bool(outer and outer.falling.all())
    may_be_summit = bool(inner and not inner.rising.any())
    verdict, reason = _verdict(feasible, basic, necessary, sufficient, summit, may_be_summit)
    step = 1 / lipschitz if lipschitz else length / local.scale
    image, _ = to_numpy(_prox(composite(local), *_cast(local, x - step * gradient, step, x)))
    return {
        "verdict": verdict,
        "reason": reason,
        "feasible": feasible,
        "first_order": basic,
        "infeasibility": infeasibility,
        "stationarity": residual,
        "eigenvalues": outer and outer.values,
        "second_order_necessary": basic and necessary,
        "second_order_sufficient": basic and sufficient,
        "gradient_mapping": (x - image) / step,
        "basic_feasible": basic,
        "l_stationary": bool(least <= lipschitz * (1 + tol) + tol * unit / weakest),
        "least_lipschitz": least,
    }


def _scaled_step(local: Local, x: np.ndarray) -> distance.Finding | None:
    """The proximal gradient step, with each entry's step size the inverse of its curvature."""
    H, gradient = local.hessian(x, _NONE), local.sample(x).gradient
    if H is None:
        return None
    curvatures, move = np.diag(H), np.zeros_like(x)
    steps = _ALIKE ** np.floor(-np.log(np.abs(curvatures)) / np.log(_ALIKE))
    for step in np.unique(steps[np.isfinite(steps)]):
        image, _ = to_numpy(_prox(composite(local), *_cast(local, x - step * gradient, step, x)))
        move = np.where(steps == step, image - x, move)
    sizes = least_ratio(np.abs(H) @ np.abs(x) + np.abs(gradient), H)
    return distance.Finding(distance.relative(local, x, move, sizes, H), curvatures)


def _on_support(local: Local, x: np.ndarray, movable: np.ndarray) -> distance.Finding | None:
    """Newton's step in the entries that may move."""
    H, gradient = local.hessian(x, _NONE), local.sample(x).gradient
    if H is None:
        return None
    block, step = H[np.ix_(movable, movable)], np.zeros_like(x)
    step[movable] = distance.solve(block, -gradient[movable], local.eps)
    sizes = least_ratio(np.abs(H) @ np.abs(x), H)
    return distance.Finding(distance.relative(local, x, step, sizes, H), np.diag(H))


def _face(
    local: Local, u: np.ndarray, step: float, mapping: np.ndarray
) -> tuple[curvature.Spectrum | None, bool | None, bool]:
    """The curvature where `x` can move, whether prox has no kink at `u`, and whether it is idle.

    Along an eigenvector of prox's Jacobian with eigenvalue `λ > 0`, the set or the penalty adds
    the curvature `(1/λ − 1) / step`. The other directions are barred.
    """
    nudge = local.tol * local.lengths * to_numpy(irregular(jnp.asarray(u, local.dtype), 0))
    one, other = (
        to_numpy(_prox_jacobian(composite(local), *_cast(local, near, step)))
        for near in (u + nudge, u - nudge)
    )
    if not np.isfinite(one + other).all():
        return None, None, False
    rates, vectors = np.linalg.eigh((one + other + one.T + other.T) / 4)
    # The nudge itself turns a curved face by about tol.
    open_ = rates > local.tol
    extra = (1 / rates[open_] - 1) / step
    face = curvature.spectrum(local, _NONE, vectors[:, open_], mapping, extra)
    if face is not None:
        turned = np.abs(np.sum(face.vectors * ((one - other) @ face.vectors), axis=0)) / step
        face = face._replace(noise=face.noise + turned + 64 * local.eps / step)
    return face, bool(largest(one - other) < _JUMP), bool(open_.all())


def _verdict(
    feasible: bool,
    first_order: bool,
    necessary: bool | None,
    sufficient: bool | None,
    summit: bool,
    may_be_summit: bool,
) -> tuple[Kind, str]:
    if not feasible:
        return "infeasible", "The point is further than tol from the set."
    if not first_order:
        return "not stationary", "The set or the penalty does not balance the gradient."
    if sufficient:
        return (
            "strict local minimizer",
            "It is stationary, with positive curvature where it can move.",
        )
    if summit:
        return "maximizer", "It is stationary, with negative curvature in every direction."
    if necessary is False and not may_be_summit:
        return "saddle", "It is stationary, but the objective both falls and rises nearby."
    return "undecided", "It is stationary, and second derivatives do not tell of what kind."


def _identity(x: np.ndarray) -> np.ndarray:
    """The basis of the whole space, unless the Hessian is too large to be formed."""
    return np.eye(x.size if x.size <= HESSIAN_LIMIT else 0)


def _nan_to_inf(number: float) -> float:
    return np.inf if np.isnan(number) else float(number)


def _cast(local: Local, *arrays: np.ndarray | float) -> list[Array]:
    return [jnp.asarray(array, local.dtype) for array in arrays]


@entry_point
def _prox(problem: Minimization, u: Array, step: Array, x: Array) -> tuple[Array, Array]:
    return problem.prox(u, step), problem.project(x)


@entry_point
def _prox_jacobian(problem: Minimization, u: Array, step: Array) -> Array:
    return jax.jacfwd(problem.prox)(u, step)

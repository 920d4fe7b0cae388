"""Whether Newton's step is small beside each unknown: the part of the check that has no units.

As in a solve, residuals are held to `tol` and this step to `√tol`. An entry near zero passes if
the same point with that entry at exactly zero does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jopt.analysis.local import Local, largest, least_ratio

# Each of Ruiz's sweeps halves the decades by which a scaling is off.
_SWEEPS = 12
# Rounding units that an eigenvalue, or an entry of a gradient, may be off by.
_ROUNDINGS = 64


class Finding(NamedTuple):
    """Each entry of a step beside its unknown's size, and the objective's curvature along it."""

    errors: np.ndarray
    curvatures: np.ndarray


def error(local: Local, measure: Callable[[np.ndarray], Finding | None]) -> float:
    """The square of the largest relative error if that exceeds `tol`, and otherwise 0."""
    x, allowed = local.x, local.tol**0.5
    found = measure(x)
    if found is None or largest(found.errors) <= allowed:
        return 0.0
    zeros = (found.errors > allowed) & (np.abs(x) <= allowed) & (x != 0)
    there = measure(np.where(zeros, 0, x)) if zeros.any() else None
    passes = there is not None and largest(there.errors) <= allowed
    # Zero may be the ridge between two minima.
    if there and passes and not np.any(zeros & (there.curvatures < 0) & (found.curvatures > 0)):
        return 0.0
    return float(largest(found.errors)) ** 2


def on_active_set(
    local: Local, x: np.ndarray, places: np.ndarray, multipliers: np.ndarray, signed: np.ndarray
) -> Finding | None:
    """Newton's step on the KKT system; `None` where there is no Hessian.

    Args:
        local: The problem.
        x: The point.
        places: The active ones among all equalities, inequalities, lower and upper bounds.
        multipliers: Their multipliers.
        signed: Which of those must not turn negative.
    """
    here, n, m = local.sample(x), x.size, local.widths.size
    everywhere = np.zeros(m + 2 * n)
    everywhere[places] = multipliers
    H = local.hessian(x, everywhere[:m])
    if H is None or not np.isfinite(here.gradient).all():
        return None
    J = local.rows(here, places)
    values = np.concatenate([here.constraints, local.lower - x, x - local.upper])[places]
    residual = np.concatenate([here.gradient + multipliers @ J, values])
    matrix = np.block([[H, J.T], [J, np.zeros((len(J), len(J)))]])
    terms = np.abs(matrix) @ np.abs(np.concatenate([x, multipliers]))
    terms[:n] += np.abs(here.gradient)
    step = solve(matrix, -residual, local.eps)

    errors = relative(local, x, step[:n], least_ratio(terms, matrix[:, :n]), H)
    # A slope along a flat direction, or rows that contradict each other, leave a residual.
    left = np.abs(residual + matrix @ step)
    rounding = local.eps**0.5 * (np.abs(matrix) @ np.abs(step))
    unexplained = (left > local.tol**0.5 * terms + rounding) & (residual != 0)
    moved = np.any(J[:, x != local.x] != 0, axis=1)
    released = signed & moved & (multipliers + step[n:] < -local.tol * multipliers)
    return Finding(np.where(unexplained.any() or released.any(), 1, errors), np.diag(H))


def relative(
    local: Local, x: np.ndarray, step: np.ndarray, sizes: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """Each entry of a step beside its unknown, or beside the size at which that has an effect."""
    # Data inside the function, as in a fit, may be far larger than the terms that hold `x`.
    hidden = np.sqrt(np.abs(local.here.value / np.diag(hessian)))
    negligible = local.tol * _finite(sizes) + _ROUNDINGS * local.eps * _finite(hidden)
    size = np.abs(x) + negligible / local.tol**0.5
    return np.where(np.abs(step) < size, np.abs(step) / size, step != 0)


def solve(matrix: np.ndarray, rhs: np.ndarray, eps: float) -> np.ndarray:
    """Solve a symmetric system that may be singular, after Ruiz's equilibration."""
    factors = np.ones(rhs.size)
    for _ in range(_SWEEPS):
        rows = factors * largest(matrix * factors, axis=1)
        factors /= np.sqrt(np.where(rows > 0, rows, 1))
    values, vectors = np.linalg.eigh(factors[:, None] * matrix * factors)
    kept = np.abs(values) > _ROUNDINGS * eps * largest(values)
    scaled = vectors[:, kept] @ ((factors * rhs) @ vectors[:, kept] / values[kept])
    noise = _ROUNDINGS * np.finfo(float).eps * largest(scaled)
    return factors * np.where(np.abs(scaled) > noise, scaled, 0)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)

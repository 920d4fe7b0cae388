"""The KKT conditions and their second-order refinements at one point."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from jopt.analysis import curvature, distance
from jopt.analysis.local import HESSIAN_LIMIT, Fields, Local, largest
from jopt.analysis.report import Kind


class Active(NamedTuple):
    """The active constraints and bounds, each divided by its width.

    Attributes:
        places: Their places among all equalities, inequalities, lower and upper bounds.
        rows: Their gradients.
        values: Their values.
        free: Whether the multiplier may have either sign.
    """

    places: np.ndarray
    widths: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    free: np.ndarray


class Fit(NamedTuple):
    """The conditions for a minimum of `f`, or of `−f`. The multipliers are for `Active.rows`."""

    multipliers: np.ndarray
    stationarity: float
    strong: np.ndarray
    eigenvalues: np.ndarray | None
    necessary: bool | None
    sufficient: bool | None


def examine(local: Local, linear: bool) -> tuple[Fields, np.ndarray, np.ndarray]:
    """The report's fields, then all multipliers and whether each constraint is active.

    With `linear`, the constraints are known to be linear.
    """
    tol, here = local.tol, local.here
    infeasibility, active, touching = _find_active(local)
    feasible = bool(infeasibility <= tol)
    fields: Fields = {"feasible": feasible, "infeasibility": infeasibility}
    multipliers = np.zeros(touching.size)
    if not (np.isfinite(here.value + here.gradient).all() and np.isfinite(active.rows).all()):
        reason = "The functions or their gradients are not finite here."
        fields |= {"verdict": "undecided" if feasible else "infeasible", "reason": reason}
        return fields | {"first_order": False, "stationarity": np.inf}, multipliers, touching

    fit = _fit(local, active, 1)
    first_order = feasible and fit.stationarity <= tol
    scaled = active.rows * local.lengths
    licq = bool(len(scaled) == np.sum(np.linalg.svd(scaled, compute_uv=False) > tol))
    degenerate = feasible and not licq and not first_order and _cancels(scaled, active.free, tol)
    # With linear constraints the KKT conditions are necessary whatever their rank.
    linear = linear or local.linear[active.places[active.places < local.linear.size]].all()
    verdict, reason = _verdict(
        local, active, fit, feasible, degenerate and not linear, licq or linear
    )

    unsigned = np.linalg.lstsq(scaled.T, -here.gradient * local.lengths)[0]
    wrong = largest(np.minimum(unsigned, 0)[~active.free]) / (local.scale * largest(local.lengths))
    multipliers[active.places] = fit.multipliers / active.widths
    fields |= {
        "verdict": verdict,
        "reason": reason,
        "first_order": first_order,
        "stationarity": fit.stationarity,
        "complementarity": float(largest(active.values[fit.strong & ~active.free])),
        "dual_infeasibility": 0.0 if fit.stationarity <= tol else float(wrong),
        "licq": licq,
        "strict_complementarity": bool(fit.strong.all()),
        "fritz_john_only": bool(degenerate),
        "eigenvalues": fit.eigenvalues,
        "second_order_necessary": first_order and fit.necessary,
        "second_order_sufficient": first_order and fit.sufficient,
    }
    return fields, multipliers, touching


def _find_active(local: Local) -> tuple[float, Active, np.ndarray]:
    """The largest scaled violation, the active constraints, and the same as a mask."""
    x, n, m = local.x, local.x.size, local.widths.size
    widths = np.concatenate([local.widths, local.lengths, local.lengths])
    values = np.concatenate([local.here.constraints, local.lower - x, x - local.upper]) / widths
    pinned = local.lower == local.upper
    equality = np.arange(m + 2 * n) < local.counts[0]
    violation = np.where(equality, np.abs(values), np.maximum(values, 0))
    infeasibility = largest(np.where(np.isnan(violation), np.inf, violation))
    touching = equality | (values >= -local.tol)

    # The two bounds of a fixed unknown are one equality.
    equality[m : m + n] = pinned
    kept = touching | equality
    kept[m + n :] &= ~pinned
    (index,) = np.nonzero(kept)
    check_size(index.size, n)
    rows = local.rows(local.here, index) / widths[index, None]
    active = Active(index, widths[index], rows, values[index], equality[index])
    return float(infeasibility), active, touching


def check_size(rows: int, columns: int) -> None:
    """Raise if the constraints' gradients are too many to decompose."""
    if rows * columns > 2 * HESSIAN_LIMIT**2:
        raise ValueError(
            f"check_optimality works with dense matrices, and {rows} constraints on {columns} "
            "unknowns are too many. Use the solution's own `optimality` and `duals`."
        )


def _fit(local: Local, active: Active, sign: int) -> Fit:
    """Fit multipliers to `sign · f`, and test the curvature that goes with them."""
    tol, gradient, lengths = local.tol, sign * local.here.gradient, local.lengths
    y = _signed_fit((active.rows * lengths).T, -gradient * lengths, active.free, local.eps**0.5)
    residual = gradient + y @ active.rows
    unit = np.maximum(min(1, local.scale), np.abs(gradient))
    stationarity = float(largest(residual / unit))
    strong = active.free | (largest(y[:, None] * active.rows / unit, axis=1) > tol)
    if local.x.size > HESSIAN_LIMIT:
        return Fit(y, stationarity, strong, None, None, None)

    multipliers = np.zeros(local.widths.size + 2 * lengths.size)
    multipliers[active.places] = sign * y / active.widths
    norms = np.linalg.norm(active.rows, axis=1, keepdims=True)
    vanishes = largest(active.rows * lengths, axis=1)[:, None] <= tol
    directions = np.where(vanishes, 0, active.rows) / np.where(vanishes, 1, norms)

    def along(rows: np.ndarray) -> curvature.Spectrum | None:
        basis = curvature.null_space(rows, tol)
        found = curvature.spectrum(local, multipliers[: local.widths.size], basis, sign * residual)
        return found and found._replace(values=sign * found.values)

    outer = along(directions[strong])
    inner = outer if strong.all() else along(directions)
    if outer is not None:
        length = outer.distance(residual, largest(lengths), min(1, local.scale))
        stationarity = min(stationarity, length)
    if stationarity <= tol:
        stationarity = max(stationarity, _error(local, active, y, sign))
    decided = curvature.conditions(outer, inner, directions[~strong], tol)
    return Fit(y, stationarity, strong, outer and outer.in_units(local.units), *decided)


def _error(local: Local, active: Active, y: np.ndarray, sign: int) -> float:
    """What Newton's step on the binding constraints says of the point."""
    binding = active.free | (y > 0) | (active.values > 0)
    places, multipliers = active.places[binding], (sign * y / active.widths)[binding]
    signed = ~active.free[binding] & (sign > 0)
    return distance.error(
        local, lambda x: distance.on_active_set(local, x, places, multipliers, signed)
    )


def _signed_fit(
    matrix: np.ndarray, target: np.ndarray, free: np.ndarray, ridge: float
) -> np.ndarray:
    """Least squares with unknowns that are nonnegative unless `free`.

    The ridge keeps columns that are dependent up to rounding from getting huge coefficients.
    """
    size = largest(target)
    if not (free.size and size):
        return np.zeros(free.size)
    tall = np.concatenate([matrix, ridge * np.eye(free.size)])
    both = np.concatenate([tall, -tall[:, free]], axis=1)
    y, _ = scipy.optimize.nnls(
        both, np.pad(target / size, (0, free.size)), maxiter=30 * both.shape[1]
    )
    y[: free.size][free] -= y[free.size :]
    return size * y[: free.size]


def _cancels(rows: np.ndarray, free: np.ndarray, tol: float) -> bool:
    """Whether multipliers of the right sign, not all zero, make the rows add up to nothing."""
    if np.sum(np.linalg.svd(rows[free], compute_uv=False) > tol) < free.sum():
        return True
    matrix = np.concatenate([rows.T, ~free[None]])
    target = np.append(np.zeros(rows.shape[1]), 1)
    return bool(largest(matrix @ _signed_fit(matrix, target, free, 0) - target) <= tol)


def _verdict(
    local: Local, active: Active, fit: Fit, feasible: bool, degenerate: bool, regular: bool
) -> tuple[Kind, str]:
    if not feasible:
        return "infeasible", "A constraint is violated by more than tol."
    stationary = fit.stationarity <= local.tol
    if stationary and fit.sufficient:
        return "strict local minimizer", "The KKT and second-order sufficient conditions hold."
    mirror = _fit(local, active, -1)
    summit = mirror.stationarity <= local.tol
    if summit and mirror.sufficient:
        return "maximizer", "The sufficient conditions for a strict local maximum hold."
    if degenerate:
        return "undecided", (
            "Only the Fritz John conditions hold: the active constraints' gradients cancel each "
            "other, so an optimum need not have multipliers."
        )
    if not stationary:
        return "not stationary", (
            "No multipliers of the right sign balance the gradient, or Newton's step would still "
            "change an unknown by much of its size."
        )
    if fit.necessary is False and regular and (not summit or mirror.necessary is False):
        return "saddle", "The KKT conditions hold, but the objective both falls and rises nearby."
    if fit.eigenvalues is None:
        why = "the Hessian is not finite, or too large to decompose"
    elif fit.necessary is None or fit.sufficient is None:
        why = "weakly active constraints leave the second-order conditions undecided"
    elif not (fit.necessary or regular):
        why = "without LICQ, negative curvature does not rule out a minimum"
    elif not fit.necessary:
        why = "this is no minimizer, and second derivatives cannot tell a maximizer from a saddle"
    else:
        why = "the curvature vanishes in some direction, so higher derivatives decide"
    return "undecided", f"The KKT conditions hold, but {why}."

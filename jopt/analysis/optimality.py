"""`jopt.check_optimality`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jopt.analysis import proximal_point, smooth_point
from jopt.analysis.local import Checked, Fields, Local, counts, to_numpy
from jopt.analysis.report import OptimalityReport
from jopt.api.solve import solve
from jopt.core.record import PyTree, UserInput
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.layout import Layout
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Problem
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.problems.programs.data import is_convex
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_between

# The point may come from any solver, so the default is looser than that of jopt's own.
_LENIENCE = 100


def check_optimality(
    problem: Problem, x: PyTree, *, tol: float | None = None, lipschitz: float | None = None
) -> OptimalityReport:
    """Say what kind of point `x` is, whoever found it.

    It finds the active constraints, fits multipliers so that `∇f + Jᵀy ≈ 0`, and takes the
    eigenvalues of the Lagrangian's Hessian along those constraints (Nocedal and Wright,
    chapter 12). It works on concrete values with dense matrices, so call it outside `jit`.

    Args:
        problem: A `Minimization`, `LeastSquares` or `QuadraticProgram` without integers.
        x: The point, with the structure of the problem's unknowns.
        tol: The threshold on the scaled residuals, and on the slack of an active constraint: by
            default 1e-6 in float64 and 1e-3 in float32.
        lipschitz: For `Sparse(k)`, the `L` of L-stationarity; by default the Hessian's norm at `x`.

    Examples:
        >>> problem = jopt.Minimization(lambda x: x[0] ** 2 - x[1] ** 2, eq=lambda x: x @ x - 1)
        >>> report = jopt.check_optimality(problem, jnp.array([0.0, 1.0]))
        >>> report.verdict, round(float(report.duals.eq), 4)
        ('strict local minimizer', 1.0)
    """
    flat = _check_input(problem, x, tol, lipschitz).trace(x).flatten()
    point = flat.layout.flatten(x)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((flat, point))):
        raise TypeError(
            "check_optimality needs concrete values. Return the point from the transformed "
            "function, and check it there."
        )
    term = getattr(flat, "term", None)
    sparse = getattr(term, "_sparse", False)
    if lipschitz is not None and not sparse:
        raise TypeError("lipschitz applies only with within=jopt.sets.Sparse(k). Leave it out.")
    smooth_point.check_size(sum(counts(flat)), point.size)
    tol = _LENIENCE * default_tol(point.dtype) if tol is None else float(tol)
    # Values that are not finite are findings here, and no cause for a warning.
    with np.errstate(all="ignore"):
        local = Local(flat, point, tol)
        if term is not None:
            return _report_proximal(local, sparse, lipschitz)
        if isinstance(problem, QuadraticProgram):
            return _in_best_units(local, lambda local: _report_program(local, problem))
        return _in_best_units(local, _report_smooth)


def _in_best_units(local: Local, report: Callable[[Local], OptimalityReport]) -> OptimalityReport:
    """Examine the point with each unknown in its own size as the unit, and as given.

    The first sees a small entry as a quantity in small units, and the second as all but zero.
    """
    if (units := local.own_units()) is None:
        return report(local)
    scaled = report(Local(local.problem, local.x.astype(local.dtype), local.tol, units))
    if scaled.first_order and scaled.verdict != "undecided":
        return scaled
    plain = report(local)
    return plain if plain.first_order or not scaled.first_order else scaled


def _report_smooth(local: Local) -> OptimalityReport:
    fields, multipliers, active = smooth_point.examine(local, linear=False)
    structured = _structure(local, multipliers, active)
    return OptimalityReport(value=float(local.here.value), tol=local.tol, **fields, **structured)


def _check_input(problem: UserInput, x: PyTree, tol: UserInput, lipschitz: UserInput) -> Checked:
    if not isinstance(problem, Minimization | LeastSquares | QuadraticProgram):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Pass a jopt.Minimization, jopt.LeastSquares "
            "or jopt.QuadraticProgram."
        )
    if getattr(problem, "integrality", None) is not None:
        raise TypeError(
            "An integer program has no optimality conditions to check. For its relaxation, pass "
            "problem.replace(integrality=None)."
        )
    if x is None or isinstance(x, Solution):
        raise TypeError("x must be a point, such as solution.x.")
    for name, number in (("tol", tol), ("lipschitz", lipschitz)):
        if number is not None:
            check_between(name, number)
    return problem


def _report_proximal(local: Local, sparse: bool, lipschitz: float | None) -> OptimalityReport:
    problem = proximal_point.composite(local)
    if sparse:
        fields = proximal_point.examine_sparse(local, lipschitz)
    else:
        fields = proximal_point.examine(local)
    fields["gradient_mapping"] = _unflatten(problem.layout, fields["gradient_mapping"], local.dtype)
    value = local.here.value + to_numpy(problem.penalty_value(local.x.astype(local.dtype)))
    return OptimalityReport(value=float(value), tol=local.tol, **fields)


def _report_program(local: Local, problem: QuadraticProgram) -> OptimalityReport:
    """Add what convexity and duality tell, and speak in the program's own sense."""
    flat, here = local.problem, local.here
    assert isinstance(flat, QuadraticProgram)
    fields, multipliers, active = smooth_point.examine(local, linear=True)
    sign = -1 if flat.maximize else 1
    value = float(flat.constant + sign * here.value)
    if flat.P is None or is_convex(flat):
        if fields["first_order"]:
            limits = np.concatenate(
                [here.constraints, local.lower - local.x, local.x - local.upper]
            )
            fields["duality_gap"] = abs(float(multipliers @ np.where(multipliers, limits, 0)))
            fields["reason"] = "The KKT conditions of a convex program hold: the optimum is global."
            if fields["verdict"] == "undecided":
                fields["verdict"] = "minimizer"
        elif fields["feasible"]:
            fields["duality_gap"] = _gap_to_best(problem, value, sign)
    if flat.maximize:
        swap = {"strict local minimizer": "maximizer", "minimizer": "maximizer"}
        if fields["verdict"] == "maximizer":
            fields |= {"verdict": "strict local minimizer", "reason": "The program maximizes."}
        elif fields["verdict"] in swap:
            fields["verdict"] = swap[fields["verdict"]]
    return OptimalityReport(
        value=value, tol=local.tol, **fields, **_structure(local, multipliers, active)
    )


def _gap_to_best(problem: QuadraticProgram, value: float, sign: int) -> float | None:
    """Multipliers fitted at a point that is not optimal bound nothing, so the best are found."""
    best = solve(problem.replace(smoothing=None))
    if best.status == Status.UNBOUNDED:
        return math.inf
    return sign * (value - float(best.value)) if best.success else None


def _structure(local: Local, multipliers: np.ndarray, active: np.ndarray) -> Fields:
    """The multipliers and the active set in the structure of the user's constraints."""
    problem, n = local.problem, local.x.size
    cuts = np.cumsum([*local.counts, n])
    eq, ineq, lower, upper = np.split(multipliers, cuts)
    lower, upper = lower / local.units, upper / local.units
    # The one multiplier of a fixed unknown goes to the side that it pushes from.
    signed = [eq, ineq, np.maximum(lower, 0), upper + np.maximum(-lower, 0)]
    if isinstance(problem, QuadraticProgram):
        parts = [part.astype(local.dtype) for part in signed]
        return {"duals": Duals(*parts), "active": Duals(*np.split(active, cuts))}
    functions = [getattr(problem, name, None) for name in ("eq", "ineq")]
    layouts = [f and f.range for f in functions] + 2 * [problem.box and problem.layout]

    def build(parts: list[np.ndarray], dtype: DTypeLike) -> Duals:
        pairs = zip(layouts, parts, strict=True)
        return Duals(*(layout and _unflatten(layout, part, dtype) for layout, part in pairs))

    return {"duals": build(signed, local.dtype), "active": build(np.split(active, cuts), bool)}


def _unflatten(layout: Layout, vector: np.ndarray, dtype: DTypeLike) -> PyTree:
    if layout.is_complex:
        leaves = layout.unflatten(jnp.asarray(vector, layout.dtype))
        return jax.tree.map(lambda v: np.asarray(v != 0 if dtype is bool else v), leaves)
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes], dtype=int)
    parts = zip(np.split(vector.astype(dtype), ends), layout.shapes, strict=False)
    return layout.structure.unflatten(part.reshape(shape) for part, shape in parts)

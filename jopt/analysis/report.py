"""What `check_optimality` returns."""

import dataclasses
import textwrap
from typing import Literal, TypeAlias

import jax
import numpy as np

from jopt.core.record import PyTree
from jopt.core.solution import Duals

Kind: TypeAlias = Literal[
    "strict local minimizer",
    "minimizer",
    "maximizer",
    "saddle",
    "undecided",
    "not stationary",
    "infeasible",
]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class OptimalityReport:
    """What kind of point `x` is. A field that does not apply, or is undecided, is `None`.

    Attributes:
        verdict: `"strict local minimizer"`, `"maximizer"`, `"saddle"`, `"undecided"`,
            `"not stationary"` or `"infeasible"`; or `"minimizer"` for an optimum of a convex LP
            or QP that may not be the only one.
        reason: Why, in a sentence.
        value: The objective at `x`.
        tol: The threshold that the residuals were held to.
        feasible: Whether `infeasibility` is at most `tol`.
        first_order: Whether `x` is feasible and stationary: the KKT conditions hold.
        infeasibility: The largest violation, as a distance relative to the size of `x`.
        stationarity: The scaled size of the gradient that the constraints do not balance.
        complementarity: The largest scaled slack of a constraint with a multiplier.
        dual_infeasibility: The scaled size of the most negative multiplier that a fit without
            signs would give; 0 if `duals` balance the gradient.
        active: Which constraints hold with equality, as booleans in the form of `duals`.
        duals: The multipliers of the right sign that best balance the gradient.
        licq: Whether the active constraints' gradients are linearly independent.
        strict_complementarity: Whether every active inequality has a positive multiplier.
        fritz_john_only: Whether the Fritz John conditions hold and the KKT conditions do not.
        eigenvalues: Those of the Lagrangian's Hessian along the equalities and the inequalities
            with positive multipliers, in rising order.
        second_order_necessary: Whether that Hessian is positive semidefinite on the critical cone.
        second_order_sufficient: Whether it is positive definite there.
        gradient_mapping: For a set or penalty, `(x − prox(x − t∇f, t)) / t`, shaped like `x`.
        basic_feasible: For `Sparse(k)`, whether the gradient vanishes on the support, and
            everywhere if that has fewer than `k` entries.
        l_stationary: For `Sparse(k)`, whether a step of hard thresholding with step size
            `1 / lipschitz` can stay at `x`.
        least_lipschitz: The least constant for which that is so.
        duality_gap: For a convex LP or QP, how far the value is from the best dual bound.
    """

    verdict: Kind
    reason: str
    value: float
    tol: float
    feasible: bool
    first_order: bool
    infeasibility: float
    stationarity: float
    complementarity: float | None = None
    dual_infeasibility: float | None = None
    active: Duals = Duals()
    duals: Duals = Duals()
    licq: bool | None = None
    strict_complementarity: bool | None = None
    fritz_john_only: bool | None = None
    eigenvalues: np.ndarray | None = None
    second_order_necessary: bool | None = None
    second_order_sufficient: bool | None = None
    gradient_mapping: PyTree = None
    basic_feasible: bool | None = None
    l_stationary: bool | None = None
    least_lipschitz: float | None = None
    duality_gap: float | None = None

    def __repr__(self) -> str:
        lines = [f"OptimalityReport: {self.verdict}"]
        lines += textwrap.wrap(self.reason, 96, initial_indent="  ", subsequent_indent="  ")
        for name, content in list(vars(self).items())[2:]:
            parts = vars(content) if isinstance(content, Duals) else {"": content}
            for part, entry in parts.items():
                if entry is not None or name.startswith("second_order"):
                    label = f"{name}.{part}" if part else name
                    lines.append(f"  {label + ':':<26}{_show(entry)}")
        return "\n".join(lines)


def _show(entry: PyTree) -> str:
    if entry is None:
        return "undecided"
    if isinstance(entry, bool):
        return "yes" if entry else "no"
    if isinstance(entry, float):
        return f"{entry:.8g}" if abs(entry) >= 1e-3 else f"{entry:.2g}"
    options: dict[str, PyTree] = {"threshold": 8, "edgeitems": 3, "precision": 6}
    text = str(jax.tree.map(lambda leaf: np.array2string(np.asarray(leaf), **options), entry))
    return textwrap.shorten(text.replace("'", "").replace("\\n", " "), 200)

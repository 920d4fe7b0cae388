"""A solve's outcome in words."""

import textwrap
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jopt.core.record import PyTree
from jopt.core.status import Status

_ADVICE = {
    Status.MAX_STEPS: "Raise max_steps, continue with warm_start, or try another solver.",
    Status.STALLED: (
        "The solver could make no more progress. Check that the function is smooth there and any "
        "custom derivative is right, or try another solver."
    ),
    Status.NONFINITE: (
        "The data, the function or its derivative is NaN or infinite. Check the data and the "
        "start, and keep the function in its domain with bounds."
    ),
    Status.INFEASIBLE: (
        "No point meets the constraints. Look for swapped bounds, a lower above its upper. For an "
        "LP or QP, certificate.farkas marks the conflict; for nonlinear constraints the finding "
        "is local, so try another start."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit. Look for a missing bound or a wrong sign; for an "
        "LP or QP, certificate.ray is the direction."
    ),
    Status.NONCONVEX: (
        "The matrix is not positive semidefinite. BoxQP, or minimize with constraints, finds a "
        "local minimum of a nonconvex quadratic."
    ),
    Status.BAD_BRACKET: (
        "The function must be continuous in the bracket and change sign between its ends."
    ),
}
_CAUSES = (
    "The usual causes are a norm or a root at zero, and a jnp.where whose unused side is NaN. "
    "Write a squared norm as jnp.sum(x**2), add a small constant under a root, or start "
    "elsewhere; and give the unused side a safe input with a second jnp.where."
)


class Report(NamedTuple):
    """What a message is made from: one entry for each instance of a batch.

    Attributes:
        finite_value: Whether the problem has a user's function, whose value is finite.
        nan_gradient: Whether the solver holds a gradient that is NaN or infinite.
    """

    status: ArrayLike
    optimality: ArrayLike
    tol: ArrayLike
    steps: ArrayLike
    finite_value: ArrayLike = False
    nan_gradient: ArrayLike = False


def is_concrete(array: object) -> bool:
    """Whether the array's values can be read now."""
    return isinstance(array, jax.Array | np.ndarray | np.generic) and not isinstance(
        array, jax.core.Tracer
    )


def message(*report: ArrayLike) -> str:
    """Describe one solve's `Report`, or count a batch's statuses and describe its first failure."""
    columns = np.broadcast_arrays(*Report(*report))
    status, optimality, _, steps, *_ = columns
    if status.ndim == 0:
        return _describe(Status(int(status)), *columns[1:])
    if status.size == 0:
        return "An empty batch."
    codes, counts = np.unique(status, return_counts=True)
    tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    text = f"Batch of {status.size}: {tally}; {steps.min()} to {steps.max()} steps."
    failures = np.argwhere(status != Status.SUCCESS)
    if len(failures) == 0:
        return f"{text} Largest optimality {optimality.max():.2g}."
    at = tuple(failures[0])
    first = message(*(column[at] for column in columns))
    return f"{text} First failure, at {failures[0].tolist()}: {first}"


def table(headline: str, **fields: PyTree) -> str:
    """Lay out a solution's message and its main fields."""
    lines = textwrap.wrap(headline, 96, initial_indent="  ", subsequent_indent="  ")
    with np.printoptions(threshold=12, edgeitems=2, precision=8):
        for name, content in fields.items():
            text = str(jax.tree.map(_Printed, content)).replace("\n", "\n" + " " * 9)
            lines.append(f"  {name + ':':<7}{textwrap.shorten(text, 400) if text[400:] else text}")
    return "\n".join(["Solution(", *lines, ")"])


class _Printed:
    """An array that shows as its bare numbers inside a container."""

    def __init__(self, array: object) -> None:
        self.array = array

    def __repr__(self) -> str:
        return str(np.asarray(self.array) if is_concrete(self.array) else self.array)


def _describe(status: Status, *report: np.ndarray) -> str:
    optimality, tol, steps, finite_value, nan_gradient = report
    head = f"{status.name} after {steps} step{'' if steps == 1 else 's'}"
    if status == Status.SUCCESS:
        return f"{head}: optimality {optimality:.2g} <= tol {tol:.2g}."
    if status == Status.NONFINITE and finite_value and nan_gradient:
        return f"{head}. The value is finite, and only the gradient is NaN or infinite. {_CAUSES}"
    if status == Status.NONFINITE and finite_value:
        return (
            f"{head}. The value is finite, so a gradient, a constraint or an option is NaN or "
            f"infinite. Check the data, and then the derivatives. {_CAUSES}"
        )
    if status not in (Status.MAX_STEPS, Status.STALLED):
        return f"{head}. {_ADVICE[status]}"
    head = f"{head}: optimality {optimality:.2g} > tol {tol:.2g}."
    # Within these powers of the rounding unit, precision is the likely limit and not the method.
    eps = np.finfo(tol.dtype).eps
    if tol < eps ** (3 / 4) and optimality < eps ** (1 / 2):
        mend = "" if tol.dtype == np.float64 else ", or use float64 (jax_enable_x64)"
        return f"{head} This tol is below what {tol.dtype} can resolve here. Raise tol{mend}."
    if status == Status.MAX_STEPS:
        return f"{head} {_ADVICE[status]}"
    wider = "" if tol.dtype == np.float64 else ", or turn on 64-bit mode (jax_enable_x64)"
    return (
        f"{head} {_ADVICE[status]} If {tol.dtype} cannot resolve the problem, centre the data and "
        f"rescale the unknowns{wider}."
    )

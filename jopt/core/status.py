"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The values of `Solution.status` and of a solver state's `status`."""

    RUNNING = 0
    """The solver can take another step. A `Solution` never has this status."""
    SUCCESS = 1
    """Optimality and feasibility were measured at the returned point, and passed."""
    MAX_STEPS = 2
    """The step limit, or another budget of the solver, ran out first."""
    STALLED = 3
    """The solver can make no more progress, and the point does not pass."""
    NONFINITE = 4
    """The data, the function or its derivative is NaN or infinite."""
    INFEASIBLE = 5
    """No point meets the constraints."""
    UNBOUNDED = 6
    """The objective improves without limit."""
    NONCONVEX = 7
    """The method needs a convex problem, and this one is not."""
    BAD_BRACKET = 8
    """The bracket holds no root."""

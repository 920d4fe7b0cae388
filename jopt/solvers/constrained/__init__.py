"""Methods for nonlinear constraints."""

from jopt.solvers.constrained.augmented_lagrangian import AugmentedLagrangian
from jopt.solvers.constrained.sqp import SQP

__all__ = ["SQP", "AugmentedLagrangian"]

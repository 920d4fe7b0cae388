"""Methods for nonlinear constraints."""

from jopt.driver.protocol import Solver
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.constrained.augmented_lagrangian import AugmentedLagrangian
from jopt.solvers.constrained.sqp import SQP

__all__ = ["SQP", "AugmentedLagrangian", "default"]

# A step of SQP takes about n²(n + m) operations for each factorization. Up to here that is a
# fraction of a second, and its few steps and indifference to conditioning win.
_DENSE_WORK = 4e9
# Its Jacobian has n·m entries, of which it keeps several copies.
_DENSE_ENTRIES = 2e7


def default(problem: Minimization) -> Solver:
    """`SQP`, unless its dense matrices would be too large."""
    n, m = problem.layout.size, sum(kkt.counts(problem))
    small = n * n * (n + m) <= _DENSE_WORK and n * m <= _DENSE_ENTRIES
    return SQP() if small else AugmentedLagrangian()

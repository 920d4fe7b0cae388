"""Methods for a set, a penalty, or an objective with kinks."""

from jopt.driver.protocol import Solver
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.proximal.accelerated import ProximalGradient
from jopt.solvers.proximal.projected import ProjectedGradient
from jopt.solvers.proximal.subgradient import Subgradient
from jopt.solvers.proximal.thresholding import IterativeHardThresholding

__all__ = [
    "IterativeHardThresholding",
    "ProjectedGradient",
    "ProximalGradient",
    "Subgradient",
    "default",
]


def default(problem: Minimization) -> Solver:
    """The best method for a problem with a set or a penalty."""
    sparse = problem.within is not None and problem.within._sparse
    return IterativeHardThresholding() if sparse else ProximalGradient()

"""Methods for a set, a penalty, or an objective with kinks."""

from jopt.solvers.proximal.accelerated import ProximalGradient
from jopt.solvers.proximal.projected import ProjectedGradient
from jopt.solvers.proximal.subgradient import Subgradient
from jopt.solvers.proximal.thresholding import IterativeHardThresholding

__all__ = ["IterativeHardThresholding", "ProjectedGradient", "ProximalGradient", "Subgradient"]

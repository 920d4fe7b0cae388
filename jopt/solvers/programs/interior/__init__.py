"""Methods for linear and quadratic programs that factor the KKT system."""

from jopt.solvers.programs.interior.direct import DirectKKT
from jopt.solvers.programs.interior.dual_pivoting import DualPivoting
from jopt.solvers.programs.interior.interior_point import InteriorPoint

__all__ = ["DirectKKT", "DualPivoting", "InteriorPoint"]

"""Methods that keep a basis: the simplex and active-set methods."""

from jopt.solvers.programs.pivoting.active_set import ActiveSet
from jopt.solvers.programs.pivoting.simplex import Simplex

__all__ = ["ActiveSet", "Simplex"]

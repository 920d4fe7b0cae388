"""SciPy's calls on jopt's solvers: change `scipy.optimize` to `jopt.scipy` in the import.

Signatures, conventions and result fields are those of `scipy.optimize`. Each call also works under
`jit`, `vmap` and `grad`. `Bounds`, `LinearConstraint`, `NonlinearConstraint` and `OptimizeWarning`
are SciPy's own.
"""

from scipy.optimize import Bounds as Bounds
from scipy.optimize import LinearConstraint as LinearConstraint
from scipy.optimize import NonlinearConstraint as NonlinearConstraint
from scipy.optimize import OptimizeWarning as OptimizeWarning

from jopt.scipy.curves import curve_fit
from jopt.scipy.fitting import least_squares
from jopt.scipy.linear import lsq_linear, nnls
from jopt.scipy.minimization import minimize
from jopt.scipy.programs import linprog, milp
from jopt.scipy.result import OptimizeResult
from jopt.scipy.roots import root
from jopt.scipy.scalar import brentq, minimize_scalar, root_scalar

__all__ = [
    "OptimizeResult",
    "brentq",
    "curve_fit",
    "least_squares",
    "linprog",
    "lsq_linear",
    "milp",
    "minimize",
    "minimize_scalar",
    "nnls",
    "root",
    "root_scalar",
]

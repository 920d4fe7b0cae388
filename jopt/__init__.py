"""Optimization solvers in JAX that `jit`, `vmap` and differentiate."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jopt import cones, linesearch, penalties, plot, sets
from jopt.analysis.covariance import covariance
from jopt.analysis.optimality import check_optimality
from jopt.analysis.report import OptimalityReport
from jopt.analysis.unimodularity import is_totally_unimodular
from jopt.api.coneprog import coneprog
from jopt.api.least_squares import least_squares
from jopt.api.linear import conjugate_gradient, lstsq
from jopt.api.milp import milp
from jopt.api.minimize import minimize
from jopt.api.programs import linprog, quadprog
from jopt.api.roots import fixed_point, root
from jopt.api.scalar import minimize_scalar, root_scalar
from jopt.api.solve import solve
from jopt.core.record import static
from jopt.core.solution import Certificate, Duals, History, Solution, SolveError
from jopt.core.status import Status
from jopt.driver.implicit import Implicit
from jopt.driver.protocol import Solver, State
from jopt.driver.sharding import sharded_vmap
from jopt.driver.unrolled import Unrolled
from jopt.io.lp_writer import write_lp
from jopt.io.reader import read_lp, read_mps
from jopt.io.writer import write_mps
from jopt.linalg.sparse import SparseMatrix
from jopt.native import Route, routes, use_native
from jopt.problems.base import Problem
from jopt.problems.bounds import Bounds
from jopt.problems.conic.program import ConeProgram
from jopt.problems.equations.roots import FixedPoint, Root
from jopt.problems.equations.scalar import ScalarMinimization, ScalarRoot
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.conic import ConicInteriorPoint
from jopt.solvers.constrained import SQP, AugmentedLagrangian
from jopt.solvers.least_squares import GaussNewton, LevenbergMarquardt
from jopt.solvers.programs.first_order import PDHG, BoxQP, CoordinateDescent
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import DirectKKT, DualPivoting, InteriorPoint
from jopt.solvers.programs.pivoting import ActiveSet, Simplex
from jopt.solvers.proximal import (
    IterativeHardThresholding,
    ProjectedGradient,
    ProximalGradient,
    Subgradient,
)
from jopt.solvers.roots import Anderson, Broyden, FixedPointIteration, NewtonRoot
from jopt.solvers.scalar import Bisection, Brent, GoldenSection
from jopt.solvers.smooth import (
    BFGS,
    LBFGS,
    LBFGSB,
    GradientDescent,
    NelderMead,
    Newton,
    NonlinearCG,
    TrustRegion,
)
from jopt.solvers.smooth.gradient_state import GradientState
from jopt.solvers.smooth.optax_adapter import Optax

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jopt import cvxpy as cvxpy
    from jopt import scipy as scipy
else:

    def __getattr__(name: str) -> ModuleType:
        # These load `scipy.optimize` and CVXPY, which other users should not wait for.
        if name in ("scipy", "cvxpy"):
            return importlib.import_module(f"jopt.{name}")
        raise AttributeError(f"module 'jopt' has no attribute {name!r}")


__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "PDHG",
    "SQP",
    "ActiveSet",
    "Anderson",
    "AugmentedLagrangian",
    "Bisection",
    "Bounds",
    "BoxQP",
    "BranchAndBound",
    "Brent",
    "Broyden",
    "Certificate",
    "ConeProgram",
    "ConicInteriorPoint",
    "CoordinateDescent",
    "DirectKKT",
    "DualPivoting",
    "Duals",
    "FixedPoint",
    "FixedPointIteration",
    "GaussNewton",
    "GoldenSection",
    "GradientDescent",
    "GradientState",
    "History",
    "Implicit",
    "InteriorPoint",
    "IterativeHardThresholding",
    "LeastSquares",
    "LevenbergMarquardt",
    "Minimization",
    "NelderMead",
    "Newton",
    "NewtonRoot",
    "NonlinearCG",
    "Optax",
    "OptimalityReport",
    "Problem",
    "ProjectedGradient",
    "ProximalGradient",
    "QuadraticProgram",
    "Root",
    "Route",
    "ScalarMinimization",
    "ScalarRoot",
    "Simplex",
    "Solution",
    "SolveError",
    "Solver",
    "SparseMatrix",
    "State",
    "Status",
    "Subgradient",
    "TrustRegion",
    "Unrolled",
    "check_optimality",
    "coneprog",
    "cones",
    "conjugate_gradient",
    "covariance",
    "fixed_point",
    "is_totally_unimodular",
    "least_squares",
    "linesearch",
    "linprog",
    "lstsq",
    "milp",
    "minimize",
    "minimize_scalar",
    "penalties",
    "plot",
    "quadprog",
    "read_lp",
    "read_mps",
    "root",
    "root_scalar",
    "routes",
    "sets",
    "sharded_vmap",
    "solve",
    "static",
    "use_native",
    "write_lp",
    "write_mps",
]

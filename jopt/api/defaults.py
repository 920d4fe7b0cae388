"""The solver that each problem gets when the user names none. `docs/solvers.md` has this table."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jopt.driver.protocol import Solver
from jopt.problems.base import Problem
from jopt.problems.conic.program import ConeProgram
from jopt.problems.equations.roots import FixedPoint, Root
from jopt.problems.equations.scalar import Bracketed
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.problems.programs.data import MEMORY_LIMIT, factor_plan, is_sparse
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.conic import ConicInteriorPoint
from jopt.solvers.constrained import SQP, AugmentedLagrangian
from jopt.solvers.least_squares import LevenbergMarquardt
from jopt.solvers.programs.first_order import PDHG, BoxQP
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import DirectKKT, DualPivoting, InteriorPoint
from jopt.solvers.proximal import IterativeHardThresholding, ProximalGradient
from jopt.solvers.roots import Anderson, NewtonRoot
from jopt.solvers.scalar import Brent
from jopt.solvers.smooth import BFGS, LBFGS, LBFGSB, Newton, TrustRegion

P = TypeVar("P", bound=Problem)

# Up to here a dense BFGS update costs about as much as the two-loop recursion, and its full
# memory takes far fewer steps on ill-conditioned problems.
_BFGS_LIMIT = 256
# A step of SQP takes about n²(n + m) operations for each factorization. Up to here that is a
# fraction of a second, and its few steps and indifference to conditioning win.
_SQP_WORK = 4e9
# Its Jacobian has n·m entries, of which it keeps several copies.
_SQP_ENTRIES = 2e7
# A pivot multiplies matrices by vectors, and an interior-point step mostly by matrices, which runs
# faster per entry. Past this many variables the pivots gain little.
_PIVOTING_LIMIT = 64
# Nanoseconds for one factorization, of which a solve takes dozens. Beyond this a method that only
# multiplies by sparse matrices is likely to finish first.
_FACTOR_LIMIT = 1.2e10


class Default(NamedTuple, Generic[P]):
    """A solver, for a kind of problem that meets a condition."""

    kind: type[P]
    solver: type[Solver]
    condition: Callable[[P], object] = lambda _: True


def _has(problem: Problem, *parts: str) -> bool:
    return not problem.parts().isdisjoint(parts)


def _suits_sqp(problem: Minimization) -> bool:
    n, m = problem.layout.size, sum(kkt.counts(problem))
    dense = n * n * (n + m) <= _SQP_WORK and n * m <= _SQP_ENTRIES
    return dense or problem._patterns is not None


def _too_large_to_factor(problem: QuadraticProgram) -> bool:
    time, memory = factor_plan(problem).price
    return memory > MEMORY_LIMIT or (is_sparse(problem) and time > _FACTOR_LIMIT)


def _only_bounds(problem: QuadraticProgram) -> bool:
    return problem.A_eq is None and problem.A_ub is None


def _only_equalities(problem: QuadraticProgram) -> bool:
    return problem.A_ub is None and problem.bounds is None


# The first row that fits counts.
DEFAULTS: tuple[Default, ...] = (
    Default(Minimization, SQP, lambda p: _has(p, "eq", "ineq") and _suits_sqp(p)),
    Default(Minimization, AugmentedLagrangian, lambda p: _has(p, "eq", "ineq")),
    Default(Minimization, IterativeHardThresholding, lambda p: getattr(p.within, "_sparse", False)),
    Default(Minimization, ProximalGradient, lambda p: _has(p, "within", "penalty")),
    Default(Minimization, LBFGSB, lambda p: _has(p, "bounds")),
    Default(Minimization, BFGS, lambda p: p.layout.size <= _BFGS_LIMIT),
    Default(Minimization, LBFGS),
    Default(LeastSquares, LevenbergMarquardt),
    Default(Root, NewtonRoot),
    Default(FixedPoint, Anderson),
    Default(Bracketed, Brent),
    Default(QuadraticProgram, BranchAndBound, lambda p: _has(p, "integrality")),
    Default(QuadraticProgram, InteriorPoint, lambda p: _has(p, "smoothing")),
    Default(QuadraticProgram, PDHG, lambda p: not _has(p, "P") and _too_large_to_factor(p)),
    Default(QuadraticProgram, BoxQP, lambda p: _only_bounds(p) and _too_large_to_factor(p)),
    Default(QuadraticProgram, DirectKKT, lambda p: _has(p, "P") and _only_equalities(p)),
    Default(QuadraticProgram, DualPivoting, lambda p: p.layout.size <= _PIVOTING_LIMIT),
    Default(QuadraticProgram, InteriorPoint),
    Default(ConeProgram, ConicInteriorPoint),
)


def with_patterns(problem: Problem, solver: Solver | None) -> Problem:
    """A minimization with the patterns of its derivatives, if the solver would form them."""
    if not isinstance(problem, Minimization):
        return problem
    forms = isinstance(solver, Newton | TrustRegion)
    forms |= isinstance(solver, SQP) and solver.hessian == "exact"
    return (
        problem.with_patterns()
        if forms or (solver is None and _has(problem, "eq", "ineq"))
        else problem
    )


def default_solver(problem: Problem) -> Solver:
    """The best method for a traced problem."""
    for kind, solver, condition in DEFAULTS:
        if isinstance(problem, kind) and condition(problem):
            return solver()
    raise TypeError(f"A {type(problem).__name__} problem has no default solver: pass solver=.")

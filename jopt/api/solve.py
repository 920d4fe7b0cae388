"""`jopt.solve`: what every front door calls."""

from typing import Literal, TypeAlias, cast

from jax.typing import ArrayLike

from jopt.api import checks
from jopt.api.defaults import default_solver, with_patterns
from jopt.api.scipy_names import front_door
from jopt.core.record import PyTree, Scalar
from jopt.core.solution import Solution
from jopt.driver.entry import Request, drive
from jopt.driver.history import Recording
from jopt.driver.implicit import Implicit
from jopt.driver.protocol import Solver
from jopt.driver.unrolled import Unrolled
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Problem
from jopt.problems.programs.input import read_vector
from jopt.solvers.programs.interior import DualPivoting

Derivative: TypeAlias = Implicit | Unrolled
HistoryOption: TypeAlias = bool | Literal["iterates"]

IMPLICIT = Implicit()


@front_door
def solve(
    problem: Problem,
    x0: PyTree = None,
    *,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    warm_start: Solution | ArrayLike | None = None,
    derivative: Derivative = IMPLICIT,
    history: HistoryOption = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve a problem object. Every front door takes the options listed here.

    Args:
        problem: For instance a `Minimization`, or what `read_mps` returns.
        x0: The starting point; programs and bracketed problems need none.
        solver: The method. `None` picks the best one for the problem.
        tol: The threshold on `optimality`: by default 1e-8 in float64 and 1e-5 in float32. It
            may be traced.
        max_steps: The limit on accepted steps; the default suits the solver and the size.
        warm_start: An earlier `Solution` of the same shape. Its point replaces `x0`, and the
            solver reuses its duals, curvature or basis. An integer program also takes a point.
        derivative: `jopt.Implicit()` or `jopt.Unrolled()`.
        history: `True` records each step's value and optimality; `"iterates"` its point too.
        progress: Whether to show a live progress line.
        throw: Whether to raise on any status but `SUCCESS`.

    Examples:
        >>> sol = jopt.solve(jopt.Minimization(lambda x: (x - 3) ** 2), 0.0)
        >>> round(float(sol.x), 4)
        3.0
    """
    checks.check_options(problem, solver, tol, max_steps, derivative, history)
    is_integer = getattr(problem, "integrality", None) is not None
    if is_integer and x0 is None and not isinstance(warm_start, Solution | None):
        x0, warm_start = read_vector(warm_start, "warm_start"), None
    warm_start = cast(Solution | None, warm_start)
    checks.warn_if_cut(problem, x0)
    problem = problem.trace(getattr(warm_start, "x", None) if x0 is None else x0)
    problem = with_patterns(problem, solver)
    solver = default_solver(problem) if solver is None else solver
    solver.check(problem)
    checks.check_warm_start(warm_start, problem)
    if max_steps is None:
        max_steps = solver.default_max_steps(problem)
    if isinstance(derivative, Unrolled):
        derivative = derivative._fitted(solver, int(max_steps))
    elif isinstance(solver, DualPivoting) and warm_start is None and not history:
        solver = cast(Solver, solver.unrecorded(max_steps))
    request = Request(
        problem=problem,
        solver=solver.trace_options(problem),
        x0=x0,
        tol=default_tol(problem.layout.dtype) if tol is None else tol,
        max_steps=max_steps,
        warm_start=warm_start,
        derivative=derivative,
        recording=Recording(int(max_steps) + 1, history == "iterates") if history else None,
        progress=bool(progress),
    )
    return drive(request, throw)

"""`jopt.scipy.linprog` and `jopt.scipy.milp`."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jopt.api import slices
from jopt.api.checks import warn_if_cut
from jopt.api.defaults import default_solver
from jopt.api.solve import solve
from jopt.core.record import UserInput
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.problems.programs.input import Data, read_integrality, read_vector
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.scipy.inputs import Limits, matrix, numbers, require_finite
from jopt.scipy.options import Options, method_in
from jopt.scipy.result import (
    Codes,
    OptimizeResult,
    as_numpy,
    ending_of,
    is_traced,
    result_of,
    succeeded,
    where,
)
from jopt.scipy.rows import read_rows, with_infinities
from jopt.solvers.programs.integer import BranchAndBound
from jopt.solvers.programs.interior import InteriorPoint
from jopt.solvers.programs.pivoting import Simplex
from jopt.tracing.lift import under_jit

_CODES = Codes(0, 1, 4, infeasible=2, unbounded=3)
_TOLERANCES = tuple(
    f"{kind}_tolerance" for kind in ("primal_feasibility", "dual_feasibility", "ipm_optimality")
)
# HiGHS returns a vertex, and programs count on that. Up to this many entries in its tableau the
# simplex method takes no longer than compiling does.
_TABLEAU_LIMIT = 500_000


def _for_a_vertex(problem: QuadraticProgram) -> Solver | None:
    rows = sum(0 if b is None else b.size for b in (problem.b_ub, problem.b_eq))
    return Simplex() if rows * (rows + problem.q.size) <= _TABLEAU_LIMIT else None


_METHODS: dict[str, Callable[[QuadraticProgram], Solver | None]] = {
    **dict.fromkeys(
        ("highs", "highs-ds", "highs-ipm", "simplex", "revised simplex"), _for_a_vertex
    ),
    "interior-point": lambda _: InteriorPoint(),
}


def linprog(
    c: UserInput,
    A_ub: UserInput = None,
    b_ub: UserInput = None,
    A_eq: UserInput = None,
    b_eq: UserInput = None,
    bounds: UserInput = (0, None),
    method: str | Solver = "highs",
    callback: UserInput = None,
    options: UserInput = None,
    x0: UserInput = None,
    integrality: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.linprog`. `method` may also be one of jopt's solvers.

    Without a solution, `x` and what follows from it are `None`; under a transformation, NaN.

    Examples:
        >>> result = jopt.scipy.linprog([1, 2], A_ub=[[-1, -1]], b_ub=[-3])
        >>> result.x.tolist(), result.ineqlin.marginals.tolist()
        ([3.0, 0.0], [-1.0])
    """
    choose = (lambda _: method) if isinstance(method, Solver) else method_in(_METHODS, method)
    warn_if_cut(c, A_ub, b_ub, A_eq, b_eq)
    c, b_ub, b_eq = _vector(c, "c"), _vector(b_ub, "b_ub"), _vector(b_eq, "b_eq")
    A_ub, A_eq = (A if A is None else matrix(A, n) for A, n in ((A_ub, "A_ub"), (A_eq, "A_eq")))
    if c is None:
        raise TypeError("c must be a vector of costs, not None.")
    require_finite(c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)
    limits = with_infinities(_linprog_bounds(bounds, c))
    problem = QuadraticProgram(None, c, A_ub, b_ub, A_eq, b_eq, limits.as_bounds())
    rest = Options(options, callback=callback, x0=x0)
    solution, search = _solve(problem, integrality, choose, rest)
    x, value, duals = as_numpy((solution.x, solution.value, solution.duals))
    slack, con = (
        np.zeros(0, x.dtype) if b is None or b.size == 0 else b - A @ x
        for A, b in ((A_ub, b_ub), (A_eq, b_eq))
    )

    def block(residual: Data, marginals: Data) -> OptimizeResult:
        # An integer program has no marginals, and SciPy gives zeros.
        return OptimizeResult(residual=residual, marginals=marginals * (0 if search else 1) + 0)

    fields = {
        "x": x,
        "fun": value,
        "slack": slack,
        "con": con,
        "ineqlin": block(slack, -duals.ineq),
        "eqlin": block(con, -duals.eq),
        "lower": block(x - limits.lower, duals.lower),
        "upper": block(limits.upper - x, -duals.upper),
    }
    fields |= search or {"mip_node_count": 0, "mip_dual_bound": 0.0, "mip_gap": 0.0}
    return _result(solution, fields, nit=solution.steps, crossover_nit=0)


def milp(
    c: UserInput,
    *,
    integrality: UserInput = None,
    bounds: UserInput = None,
    constraints: UserInput = None,
    options: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.milp`. Traced data goes in as tuples `(A, lb, ub)` and `(lower, upper)`.

    Without a solution, `x` and `fun` are `None`; under a transformation, NaN.

    Examples:
        >>> result = jopt.scipy.milp([-5, -4], integrality=1, constraints=([[3, 2]], 0, 7))
        >>> result.x.tolist(), float(result.fun)
        ([1.0, 2.0], -13.0)
    """
    warn_if_cut(c)
    c = numbers(c, "c")
    c = read_vector(c.reshape(c.shape or 1), "c")
    require_finite(c=c)
    limits = Limits.of_sides((0, None) if bounds is None else bounds, c.size, c.dtype)
    A_ub, b_ub, A_eq, b_eq = read_rows(constraints, c)
    problem = QuadraticProgram(None, c, A_ub, b_ub, A_eq, b_eq, with_infinities(limits).as_bounds())
    solution, search = _solve(problem, integrality, _for_a_vertex, Options(options))
    search = search or dict.fromkeys(("mip_node_count", "mip_dual_bound", "mip_gap"))
    return _result(solution, {"x": solution.x, "fun": solution.value, **search})


def _solve(
    problem: QuadraticProgram,
    integrality: UserInput,
    choose: Callable[[QuadraticProgram], Solver | None],
    options: Options,
) -> tuple[Solution, dict[str, UserInput]]:
    """The solution, and SciPy's fields for the search if there are integers."""
    codes, gap = read_integrality(integrality, problem.q.size), options.take("mip_rel_gap")
    if codes is None or not (is_traced(codes) or codes.any()):
        return _run(problem, choose(problem), options), {}
    solver = BranchAndBound() if gap is None else BranchAndBound(gap=gap)
    solution = _run(problem.replace(integrality=codes), solver, options)
    state = solution.state
    search = {"mip_node_count": state.nodes, "mip_dual_bound": state.bound, "mip_gap": state.gap}
    return solution, search


def _run(problem: QuadraticProgram, solver: Solver | None, options: Options) -> Solution:
    """Solve; under a clock if there is a time limit, which a transformation rules out."""
    seconds = None if under_jit() or is_traced(problem) else options.take("time_limit")
    keywords = options.finish(*_TOLERANCES)
    if seconds is None:
        return solve(problem, solver=solver, **keywords)
    solver = solver or default_solver(problem.trace(None))
    limits = keywords["tol"], keywords["max_steps"], seconds
    outcome = slices.run(problem, solver, *limits, show=lambda _: None)
    if outcome.stopped_by == "interrupt":
        raise KeyboardInterrupt
    return outcome.solution.replace(steps=np.int32(outcome.steps))


def _result(
    solution: Solution, fields: dict[str, UserInput], **counts: UserInput
) -> OptimizeResult:
    """A search that is cut short keeps its best point. Any other failure has none."""
    ending, found = ending_of(solution), as_numpy(getattr(solution.state, "found", False))
    has_point = succeeded(ending) | (found & (ending != int(Status.UNBOUNDED)))

    plain = not is_traced(solution)

    def blank(leaf: UserInput) -> UserInput:
        if plain:
            return leaf if has_point else None
        is_count = np.issubdtype(jax.typeof(leaf).dtype, np.integer)
        return leaf if is_count else where(has_point, leaf, np.nan)

    fields = jax.tree.map(blank, fields)
    return result_of(
        ending, success=succeeded(ending), status=_CODES.of(ending), **fields, **counts
    )


def _vector(value: UserInput, name: str) -> Data | None:
    if value is None:
        return None
    array = numbers(value, name)
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}.")
    return array.ravel()


def _linprog_bounds(bounds: UserInput, c: Data) -> Limits:
    """One pair for all variables, or a pair for each. NaN is no bound, like `None`."""
    if bounds is None or (isinstance(bounds, Sequence) and bounds in ([], [[]], ())):
        bounds = (0, None)
    is_sequence = isinstance(bounds, Sequence) or np.ndim(bounds) > 0
    if is_sequence and len(bounds) == 2 and all(_is_one_number(side) for side in bounds):
        limits = Limits.of_sides(bounds, c.size, c.dtype)
    else:
        limits = Limits.of_pairs(bounds, c.size, c.dtype)
    pairs = zip(limits, (-np.inf, np.inf), strict=True)
    return Limits(*(v if is_traced(v) else np.where(np.isnan(v), no, v) for v, no in pairs))


def _is_one_number(value: UserInput) -> bool:
    return len(value) == 1 if isinstance(value, Sequence) else np.size(value) == 1

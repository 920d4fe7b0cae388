"""Branch and cut for mixed-integer linear and convex quadratic programs."""

import numbers
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar, static
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import cast_like, same_shapes, select
from jopt.problems.programs.data import check_dense_size, is_convex, shape_of
from jopt.problems.programs.integer import gap_unit
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.options import check_count
from jopt.solvers.programs.integer import search as searches
from jopt.solvers.programs.integer.incumbent import offer, polish
from jopt.solvers.programs.integer.lattice import IntegerProgram, analyse, fingerprint
from jopt.solvers.programs.integer.search import Effort, Search
from jopt.solvers.programs.pivoting.base import TABLEAU_COPIES
from jopt.solvers.programs.state import ProgramState, first_fields

# A dive among binaries is at most n deep, and half the store is kept for it. A few general
# integers can go far deeper, and their nodes are small; a huge problem's store is capped.
_SLOTS_PER_VARIABLE = 4
_LEAST_ENTRIES, _MOST_ENTRIES = 2**12, 2**24
# A thorough search has more slots while they are cheap, to go on longer by the best bound.
_THOROUGH_SLOTS_PER_VARIABLE, _THOROUGH_ENTRIES = 32, 2**20
# With fewer rows and columns than this, a plain search mostly ends before the code of a thorough
# one has been compiled, and a batch of them can run side by side.
_THOROUGH_FROM = 100
# The pool has a slot for every two rows and columns, within these limits. Few cuts stay tight, and
# those are dense rows of the tableau.
_FEWEST_CUTS, _MOST_CUTS = 16, 500


class BranchAndBoundState(ProgramState):
    """The state of branch and bound. `x` is the best integer point so far.

    Attributes:
        bound: No integer point has a better value than this.
        gap: The distance from `value` to `bound`, relative to the objective without its constant;
            infinite until a point is found.
        root: The value of the relaxation that ignores integrality.
        nodes: The nodes searched, including those of earlier solves that this one continues.
        found: Whether `x` is feasible. Until it is, `value` is infinite.
        least: `bound` for the objective to minimize, without the constant.
        allowed_gap: The solver's `gap`.
        search: The tree and the relaxation in hand.
        fingerprint: A hash of the problem that the tree belongs to.
    """

    bound: Array
    gap: Array
    root: Array
    nodes: Array
    found: Array
    least: Array
    allowed_gap: Array
    search: Search
    fingerprint: Array


class BranchAndBound(Solver[IntegerProgram, BranchAndBoundState]):
    """Split the box on a fractional variable; drop each part whose bound cannot beat the best.

    Each relaxation continues the last one's tableau, by dual simplex pivots or, for a convex
    quadratic objective, by the active-set method. The search plunges from the node with the best
    bound, branches by pseudo-costs, tightens bounds by propagation and by reduced costs, and rounds
    every relaxation in search of a point. The tableau is dense: beyond a thousand rows or so, pick
    HiGHS. Wolsey, *Integer Programming*, chapters 7 and 8.

    `steps` counts nodes. `optimality` is the larger of the scaled violation and the part of the
    relative gap beyond `gap`. A `warm_start` from the very same problem continues its tree; on
    other data it offers the earlier point and keeps the pseudo-costs.

    Attributes:
        gap: The relative gap at which the best point counts as optimal.
        capacity: How many nodes can wait; a full store ends the solve with `MAX_STEPS`. The default
            is 4n, and more for few variables. Each takes 2n numbers.
        thorough: Whether to add cuts, coefficient tightening and, for a linear objective,
            reliability branching and diving. They shrink the tree and lengthen the compilation.
            `None` means yes for a linear objective with 100 or more rows and columns in all.

    Examples:
        >>> knapsack = [-10, -13, -7, -8], [[5, 7, 4, 5]], [13]
        >>> solver = jopt.BranchAndBound(gap=0.01)
        >>> sol = jopt.milp(*knapsack, bounds=(0, 1), integrality=1, solver=solver)
        >>> float(sol.value), round(float(sol.state.root), 4)
        (-23.0, -24.75)
    """

    problem_types: ClassVar = (QuadraticProgram,)
    _unrolls = False
    _sequential = True
    handles: ClassVar = frozenset({"P", "integrality"})

    gap: Scalar = 1e-6
    capacity: int | None = static(default=None)
    thorough: bool | None = static(default=None)

    def __post_init__(self) -> None:
        if jnp.ndim(self.gap) or (isinstance(self.gap, numbers.Real) and not self.gap >= 0):
            raise ValueError(f"gap must be a number that is not negative; it is {self.gap!r}.")
        if self.capacity is not None:
            check_count("capacity", self.capacity)
        if not isinstance(self.thorough, bool | None):
            raise TypeError(f"thorough must be True, False or None; it is {self.thorough!r}.")

    def check(self, problem: QuadraticProgram) -> None:
        if (
            isinstance(problem, QuadraticProgram)
            and {"integrality", "smoothing"} <= problem.parts()
        ):
            raise TypeError(
                "smoothing needs continuous variables. Leave out smoothing or integrality."
            )
        super().check(problem)
        if problem.integrality is None:
            raise TypeError(
                "solver=BranchAndBound() needs integrality. Call jopt.milp, or use jopt.Simplex()."
            )
        (n, eq, ub), effort = shape_of(problem), self._effort(problem)
        rows = eq + ub + effort.cuts + n * (problem.P is not None)
        check_dense_size(problem, self, n * (TABLEAU_COPIES * rows + 4 * effort.slots))

    def prepare(self, problem: QuadraticProgram) -> IntegerProgram:
        return analyse(problem, sparse=self._effort(problem).cuts > 0)

    def init(self, problem: IntegerProgram, x0: Array) -> BranchAndBoundState:
        search = searches.begin(problem, x0, self._effort(problem))
        search = search.replace(
            best=offer(problem, search.model(problem), search.best, x0, self.gap)
        )
        fields = first_fields(problem, x0, is_convex(problem))
        fields |= dict.fromkeys(["bound", "gap", "root", "nodes", "found", "least"])
        state = BranchAndBoundState(
            **fields,
            allowed_gap=jnp.asarray(self.gap, x0.dtype),
            search=search,
            fingerprint=fingerprint(problem, self.gap),
        )
        return _report(problem, state)

    def update(self, problem: IntegerProgram, state: BranchAndBoundState) -> BranchAndBoundState:
        def advance(state: BranchAndBoundState) -> BranchAndBoundState:
            search = searches.advance(problem, state.search, self.gap)
            steps = state.steps + search.nodes - state.search.nodes
            return cast_like(_report(problem, state.replace(search=search, steps=steps)), state)

        search = searches.pivot(problem, state.search)
        state = state.replace(search=search)
        return control.when(searches.is_settled(problem, search), advance, state)

    def resume(self, problem: IntegerProgram, earlier: Solution) -> BranchAndBoundState:
        state, search = self.init(problem, earlier.x), getattr(earlier.state, "search", None)
        if not (isinstance(search, Search) and same_shapes(search, state.search)):
            return state
        same = jnp.all(earlier.state.fingerprint == state.fingerprint)
        search = select(same, search, state.search.replace(costs=search.costs))
        return _report(problem, state.replace(search=search))

    def finish(self, problem: IntegerProgram, state: BranchAndBoundState) -> BranchAndBoundState:
        best, duals = polish(problem, state.search.best, self.gap)
        search = state.search.replace(best=best)
        state = state.replace(search=search, duals=duals, certificate=search.certificate)
        return _report(problem, state)

    def default_max_steps(self, problem: QuadraticProgram) -> int:
        return 1_000_000

    def _effort(self, problem: QuadraticProgram) -> Effort:
        n, eq, ub = shape_of(problem)
        size, linear = n + eq + ub, problem.P is None
        thorough = linear and size >= _THOROUGH_FROM if self.thorough is None else self.thorough
        usual = max(_SLOTS_PER_VARIABLE * n, _LEAST_ENTRIES // (2 * n))
        if thorough:
            usual = max(usual, min(_THOROUGH_SLOTS_PER_VARIABLE * n, _THOROUGH_ENTRIES // (2 * n)))
        return Effort(
            # One slot more than the capacity holds the node that overfills the store.
            slots=(self.capacity or min(usual, _MOST_ENTRIES // (2 * n))) + 1,
            cuts=min(max(size // 2, _FEWEST_CUTS), _MOST_CUTS) if thorough else 0,
            looks_ahead=thorough and linear,
        )


def _report(problem: IntegerProgram, state: BranchAndBoundState) -> BranchAndBoundState:
    """Bring the public fields up to date with the search."""
    search, best = state.search, state.search.best
    least = jnp.minimum(jnp.minimum(search.tree.least, search.node.bound), best.objective)
    least = jnp.where(search.unbounded & (least < jnp.inf), -jnp.inf, least)
    unit = gap_unit(problem, best.objective)

    def as_given(objective: Array) -> Array:
        return problem.constant + (-objective if problem.maximize else objective)

    return state.replace(
        x=best.x,
        value=as_given(best.objective),
        optimality=jnp.where(best.found, jnp.maximum(best.cutoff - least, 0) / unit, jnp.inf),
        status=jnp.where(state.status == Status.RUNNING, search.status, state.status),
        bound=as_given(least),
        gap=jnp.where(best.found, (best.objective - least) / unit, jnp.inf),
        root=as_given(search.root),
        nodes=search.nodes,
        found=best.found,
        least=least,
    )

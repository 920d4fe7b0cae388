"""The simplex method for linear programs."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.problems.programs.conditions import optimality
from jopt.solvers.programs.pivoting import walk as walks
from jopt.solvers.programs.pivoting.base import (
    Pivoting,
    PivotState,
    basis_of,
    certificate_of,
    refined_duals,
    refined_point,
)
from jopt.solvers.programs.pivoting.form import ScaledProgram
from jopt.solvers.programs.pivoting.tableau import build
from jopt.solvers.programs.state import first_fields

# A vertex that the tableau calls optimal may fail `tol` in the user's units. The walk then goes
# on with margins this much smaller, until they are down to rounding.
_TIGHTEN = 1 / 32
_MAX_ARRIVALS = 4


class SimplexState(PivotState):
    """The state of the simplex method.

    Attributes:
        arrivals: How many vertices have been measured as candidates for the answer.
    """

    arrivals: Array


class Simplex(Pivoting):
    """Go from vertex to vertex: dual pivots until the basis is feasible, then primal pivots.

    Both kinds use steepest-edge pricing and Harris's ratio test on a dense tableau with bounded
    variables. A run of degenerate pivots is met by perturbing the costs and then by Bland's rule,
    so the method cannot cycle. Pick it for an exact vertex and its basis, `state.basis`, or to
    re-solve a changing LP: `warm_start` reuses the basis, or guesses one from another method's
    answer. `steps` counts pivots. Only a candidate for the answer is measured; until then
    `optimality` is 1. Nocedal and Wright, chapter 13.

    Examples:
        >>> sol = jopt.linprog([-3, -2], [[1, 1], [1, 3]], [4, 6], solver=jopt.Simplex())
        >>> sol.x.tolist(), sorted(sol.state.basis.tolist())
        ([4.0, 0.0], [0, 3])
    """

    def _start(self, problem: ScaledProgram, basic: Array, values: Array) -> SimplexState:
        form = problem.form
        tableau = build(form, form.cost, basic, values, vertex=True)
        walk = walks.begin(form, tableau, form.lower, form.upper)
        fields = first_fields(problem, problem.unscaled(walk.variables))
        fields |= {"optimality": 1.0, "arrivals": 0}
        return SimplexState(**fields, basis=basis_of(problem, walk), walk=walk)

    def update(self, problem: ScaledProgram, state: SimplexState) -> SimplexState:
        arrived = state.walk.outcome == Status.SUCCESS
        rejected = arrived & (state.arrivals > 0)
        factor = _TIGHTEN ** state.arrivals.astype(state.x.dtype)
        walk = state.walk.replace(
            margin=jnp.where(rejected, factor * problem.form.margin, state.walk.margin),
            cost_margin=jnp.where(
                rejected, factor * problem.form.cost_margin, state.walk.cost_margin
            ),
            stale=state.walk.stale | rejected,
        )
        walk = walks.step(problem.form, problem.form.cost, walk)
        walk = walk.distrust(walk.outcome >= Status.INFEASIBLE)

        x = problem.unscaled(walk.variables)
        state = state.replace(
            x=x,
            value=problem.value(x),
            optimality=jnp.ones_like(state.value),
            steps=state.steps + ~arrived,
            basis=basis_of(problem, walk),
            walk=walk,
        )
        return control.when(walk.outcome != Status.RUNNING, lambda s: _arrive(problem, s), state)

    def finish(self, problem: ScaledProgram, state: SimplexState) -> SimplexState:
        return _answer(problem, state)


def _answer(problem: ScaledProgram, state: SimplexState) -> SimplexState:
    x = refined_point(problem, state.walk)
    duals = refined_duals(problem, state.walk, problem.q)
    return state.replace(x=x, value=problem.value(x), duals=duals)


def _arrive(problem: ScaledProgram, state: SimplexState) -> SimplexState:
    """Measure the vertex at which the walk has ended."""
    state, walk = _answer(problem, state), state.walk
    spent = jnp.where(state.arrivals + 1 >= _MAX_ARRIVALS, Status.STALLED, state.status)
    return state.replace(
        optimality=optimality(problem, state.x, state.duals),
        status=jnp.where(walk.outcome == Status.SUCCESS, spent, walk.outcome),
        certificate=certificate_of(problem, walk, walks.free_edge(walk)),
        arrivals=state.arrivals + 1,
    )

"""The simplex method for linear programs."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.problems.programs.conditions import optimality
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.base import (
    Pivoting,
    PivotState,
    basis_of,
    certificate_of,
    refined_duals,
    refined_point,
)
from jopt.solvers.programs.pivoting.form import ScaledProgram
from jopt.solvers.programs.pivoting.iterate import SimplexIterate
from jopt.solvers.programs.pivoting.tableau import build
from jopt.solvers.programs.state import first_fields

# A vertex that the tableau calls optimal may fail `tol` in the user's units. The method then goes
# on with margins this much smaller, until they are down to rounding.
_TIGHTEN = 1 / 32
_MAX_ARRIVALS = 4


class SimplexState(PivotState):
    """The state of the simplex method.

    Attributes:
        arrivals: How many vertices have been measured as candidates for the answer.
    """

    arrivals: Array


class Simplex(Pivoting[SimplexState]):
    """Go from vertex to vertex: dual pivots until the basis is feasible, then primal pivots.

    Both kinds use steepest-edge pricing and Harris's ratio test on a dense tableau with bounded
    variables. A run of degenerate pivots is met by perturbing the costs and then by Bland's rule,
    so the method cannot cycle. Pick it for an exact vertex and its basis, `state.basis`, or to
    re-solve a changing LP: `warm_start` reuses the basis, or builds one from another method's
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
        iterate = simplex.begin(form, tableau, form.lower, form.upper)
        fields = first_fields(problem, problem.unscaled(iterate.variables))
        fields |= {"optimality": 1.0, "arrivals": 0}
        return SimplexState(**fields, basis=basis_of(problem, iterate), iterate=iterate)

    def update(self, problem: ScaledProgram, state: SimplexState) -> SimplexState:
        arrived = state.iterate.outcome == Status.SUCCESS
        iterate = _tighten_if_rejected(problem, state.iterate, arrived, state.arrivals)
        iterate = simplex.step(problem.form, problem.form.cost, iterate)
        iterate = iterate.distrust(iterate.outcome >= Status.INFEASIBLE)

        x = problem.unscaled(iterate.variables)
        state = state.replace(
            x=x,
            value=problem.value(x),
            optimality=jnp.ones_like(state.value),
            steps=state.steps + ~arrived,
            basis=basis_of(problem, iterate),
            iterate=iterate,
        )
        return control.when(iterate.outcome != Status.RUNNING, lambda s: _arrive(problem, s), state)

    def finish(self, problem: ScaledProgram, state: SimplexState) -> SimplexState:
        return _answer(problem, state)


def _tighten_if_rejected(
    problem: ScaledProgram, iterate: SimplexIterate, arrived: Array, arrivals: Array
) -> SimplexIterate:
    """After a vertex that has failed the measure, go on from a fresh tableau with less margin."""
    form, rejected = problem.form, arrived & (arrivals > 0)
    factor = _TIGHTEN ** arrivals.astype(form.cost.dtype)
    return iterate.replace(
        margin=jnp.where(rejected, factor * form.margin, iterate.margin),
        cost_margin=jnp.where(rejected, factor * form.cost_margin, iterate.cost_margin),
        stale=iterate.stale | rejected,
    )


def _answer(problem: ScaledProgram, state: SimplexState) -> SimplexState:
    x = refined_point(problem, state.iterate)
    duals = refined_duals(problem, state.iterate, problem.q)
    return state.replace(x=x, value=problem.value(x), duals=duals)


def _arrive(problem: ScaledProgram, state: SimplexState) -> SimplexState:
    """Measure the vertex at which the pivots have ended."""
    state, iterate = _answer(problem, state), state.iterate
    spent = jnp.where(state.arrivals + 1 >= _MAX_ARRIVALS, Status.STALLED, state.status)
    return state.replace(
        optimality=optimality(problem, state.x, state.duals),
        status=jnp.where(iterate.outcome == Status.SUCCESS, spent, iterate.outcome),
        certificate=certificate_of(problem, iterate, simplex.free_edge(iterate)),
        arrivals=state.arrivals + 1,
    )

"""Diving: round one variable after another on a copy of the tableau, in search of a point.

Berthold, Primal Heuristics for Mixed Integer Programs, 2006, chapter 3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import select
from jopt.solvers.programs.integer.branching import Candidates, PseudoCosts, candidates_at, child
from jopt.solvers.programs.integer.incumbent import Incumbent
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.integer.relaxation import bounds_in, dual_simplex, is_cut_off, point_of
from jopt.solvers.programs.integer.tighten import propagate
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.iterate import SimplexIterate

_RULES = 4
# Choosing a variable and propagating its bound cost about as much as this many pivots.
_OVERHEAD = 3


class _Dive(NamedTuple):
    """The box to solve next, and its sibling, whose bound is infinite once it has been tried."""

    iterate: SimplexIterate
    node: Node
    sibling: Node
    x: Array
    work: Array


def dive(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    node: Node,
    costs: PseudoCosts,
    best: Incumbent,
    number: Array,
) -> tuple[Array, Array]:
    """The last feasible point of a dive by the rule whose turn it is, and the work in pivots.

    A rounding that fails is taken back once, in favour of the other one.
    """
    size = sum(model.form.A.shape)

    def descend(state: _Dive) -> _Dive:
        node = propagate(problem, model, state.node)
        box = select(node.bound < jnp.inf, node, state.node)
        iterate = simplex.restart(model.form, state.iterate, *bounds_in(model, box))
        limit = jnp.where(node.bound < jnp.inf, size, 0)
        iterate, _, pivots = dual_simplex(problem, model, iterate, best.cutoff, limit)
        solved = iterate.feasible & (iterate.outcome != Status.INFEASIBLE) & (node.bound < jnp.inf)
        solved &= ~is_cut_off(problem, iterate, best.cutoff)

        candidates = candidates_at(problem, point_of(problem, iterate))
        variable, rises = _rounding(candidates, costs, best, number % _RULES)
        near, far = (child(problem, node, candidates, variable, up) for up in (rises, ~rises))
        near = near._replace(bound=jnp.where(jnp.any(candidates.fractional), near.bound, jnp.inf))
        return _Dive(
            iterate=iterate,
            node=select(solved, near, state.sibling),
            sibling=far._replace(bound=jnp.where(solved, far.bound, jnp.inf)),
            x=jnp.where(solved, candidates.x, state.x),
            work=state.work + pivots + _OVERHEAD,
        )

    def going(state: _Dive) -> Array:
        # Unbounded integers could be rounded for ever.
        return (state.node.bound < jnp.inf) & ~state.iterate.stale & (state.work < _OVERHEAD * size)

    none = node._replace(bound=jnp.full_like(node.bound, jnp.inf))
    first = _Dive(iterate, node, none, point_of(problem, iterate), jnp.int32(0))
    last = control.while_loop(going, descend, first)
    # Copying the tableau costs about a pivot for every few rows.
    return last.x, last.work + len(model.form.A) // 16


def _rounding(
    candidates: Candidates, costs: PseudoCosts, best: Incumbent, rule: Array
) -> tuple[Array, Array]:
    """The variable to round, and whether up: the nearest to where the rule would have it.

    The rules are: up; to the nearest value; the cheaper way by pseudo-costs; toward the best point.
    """
    down, up = costs.gains(candidates.share)
    lean = jnp.where(down + up > 0, down / (down + up), candidates.share)
    position = jnp.where(rule == 2, lean, candidates.share)
    rises = jnp.where(rule == 3, best.x > candidates.x, (rule == 0) | (position > 0.5))
    distance = jnp.where(rises, 1 - position, position)
    variable = jnp.argmin(jnp.where(candidates.fractional, distance, jnp.inf))
    return variable, rises[variable]

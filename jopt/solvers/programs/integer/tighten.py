"""What a node's relaxation proves: a bound on the objective, and tighter bounds on the integers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.linalg.arithmetic import dot
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting.form import tolerances
from jopt.solvers.programs.pivoting.iterate import SimplexIterate, proof

# How many times the feasibility threshold a quantity may be off after many pivots.
_DRIFT = 100


class Relaxation(NamedTuple):
    """A lower bound on the objective over a node's box, in the user's units.

    Attributes:
        value: The bound; infinite if the box holds no feasible point.
        reduced: For each entry of `x`, the rate at which leaving its favoured bound adds to it.
        confirmed: Whether the bound is as good as the tableau claimed.
    """

    value: Array
    reduced: Array
    confirmed: Array


def relax(problem: IntegerProgram, iterate: SimplexIterate, cost: Array) -> Relaxation:
    """The Lagrangian bound for the tableau's multipliers, computed from the data.

    It holds for any multipliers, so errors in the tableau can weaken it but not falsify it.
    """
    form, t, n = problem.form, iterate.tableau, cost.size
    empty = iterate.outcome == Status.INFEASIBLE
    multipliers = jnp.where(empty, proof(iterate), t.gather(t.reduced))[n:]
    reduced = form.reduce(jnp.where(empty, 0, cost), multipliers)

    favoured = jnp.where(reduced > 0, iterate.lower, iterate.upper)
    small = jnp.maximum(tolerances(cost).feasible, form.cost_margin)
    negligible = jnp.abs(reduced) <= jnp.where(jnp.isinf(favoured), _DRIFT * small, small)
    corner = jnp.where(
        negligible, jnp.clip(iterate.variables, iterate.lower, iterate.upper), favoured
    )
    bound = dot(reduced, corner)
    bound = jnp.where(jnp.isnan(bound), -jnp.inf, bound)

    lost = iterate.objective - bound
    close = lost <= _DRIFT * tolerances(cost).feasible * (1 + jnp.abs(iterate.objective))
    value = jnp.where(empty, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound * form.cost_scale)
    rates = jnp.where(negligible | empty, 0, reduced * form.cost_scale)[:n]
    return Relaxation(value, rates, jnp.where(empty, bound > 0, close))


def penalties(
    problem: IntegerProgram, iterate: SimplexIterate, variable: Array, distances: Array
) -> Array:
    """What it costs at least to move a basic variable down, and up, by the given distances.

    Some nonbasic variable has to move for it, and an integer one by a whole unit (Tomlin, 1971).
    The tableau must be optimal.
    """
    form, t, n = problem.form, iterate.tableau, problem.q.size
    row = t.place[variable] - n
    effect = jnp.array([[-1], [1]]) * t.matrix[jnp.maximum(row, 0)] * form.scale[variable]
    lower, upper = iterate.bounds(t.nonbasic)
    helps = (effect != 0) & jnp.where(effect > 0, t.point < upper, t.point > lower)
    scale = form.scale[t.nonbasic]
    whole = (t.nonbasic < n) & problem.integrality[jnp.minimum(t.nonbasic, n - 1)]
    whole &= jnp.round(t.point * scale) == t.point * scale
    move = jnp.maximum(distances[:, None] / jnp.abs(effect), jnp.where(whole, 1 / scale, 0))
    rate = jnp.maximum(jnp.abs(t.reduced) - _DRIFT * form.cost_margin, 0)
    least = jnp.min(jnp.where(helps, jnp.where(rate > 0, rate * move, 0), jnp.inf), axis=1)
    # The row comes from the tableau unchecked, so the result is shaded, and void for a tiny move.
    doubt = _DRIFT * tolerances(least).feasible
    shade = (
        1
        - doubt
        * (1 + jnp.abs(iterate.values[jnp.maximum(row, 0)]))
        * form.scale[variable]
        / distances
    )
    return jnp.where((row >= 0) & (shade > 0.5), shade * form.cost_scale * least, 0)


def fix_by_cost(problem: IntegerProgram, node: Node, relaxation: Relaxation, best: Array) -> Node:
    """Cut off the integer values at which the reduced costs alone rule out an improvement."""
    room = best - problem.lattice.spacing - relaxation.value
    room += _DRIFT * tolerances(best).feasible * jnp.abs(best)
    reach = jnp.where(room >= 0, room, jnp.inf) / jnp.abs(relaxation.reduced)
    rising, falling = relaxation.reduced > 0, relaxation.reduced < 0
    return _confine(
        problem, node, jnp.where(rising, reach, jnp.inf), jnp.where(falling, reach, jnp.inf)
    )


def propagate(problem: IntegerProgram, node: Node) -> Node:
    """Cut off the integer values that a row cannot afford. An empty box gets an infinite bound."""
    n, lattice = node.lower.size, problem.lattice
    # A stand-in for infinity that a zero entry cancels and that a sum cannot overflow.
    huge = jnp.finfo(node.lower.dtype).max ** 0.75
    lower, upper = jnp.maximum(node.lower, -huge), jnp.minimum(node.upper, huge)
    least = lattice.parts @ jnp.concatenate([lower, upper])
    most = lattice.parts @ jnp.concatenate([upper, lower])
    share = 10 * tolerances(least).feasible
    above = lattice.upper[n:] - least + share * (1 + jnp.abs(least))
    below = most - lattice.lower[n:] + share * (1 + jnp.abs(most))

    # The share of a row's slack on either side that a unit step up uses.
    up, down = lattice.entries / above[lattice.watched], -lattice.entries / below[lattice.watched]
    rise = jnp.max(jnp.maximum(up, down), axis=1, initial=0)
    fall = jnp.max(jnp.maximum(-up, -down), axis=1, initial=0)
    node = _confine(problem, node, 1 / jnp.abs(rise), 1 / jnp.abs(fall))
    empty = jnp.any((above < 0) | (below < 0) | (lattice.lower[n:] > lattice.upper[n:]))
    empty |= jnp.any(node.lower > node.upper)
    return node._replace(bound=jnp.where(empty, jnp.inf, node.bound))


def _confine(problem: IntegerProgram, node: Node, rise: Array, fall: Array) -> Node:
    """Keep each integer within `rise` of its lower bound and within `fall` of its upper one."""
    scale = problem.form.scale[: rise.size]
    slack = 10 * tolerances(rise).feasible

    def whole(reach: Array) -> Array:
        # A bound too far away to be placed to within one unit is of no use.
        units = jnp.floor(reach * scale * (1 + slack) + slack)
        return jnp.where(units < 1 / slack, units / scale, jnp.inf)

    upper, lower = node.lower + whole(rise), node.upper - whole(fall)
    # The limits that an empty box yields mean nothing, and an infinite one would spoil the tableau.
    raised = problem.integrality & jnp.isfinite(lower) & (lower > node.lower)
    lowered = problem.integrality & jnp.isfinite(upper) & (upper < node.upper)
    return node._replace(
        lower=jnp.where(raised, lower, node.lower),
        upper=jnp.where(lowered, upper, node.upper),
    )

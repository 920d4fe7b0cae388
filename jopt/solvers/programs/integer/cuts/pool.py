"""The rounds at the root: which cuts enter the pool, which leave it, and when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import entry, max_norm, select
from jopt.linalg.loops import put
from jopt.solvers.programs.integer.cuts.cut import Point, Shortlist
from jopt.solvers.programs.integer.cuts.separation import separate
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.integer.relaxation import DRIFT, bounds_in
from jopt.solvers.programs.integer.tighten import presolve, propagate
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting.form import Form, tolerances
from jopt.solvers.programs.pivoting.iterate import SimplexIterate

# The rounds end after so many in a row that together add less than this share to the gain.
_PATIENCE, _LEAST_PROGRESS = 4, 0.002
# Errors grow with each generation of cuts that is derived from the last.
_MOST_ROUNDS = 60
# Comparing the cuts of a round with one another costs the square of their number.
_SHORTLIST = 256
# Of two cuts with a greater cosine than this, the weaker adds little but a bad pivot.
_MOST_PARALLEL = 0.9


class Rounds(NamedTuple):
    """How the rounds have gone.

    Attributes:
        done: How many there have been.
        idle: How many since the last that made progress.
        value: The relaxation's value then.
        open: Whether there will be another.
    """

    done: Array
    idle: Array
    value: Array
    open: Array


def cut_round(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    root: Node,
    rounds: Rounds,
    first_value: Array,
) -> tuple[Model, Node, Rounds]:
    """Add cuts and tighten the rows; or, in the last round, remove the cuts that are slack.

    Only rows that are basic are replaced, so the basis stays one. The tableau must be rebuilt.
    """
    value, n = root.parent, root.lower.size
    noise = DRIFT * tolerances(value).feasible * jnp.abs(value)
    gain = value - first_value
    progress = (rounds.done == 0) | (value - rounds.value > _LEAST_PROGRESS * gain + noise)
    idle = jnp.where(progress, 0, rounds.idle + 1)
    going = (idle < _PATIENCE) & (rounds.done < _MOST_ROUNDS)

    lower, upper = bounds_in(model, root)
    point = Point(jnp.clip(iterate.variables, lower, upper), lower, upper, model.grid)
    slack = jnp.where(model.in_pool & (iterate.tableau.place >= n), upper - point.values, -1)

    def add(carry: tuple[Form, Array]) -> tuple[Form, Array]:
        size = min(len(model.form.A) - model.own, _SHORTLIST)
        return _admit(carry[0], separate(model, point, iterate.tableau, size, rounds.done), slack)

    form, added = control.when(going, add, (model.form, going))
    # The first round also tightens the rows, which may open the way for cuts.
    going &= added | (rounds.done == 0)
    # Cuts that have not raised the bound would only slow the nodes down.
    leaves = ~going & model.in_pool & ((slack >= 0) | (gain <= noise))
    form = form.replace(
        A=jnp.where(leaves[n:, None], 0, form.A), upper=jnp.where(leaves, jnp.inf, form.upper)
    )
    # Neither of these reads the pool, or the rows that the other has changed.
    tightened = propagate(problem, model, root)
    root = select(tightened.bound < jnp.inf, tightened, root._replace(bound=tightened.bound))
    model, root = presolve(problem, model.replace(form=form), root)
    rounds = Rounds(rounds.done + 1, idle, jnp.where(progress, value, rounds.value), going)
    return model.with_form(model.form), root, rounds


def _admit(form: Form, shortlist: Shortlist, slack: Array) -> tuple[Form, Array]:
    """Put the best cuts in the slots with the most slack. Also says whether there were any."""
    n = form.cost.size

    def going(carry: tuple[Form, Array, Array]) -> Array:
        return jnp.any(carry[1] > 0) & jnp.any(carry[2] >= 0)

    def admit(carry: tuple[Form, Array, Array]) -> tuple[Form, Array, Array]:
        form, merits, slack = carry
        best, slot = jnp.argmax(merits), jnp.argmax(slack)
        row = entry(shortlist.rows, best)
        limit = shortlist.limits[best] / max_norm(row)
        form = form.replace(
            A=put(form.A, slot - n, row / max_norm(row)),
            upper=put(form.upper, slot, limit),
            margin=put(form.margin, slot, tolerances(row).feasible * (1 + jnp.abs(limit))),
        )
        merits = jnp.where(shortlist.rows @ row > _MOST_PARALLEL, 0, merits)
        return form, merits, put(slack, slot, -jnp.ones_like(limit))

    first = form, shortlist.merits, slack
    return control.while_loop(going, admit, first)[0], going(first)

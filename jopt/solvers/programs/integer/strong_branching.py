"""Reliability branching: try the children of a variable whose pseudo-costs have little behind them.

Achterberg, Koch and Martin, Branching rules revisited, 2005.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import entry
from jopt.linalg.loops import for_each, put, repeat
from jopt.solvers.programs.integer.branching import Candidates, PseudoCosts, child, score
from jopt.solvers.programs.integer.incumbent import Incumbent
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.integer.relaxation import Tangent, bounds_in, dual_simplex, relax
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.iterate import SimplexIterate

# The trials at a node end after this many variables in a row that are not the best so far.
_LOOKAHEAD = 8
# The first pivots of a child bring most of its gain.
_PIVOTS = 40
# Setting a trial up and checking its bound costs about as much as this many pivots.
_OVERHEAD = 2


class Trials(NamedTuple):
    """What is known of the children, down and then up, of each variable.

    Attributes:
        gains: Their gains in the pseudo-costs' unit, measured or expected.
        bounds: Their bounds; minus infinity if they were not tried.
        work: What the trials have cost, in pivots.
    """

    gains: Array
    bounds: Array
    costs: PseudoCosts
    work: Array


def untried(candidates: Candidates, costs: PseudoCosts) -> Trials:
    """What the pseudo-costs alone say."""
    gains = costs.gains(candidates.share)
    return Trials(gains, jnp.full_like(gains, -jnp.inf), costs, jnp.int32(0))


def try_children(
    problem: IntegerProgram,
    model: Model,
    iterate: SimplexIterate,
    parent: Node,
    candidates: Candidates,
    trials: Trials,
    best: Incumbent,
    doubted: Array,
) -> Trials:
    """Solve both children of the `doubted` variables for a few pivots, the most promising first."""
    t, columns, unit = iterate.tableau, jnp.arange(doubted.size), trials.costs.unit

    def try_one(
        variable: Array, side: Array, matrix: Array, trials: Trials
    ) -> tuple[Array, Trials]:
        node = child(problem, parent, candidates, variable, side == 1)
        start = iterate.replace(tableau=t.replace(matrix=matrix))
        start = simplex.restart(model.form, start, *bounds_in(model, node))
        end, changed, pivots = dual_simplex(problem, model, start, best.cutoff, _PIVOTS)
        value = jnp.maximum(relax(model, end, Tangent(model.form.cost)).value, parent.parent)
        closes = problem.lattice.lift(value) >= best.cutoff
        here = (jnp.arange(2)[:, None] == side) & (columns == variable)
        gain = jnp.where(closes, jnp.inf, (value - parent.parent) / unit)
        trials = Trials(
            gains=jnp.where(here, gain, trials.gains),
            bounds=jnp.where(here, value, trials.bounds),
            costs=trials.costs.learn(node, jnp.where(value == jnp.inf, best.objective, value)),
            work=trials.work + pivots + _OVERHEAD,
        )
        # The copy of the tableau serves the next trial too, once its rows are put back.
        restored = for_each(changed, lambda i, m: put(m, i, entry(t.matrix, i)), end.tableau.matrix)
        return restored, trials

    def one_variable(carry: _Progress) -> _Progress:
        variable = jnp.argmax(jnp.where(carry.waiting, expected, -1))
        first = carry.matrix, carry.trials
        matrix, trials = repeat(2, lambda side, c: try_one(variable, side, *c), first)
        merit = score(trials.gains[:, variable])
        misses = jnp.where(merit > carry.merit, 0, carry.misses + 1)
        waiting = carry.waiting & (columns != variable)
        return _Progress(matrix, trials, waiting, jnp.maximum(merit, carry.merit), misses)

    def going(carry: _Progress) -> Array:
        return jnp.any(carry.waiting) & (carry.misses < _LOOKAHEAD) & (carry.merit < jnp.inf)

    expected = score(trials.gains)
    trusted = jnp.max(jnp.where(candidates.fractional & ~doubted, expected, 0))
    first = _Progress(t.matrix, trials, doubted, trusted, jnp.int32(0))
    last = control.while_loop(going, one_variable, first)
    # A mere guess must not beat a measurement.
    return last.trials._replace(gains=jnp.where(last.waiting, 0, last.trials.gains))


class _Progress(NamedTuple):
    matrix: Array
    trials: Trials
    waiting: Array
    merit: Array
    misses: Array

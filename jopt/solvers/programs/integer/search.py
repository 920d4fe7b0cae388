"""The search itself: pivot on the node in hand until it is settled, then move to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record, Scalar, static
from jopt.core.solution import Certificate
from jopt.core.status import Status
from jopt.linalg.arithmetic import select
from jopt.problems.programs.certificates import no_certificate
from jopt.solvers.programs.integer import relaxation as relaxations
from jopt.solvers.programs.integer.branching import (
    Candidates,
    PseudoCosts,
    candidates_at,
    child,
    choose,
)
from jopt.solvers.programs.integer.cuts.pool import Rounds, cut_round
from jopt.solvers.programs.integer.diving import dive
from jopt.solvers.programs.integer.incumbent import Incumbent, offer
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model, model_of
from jopt.solvers.programs.integer.relaxation import Relaxation
from jopt.solvers.programs.integer.strong_branching import Trials, try_children, untried
from jopt.solvers.programs.integer.tighten import fix_by_cost, propagate
from jopt.solvers.programs.integer.tree import Node, Tree
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.active_set import Face
from jopt.solvers.programs.pivoting.base import certificate_of
from jopt.solvers.programs.pivoting.iterate import SimplexIterate

# Strong branching and diving may each spend this share of the nodes' pivots, and at the start this
# many for each row and column: the first branchings and the first point matter most.
_TRIAL_SHARE, _TRIAL_ADVANCE = 0.5, 30
_DIVE_SHARE, _DIVE_ADVANCE = 0.1, 3
# A pseudo-cost is trusted after this many observations, as Achterberg, Koch and Martin advise.
_RELIABLE = 8


class Effort(NamedTuple):
    """The sizes and the parts that a search is compiled with.

    Attributes:
        slots: Those of the store of nodes.
        cuts: The size of the pool.
        looks_ahead: Whether to use strong branching and diving.
    """

    slots: int
    cuts: int
    looks_ahead: bool


class Search(Record):
    """Everything that the search keeps. Objectives are in the user's units, to be minimized.

    Attributes:
        own_model: The rows, if they are more than the program's form.
        rounds: The progress of the cuts.
        node: The node in hand.
        iterate: Its relaxation.
        face: The working set of that, for a quadratic objective.
        pivots: The pivots spent on it.
        retried: Whether it has been solved again from a fresh tableau.
        tree: The nodes that wait.
        costs: What branching has gained so far.
        trial_credit: The pivots that strong branching may still spend.
        dive_credit: The same for diving.
        dives: How many dives there have been.
        best: The best integer point.
        root: The value of the first relaxation.
        unbounded: Whether that is unbounded. Then so is the problem if it has any integer point,
            and the search drops the objective to look for one.
        certificate: The proof that the first relaxation is infeasible or unbounded.
        nodes: The nodes settled.
        status: Why the search has ended, or `RUNNING`.
    """

    effort: Effort = static()
    own_model: Model | None
    rounds: Rounds
    node: Node
    iterate: SimplexIterate
    face: Face | None
    pivots: Array
    retried: Array
    tree: Tree
    costs: PseudoCosts
    trial_credit: Array
    dive_credit: Array
    dives: Array
    best: Incumbent
    root: Array
    unbounded: Array
    certificate: Certificate
    nodes: Array
    status: Array

    def model(self, problem: IntegerProgram) -> Model:
        return self.own_model or model_of(problem)


def begin(problem: IntegerProgram, x0: Array, effort: Effort) -> Search:
    """The search at its root, whose relaxation has the bounds as the user gave them."""
    model, n = model_of(problem, effort.cuts), x0.size
    form, zero, no = model.form, jnp.int32(0), jnp.asarray(False)
    never, blank = jnp.asarray(jnp.inf, x0.dtype), jnp.zeros((2, n), x0.dtype)
    node = Node(form.lower[:n], form.upper[:n], -never, -never, zero, blank[0, 0])
    size = problem.form.lower.size
    given = (
        form.lower.at[:size].set(problem.form.lower),
        form.upper.at[:size].set(problem.form.upper),
    )
    iterate = relaxations.begin(problem, form, problem.scaled(x0), *given)
    return Search(
        effort=effort,
        own_model=model if effort.cuts else None,
        rounds=Rounds(zero, zero, -never, jnp.asarray(effort.cuts > 0)),
        node=node,
        iterate=iterate,
        face=relaxations.first_face(problem, iterate),
        pivots=zero,
        retried=no,
        tree=Tree.empty(effort.slots, node),
        costs=PseudoCosts(blank, blank),
        trial_credit=jnp.asarray(_TRIAL_ADVANCE * size, x0.dtype),
        dive_credit=jnp.asarray(_DIVE_ADVANCE * size, x0.dtype),
        dives=zero,
        best=Incumbent(jnp.where(problem.integrality, jnp.round(x0), x0), never, never),
        root=-never,
        unbounded=no,
        certificate=no_certificate(problem),
        nodes=zero,
        status=zero,
    )


def is_settled(problem: IntegerProgram, search: Search) -> Array:
    """Whether more pivots would tell nothing new about the node in hand."""
    iterate, cutoff = search.iterate, search.best.cutoff
    ended = iterate.outcome != Status.RUNNING
    if problem.P is None:
        # The root is solved to the end, since its value is reported.
        ended |= relaxations.is_cut_off(problem, iterate, cutoff) & (search.nodes > 0)
    spent = search.pivots >= relaxations.pivot_limit(search.model(problem))
    return (ended & ~iterate.stale) | spent | (search.node.bound >= cutoff)


def pivot(problem: IntegerProgram, search: Search) -> Search:
    """One pivot on the node in hand, unless it is settled."""
    iterate, face = control.when(
        ~is_settled(problem, search),
        lambda c: relaxations.step(
            problem, search.model(problem), *c, ~search.unbounded, search.retried
        ),
        (search.iterate, search.face),
    )
    return search.replace(iterate=iterate, face=face, pivots=search.pivots + 1)


def advance(problem: IntegerProgram, search: Search, gap: Scalar) -> Search:
    """Draw the conclusions from a settled node, and take up a child or a node that waits."""
    is_first = (search.nodes == 0) & (search.rounds.done == 0) & ~search.unbounded
    search = search.replace(certificate=_certificate(problem, search, is_first))
    search, relaxation, parent, candidates = _examine(problem, search, gap)
    outcome, splits = search.iterate.outcome, jnp.any(candidates.possible)
    solved = splits & relaxation.confirmed & (outcome == Status.SUCCESS)
    cuts = solved & search.rounds.open & (search.nodes == 0) & (parent.bound < search.best.cutoff)
    search, near, far = _branch(problem, search, relaxation, parent, candidates, solved & ~cuts)

    # A node that the tableau can neither close nor split gets a second try from a fresh one.
    # Times a big coefficient, an integer's slight excess over its bound may have spoiled a point.
    best, alive = search.best, near.bound < search.best.cutoff
    retries = alive & ~(relaxation.confirmed & splits) & ~search.retried
    diverges = (outcome == Status.UNBOUNDED) & ~retries & ~search.unbounded
    stays = retries | diverges | cuts
    plunges = alive & splits & ~stays
    leaves = ~plunges & ~stays
    waits = plunges & (far.bound < best.cutoff)

    ended = jnp.where(leaves, near.bound, jnp.where(stays | waits, jnp.inf, far.bound))
    tree = search.tree.close(ended).prune(best.cutoff)
    tree, full = tree.push(far._replace(bound=jnp.where(waits, far.bound, jnp.inf)), search.nodes)
    tree, waiting = tree.pop(leaves)
    exhausted = leaves & (waiting.bound == jnp.inf)

    following = propagate(problem, search.model(problem), select(leaves, waiting, near))
    search = search.replace(
        node=select(stays, search.node, following),
        pivots=jnp.zeros_like(search.pivots),
        retried=retries,
        tree=tree,
        root=jnp.where(is_first & ~diverges & ~retries, relaxation.value, search.root),
        unbounded=search.unbounded | diverges,
        nodes=search.nodes + ~stays,
        status=_status(tree, best, search.unbounded | diverges, exhausted, full),
    )
    if search.effort.cuts:
        search = control.when(cuts, lambda search: _cut(problem, search, parent), search)
        spoiled = retries & ~splits & (outcome == Status.SUCCESS)
        iterate = control.when(
            spoiled, lambda it: _without_cuts(problem, search, it), search.iterate
        )
        search = search.replace(iterate=iterate)
    return _take_up(problem, search, stays, retries | diverges)


def _examine(
    problem: IntegerProgram, search: Search, gap: Scalar
) -> tuple[Search, Relaxation, Node, Candidates]:
    """Bound the node and look for a point. Also returns what is left of it, and its branchings."""
    model, node = search.model(problem), search.node
    iterate, tangent = relaxations.linearize(problem, search.iterate, ~search.unbounded)
    relaxation = relaxations.relax(model, iterate, tangent)
    node = node._replace(bound=jnp.maximum(node.bound, problem.lattice.lift(relaxation.value)))
    candidates = candidates_at(problem, relaxations.point_of(problem, iterate))

    search, x = search.replace(iterate=iterate), candidates.x
    if search.effort.looks_ahead:
        search, x = _dive(problem, search, node, candidates)
    best = offer(problem, model, search.best, x, gap)
    observed = jnp.where(relaxation.value == jnp.inf, best.objective, relaxation.value)
    search = search.replace(best=best, costs=search.costs.learn(node, observed))
    parent = fix_by_cost(problem, node, relaxation, best.objective)
    return search, relaxation, parent._replace(parent=relaxation.value), candidates


def _dive(
    problem: IntegerProgram, search: Search, node: Node, candidates: Candidates
) -> tuple[Search, Array]:
    """The point to offer: that of a dive if one is due, else the relaxation's own."""
    credit = search.dive_credit + _DIVE_SHARE * search.pivots.astype(node.bound.dtype)
    due = (credit > 0) & (search.iterate.outcome == Status.SUCCESS)
    due &= jnp.any(candidates.fractional) & (node.bound < search.best.cutoff)
    # Cuts make the dives better, so all but the first wait for them.
    due &= ~search.rounds.open | (search.nodes > 0) | (search.dives == 0)
    given = search.model(problem), search.iterate, node, search.costs, search.best, search.dives
    x, work = control.when(due, lambda _: dive(problem, *given), (candidates.x, jnp.int32(0)))
    return search.replace(dive_credit=credit - work, dives=search.dives + due), x


def _branch(
    problem: IntegerProgram,
    search: Search,
    relaxation: Relaxation,
    parent: Node,
    candidates: Candidates,
    solved: Array,
) -> tuple[Search, Node, Node]:
    """The child to plunge into and the other. A node that cannot be split is its own child."""
    best, trials = search.best, untried(candidates, search.costs)
    if search.effort.looks_ahead:
        search, trials = _try_children(problem, search, parent, candidates, trials, solved)
    variable, rises = choose(parent, candidates, trials.gains, best.found)
    given = search.model(problem), search.iterate, relaxation
    extra = relaxations.penalties(problem, *given, variable, candidates.distances(variable))
    values = jnp.maximum(parent.parent + jnp.where(solved, extra, 0), trials.bounds[:, variable])
    bounds = jnp.maximum(parent.bound, problem.lattice.lift(values))
    rises = jnp.where(jnp.max(bounds) < best.cutoff, rises, bounds[1] < bounds[0])

    def side(up: Array) -> Node:
        node = child(problem, parent, candidates, variable, up)
        return node._replace(bound=jnp.where(up, bounds[1], bounds[0]))

    return search, side(rises), side(~rises)


def _try_children(
    problem: IntegerProgram,
    search: Search,
    parent: Node,
    candidates: Candidates,
    trials: Trials,
    solved: Array,
) -> tuple[Search, Trials]:
    credit = search.trial_credit + _TRIAL_SHARE * search.pivots.astype(parent.bound.dtype)
    doubted = candidates.fractional & (search.costs.counts.min(axis=0) < _RELIABLE)
    due = solved & (credit > 0) & jnp.any(doubted) & (parent.bound < search.best.cutoff)
    given = search.model(problem), search.iterate, parent, candidates
    trials = control.when(
        due & ~search.unbounded,
        lambda trials: try_children(problem, *given, trials, search.best, doubted),
        trials,
    )
    return search.replace(trial_credit=credit - trials.work, costs=trials.costs), trials


def _cut(problem: IntegerProgram, search: Search, root: Node) -> Search:
    model, root, rounds = cut_round(
        problem, search.model(problem), search.iterate, root, search.rounds, search.root
    )
    return search.replace(own_model=model, node=root, rounds=rounds)


def _without_cuts(
    problem: IntegerProgram, search: Search, iterate: SimplexIterate
) -> SimplexIterate:
    """A cold start on the same box that ignores the pool.

    A cut is relaxed by its error, so a vertex on it may lie just outside the program's own rows.
    """
    model = search.model(problem)
    upper = jnp.where(model.in_pool, jnp.inf, iterate.upper)
    origin = jnp.zeros_like(model.form.cost)
    return relaxations.begin(problem, model.form, origin, iterate.lower, upper)


def _take_up(problem: IntegerProgram, search: Search, rebuilds: Array, repeats: Array) -> Search:
    """Give the tableau the bounds of the node in hand, unless it `repeats` its last relaxation."""
    model, iterate = search.model(problem), search.iterate
    bounds = relaxations.bounds_in(model, search.node)
    bounds = select(repeats, (iterate.lower, iterate.upper), bounds)
    iterate = relaxations.take_up(problem, model, iterate, *bounds)
    iterate = iterate.replace(stale=iterate.stale | rebuilds)
    return search.replace(iterate=iterate, face=relaxations.first_face(problem, iterate))


def _certificate(problem: IntegerProgram, search: Search, is_first: Array) -> Certificate:
    """The proof, if the first relaxation has ended infeasible or unbounded."""
    iterate, padded = search.iterate, problem.replace(form=search.model(problem).form)

    def prove(_: Certificate) -> Certificate:
        direction = simplex.free_edge(iterate) if search.face is None else search.face.direction
        return certificate_of(padded, iterate, direction)

    proven = is_first & (iterate.outcome >= Status.INFEASIBLE)
    return control.when(proven, prove, search.certificate)


def _status(tree: Tree, best: Incumbent, unbounded: Array, exhausted: Array, full: Array) -> Array:
    proven = jnp.where(best.found, Status.SUCCESS, Status.INFEASIBLE)
    ending = jnp.where(tree.closed >= best.cutoff, proven, Status.STALLED)
    status = jnp.where(exhausted, ending, jnp.where(full, Status.MAX_STEPS, Status.RUNNING))
    return jnp.where(unbounded & best.found, Status.UNBOUNDED, status).astype(jnp.int32)

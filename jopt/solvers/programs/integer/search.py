"""The search itself: pivot on the node in hand until it is settled, then move to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record, Scalar
from jopt.core.solution import Certificate
from jopt.core.status import Status
from jopt.linalg.arithmetic import select
from jopt.problems.programs.certificates import no_certificate
from jopt.solvers.programs.integer.branching import PseudoCosts, children, choose
from jopt.solvers.programs.integer.incumbent import Incumbent, offer, pivot_limit
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.tighten import (
    Relaxation,
    fix_by_cost,
    penalties,
    propagate,
    relax,
)
from jopt.solvers.programs.integer.tree import Node, Tree
from jopt.solvers.programs.pivoting import iterate as simplex
from jopt.solvers.programs.pivoting.base import certificate_of
from jopt.solvers.programs.pivoting.iterate import SimplexIterate
from jopt.solvers.programs.pivoting.tableau import slack_basis


class Search(Record):
    """Everything that the search keeps. Objectives are in the user's units, to be minimized.

    Attributes:
        node: The node in hand.
        iterate: Its relaxation.
        pivots: The pivots spent on it.
        retried: Whether it has been solved again from a fresh tableau.
        tree: The nodes that wait.
        costs: What branching has gained so far.
        best: The best integer point.
        root: The value of the first relaxation.
        unbounded: Whether that is unbounded. Then so is the problem if it has any integer point,
            and the search drops the objective to look for one.
        certificate: The proof that the first relaxation is infeasible or unbounded.
        nodes: The nodes settled.
        status: Why the search has ended, or `RUNNING`.
    """

    node: Node
    iterate: SimplexIterate
    pivots: Array
    retried: Array
    tree: Tree
    costs: PseudoCosts
    best: Incumbent
    root: Array
    unbounded: Array
    certificate: Certificate
    nodes: Array
    status: Array

    def cost(self, problem: IntegerProgram) -> Array:
        return jnp.where(self.unbounded, 0, problem.form.cost)


def begin(problem: IntegerProgram, x0: Array, slots: int) -> Search:
    """The search at its root, whose relaxation has the bounds as the user gave them."""
    form, n, zero, no = problem.form, x0.size, jnp.int32(0), jnp.asarray(False)
    never, blank = jnp.asarray(jnp.inf, x0.dtype), jnp.zeros((2, n), x0.dtype)
    lower, upper = problem.lattice.lower[:n], problem.lattice.upper[:n]
    node = Node(lower, upper, -never, -never, zero, blank[0, 0])
    tableau = slack_basis(form, form.cost, problem.scaled(x0))
    return Search(
        node=node,
        iterate=simplex.begin(form, tableau, form.lower, form.upper),
        pivots=zero,
        retried=no,
        tree=Tree.empty(slots, node),
        costs=PseudoCosts(blank, blank),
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
    reached = problem.lattice.lift(iterate.objective * problem.form.cost_scale) >= cutoff
    # The root is solved to the end, since its value is reported.
    ended = (iterate.outcome != Status.RUNNING) | (iterate.priced & reached & (search.nodes > 0))
    spent = search.pivots >= pivot_limit(problem)
    return (ended & ~iterate.stale) | spent | (search.node.bound >= cutoff)


def pivot(problem: IntegerProgram, search: Search) -> Search:
    """One pivot on the node in hand, unless it is settled."""
    cost = search.cost(problem)
    iterate = control.when(
        ~is_settled(problem, search), lambda w: simplex.step(problem.form, cost, w), search.iterate
    )
    return search.replace(iterate=iterate, pivots=search.pivots + 1)


class _Findings(NamedTuple):
    """What a settled node has shown. A node that cannot be split is its own near child."""

    relaxation: Relaxation
    best: Incumbent
    costs: PseudoCosts
    near: Node
    far: Node
    splits: Array


def advance(problem: IntegerProgram, search: Search, gap: Scalar) -> Search:
    """Draw the conclusions from a settled node, and take up a child or a node that waits."""
    iterate = search.iterate
    relaxation, best, costs, near, far, splits = _examine(problem, search, gap)
    # A node that the tableau can neither close nor split gets a second try from a fresh one.
    alive = near.bound < best.cutoff
    retries = alive & ~(relaxation.confirmed & splits) & ~search.retried
    diverges = (iterate.outcome == Status.UNBOUNDED) & ~retries & ~search.unbounded
    stays = retries | diverges
    dives = alive & splits & ~stays
    leaves = ~dives & ~stays
    waits = dives & (far.bound < best.cutoff)

    ended = jnp.where(leaves, near.bound, jnp.where(stays | waits, jnp.inf, far.bound))
    tree = search.tree.close(ended).prune(best.cutoff)
    tree, full = tree.push(far._replace(bound=jnp.where(waits, far.bound, jnp.inf)), search.nodes)
    tree, waiting = tree.pop(leaves)
    exhausted = leaves & (waiting.bound == jnp.inf)

    is_root, unbounded = search.nodes == 0, search.unbounded | diverges
    certificate = control.when(
        is_root & (iterate.outcome >= Status.INFEASIBLE) & ~search.unbounded,
        lambda _: certificate_of(problem, iterate, simplex.free_edge(iterate)),
        search.certificate,
    )
    search = search.replace(
        node=select(stays, search.node, propagate(problem, select(leaves, waiting, near))),
        pivots=jnp.zeros_like(search.pivots),
        retried=retries,
        tree=tree,
        costs=costs,
        best=best,
        root=jnp.where(is_root & ~unbounded & ~retries, relaxation.value, search.root),
        unbounded=unbounded,
        certificate=certificate,
        nodes=search.nodes + ~stays,
        status=_status(tree, best, unbounded, exhausted, full),
    )
    return search.replace(iterate=_take_up(problem, search, stays))


def _examine(problem: IntegerProgram, search: Search, gap: Scalar) -> _Findings:
    node, iterate = search.node, search.iterate
    relaxation = relax(problem, iterate, search.cost(problem))
    x = problem.unscaled(jnp.clip(iterate.variables, iterate.lower, iterate.upper))
    best = offer(problem, search.best, x, gap)
    observed = jnp.where(relaxation.value == jnp.inf, best.objective, relaxation.value)
    costs = search.costs.learn(node, observed)

    choice = choose(problem, node, x, costs, best.found)
    solved = choice.possible & relaxation.confirmed & (iterate.outcome == Status.SUCCESS)
    extra = jnp.where(solved, penalties(problem, iterate, choice.variable, choice.distances), 0)
    bounds = jnp.maximum(node.bound, problem.lattice.lift(relaxation.value + extra))
    parent = fix_by_cost(problem, node, relaxation, best.objective)
    parent = parent._replace(parent=relaxation.value)
    near, far = children(problem, parent, choice, bounds, best.cutoff)
    return _Findings(relaxation, best, costs, near, far, choice.possible)


def _take_up(problem: IntegerProgram, search: Search, stays: Array) -> SimplexIterate:
    """Give the tableau the bounds of the node in hand, or mark it for a rebuild if that stays."""
    iterate, node, n = search.iterate, search.node, search.node.lower.size
    lower = jnp.concatenate([node.lower, problem.lattice.lower[n:]])
    upper = jnp.concatenate([node.upper, problem.lattice.upper[n:]])
    lower, upper = select(stays, (iterate.lower, iterate.upper), (lower, upper))
    return simplex.begin(problem.form, iterate.tableau, lower, upper).replace(
        stale=stays | iterate.stale
    )


def _status(tree: Tree, best: Incumbent, unbounded: Array, exhausted: Array, full: Array) -> Array:
    proven = jnp.where(best.found, Status.SUCCESS, Status.INFEASIBLE)
    ending = jnp.where(tree.closed >= best.cutoff, proven, Status.STALLED)
    status = jnp.where(exhausted, ending, jnp.where(full, Status.MAX_STEPS, Status.RUNNING))
    return jnp.where(unbounded & best.found, Status.UNBOUNDED, status).astype(jnp.int32)

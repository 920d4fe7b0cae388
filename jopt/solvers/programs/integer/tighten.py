"""Tighter bounds and coefficients, from the rows and from reduced costs."""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, eps, finite_part
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.integer.relaxation import DRIFT, Relaxation
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting.form import tolerances

# A chain of implications longer than this is left to the relaxation.
_PASSES = 4
# A continuous bound or a coefficient changes only if that takes off this share, so that a slowly
# converging sequence of them ends.
_WORTHWHILE = 0.05
# A sum is off by at most about this many roundings of its terms.
_ROUNDINGS = 4
# The error of a tightened row may take this share of its margin, or the relaxation's points would
# break the row as it was given.
_ERROR_SHARE = 1 / 8


def fix_by_cost(problem: IntegerProgram, node: Node, relaxation: Relaxation, best: Array) -> Node:
    """Cut off the integer values at which the reduced costs alone rule out an improvement."""
    room = best - problem.lattice.spacing - relaxation.value
    room += DRIFT * tolerances(best).feasible * jnp.abs(best)
    reach = jnp.where(room >= 0, room, jnp.inf) / jnp.abs(relaxation.reduced)
    rising, falling = relaxation.reduced > 0, relaxation.reduced < 0
    return _confine(
        problem, node, jnp.where(rising, reach, jnp.inf), jnp.where(falling, reach, jnp.inf)
    )


def propagate(problem: IntegerProgram, model: Model, node: Node) -> Node:
    """Cut off the integer values that a row cannot afford. An empty box gets an infinite bound."""

    def one_pass(node: Node) -> Node:
        rise, fall, empty = _reaches(model, node, None)
        node = _confine(problem, node, rise, fall)
        empty |= jnp.any(node.lower > node.upper)
        return node._replace(bound=jnp.where(empty, jnp.inf, node.bound))

    def again(carry: tuple[Node, Array]) -> tuple[Node, Array]:
        old, new = carry[0], one_pass(carry[0])
        changed = jnp.any((new.lower != old.lower) | (new.upper != old.upper))
        return new, jnp.where(changed & (new.bound < jnp.inf), carry[1] - 1, 0)

    if model.nonzeros is None:
        return one_pass(node)
    return control.while_loop(lambda carry: carry[1] > 0, again, (node, jnp.int32(_PASSES)))[0]


def presolve(problem: IntegerProgram, model: Model, root: Node) -> tuple[Model, Node]:
    """Bound the continuous variables by the rows, and then tighten the integers' coefficients."""
    sizes = jnp.maximum(jnp.abs(finite_part(root.lower)), jnp.abs(finite_part(root.upper)))
    (terms,) = model.row_sums(lambda a, size: (jnp.abs(a) * size,), sizes)
    limits = jnp.abs(finite_part(model.limits[1]))
    noise = _ROUNDINGS * eps(sizes) * (terms + limits) + jnp.finfo(sizes.dtype).tiny ** 0.5
    rise, fall, _ = _reaches(model, root, noise)

    # A bound that stands for infinity would drown the other terms of a sum.
    most = jnp.minimum((1 - _WORTHWHILE) * (root.upper - root.lower), 1 / tolerances(rise).doubtful)
    upper, lower = root.lower + rise, root.upper - fall
    upper = jnp.where(~problem.integrality & (rise < most) & jnp.isfinite(upper), upper, root.upper)
    lower = jnp.where(~problem.integrality & (fall < most) & jnp.isfinite(lower), lower, root.lower)
    root = root._replace(lower=jnp.minimum(lower, upper), upper=jnp.maximum(lower, upper))
    return _tighten_coefficients(model, root), root


def _tighten_coefficients(model: Model, root: Node) -> Model:
    """An integer's coefficient need be no larger than the most by which its row can be exceeded.

    A step away from the bound that loads the row then still makes the row redundant.
    """
    form, n, m = model.form, root.lower.size, model.own
    A, unit, grid = form.A[:m], model.grid[:n], model.grid[n : n + m]
    lower, upper = model.limits
    loaded = jnp.where(A > 0, root.upper, jnp.where(A < 0, root.lower, 0))
    excess = jnp.sum(A * loaded, axis=1) - upper
    noise = _ROUNDINGS * eps(A) * (jnp.sum(jnp.abs(A * loaded), axis=1) + jnp.abs(upper))
    applies = (lower == -jnp.inf) & jnp.isfinite(excess) & (excess > noise)

    # An entry must stay large enough to pivot on, and a row on its grid.
    step = jnp.maximum((excess + noise)[:, None], tolerances(A).doubtful * unit)
    multiple = grid[:, None] * jnp.ceil(divide(step, grid[:, None]) - 0.5)
    step = jnp.where(grid[:, None] > 0, jnp.maximum(multiple, grid[:, None]), step)
    shrinks = applies[:, None] & (step < (1 - _WORTHWHILE) * jnp.abs(A) * unit)
    tight = jnp.where(shrinks, jnp.sign(A) * divide(step, unit), A)
    shifts = jnp.where(shrinks, (A - tight) * loaded, 0)
    moved, terms = upper - jnp.sum(shifts, axis=1), jnp.sum(jnp.abs(shifts), axis=1)
    error = eps(A) * jnp.where(terms > 0, 2 * terms + jnp.abs(moved) / 2, 0)
    accurate = error <= _ERROR_SHARE * form.margin[n : n + m]
    # The limit is relaxed by its rounding error, unless it has to stay on the row's grid.
    upper = jnp.where(accurate, moved + jnp.where(grid > 0, 0, error), upper)
    form = form.replace(
        A=form.A.at[:m].set(jnp.where(accurate[:, None], tight, A)),
        upper=form.upper.at[n : n + m].set(upper),
    )
    return model.replace(form=form)


def _reaches(model: Model, node: Node, noise: Array | None) -> tuple[Array, Array, Array]:
    """How far the rows let each variable rise and fall from its bounds, and if any row must fail.

    A row may be exceeded by its `noise`, or without one by the tolerance.
    """
    # A stand-in for infinity that a zero entry cancels and that a sum cannot overflow.
    huge = jnp.finfo(node.lower.dtype).max ** 0.75
    box = jnp.maximum(node.lower, -huge), jnp.minimum(node.upper, huge)

    def extremes(a: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        return jnp.minimum(a * lower, a * upper), jnp.maximum(a * lower, a * upper)

    (least, most), (lower, upper) = model.row_sums(extremes, *box), model.limits
    share = 10 * tolerances(least).feasible
    above = upper - least + (share * (1 + jnp.abs(least)) if noise is None else noise)
    below = most - lower + (share * (1 + jnp.abs(most)) if noise is None else noise)

    def usage(a: Array, per_above: Array, per_below: Array) -> tuple[Array, Array]:
        """The share of a row's slack that a unit step up uses, and that of a step down."""
        up, down = a * per_above, -a * per_below
        return jnp.maximum(up, down), jnp.maximum(-up, -down)

    binds = (most > upper) | (least < lower)
    shares = (jnp.where(slack > 0, 1 / slack, 0) for slack in (above, below))
    rise, fall = model.column_totals(usage, binds, *shares, largest=True)
    empty = jnp.any((above < 0) | (below < 0) | (lower > upper))
    return 1 / jnp.abs(rise), 1 / jnp.abs(fall), empty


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

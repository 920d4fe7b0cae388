"""Which variable to branch on, by pseudo-costs, and which child to dive into."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, eps
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.tree import Node
from jopt.solvers.programs.pivoting.form import tolerances

# A side that promises nothing still counts for this share of the average, so that the product of
# the two sides tells candidates apart.
_LEAST_SHARE = 1e-3


class PseudoCosts(NamedTuple):
    """For each direction, down and then up, and each variable: the gains per unit seen so far."""

    totals: Array
    counts: Array

    def learn(self, node: Node, value: Array) -> "PseudoCosts":
        """Record the value of a node's relaxation, if it is finite."""
        gain = jnp.maximum(value - node.parent, 0) / jnp.abs(node.shift)
        side = jnp.arange(2)[:, None] == (node.shift > 0)
        here = side & (jnp.arange(self.totals.shape[1]) == node.variable)
        here &= jnp.isfinite(value) & jnp.isfinite(gain) & is_fractional(node.shift)
        return PseudoCosts(self.totals + jnp.where(here, gain, 0), self.counts + here)

    def estimates(self) -> Array:
        """The mean gains as multiples of their overall mean, which stands in for a missing one."""
        means = divide(self.totals, self.counts)
        overall = divide(jnp.sum(means), jnp.sum(self.counts > 0, dtype=means.dtype))
        return jnp.where(self.counts > 0, divide(means, overall, 1), 1)


class Choice(NamedTuple):
    """A branching.

    Attributes:
        variable: The entry of `x` to branch on.
        neighbours: The nearest values below and above its own that it may take.
        distances: From its value to those.
        rises: Whether the upper child is the more promising.
        possible: Whether any variable has a value that it may not take.
    """

    variable: Array
    neighbours: Array
    distances: Array
    rises: Array
    possible: Array


def is_fractional(distance: Array) -> Array:
    """Whether a distance from an integer is more than the relaxation's own error."""
    return jnp.abs(distance) > 10 * tolerances(distance).feasible


def choose(
    problem: IntegerProgram, node: Node, x: Array, costs: PseudoCosts, found: Array
) -> Choice:
    """The variable whose two estimated gains have the largest product.

    A variable that is off by a mere rounding is the last resort: with a huge coefficient, even
    that can decide whether a row holds.
    """
    below, candidates = jnp.floor(x), problem.integrality & (x > jnp.floor(x))
    above, down = below + 1, x - below
    if (hole := problem._hole) is not None:
        inside = (hole.lower < x) & (x < hole.upper)
        below, above = jnp.where(inside, hole.lower, below), jnp.where(inside, hole.upper, above)
        candidates, down = candidates | inside, (x - below) / (above - below)
    estimates = costs.estimates()
    gain_down, gain_up = estimates[0] * down, estimates[1] * (1 - down)
    score = jnp.maximum(gain_down, _LEAST_SHARE) * jnp.maximum(gain_up, _LEAST_SHARE)
    nearness = jnp.minimum(down, 1 - down)
    score = jnp.where(is_fractional(nearness), score, eps(x) * nearness)
    variable = jnp.argmax(jnp.where(candidates, score, -1)).astype(jnp.int32)

    # Raising a variable tends to settle many others. Without a point to prune by, though, a dive
    # toward an infinite bound may never end, so it heads for the finite side or for zero.
    open_ended = jnp.isinf(node.upper) & (jnp.isfinite(node.lower) | (x > 0))
    rises = jnp.where(found, gain_up <= gain_down, ~open_ended)
    neighbours = jnp.stack([below[variable], above[variable]])
    distances = jnp.abs(neighbours - x[variable])
    return Choice(variable, neighbours, distances, rises[variable], candidates[variable])


def children(
    problem: IntegerProgram, parent: Node, choice: Choice, bounds: Array, cutoff: Array
) -> tuple[Node, Node]:
    """The child to dive into and the other, given the bounds of the lower and the upper one."""
    here = jnp.arange(parent.lower.size) == choice.variable
    scale = problem.form.scale[choice.variable]
    width = jnp.sum(choice.distances)

    def child(rises: Array) -> Node:
        lower = jnp.where(here & rises, choice.neighbours[1] / scale, -jnp.inf)
        upper = jnp.where(here & ~rises, choice.neighbours[0] / scale, jnp.inf)
        return parent._replace(
            lower=jnp.maximum(parent.lower, lower),
            upper=jnp.minimum(parent.upper, upper),
            bound=jnp.where(rises, bounds[1], bounds[0]),
            variable=choice.variable,
            shift=jnp.where(rises, choice.distances[1], -choice.distances[0]) / width,
        )

    rises = jnp.where(jnp.maximum(*bounds) < cutoff, choice.rises, bounds[1] < bounds[0])
    return child(rises), child(~rises)

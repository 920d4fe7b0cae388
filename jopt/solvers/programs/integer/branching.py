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

    @property
    def unit(self) -> Array:
        """The mean of the variables' mean gains, or 1 if there has been none."""
        means = divide(self.totals, self.counts)
        overall = divide(jnp.sum(means), jnp.sum(self.counts > 0, dtype=means.dtype))
        return jnp.where(overall > 0, overall, 1)

    def gains(self, share: Array) -> Array:
        """The expected gains of rounding down and up, in the `unit`, from so far between."""
        estimates = jnp.where(self.counts > 0, divide(self.totals, self.counts) / self.unit, 1)
        return estimates * jnp.stack([share, 1 - share])


class Candidates(NamedTuple):
    """The ways to branch at a point.

    Attributes:
        below: For each entry of `x`, the nearest lower value that it may take.
        above: The nearest higher one.
        share: Where it lies between the two, from 0 to 1.
        possible: Whether it may not stay there.
    """

    x: Array
    below: Array
    above: Array
    share: Array
    possible: Array

    @property
    def fractional(self) -> Array:
        """Which entries are off by more than a rounding."""
        return self.possible & is_fractional(jnp.minimum(self.share, 1 - self.share))

    def distances(self, variable: Array) -> Array:
        """From one entry to its two neighbours."""
        x = self.x[variable]
        return jnp.stack([x - self.below[variable], self.above[variable] - x])


def is_fractional(distance: Array) -> Array:
    """Whether a distance from an integer is more than the relaxation's own error."""
    return jnp.abs(distance) > 10 * tolerances(distance).feasible


def candidates_at(problem: IntegerProgram, x: Array) -> Candidates:
    """The fractional integers, and the semi-continuous variables between zero and their bounds."""
    below, possible = jnp.floor(x), problem.integrality & (x > jnp.floor(x))
    above, share = below + 1, x - below
    if (hole := problem._hole) is not None:
        inside = (hole.lower < x) & (x < hole.upper)
        below, above = jnp.where(inside, hole.lower, below), jnp.where(inside, hole.upper, above)
        possible, share = possible | inside, (x - below) / (above - below)
    return Candidates(x, below, above, share, possible)


def score(gains: Array) -> Array:
    """The product of the gains down and up."""
    return jnp.maximum(gains[0], _LEAST_SHARE) * jnp.maximum(gains[1], _LEAST_SHARE)


def choose(node: Node, candidates: Candidates, gains: Array, found: Array) -> tuple[Array, Array]:
    """The variable with the best score, and whether its upper child is the more promising.

    A variable that is off by a mere rounding is the last resort: with a huge coefficient, even
    that can decide whether a row holds.
    """
    nearness = jnp.minimum(candidates.share, 1 - candidates.share)
    merit = jnp.where(is_fractional(nearness), score(gains), eps(gains) * nearness)
    variable = jnp.argmax(jnp.where(candidates.possible, merit, -1)).astype(jnp.int32)
    # Raising a variable tends to settle many others. Without a point to prune by, though, a dive
    # toward an infinite bound may never end, so it heads for the finite side or for zero.
    open_ended = jnp.isinf(node.upper) & (jnp.isfinite(node.lower) | (candidates.x > 0))
    return variable, jnp.where(found, gains[1] <= gains[0], ~open_ended)[variable]


def child(
    problem: IntegerProgram, parent: Node, candidates: Candidates, variable: Array, rises: Array
) -> Node:
    """The upper or the lower child, still with its parent's bound."""
    here, scale = jnp.arange(parent.lower.size) == variable, problem.form.scale[variable]
    lower = jnp.where(here & rises, candidates.above[variable] / scale, -jnp.inf)
    upper = jnp.where(here & ~rises, candidates.below[variable] / scale, jnp.inf)
    return parent._replace(
        lower=jnp.maximum(parent.lower, lower),
        upper=jnp.minimum(parent.upper, upper),
        variable=variable.astype(jnp.int32),
        shift=rises - candidates.share[variable],
    )

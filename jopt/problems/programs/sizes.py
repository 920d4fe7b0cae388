"""The size that a program's data suggests for each variable, whatever its unit.

Each limit suggests one: the value at which the variable alone would reach it. Variables without a
limit of their own take theirs from the rows and the objective that they share with others. If the
suggestions differ widely, as with a bound of 1e9 or a margin of 1e-9, the data cannot say which is
right, and the unit in which the user wrote the variable decides between them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, finite_part
from jopt.linalg.sparse import Matrix, diagonal, pattern
from jopt.problems.programs.program import Program

# A cap from this size up stands in for infinity.
_UNLIMITED = 1e15
# Each sweep passes sizes on by one row. A variable that is further from any limit keeps its unit.
_SWEEPS = 64
# One that is further than this, as in a long chain, takes the size that its cost suggests.
_NEAR = 4
# Terms of one row differ by less than this in ordinary data. A size that is smaller than its
# neighbours suggest by more came from a margin or from rounding.
_OUTLIER = 1e3


def variable_sizes(problem: Program) -> tuple[Array, Array]:
    """The least size that the data suggests for each variable, and the typical one."""
    p = lax.stop_gradient(problem)
    links, lower, upper = _Links(p), p.bounds.lower, p.bounds.upper
    limits = jnp.abs(finite_part(jnp.concatenate([p.b_eq, p.b_ub])))
    forcing = jnp.concatenate([p.b_eq != 0, p.b_ub < 0])
    limits = jnp.where(forcing | (limits < _UNLIMITED * links.norms), limits, 0)
    caps = [jnp.where(side < _UNLIMITED, jnp.maximum(side, 0), 0) for side in (-lower, upper)]
    stationary = divide(links.costs, links.curvatures)

    # A limit that shuts out the origin says how large `x` must be. Any other may be far away.
    offset = finite_part(jnp.maximum(jnp.maximum(lower, -upper), 0))
    forced = _least(links.smallest(jnp.where(forcing, limits, 0)), offset, stationary)
    capped = _least(links.smallest(limits), *caps)
    least = _least(_propagate(links, forced, capped), capped)

    most = jnp.maximum(jnp.maximum(links.largest(limits), jnp.maximum(*caps)), stationary)
    typical = jnp.clip(1, least, jnp.maximum(most, least))
    typical = _raise_outliers(links, typical)
    by_cost = links.through_objective(typical)
    lowered = jnp.where((by_cost > 0) & (_OUTLIER * by_cost < least), _OUTLIER * by_cost, least)
    typical = jnp.minimum(typical, jnp.maximum(lowered, 1))
    if p.integrality is None:
        return lowered, typical
    return jnp.where(p.integrality, 1, lowered), jnp.where(p.integrality, 1, typical)


class _Links:
    """How rows and the objective relate the sizes of variables. A size of zero is unknown."""

    def __init__(self, problem: Program) -> None:
        self._magnitudes = abs(problem.A_eq), abs(problem.A_ub)
        self._patterns = pattern(problem.A_eq), pattern(problem.A_ub)
        self._present = jnp.isfinite(jnp.concatenate([problem.b_eq, problem.b_ub]))
        self.costs = jnp.abs(problem.q)
        self.curvatures = 0 * self.costs if problem.P is None else jnp.abs(diagonal(problem.P))
        self.norms = _across(self._magnitudes, jnp.ones_like(self.costs))

    def mean_terms(self, sizes: Array) -> Array:
        """Each row's mean term."""
        counts = _across(self._patterns, jnp.sign(sizes))
        return jnp.where(self._present, divide(_across(self._magnitudes, sizes), counts), 0)

    def smallest(self, row_sizes: Array) -> Array:
        """The harmonic mean of the values at which a variable's term has the size of a row."""
        counts = _down(self._patterns, jnp.sign(row_sizes))
        return finite_part(divide(counts, _down(self._magnitudes, divide(1, row_sizes))))

    def largest(self, row_sizes: Array) -> Array:
        """Their arithmetic mean, weighted so that a negligible entry does not count."""
        weights = divide(jnp.sign(row_sizes), self.norms)
        total = _down(self._patterns, weights * row_sizes)
        return finite_part(divide(total, _down(self._magnitudes, weights)))

    def through_objective(self, sizes: Array) -> Array:
        """The value at which a variable's cost is the geometric mean of the known costs."""
        terms = sizes * (self.costs + self.curvatures * sizes)
        known = (terms > 0).astype(terms.dtype)
        mean = jnp.exp(jnp.sum(jnp.log(jnp.where(terms > 0, terms, 1))) / jnp.sum(known))
        return finite_part(1 / (self.costs / mean + jnp.sqrt(self.curvatures / mean)))

    def are_linked(self) -> Array:
        """Whether each variable occurs in a row or in the objective."""
        entries = _down(self._patterns, self._present.astype(self.costs.dtype))
        return entries + self.costs + self.curvatures > 0


def _propagate(links: _Links, sizes: Array, capped: Array) -> Array:
    """Fill in the unknown sizes, each sweep from the best source that has anything to add."""
    alone = jnp.where(capped > 0, capped, 1)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, sizes = carry
        sizes = jnp.where((sizes > 0) | links.are_linked(), sizes, alone)
        unknown = sizes == 0
        # With no limit in reach, the problem has no scale: any variable may set one.
        found = (jnp.arange(sizes.size) == jnp.argmax(unknown)).astype(sizes.dtype)
        by_rows = links.smallest(links.mean_terms(sizes))
        by_cost = links.through_objective(sizes)
        for better in (by_cost, capped, by_rows):
            found = jnp.where(jnp.any(unknown & (better > 0)), better, found)
        found = jnp.where((found == 0) & (count >= _NEAR), by_cost, found)
        return count + 1, jnp.where(unknown, found, sizes)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[1] == 0) & (carry[0] < _SWEEPS)

    _, sizes = control.while_loop(unfinished, sweep, (jnp.int32(0), sizes), _SWEEPS)
    return jnp.where(sizes > 0, sizes, alone)


def _raise_outliers(links: _Links, sizes: Array) -> Array:
    """Bring sizes that are far below what their neighbours suggest back toward the user's unit."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, sizes = carry
        by_rows = links.largest(links.mean_terms(sizes))
        suggested = jnp.minimum(jnp.where(by_rows > 0, by_rows, links.through_objective(sizes)), 1)
        outliers = suggested > _OUTLIER * sizes
        return count + 1, jnp.any(outliers), jnp.where(outliers, suggested, sizes)

    first = jnp.int32(0), jnp.any(_OUTLIER * sizes < 1), sizes
    return control.while_loop(lambda c: c[1] & (c[0] < _SWEEPS), sweep, first, _SWEEPS)[2]


def _least(*sizes: Array) -> Array:
    """The least of the known sizes, entry by entry."""
    least = sizes[0]
    for size in sizes[1:]:
        least = jnp.where((least == 0) | ((size > 0) & (size < least)), size, least)
    return least


def _across(blocks: tuple[Matrix, Matrix], x: Array) -> Array:
    return jnp.concatenate([block @ x for block in blocks])


def _down(blocks: tuple[Matrix, Matrix], y: Array) -> Array:
    split = blocks[0].shape[0]
    return y[:split] @ blocks[0] + y[split:] @ blocks[1]

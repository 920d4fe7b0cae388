"""A cut, what makes it numerically safe, and the shortlist of a round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import dot, eps, max_norm
from jopt.linalg.loops import put
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.pivoting.form import tolerances

# A sum is off by at most about this many roundings of its terms.
ROUNDINGS = 8
# For an estimate of rounding errors, a variable without a near bound may grow by this factor.
_GROWTH = 100
# A cut that moves the point less than this, in the form's units, is not worth a row.
_LEAST_EFFICACY = 1e-4
# A cut is discarded if its rounding error is over this share of its violation.
_MOST_ERROR = 0.1
# A dense cut fills the tableau, so it may have this many entries plus this share of the columns.
_MOST_ENTRIES, _MOST_SHARE = 200, 0.2


class Point(NamedTuple):
    """The point to cut off, with the root's bounds and the model's grid, for every variable."""

    values: Array
    lower: Array
    upper: Array
    grid: Array

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    @property
    def binary(self) -> Array:
        """Which variables have just two values."""
        return (self.grid > 0) & (self.upper - self.lower == self.grid)

    @property
    def distances(self) -> Array:
        """To the nearer bound."""
        return jnp.minimum(self.values - self.lower, self.upper - self.values)

    @property
    def nearer_upper(self) -> Array:
        return self.upper - self.values < self.values - self.lower

    @property
    def sizes(self) -> Array:
        """How large each variable may become."""
        bound = jnp.maximum(jnp.abs(self.lower), jnp.abs(self.upper))
        return jnp.minimum(bound, _GROWTH * (1 + jnp.abs(self.values)))


class Inequality(NamedTuple):
    """`coefficients·v ≤ limit` on all variables `v`, but for an `error` in the limit."""

    coefficients: Array
    limit: Array
    error: Array


class Shortlist(NamedTuple):
    """The best cuts `rows @ x ≤ limits` so far. Each row has length 1.

    Attributes:
        merits: Each cut's distance from the point, less for a dense one; zero for a free place.
    """

    rows: Array
    limits: Array
    merits: Array

    @staticmethod
    def empty(size: int, like: Array) -> "Shortlist":
        zeros = jnp.zeros(size, like.dtype)
        return Shortlist(jnp.zeros((size, like.size), like.dtype), zeros, zeros)

    def offer(self, model: Model, point: Point, cut: Inequality) -> "Shortlist":
        """Put a cut in the place of the worst one if it is better."""
        row, limit, merit = _made_safe(model, point, cut)
        worst = jnp.argmin(self.merits)

        def enter(old: Shortlist) -> Shortlist:
            pairs = zip(old, (row, limit, merit), strict=True)
            return Shortlist(*(put(array, worst, new) for array, new in pairs))

        return control.when(merit > self.merits[worst], enter, self)


def substitute_rows(model: Model, point: Point, own: Array, on_rows: Array) -> tuple[Array, Array]:
    """`own + on_rows @ A` without the residue of cancellation, and the error of its value."""
    total, terms = model.combine(on_rows)
    total, terms = total + own, terms + jnp.abs(own)
    residue = jnp.abs(total) <= tolerances(own).noise * terms
    errors = jnp.where(residue, jnp.abs(total), 0) + ROUNDINGS * eps(own) * terms
    return jnp.where(residue, 0, total), dot(errors, point.sizes[: own.size])


def _made_safe(model: Model, point: Point, cut: Inequality) -> tuple[Array, Array, Array]:
    """The cut on `x` alone, relaxed by its errors, and its merit: zero if it is unsafe or weak."""
    n = model.form.cost.size
    constants = jnp.where(point.fixed, cut.coefficients * point.lower, 0)
    moving = jnp.where(point.fixed, 0, cut.coefficients)
    row, error = substitute_rows(model, point, moving[:n], moving[n:])

    # An entry far below the largest would make a bad pivot, so its variable goes to a bound.
    small = jnp.abs(row) < eps(row) ** (1 / 3) * max_norm(row)
    dropped = (row != 0) & (small | point.fixed[:n])
    least = jnp.where(dropped, row * jnp.where(row > 0, point.lower[:n], point.upper[:n]), 0)
    terms = jnp.abs(cut.limit) + jnp.sum(jnp.abs(constants)) + jnp.sum(jnp.abs(least))
    error += cut.error + ROUNDINGS * eps(row) * terms
    row, limit = jnp.where(dropped, 0, row), cut.limit - jnp.sum(constants) - jnp.sum(least) + error

    length, entries = jnp.sqrt(dot(row, row)), jnp.sum(row != 0, dtype=row.dtype)
    violation = dot(row, point.values[:n]) - limit
    usable = (violation > _LEAST_EFFICACY * length) & (error < _MOST_ERROR * violation)
    usable &= (length > 0) & (entries <= _MOST_ENTRIES + _MOST_SHARE * n)
    return row / length, limit / length, jnp.where(usable, violation / length / entries**0.25, 0)

"""The condensed tableau: the basic variables as a linear function of the nonbasic ones.

A pivot is one rank-one update, whatever the bounds are. So a change of bounds costs no
factorization, which is what branch and bound needs.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Record, static
from jopt.linalg.arithmetic import dot, entry
from jopt.linalg.loops import column_of, for_each, positions, put, repeat
from jopt.native import kernel
from jopt.solvers.programs.pivoting.form import Form, tolerances

# In place of a row or a column: no pivot.
NOWHERE = -1
# Reading an entry of a column costs as much as this many of a row: a cache line, and no vectors.
_STRIDE_COST = 16

_Rows: TypeAlias = tuple[Array, Array, Array]


class Tableau(Record):
    """A basis of m variables, and a value for each of the other n.

    Attributes:
        matrix: The basic values are `matrix @ point`.
        basic: The variable of each row.
        nonbasic: The variable of each column.
        place: Each variable's column, or n plus its row.
        point: The nonbasic values. They keep their bounds, but need not lie on one.
        reduced: The objective is `reduced @ point`.
        weights: One plus the squared norm of each row, for steepest-edge pricing.
        age: The updates since the matrix was built from the data.
        sparse: The form's.
    """

    matrix: Array
    basic: Array
    nonbasic: Array
    place: Array
    point: Array
    reduced: Array
    weights: Array
    age: Array
    sparse: bool = static(default=False)

    def gather(self, on_columns: Array, on_rows: Array | None = None) -> Array:
        """Entries by variable from entries by column and by row; the latter default to zero."""
        n = self.nonbasic.size
        by_column = on_columns[jnp.minimum(self.place, n - 1)]
        by_row = 0 if on_rows is None else on_rows[jnp.maximum(self.place - n, 0)]
        return jnp.where(self.place < n, by_column, by_row)

    def equation(self, row: Array) -> Array:
        """A row as coefficients on every variable, 1 on its basic one, whose terms sum to zero."""
        own = (jnp.arange(self.basic.size) == row).astype(self.matrix.dtype)
        return self.gather(-entry(self.matrix, row), own)

    def basic_values(self, earlier: Array, moved: Array, rows: Array | bool = True) -> Array:
        """`matrix @ point`, given the flagged `rows` of it before the `moved` columns changed."""

        def plain(matrix: Array, point: Array, earlier: Array, moved: Array) -> Array:
            return matrix @ point

        def loops(matrix: Array, point: Array, earlier: Array, moved: Array) -> Array:
            many = jnp.sum(moved, dtype=jnp.int32) * _STRIDE_COST > moved.size
            first = jnp.full(earlier.shape, many)
            stale = for_each(moved & ~many, lambda j, r: r | (column_of(matrix, j) != 0), first)
            return for_each(
                rows & stale, lambda i, v: put(v, i, dot(entry(matrix, i), point)), earlier
            )

        given = self.matrix, self.point, earlier, moved
        return kernel(loops, plain)(*given) if self.sparse else plain(*given)

    def price(self, costs: Array) -> Array:
        """The reduced costs for a cost on every variable."""
        return costs[self.nonbasic] + costs[self.basic] @ self.matrix

    def follow(self, form: Form, point: Array) -> Array:
        """Every variable's value for the nonbasic values, refined once against the data."""
        x = self.gather(point, self.matrix @ point)[: point.size]
        values = form.extend(x)
        correction = self.matrix @ (point - values[self.nonbasic])
        return self.gather(point, values[self.basic] + correction)

    def refine(self, form: Form, cost: Array, reduced: Array) -> Array:
        """Every variable's reduced cost for `cost·x`, refined once against the data."""
        multipliers = self.gather(reduced)[cost.size :]
        return self.gather(self.price(form.reduce(cost, multipliers)))


class Pivot(Record):
    """An exchange of the variables of a row and a column, with copies of both.

    The copies let XLA update the matrix in place.
    """

    row: Array
    column: Array
    along_row: Array
    along_column: Array


def pivot_at(tableau: Tableau, row: Array, column: Array, wanted: Array | bool = True) -> Pivot:
    """The pivot on an entry, or one that changes nothing if it is not `wanted`."""
    return Pivot(
        jnp.where(wanted, row, NOWHERE).astype(jnp.int32),
        jnp.where(wanted, column, NOWHERE).astype(jnp.int32),
        jnp.where(wanted, tableau.matrix[row], 0),
        jnp.where(wanted, tableau.matrix[:, column], 0),
    )


def slack_basis(form: Form, cost: Array, x: Array) -> Tableau:
    """The tableau whose basic variables are the rows' values."""
    m, n = form.A.shape
    place = jnp.arange(n + m, dtype=jnp.int32)
    weights = 1 + jnp.sum(form.A**2, axis=1)
    age = jnp.int32(0)
    return Tableau(form.A, place[n:], place[:n], place, x, cost, weights, age, form.sparse)


def exchange(tableau: Tableau, pivot: Pivot) -> Tableau:
    """Pivot. The caller sets the leaving variable's value in `point`."""
    return _exchange(tableau, pivot, jnp.zeros_like(tableau.weights))[0]


def move_to(tableau: Tableau, pivot: Pivot, point: Array, values: Array) -> tuple[Tableau, Array]:
    """Pivot and go to new nonbasic values. Returns the basic ones too, given the old `values`."""
    new, values = _exchange(tableau.replace(point=point), pivot, values)
    flipped = (point != tableau.point) & (jnp.arange(point.size) != pivot.column)
    return new, new.basic_values(values, flipped, pivot.along_column == 0)


def _exchange(tableau: Tableau, pivot: Pivot, values: Array) -> tuple[Tableau, Array]:
    """A sparse tableau also brings the `values` of the rows that it changes up to date."""
    t, (m, n) = tableau, tableau.matrix.shape
    in_row, in_column = jnp.arange(m) == pivot.row, jnp.arange(n) == pivot.column
    inverse = 1 / jnp.where(pivot.row == NOWHERE, 1, pivot.along_row[pivot.column])
    solved = jnp.where(in_column, 1, -pivot.along_row) * inverse
    factors = jnp.where(in_row, 1, pivot.along_column)

    def all_rows(matrix: Array, weights: Array, values: Array) -> _Rows:
        ratios = factors * inverse
        own_weight = 1 + dot(pivot.along_row, pivot.along_row)
        overlap = matrix @ pivot.along_row
        weights = jnp.where(in_row, 0, weights - 2 * ratios * overlap) + ratios**2 * own_weight
        kept = jnp.where(in_row[:, None] | in_column, 0, matrix)
        return _add(kept, factors[:, None] * solved), jnp.maximum(weights, 1 + ratios**2), values

    def changed_rows(matrix: Array, weights: Array, values: Array) -> _Rows:
        def clear(k: Array, matrix: Array) -> Array:
            return matrix.at[entry(rows, k), pivot.column].set(0, mode="clip")

        def eliminate(k: Array, carry: _Rows) -> _Rows:
            (matrix, weights, values), i = carry, entry(rows, k)
            # Read through a flat view, the old row is not copied first.
            old = lax.dynamic_slice_in_dim(matrix.ravel(), i * n, n, allow_negative_indices=False)
            row = _add(entry(factors, i) * solved, old)
            weight, value = 1 + dot(row, row), dot(row, t.point)
            return put(matrix, i, row), put(weights, i, weight), put(values, i, value)

        rows, count = positions(factors != 0)
        matrix = put(matrix, pivot.row, jnp.where(pivot.row == NOWHERE, matrix[0], 0))
        return repeat(count, eliminate, (repeat(count, clear, matrix), weights, values))

    update = kernel(changed_rows, all_rows) if t.sparse else all_rows
    matrix, weights, values = update(t.matrix, t.weights, values)
    entering, leaving = t.nonbasic[pivot.column], t.basic[pivot.row]
    moved = (t.place == pivot.column) | ((t.place == n + pivot.row) & (pivot.row != NOWHERE))
    new = t.replace(
        matrix=matrix,
        basic=jnp.where(in_row, entering, t.basic),
        nonbasic=jnp.where(in_column, leaving, t.nonbasic),
        place=jnp.where(moved, n + pivot.row + pivot.column - t.place, t.place),
        reduced=_add(jnp.where(in_column, 0, t.reduced), t.reduced[pivot.column] * solved),
        weights=weights,
        age=t.age + (pivot.row != NOWHERE),
    )
    return new, values


def build(form: Form, cost: Array, basic: Array, values: Array, vertex: bool = False) -> Tableau:
    """The tableau of a basis, by Gauss-Jordan elimination with partial pivoting.

    Args:
        form: The data.
        cost: The objective.
        basic: Whether each variable should be basic. If these are too many, too few or dependent,
            the result is a basis near them.
        values: The value that each variable takes if it ends up nonbasic.
        vertex: Whether a free variable that should be basic may displace any bounded one.
    """
    n, smallest = cost.size, tolerances(cost).pivot
    free = jnp.isinf(form.lower) & jnp.isinf(form.upper)

    def choose(tableau: Tableau, waiting: Array) -> Pivot:
        column = jnp.argmax(waiting)
        entries = jnp.abs(tableau.matrix[:, column])
        size = jnp.where(basic[tableau.basic], 0, entries)
        if vertex:
            insists = free[column] & ~jnp.any(size > smallest)
            size = jnp.where(insists & ~free[tableau.basic], entries, size)
        row = jnp.argmax(size)
        return pivot_at(tableau, row, column, size[row] > smallest)

    def enter(carry: tuple[Tableau, Array, Pivot]) -> tuple[Tableau, Array, Pivot]:
        tableau, waiting, pivot = carry
        tableau = exchange(tableau, pivot)
        waiting &= jnp.arange(n) != jnp.argmax(waiting)
        return tableau, waiting, choose(tableau, waiting)

    first = slack_basis(form, cost, values[:n])
    carry = (first, basic[:n], choose(first, basic[:n]))
    tableau, _, _ = control.while_loop(lambda carry: jnp.any(carry[1]), enter, carry)
    return tableau.replace(point=values[tableau.nonbasic], age=first.age)


def _add(old: Array, change: Array) -> Array:
    """The sum, with what is left of a cancellation set to zero so that it is never a pivot."""
    new = old + change
    return jnp.where(jnp.abs(new) <= tolerances(old).noise * jnp.abs(old), 0, new)

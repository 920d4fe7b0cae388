"""The rows that the search works on: the program's own, perhaps tightened, and a pool for cuts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Record, static
from jopt.linalg.arithmetic import entry
from jopt.linalg.loops import for_each, positions, put, repeat
from jopt.native import kernel
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.pivoting.form import Form, tolerances

Arrays: TypeAlias = tuple[Array, ...]
Term: TypeAlias = Callable[..., Arrays]
"""An elementwise function of a matrix entry and of some vectors' entries. It is zero at zero."""


class Nonzeros(NamedTuple):
    """Each row's nonzero entries and their columns, moved to its front, and their number."""

    entries: Array
    columns: Array
    counts: Array


class Model(Record):
    """Rows that every integer point keeps, unless it cannot beat the best one.

    Attributes:
        form: The rows, with the bounds that integrality implies. A free slot of the pool is a row
            of zeros without bounds.
        grid: Each variable and row is a multiple of this; zero if nothing is known.
        nonzeros: The matrix again, for products that skip its zeros; `None` without a pool.
        own: How many rows come before the pool.
    """

    form: Form
    grid: Array
    nonzeros: Nonzeros | None
    own: int = static()

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds of the program's own rows."""
        n = self.form.cost.size
        return self.form.lower[n : n + self.own], self.form.upper[n : n + self.own]

    @property
    def in_pool(self) -> Array:
        """Which variables are the values of the pool's rows."""
        return jnp.arange(self.grid.size) >= self.form.cost.size + self.own

    def with_form(self, form: Form) -> "Model":
        """The model with other rows."""
        return self.replace(form=form, nonzeros=self.nonzeros and _nonzeros(form.A))

    def row_sums(self, term: Term, *vectors: Array) -> Arrays:
        """For each of the program's own rows, the sums of `term(A[i, j], vectors[j]...)`."""

        def plain(A: Array, nonzeros: Nonzeros | None, vectors: Arrays) -> Arrays:
            return tuple(jnp.sum(part, axis=1) for part in term(A[: self.own], *vectors))

        def loops(A: Array, nonzeros: Nonzeros, vectors: Arrays) -> Arrays:
            zeros = tuple(jnp.zeros((), A.dtype) for _ in term(A[0], *vectors))

            def one_row(i: Array, totals: Arrays) -> Arrays:
                def one_entry(k: Array, sums: Arrays) -> Arrays:
                    a, j = _at(nonzeros, i, k)
                    return tuple(map(jnp.add, sums, term(a, *(entry(v, j) for v in vectors))))

                sums = repeat(entry(nonzeros.counts, i), one_entry, zeros)
                return tuple(put(total, i, s) for total, s in zip(totals, sums, strict=True))

            return repeat(self.own, one_row, tuple(jnp.full(self.own, zero) for zero in zeros))

        if self.nonzeros is None:
            return plain(self.form.A, None, vectors)
        return kernel(loops, plain)(self.form.A, self.nonzeros, vectors)

    def column_totals(
        self, term: Term, rows: Array, *vectors: Array, largest: bool = False
    ) -> Arrays:
        """For each column, the sums of `term(A[i, j], vectors[i]...)` over the flagged rows.

        With `largest`, the maxima of those terms and zero.
        """
        combine, reduce = (jnp.maximum, jnp.max) if largest else (jnp.add, jnp.sum)

        def plain(A: Array, nonzeros: Nonzeros | None, rows: Array, vectors: Arrays) -> Arrays:
            parts = term(A[: rows.size], *(jnp.where(rows, v, 0)[:, None] for v in vectors))
            return tuple(reduce(part, axis=0, initial=0) for part in parts)

        def loops(A: Array, nonzeros: Nonzeros, rows: Array, vectors: Arrays) -> Arrays:
            def one_row(i: Array, totals: Arrays) -> Arrays:
                def one_entry(k: Array, totals: Arrays) -> Arrays:
                    a, j = _at(nonzeros, i, k)
                    pairs = zip(totals, term(a, *(entry(v, i) for v in vectors)), strict=True)
                    return tuple(put(t, j, combine(entry(t, j), part)) for t, part in pairs)

                return repeat(entry(nonzeros.counts, i), one_entry, totals)

            zeros = tuple(jnp.zeros_like(A[0]) for _ in term(vectors[0], *vectors))
            return for_each(rows, one_row, zeros)

        if self.nonzeros is None:
            return plain(self.form.A, None, rows, vectors)
        return kernel(loops, plain)(self.form.A, self.nonzeros, rows, vectors)

    def combine(self, multipliers: Array) -> tuple[Array, Array]:
        """`multipliers @ A`, and the size of the terms of each entry."""
        total, terms = self.column_totals(
            lambda a, y: (a * y, jnp.abs(a * y)), multipliers != 0, multipliers
        )
        return total, terms


def model_of(problem: IntegerProgram, pool: int = 0) -> Model:
    """The program's own rows, and so many free slots."""
    form, lattice = problem.form, problem.lattice

    def padded(array: Array, value: float) -> Array:
        if not pool:
            return array
        return jnp.concatenate([array, jnp.full((pool, *array.shape[1:]), value, array.dtype)])

    wider = form.replace(
        A=padded(form.A, 0),
        lower=padded(lattice.lower, -jnp.inf),
        upper=padded(lattice.upper, jnp.inf),
        scale=padded(form.scale, 1),
        margin=padded(form.margin, tolerances(form.A).feasible),
    )
    nonzeros = _nonzeros(wider.A) if pool else None
    return Model(wider, padded(lattice.grid, 0), nonzeros, len(form.A))


def _at(nonzeros: Nonzeros, i: Array, k: Array) -> tuple[Array, Array]:
    return entry(entry(nonzeros.entries, i), k), entry(entry(nonzeros.columns, i), k)


def _nonzeros(A: Array) -> Nonzeros:
    def plain(A: Array) -> tuple[Array, Array]:
        columns = jnp.argsort(A == 0, axis=1).astype(jnp.int32)
        return columns, jnp.sum(A != 0, axis=1, dtype=jnp.int32)

    def loops(A: Array) -> tuple[Array, Array]:
        def one_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            columns, count = positions(entry(A, i) != 0)
            return put(carry[0], i, columns), put(carry[1], i, count)

        first = jnp.zeros(A.shape, jnp.int32), jnp.zeros(len(A), jnp.int32)
        return repeat(len(A), one_row, first)

    columns, counts = kernel(loops, plain)(A)
    return Nonzeros(jnp.take_along_axis(A, columns, axis=1, mode="clip"), columns, counts)

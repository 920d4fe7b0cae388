"""The intersection of halfspaces.

A solver projects several times in each step and needs the answer to rounding, so this is the dual
active-set method of Goldfarb and Idnani (1983) in the short form that an identity Hessian allows.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.modes import library_modes
from jopt.core.record import UserInput
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm, norm, sqrt
from jopt.linalg.pseudoinverse import pseudoinverse
from jopt.problems.smooth.terms import Set, failure_if
from jopt.sets.linear import column_units, read_rows
from jopt.solvers.programs.pivoting.ratio import first_to_vanish

# A row seldom enters more than twice; only cycling by rounding would use this many passes per row.
_PASSES = 10


class Polyhedron(Set):
    """`A x ≤ b`. Rows may be redundant, and `b` infinite. An empty one ends a solve `INFEASIBLE`.

    The projection is exact, and takes a few products with `A` for each row that becomes active.
    Onto an empty polyhedron it is NaN. For a quadratic objective, `jopt.quadprog` is faster.

    Attributes:
        A: A matrix with one column for each entry of `x`, in the order of its flattened leaves.
        b: A vector with one entry for each row, or a scalar.

    Examples:
        >>> wedge = jopt.sets.Polyhedron(jnp.array([[1.0, 1.0], [1.0, -1.0]]), jnp.ones(2))
        >>> wedge.project(jnp.array([4.0, 1.0])).round(6).tolist()
        [1.0, 0.0]
    """

    _takes_metric: ClassVar[bool] = True

    A: UserInput
    b: UserInput

    def _flatten(self) -> Self:
        A, b = read_rows(self)
        return self.replace(A=A, b=b)

    def _in_units(self, units: Array) -> Self:
        return self.replace(A=self.A * units)._flatten()

    def _status(self) -> Array:
        if not len(self.A):
            return super()._status()
        even = self._in_units(column_units(self.A))
        search = _search(even.A, even.b, jnp.zeros_like(self.A[0]))
        return failure_if(search.status == Status.INFEASIBLE, Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        return _nearest(self.A, self.b, x)[0] if len(self.A) else x


class _Search(NamedTuple):
    """The nearest point on the active rows, while the row `entering` is being enforced.

    Attributes:
        inverse: The transposed pseudoinverse of the active rows; its other rows are zero.
        excused: Rows that depend on the active ones and are violated only by rounding.
        entering: A mask of at most one row.
    """

    x: Array
    multipliers: Array
    inverse: Array
    active: Array
    excused: Array
    entering: Array
    passes: Array
    status: Array


@jax.custom_jvp
def _nearest(A: Array, b: Array, point: Array) -> tuple[Array, Array]:
    """The projection, and 1 for each active row."""
    search = _search(A, b, point)
    x = search.x - jnp.where(search.active, A @ search.x - b, 0) @ search.inverse
    return jnp.where(search.status == Status.SUCCESS, x, jnp.nan), search.active.astype(x.dtype)


@_nearest.defjvp
@library_modes()
def _nearest_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    x, active = _nearest(*primals)

    def onto_face(A: Array, b: Array, point: Array) -> Array:
        rows = jnp.where(active[:, None] > 0, A, 0)
        inverse, _ = pseudoinverse(finite_part(rows))
        return point - inverse @ (rows @ point - jnp.where(active > 0, b, 0))

    return (x, active), (jax.jvp(onto_face, primals, tangents)[1], jnp.zeros_like(active))


def _search(A: Array, b: Array, point: Array) -> _Search:
    rows, lengths = jnp.arange(len(A)), jnp.linalg.norm(A, axis=1)

    def size(search: _Search) -> Array:
        return lengths * (sqrt(dot(point, point)) + sqrt(dot(search.x, search.x)))

    def choose(search: _Search) -> _Search:
        """Pick the most violated row, unless one is under way."""
        excess = A @ search.x - b
        violated = (excess > 4 * eps(A) * size(search)) & ~(search.active | search.excused)
        worst = violated & (rows == jnp.argmax(jnp.where(violated, divide(excess, lengths), -1)))
        entering = jnp.where(jnp.any(search.entering), search.entering, worst)
        done = ~jnp.any(entering) & (search.status == Status.RUNNING)
        status = jnp.where(done, Status.SUCCESS, search.status)
        return search._replace(entering=entering, status=status)

    def running(search: _Search) -> Array:
        return (search.status == Status.RUNNING) & (search.passes < limit)

    def advance(search: _Search) -> _Search:
        return choose(_pivot(A, b, search, size(search)))

    limit, none = _PASSES * (len(A) + 1), jnp.zeros(len(A), bool)
    status = failure_if(jnp.isnan(A @ point - b), Status.NONFINITE)
    first = _Search(
        point, jnp.zeros_like(b), jnp.zeros_like(A), none, none, none, jnp.int32(0), status
    )
    return control.while_loop(running, advance, choose(first), limit)


def _pivot(A: Array, b: Array, search: _Search, size: Array) -> _Search:
    """Move toward the entering row until it holds, or until an active row's multiplier is zero."""
    inverse, entering = search.inverse, search.entering
    row = entering.astype(A.dtype) @ A
    excess = dot(row, search.x) - jnp.sum(jnp.where(entering, b, 0))
    # Split the row into a combination of the active ones and the rest; twice, for accuracy.
    shares = inverse @ row
    shares += inverse @ (row - shares @ A)
    rest = row - shares @ A
    faint = 16 * eps(A) * (1 + max_norm(shares)) * norm(row)
    independent = norm(rest) > faint
    full = jnp.where(independent, divide(excess, dot(rest, rest)), jnp.inf)
    blocking, partial = first_to_vanish(search.multipliers, shares, faint)
    step = jnp.maximum(jnp.minimum(full, partial), 0)

    # With no step to take, the row contradicts the active ones, unless by rounding alone.
    rounding = 16 * eps(A) * (1 + max_norm(shares)) * dot(size, entering)
    excused = jnp.isinf(step) & (excess <= rounding)
    empty = (jnp.isinf(step) & ~excused) | jnp.isinf(excess)
    step = jnp.where(excused | empty, 0, step)
    enters = independent & (full <= partial)
    leaving = (jnp.arange(len(A)) == blocking) & ~(enters | excused | empty)
    # Greville's updates of a pseudoinverse, for one row more or less.
    vector = jnp.where(enters, rest, leaving.astype(A.dtype) @ inverse)
    weights = jnp.where(enters, shares - entering, inverse @ vector)
    active = (search.active | (entering & enters)) & ~leaving
    inverse -= jnp.outer(weights, divide(vector, dot(vector, vector)))
    return _Search(
        x=search.x - step * jnp.where(independent, rest, 0),
        multipliers=search.multipliers + step * (entering - shares),
        inverse=jnp.where(active[:, None], inverse, 0),
        active=active,
        excused=(search.excused | entering) & excused,
        entering=entering & ~(enters | excused),
        passes=search.passes + 1,
        status=failure_if(empty, Status.INFEASIBLE),
    )

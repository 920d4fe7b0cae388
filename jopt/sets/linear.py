"""Sets given by linear equations, or by one linear inequality."""

from dataclasses import field
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, Scalar, UserInput
from jopt.core.status import Status
from jopt.linalg import scaling
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm
from jopt.linalg.pseudoinverse import pseudoinverse
from jopt.problems.smooth.terms import Set, failure_if


class _OneRow(Set):
    """A set that compares `a·x` with `b`."""

    _takes_metric: ClassVar[bool] = True

    a: PyTree
    b: Scalar

    def _in_units(self, units: Array) -> Self:
        a, b = _unit_rows(self.a * units, jnp.asarray(self.b))
        return self.replace(a=a, b=b)

    def _flatten(self) -> Self:
        a, b = _unit_rows(self._like_x("a"), self._scalar("b"))
        return self.replace(a=a, b=b)


class Hyperplane(_OneRow):
    """`a·x = b`.

    Attributes:
        a: The normal: a scalar, or an array or pytree like `x`.
        b: A scalar.

    Examples:
        >>> jopt.sets.Hyperplane(jnp.ones(2), 1.0).project(jnp.array([2.0, 0.0])).tolist()
        [1.5, -0.5]
    """

    def _status(self) -> Array:
        return failure_if((max_norm(self.a) == 0) & (self.b != 0), Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        return x - divide(dot(self.a, x) - self.b, dot(self.a, self.a)) * self.a


class Halfspace(_OneRow):
    """`a·x ≤ b`.

    Attributes:
        a: The outward normal: a scalar, or an array or pytree like `x`.
        b: A scalar.

    Examples:
        >>> jopt.sets.Halfspace(jnp.ones(2), 1.0).project(jnp.array([2.0, 0.0])).tolist()
        [1.5, -0.5]
    """

    def _status(self) -> Array:
        empty = ((max_norm(self.a) == 0) & (self.b < 0)) | (self.b == -jnp.inf)
        return failure_if(empty, Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        excess = dot(self.a, x) - self.b
        return x - divide(jnp.where(excess <= 0, 0, excess), dot(self.a, self.a)) * self.a


class Affine(Set):
    """`A x = b`. Rows may depend on one another; if they conflict, a solve ends `INFEASIBLE`.

    The projection is `x − A⁺(A x − b)`. A solve factors `A` once.

    Attributes:
        A: A matrix with one column for each entry of `x`, in the order of its flattened leaves.
        b: A vector with one entry for each row, or a scalar.

    Examples:
        >>> line = jopt.sets.Affine(jnp.array([[1.0, 1.0], [2.0, 2.0]]), jnp.array([1.0, 2.0]))
        >>> line.project(jnp.array([2.0, 0.0])).round(6).tolist()
        [1.5, -0.5]
    """

    _takes_metric: ClassVar[bool] = True

    A: UserInput
    b: UserInput
    _inverse: Any = field(default=None, kw_only=True, repr=False)

    def _flatten(self) -> Self:
        return self._with_rows(*read_rows(self))

    def _in_units(self, units: Array) -> Self:
        def rescale(_: Self) -> Self:
            return self._with_rows(*_unit_rows(self.A * units, self.b))

        return control.when(jnp.any(units != 1), rescale, self)

    def _with_rows(self, A: Array, b: Array) -> Self:
        return self.replace(A=A, b=b, _inverse=pseudoinverse(finite_part(A))[0])

    def _status(self) -> Array:
        return self._in_units(column_units(self.A))._conflict()

    def _conflict(self) -> Array:
        nearest = self._project(jnp.zeros(self._layout.size, self.b.dtype))
        # A right-hand side that was computed from a feasible point keeps two thirds of its digits.
        allowed = eps(nearest) ** (2 / 3) * jnp.sum(jnp.abs(nearest))
        return failure_if(jnp.abs(self.A @ nearest - self.b) > allowed, Status.INFEASIBLE)

    def _project(self, x: Array) -> Array:
        # The second pass removes the error that an ill-conditioned A leaves in the first.
        for _ in range(2):
            x = x - self._inverse @ (self.A @ x - self.b)
        return x


def read_rows(rows: UserInput) -> tuple[Array, Array]:
    """Check the fields `A` and `b` of a set, and scale each row to unit size."""
    layout, name = rows._layout, type(rows).__name__
    A, b = jnp.asarray(rows.A, layout.dtype), jnp.asarray(rows.b, layout.dtype)
    if A.ndim != 2 or A.shape[1] != layout.size:
        raise ValueError(
            f"The A of {name} has shape {A.shape}, but must be a matrix with one column for each "
            f"of the {layout.size} entries of x."
        )
    if b.shape not in ((), A.shape[:1]):
        raise ValueError(f"The b of {name} has shape {b.shape}, but A has {len(A)} rows.")
    return _unit_rows(A, b)


def column_units(A: Array) -> Array:
    """Units in which the columns are of one size, so that no row is taken for another's twin."""
    sizes = lax.stop_gradient(jnp.max(jnp.abs(finite_part(A)), axis=0, initial=0))
    return jnp.where(scaling.spread(sizes) > scaling.SPREAD, scaling.reciprocal(sizes, 1), 1)


def _unit_rows(A: Array, b: Array) -> tuple[Array, Array]:
    size = lax.stop_gradient(jnp.max(jnp.abs(A), axis=-1))
    size = jnp.where((size > 0) & jnp.isfinite(size), size, 1)
    return A / size[..., None], b / size

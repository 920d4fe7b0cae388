"""What a problem needs from a set or a penalty, and the adapters for a user's own."""

import abc
from dataclasses import field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jopt.core.modes import entry_point
from jopt.core.record import PyTree, Record, Scalar, UserFunction, UserInput
from jopt.core.status import Status
from jopt.linalg.layout import Layout
from jopt.problems.bounds import Bounds, flatten_side
from jopt.tracing import VectorFunction, vector_function


class Term(Record, abc.ABC):
    """A set or a penalty. Its private methods act on flat vectors, after `_bind`.

    Attributes:
        _convex: Whether it is known to be convex, so that any step size tests optimality.
        _takes_metric: Whether its operator is known with a different weight on each unknown.
        _takes_complex: Whether it has a meaning for complex unknowns.
    """

    _convex: ClassVar[bool] = True
    _takes_metric: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = False

    _layout: Any = field(default=None, kw_only=True, repr=False, metadata={"kind": "static"})

    def _bind(self, layout: Layout) -> Self:
        """Check the parameters against the unknowns, and make them arrays that match."""
        if layout.is_complex and not self._takes_complex:
            raise TypeError(
                f"{type(self).__name__} is for real unknowns, and x is complex. Ball, L1, L2, "
                "SquaredL2, GroupLasso and a set or penalty of your own take complex ones."
            )
        return self.replace(_layout=layout)._flatten()

    def _flatten(self) -> Self:
        return self

    def _status(self) -> Array:
        """The failure that the parameters imply, or `RUNNING`."""
        return jnp.int32(Status.RUNNING)

    def _scalar(self, name: str) -> Array:
        """A parameter that is one number."""
        value = getattr(self, name)
        try:
            return jnp.asarray(value, self._layout.dtype).reshape(())
        except (TypeError, ValueError):
            raise ValueError(
                f"The {name} of {type(self).__name__} must be one number, but has shape "
                f"{jax.tree.map(jnp.shape, value)}. For a batch of problems, use jax.vmap."
            ) from None

    def _like_x(self, name: str, absent: float = 0, dtype: DTypeLike | None = None) -> Array:
        """A parameter with one entry for each unknown; `absent` stands in for `None`."""
        value, layout = getattr(self, name), self._layout
        try:
            return flatten_side(value, absent, layout.astype(dtype or layout.dtype))
        except ValueError:
            given, wanted = jax.tree.map(jnp.shape, (value, layout.abstract()))
            raise ValueError(
                f"The {name} of {type(self).__name__} has shape {given}, but x has {wanted}. Pass "
                "a scalar, or an array or pytree like x."
            ) from None


class Set(Term):
    """A closed set with a projection.

    Attributes:
        _sparse: Whether the projection is hard thresholding.
    """

    _sparse: ClassVar[bool] = False

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set, with the structure and dtype of `x`."""
        return _project(self, x)

    @abc.abstractmethod
    def _project(self, x: Array) -> Array: ...

    def _project_in(self, x: Array, metric: Array) -> Array:
        """The point that minimizes `Σ (z − x)² / metric`; the plain one if it takes no metric."""
        if not self._takes_metric:
            return self._project(x)
        units = jnp.sqrt(metric)
        return units * self._in_units(units)._project(x / units)

    def _in_units(self, units: Array) -> Self:
        """The set of `x / units`, if it takes a metric."""
        return self

    def _as_bounds(self) -> Bounds | None:
        """The same set as bounds, if it is a box."""
        return None


class Penalty(Term):
    """A function `h` with a proximal operator.

    Attributes:
        _separable: Whether it is a sum over the entries, so that clipping adds bounds to `prox`.
    """

    _separable: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> Array:
        """The value `h(x)`."""
        return _value(self, x)

    def prox(self, x: PyTree, step: Scalar = 1.0) -> PyTree:
        """The `z` that minimizes `step·h(z) + ½‖z − x‖²`, with the structure and dtype of `x`."""
        return _prox(self, x, step)

    @abc.abstractmethod
    def _value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _prox(self, x: Array, step: Array) -> Array: ...


class UserSet(Set):
    """A user's object with `project(x)`, traced."""

    _convex: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = True

    projection: VectorFunction

    def _project(self, x: Array) -> Array:
        return self.projection(x)


class UserPenalty(Penalty):
    """A user's callable with `prox(x, step)`, traced."""

    _convex: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = True

    function: VectorFunction
    operator: VectorFunction

    def _value(self, x: Array) -> Array:
        return self.function(x)[0]

    def _prox(self, x: Array, step: Array) -> Array:
        return self.operator(jnp.append(x, step))


def read_set(within: UserInput, layout: Layout) -> Set | None:
    """Interpret the `within` argument, without any array operation."""
    if within is None or getattr(type(within), "project", None) is Set.project:
        return within
    _require(within, "within", "project", "jopt.sets, or any object with a method project(x)")
    projection = _traced(_call_project, within, layout, "within.project")
    return UserSet(_like_x(projection, layout))


def read_penalty(penalty: UserInput, layout: Layout) -> Penalty | None:
    """Interpret the `penalty` argument, without any array operation."""
    own = [getattr(type(penalty), m, None) is getattr(Penalty, m) for m in ("prox", "__call__")]
    if penalty is None or all(own):
        return penalty
    for method in ("prox", "__call__"):
        _require(penalty, "penalty", method, "jopt.penalties, or any callable with prox(x, step)")
    function = _traced(_call, penalty, layout, "penalty")
    if function.range.shapes != ((),):
        raise TypeError("penalty(x) must return a scalar. Reduce its result with jnp.sum.")
    function.require_real("Take its .real.")
    with_step = layout._replace(
        structure=jax.tree.structure((layout.abstract(), 0)),
        shapes=(*layout.shapes, ()),
        dtypes=(*layout.dtypes, layout.dtype),
    )
    operator = _traced(_call_prox, penalty, with_step, "penalty.prox")
    return UserPenalty(function, _like_x(operator, layout))


def failure_if(condition: Array, status: Status) -> Array:
    """The status if the condition holds anywhere, else `RUNNING`."""
    return jnp.where(jnp.any(condition), status, Status.RUNNING).astype(jnp.int32)


@entry_point
def _project(term: Set, x: PyTree) -> PyTree:
    layout = Layout.of(x, "x", allow_complex=True)
    return layout.unflatten(term._bind(layout)._project(layout.flatten(x)))


@entry_point
def _value(term: Penalty, x: PyTree) -> Array:
    layout = Layout.of(x, "x", allow_complex=True)
    return term._bind(layout)._value(layout.flatten(x))


@entry_point
def _prox(term: Penalty, x: PyTree, step: Scalar) -> PyTree:
    layout = Layout.of(x, "x", allow_complex=True)
    flat = term._bind(layout)._prox(layout.flatten(x), jnp.asarray(step, layout.dtype))
    return layout.unflatten(flat)


def _traced(call: UserFunction, owner: UserInput, layout: Layout, name: str) -> VectorFunction:
    # As an argument, an object that is a pytree has its numbers lifted and causes no recompiling.
    return vector_function(call, (owner,), layout, name)


def _call_project(x: PyTree, within: UserInput) -> PyTree:
    return within.project(x)


def _call(x: PyTree, penalty: UserInput) -> Array:
    return penalty(x)


def _call_prox(arguments: tuple[PyTree, Array], penalty: UserInput) -> PyTree:
    return penalty.prox(*arguments)


def _require(given: UserInput, argument: str, method: str, source: str) -> None:
    if isinstance(given, type):
        name = given.__name__
        raise TypeError(f"{argument} is the class {name}. Pass an instance: {name}(...).")
    if not callable(getattr(given, method, None)):
        raise TypeError(
            f"{argument} is a {type(given).__name__}, which has no method {method}. Pass one of "
            f"{source}."
        )


def _like_x(function: VectorFunction, layout: Layout) -> VectorFunction:
    if (function.range.structure, function.range.shapes) != (layout.structure, layout.shapes):
        given, wanted = jax.tree.map(jnp.shape, (function.range.abstract(), layout.abstract()))
        raise TypeError(f"{function.name} must return a point like x, {wanted}, not {given}.")
    return function.as_point()

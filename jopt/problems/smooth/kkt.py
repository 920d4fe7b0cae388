"""The constraints of a minimization as one vector, and the scaled KKT residuals.

The vector holds the equalities first, and so does the vector of multipliers. Each residual is
relative to the size of its own function where that is below 1, and absolute elsewhere, until the
terms that make it up are so large that rounding would hide it. The unknowns are taken to be
of size 1 or more; `in_units` makes them so.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, Record, Scalar, UserInput
from jopt.linalg.arithmetic import divide, eps, irregular, max_norm, safe_norm, sqrt
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import Matrix, SparseMatrix, entrywise, row_maxima, row_sums
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.linalg.sparse.structure import Pattern
from jopt.problems import stationarity
from jopt.problems.accuracy import default_tol
from jopt.problems.bounds import Bounds
from jopt.problems.smooth.patterns import Patterns
from jopt.tracing.vector import VectorFunction

# A constraint within this many rounding units of its terms is met as well as the dtype allows.
_ULPS = 16
# A Jacobian with no more rows than this costs about as much as estimating its sizes.
_PROBES = 4


class Problem(Protocol):
    """A flat `Minimization`, as its constraints see it."""

    @property
    def fun(self) -> VectorFunction: ...
    @property
    def eq(self) -> VectorFunction | None: ...
    @property
    def ineq(self) -> VectorFunction | None: ...
    @property
    def box(self) -> Bounds | None: ...
    @property
    def _patterns(self) -> Patterns | None: ...
    def objective(self, x: Array) -> Array: ...
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...
    def aux(self, x: Array) -> PyTree: ...
    def clip(self, x: Array) -> Array: ...
    def data_status(self) -> Array: ...
    def replace(self, **changes: UserInput) -> Self: ...


P = TypeVar("P", bound=Problem)


class _InUnits(Record):
    """A function of `x` as one of `x / units`."""

    function: VectorFunction
    units: Array

    def __call__(self, scaled: Array) -> Array:
        return self.function(self.units * scaled)

    def aux(self, scaled: Array) -> PyTree:
        return self.function.aux(self.units * scaled)

    @property
    def range(self) -> Layout:
        return self.function.range


class Point(NamedTuple):
    """The functions at `x`."""

    x: Array
    value: Array
    gradient: Array
    constraints: Array


class Sizes(NamedTuple):
    """What the residuals are measured against.

    Attributes:
        slopes: The length of each constraint's gradient.
        rows: The largest size that each constraint has had, up to 1.
        terms: The size of the terms in each constraint, `|J| |x|`.
        dual_terms: The size of the constraints' terms in the Lagrangian's gradient, `|J|ᵀ |y|`.
    """

    slopes: Array
    rows: Array
    terms: Array
    dual_terms: Array


class Residuals(NamedTuple):
    """The scaled KKT residuals, entry by entry.

    Attributes:
        stationarity: The Lagrangian's gradient, or the distance to the bound that holds it.
        feasibility: Each constraint's violation.
        complementarity: The slack of each constraint with a multiplier, or the change of value
            that closing it would bring if that is larger.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array

    @property
    def worst(self) -> Array:
        """The optimality measure."""
        return max_norm(jnp.concatenate(self))


def in_units(problem: P, units: Array) -> P:
    """The same problem in the unknowns `x / units`. For powers of two the change is exact."""
    functions = {"fun": problem.fun, "eq": problem.eq, "ineq": problem.ineq}
    box = problem.box
    return problem.replace(
        **{name: f and _InUnits(f, units) for name, f in functions.items()},
        bounds=box and Bounds(box.lower / units, box.upper / units),
    )


def counts(problem: Problem) -> tuple[int, int]:
    """The numbers of equalities and inequalities."""
    eq, ineq = (0 if f is None else f.range.size for f in (problem.eq, problem.ineq))
    return eq, ineq


def is_equality(problem: Problem) -> np.ndarray:
    """Which entries of the constraint vector are equalities."""
    return np.repeat([True, False], counts(problem))


def constraints(problem: Problem, x: Array) -> Array:
    """The constraint vector. An inequality with an infinite limit becomes the constant −1."""
    parts = [x[:0] if problem.eq is None else problem.eq(x)]
    if problem.ineq is not None:
        values = problem.ineq(x)
        parts.append(jnp.where(values == -jnp.inf, -1, values))
    return jnp.concatenate(parts)


def point_at(problem: Problem, x: Array, values: Array) -> Point:
    """The functions at `x`, where the constraints have the given values."""
    value, gradient = problem.value_and_gradient(x)
    return Point(x, value, gradient, values)


def evaluate(
    problem: Problem, x: Array, multipliers_for: Callable[[Array], Array]
) -> tuple[Point, Array, Array]:
    """The functions at `x`, the multipliers for the constraints' values, and `Jᵀ y`."""
    values, pull_back = jax.vjp(lambda x: constraints(problem, x), x)
    y = control.vary_like(multipliers_for(values), values)
    return point_at(problem, x, values), y, pull_back(y)[0]


def violation(problem: Problem, values: Array) -> Array:
    """How far each entry of a constraint vector is from being met."""
    return jnp.where(is_equality(problem), jnp.abs(values), jnp.where(values < 0, 0, values))


def lagrangian_gradient(problem: Problem, x: Array, multipliers: Array) -> Array:
    """`∇f + Jᵀ y`."""
    return jax.grad(lambda x: problem.objective(x) + multipliers @ constraints(problem, x))(x)


def jacobian(problem: Problem, x: Array) -> Array:
    """The constraints' Jacobian, by whichever mode needs fewer passes."""
    mode = jax.jacrev if sum(counts(problem)) < x.size else jax.jacfwd
    return mode(lambda x: constraints(problem, x))(x)


def sparse_derivatives(problem: Problem) -> Pattern | None:
    """The pattern of the constraints' Jacobian, if that and the Hessian are sparse."""
    return problem._patterns and problem._patterns.jacobian


def full_jacobian(problem: Problem, x: Array) -> Matrix:
    """The constraints' Jacobian, as a sparse matrix if it is one."""
    if (pattern := sparse_derivatives(problem)) is None:
        return jacobian(problem, x)
    return sparse_jacobian(lambda x: constraints(problem, x), x, pattern)[1]


def lagrangian_hessian(problem: Problem, x: Array, multipliers: Array) -> Matrix:
    """The Lagrangian's Hessian, as a sparse matrix if the Jacobian is one."""
    if problem._patterns is None or sparse_derivatives(problem) is None:
        return jax.jacfwd(lagrangian_gradient, 1)(problem, x, multipliers)
    pattern = problem._patterns.hessian
    return sparse_jacobian(lambda x: lagrangian_gradient(problem, x, multipliers), x, pattern)[1]


def lengths(x: Array) -> Array:
    """The length against which a change of each unknown is measured."""
    return jnp.maximum(1, jnp.abs(x))


def limits(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The lower and upper bounds, infinite if the problem has none."""
    if problem.box is None:
        return jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    return problem.box.lower, problem.box.upper


def room(problem: Problem, x: Array, gradient: Array) -> Array:
    """How far each unknown can move against the gradient before it meets a bound."""
    lower, upper = limits(problem, x)
    return jnp.where(gradient > 0, x - lower, upper - x)


def sizes_from_jacobian(point: Point, J: Matrix, multipliers: Array, rows: Scalar = 0) -> Sizes:
    """The sizes at a point, given the `rows` of the one before."""
    if isinstance(J, SparseMatrix):
        largest = row_maxima(J)
        slopes = largest * sqrt(row_sums(entrywise(lambda a, r: divide(a, r) ** 2, J, largest)))
        terms, dual_terms = abs(J) @ jnp.abs(point.x), jnp.abs(multipliers) @ abs(J)
        return _sizes(point, slopes, terms, dual_terms, rows)
    entries = jnp.abs(J)
    dual_terms = jnp.sum(entries * jnp.abs(multipliers)[:, None], axis=0)
    terms = jnp.sum(entries * jnp.abs(point.x), axis=1)
    return _sizes(point, safe_norm(J, axis=1), terms, dual_terms, rows)


def sizes_from_products(
    problem: Problem, point: Point, multipliers: Array, rows: Scalar = 0
) -> Sizes:
    """The same without forming a large Jacobian: estimates from products with fixed vectors."""
    x = point.x
    if _is_small(problem, x):
        return sizes_from_jacobian(point, jacobian(problem, x), multipliers, rows)
    _, product = jax.linearize(lambda x: constraints(problem, x), x)
    images = jax.vmap(product)(jnp.concatenate([_probes(x), _probes(x) * x, jnp.abs(x)[None]]))
    (dual_terms,) = jax.vmap(jax.linear_transpose(product, x))(_probes(multipliers) * multipliers)
    terms = jnp.maximum(_typical(images[_PROBES:-1]), jnp.abs(images[-1]))
    return _sizes(point, _typical(images[:_PROBES]), terms, _typical(dual_terms), rows)


def terms_of(problem: Problem, x: Array, moves: Array) -> Array:
    """`|J| moves`, or an estimate of it: how far such moves of the unknowns shift each row."""
    if _is_small(problem, x):
        return jnp.sum(jnp.abs(jacobian(problem, x)) * moves, axis=1)
    _, product = jax.linearize(lambda x: constraints(problem, x), x)
    return _typical(jax.vmap(product)(_probes(x) * moves))


def gradient_terms(point: Point, sizes: Sizes) -> Array:
    """The size of the terms in the Lagrangian's gradient.

    Constraints that merely cancel each other must not excuse a gradient that nothing balances.
    """
    return jnp.abs(point.gradient) + jnp.minimum(sizes.dual_terms, max_norm(point.gradient))


def residuals(
    problem: Problem,
    point: Point,
    multipliers: Array,
    transposed: Array,
    scale: Array,
    sizes: Sizes,
) -> Residuals:
    """Measure a point within the bounds.

    Args:
        problem: The problem in its flat form.
        point: The functions at the point.
        multipliers: `y`, not negative for the inequalities.
        transposed: `Jᵀ y`.
        scale: The size that the objective's gradients have near the point; 0 if unknown.
        sizes: The sizes at the point.
    """
    x, tol = point.x, default_tol(point.x.dtype)
    reference = stationarity.reference(scale, point.gradient)
    gradient = point.gradient + transposed
    distance = jnp.abs(room(problem, x, gradient)) / lengths(x)
    held = (distance <= tol) & (gradient != 0) & jnp.isfinite(gradient)
    terms = gradient_terms(point, sizes)
    # A sum may lose a quarter of its digits.
    unit = jnp.maximum(jnp.minimum(1, reference), eps(x) ** (3 / 4) / tol * terms)

    noise = _ULPS * eps(x) * sizes.terms
    size = jnp.maximum(sizes.rows, noise / tol)
    slack = jnp.where(multipliers == 0, 0, jnp.abs(point.constraints))
    # Where the constraints' gradients degenerate, a tiny slack can hide a large error in value.
    worth = jnp.abs(multipliers) * jnp.maximum(slack - noise, 0)
    worth /= reference * stationarity.magnitude(x)
    return Residuals(
        stationarity=jnp.where(held, distance, jnp.abs(gradient) / unit),
        feasibility=divide(violation(problem, point.constraints), size),
        complementarity=jnp.maximum(divide(slack, size), worth),
    )


def _sizes(point: Point, slopes: Array, terms: Array, dual_terms: Array, rows: Scalar) -> Sizes:
    size = jnp.maximum(slopes * stationarity.magnitude(point.x), jnp.abs(point.constraints))
    return lax.stop_gradient(
        Sizes(slopes, jnp.minimum(1, jnp.maximum(rows, size)), terms, dual_terms)
    )


def _is_small(problem: Problem, x: Array) -> bool:
    return min(sum(counts(problem)), x.size) <= 3 * _PROBES


def _probes(like: Array) -> Array:
    return jnp.stack([irregular(like, seed) for seed in range(_PROBES)])


def _typical(images: Array) -> Array:
    """The length of each row, from its products with the probes, whose mean square is 0.7."""
    return safe_norm(images, axis=0) / (0.7 * _PROBES) ** 0.5

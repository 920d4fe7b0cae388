"""The optimality measure of a least-squares fit.

Entry `j` of the gradient is a sum of terms `Jᵢⱼ rᵢ`. The measure is the largest ratio of an entry
to the summed sizes of its terms, so it lies in [0, 1] and has no unit: it does not change when
the residuals or the unknowns are scaled, or a constant residual is added. An exact fit has no
terms left to cancel, so each `|rᵢ|` is widened by its rounding error over the default tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree
from jopt.linalg.arithmetic import divide, eps, max_norm, norm
from jopt.linalg.rank_revealing import ULPS
from jopt.linalg.sparse import Matrix, magnitudes, row_sums, scale
from jopt.problems.accuracy import default_tol
from jopt.problems.bounds import Bounds

# The Jacobian is formed up to this many unknowns, where factoring it costs as much as several
# hundred products, and up to this many entries, which take a gigabyte with their copies.
_DENSE_UNKNOWNS = 512
_DENSE_ENTRIES = 2**25
# Random products that estimate a column's length to within a factor of about 2.
_SKETCHES = 12


class Fit(Protocol):
    """The parts of `LeastSquares` that its conditions use."""

    @property
    def residual(self) -> Callable[[Array], Array]: ...
    @property
    def box(self) -> Bounds | None: ...
    def clip(self, x: Array) -> Array: ...
    def gradient(self, x: Array) -> Array: ...
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...
    def aux(self, x: Array) -> PyTree: ...
    def data_status(self) -> Array: ...
    def weight(self, residual: Array) -> Array: ...
    def curvature(self, residual: Array) -> Array: ...


class Sizes(NamedTuple):
    """The sizes against which a fit's gradient is measured.

    Attributes:
        columns: The length of each column of the Jacobian.
        terms: For each entry of the gradient, the summed sizes of its terms.
        residual: The length of the residual.
    """

    columns: Array
    terms: Array
    residual: Array


def is_large(unknowns: int, residuals: int) -> bool:
    """Whether products with the Jacobian are a better choice than the matrix."""
    too_long = unknowns * residuals > _DENSE_ENTRIES and unknowns > 2 * _SKETCHES
    return unknowns > _DENSE_UNKNOWNS or too_long


def rounding_share(x: Array) -> float:
    """The share of a model's terms that widens a residual."""
    return ULPS * eps(x) / default_tol(x.dtype)


def model_terms(x: Array, columns: Matrix) -> Array:
    """For each residual, the summed sizes of the terms that the unknowns put into it."""
    return jnp.abs(x) @ magnitudes(columns)


def exact_terms(x: Array, columns: Matrix, residual: Array, weight: Array | float) -> Array:
    """`Sizes.terms` from the Jacobian's columns, one in each row."""
    widened = weight * (jnp.abs(residual) + rounding_share(x) * model_terms(x, columns))
    return row_sums(scale(magnitudes(columns), columns=widened))


def sketched_sizes(problem: Fit, x: Array) -> Sizes:
    """The sizes from products of the Jacobian with random vectors."""
    residual, product = jax.linearize(problem.residual, x)
    transposed = jax.linear_transpose(product, x)
    weight = problem.weight(residual)

    def sketch(i: Array, means: Array) -> Array:
        noise = jax.random.normal(jax.random.key(i), (x.size + residual.size,), x.dtype)
        across, along = noise[: x.size], noise[x.size :]
        widened = weight * (jnp.abs(residual) + rounding_share(x) * jnp.abs(product(across * x)))
        (images,) = jax.vmap(transposed)(along * jnp.stack([jnp.sqrt(weight), widened]))
        return means + jnp.abs(images) / _SKETCHES

    means = control.fori_loop(0, _SKETCHES, sketch, jnp.zeros((2, x.size), x.dtype))
    # A standard normal variable has a mean size of √(2/π).
    columns, terms = means * (np.pi / 2) ** 0.5
    return Sizes(columns, terms, norm(jnp.sqrt(weight) * residual))


def vanishing(sizes: Sizes, first_residual: Array) -> Array:
    """The widening, by column, that lets an exact fit end when its answer is `x = 0`.

    There the terms shrink with the gradient for ever. The residual counts as zero once it is
    below rounding, both outright and beside the first one, and stands for a negligible step.
    """
    faint = eps(first_residual) / default_tol(first_residual.dtype)
    return jnp.minimum(faint * jnp.minimum(1, first_residual), sizes.columns)


def held_by_bounds(problem: Fit, x: Array, gradient: Array) -> Array:
    """Which unknowns lie on a bound that their gradient presses against."""
    if problem.box is None:
        return jnp.zeros(x.shape, bool)
    lower, upper = problem.box.lower, problem.box.upper
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))


def measure(
    gradient: Array, sizes: Sizes, first_residual: Array, floor: Array | float = 0
) -> Array:
    """The optimality, from a gradient that is zero where bounds hold it back."""
    terms = sizes.terms + sizes.columns * vanishing(sizes, first_residual) + floor
    return max_norm(divide(gradient, jnp.maximum(terms, jnp.abs(gradient))))

"""The optimality measure of a least-squares fit.

Entry `j` of the gradient is a sum of terms `Jᵢⱼ rᵢ`. The measure is the largest ratio of an entry
to the summed sizes of its terms, so it lies in [0, 1] and has no unit: it does not change when
the residuals or the unknowns are scaled, or a constant residual is added. An exact fit has no
terms left to cancel, so each `|rᵢ|` is widened by its rounding error over the default tolerance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.solution import Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, eps, finite_part, max_norm, norm
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.stationarity import irregular

# The rounding error of a residual, in units of the terms `|Jᵢₖ xₖ|` that make up the model.
ULPS = 4
# The Jacobian is formed up to this many unknowns, where factoring it costs as much as several
# hundred products, and up to this many entries, which take a gigabyte with their copies.
_DENSE_UNKNOWNS = 512
_DENSE_ENTRIES = 2**25
# Random products that estimate a column's length to within a factor of about 2.
_SKETCHES = 12
# Points near the answer at which the gradient is compared: two directions, both ways.
_PROBES = 4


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


def exact_terms(x: Array, columns: Array, residual: Array, weight: Any) -> Array:
    """`Sizes.terms` from the Jacobian's columns, one in each row."""
    model = jnp.sum(jnp.abs(columns * x[:, None]), axis=0)
    widened = weight * (jnp.abs(residual) + rounding_share(x) * model)
    return jnp.sum(jnp.abs(columns) * widened, axis=1)


def sketched_sizes(problem: Any, x: Array) -> Sizes:
    """The sizes from products of the Jacobian with random vectors."""
    residual, push = jax.linearize(problem.residual, x)
    pull = jax.linear_transpose(push, x)
    weight = problem.weight(residual)

    def sketch(i: Array, means: Array) -> Array:
        noise = jax.random.normal(jax.random.key(i), (x.size + residual.size,), x.dtype)
        across, along = noise[: x.size], noise[x.size :]
        widened = weight * (jnp.abs(residual) + rounding_share(x) * jnp.abs(push(across * x)))
        (images,) = jax.vmap(pull)(along * jnp.stack([jnp.sqrt(weight), widened]))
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


def held_by_bounds(problem: Any, x: Array, gradient: Array) -> Array:
    """Which unknowns lie on a bound that their gradient presses against."""
    if problem.box is None:
        return jnp.zeros(x.shape, bool)
    lower, upper = problem.box.lower, problem.box.upper
    return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))


def measure(gradient: Array, sizes: Sizes, first_residual: Array, floor: Any = 0) -> Array:
    """The optimality, from a gradient that is zero where bounds hold it back."""
    terms = sizes.terms + sizes.columns * vanishing(sizes, first_residual) + floor
    return max_norm(divide(gradient, jnp.maximum(terms, jnp.abs(gradient))))


def judge(problem: Any, state: Any, tol: Array) -> Verdict:
    """Measure the gradient afresh. The sizes are the solver's own if it keeps them."""
    x = state.x
    sizes = getattr(state, "sizes", None)
    sizes = sizes if isinstance(sizes, Sizes) else sketched_sizes(problem, x)
    first = getattr(state, "first_residual", sizes.residual)
    value, gradient = problem.value_and_gradient(x)
    held = held_by_bounds(problem, x, gradient)
    free = jnp.where(held, 0, gradient)

    def with_floor(_: Array) -> Array:
        return measure(free, sizes, first, _floor(problem, x, gradient, sizes, first))

    plain = measure(free, sizes, first)
    settled = (state.status == Status.STALLED) | (state.optimality <= tol)
    optimality = control.when(settled & (plain > tol), with_floor, plain)
    # Residuals whose squares underflow have a gradient of zero everywhere.
    lost = (first**2 * eps(x) < jnp.finfo(x.dtype).tiny) & jnp.any(problem.residual(x) != 0)
    optimality = jnp.where(lost | jnp.any(problem.clip(x) != x), jnp.inf, optimality)

    duals = Duals()
    if problem.box is not None:
        pressure = jnp.where(held, gradient, 0)
        duals = Duals(lower=jnp.maximum(pressure, 0), upper=jnp.maximum(-pressure, 0))
    status = jnp.where(jnp.isfinite(value) & all_finite(free), state.status, Status.NONFINITE)
    data_status = problem.data_status()
    status = jnp.where(data_status == Status.RUNNING, status, data_status)
    return Verdict(value, optimality, status, duals, problem.aux(x))


def _floor(problem: Any, x: Array, gradient: Array, sizes: Sizes, first: Array) -> Array:
    """What the terms miss at a point that no step improves, from gradients close by.

    They miss the rounding of constants inside the function, and the curvature that is left where
    a column vanishes, as for `x² + 2` at 0.
    """
    share = eps(x) ** 0.5
    natural = jnp.minimum(1, divide(jnp.maximum(first, sizes.residual), sizes.columns, 1))
    reach = share * (jnp.abs(x) + natural)

    def probe(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        last, floor = carry
        near = problem.clip(x + jnp.where(i % 2 == 0, reach, -reach) * irregular(x, i // 2))
        change = problem.gradient(near) - gradient
        change = finite_part(change)
        # The smaller side counts: a kink makes the gradient jump on one side only.
        response = jnp.minimum(jnp.abs(change), jnp.abs(last))
        noise = jnp.minimum(4 * jnp.abs(change + last), response)
        seen = response / share + noise / default_tol(x.dtype)
        return change, jnp.where(i % 2 == 1, jnp.maximum(floor, seen), floor)

    zero = jnp.zeros_like(gradient)
    return control.fori_loop(0, _PROBES, probe, (zero, zero))[1]

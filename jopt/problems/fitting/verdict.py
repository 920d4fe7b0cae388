"""The verdict on a fit: its gradient, and the Gauss-Newton step that is left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.solution import Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import (
    all_finite,
    divide,
    dot,
    eps,
    finite_part,
    irregular,
    max_norm,
    norm,
)
from jopt.linalg.cg import cg
from jopt.linalg.rank_revealing import ULPS
from jopt.problems import accuracy
from jopt.problems.accuracy import Correction, default_tol
from jopt.problems.base import Iterate, Verdict
from jopt.problems.fitting.conditions import (
    Fit,
    Sizes,
    held_by_bounds,
    measure,
    rounding_share,
    sketched_sizes,
)

# Points near the answer at which the gradient is compared: two directions, both ways.
_PROBES = 4
# How far the removable part of a residual may exceed what the scaled gradient shows of it.
_MARGIN = 32
# Rounding makes conjugate gradients take several times the n steps of exact arithmetic.
SWEEPS = 5


class Estimate(NamedTuple):
    """What a solver has measured at the point `origin`.

    Attributes:
        first_residual: The length of the residual at the start.
        gradient: The gradient, with zeros where bounds hold it back.
        step: The Gauss-Newton step, if the solver has it.
        current: Whether the value and the gradient have been measured at all.
    """

    origin: Array
    sizes: Sizes
    first_residual: Array
    value: Array
    gradient: Array
    step: Array | None
    current: Array | bool


def estimate_at(problem: Fit, x: Array) -> Estimate:
    """The estimate for a solver that keeps none."""
    sizes = sketched_sizes(problem, x)
    return Estimate(x, sizes, sizes.residual, 0 * x[0], jnp.zeros_like(x), None, False)


def judge(problem: Fit, state: Iterate, known: Estimate, tol: Array) -> Verdict:
    """Measure the state's point, as far as that is not known."""
    x, sizes, first = state.x, known.sizes, known.first_residual
    stalled = state.status == Status.STALLED
    # Where the squares of the residuals or the terms of the gradient underflow, it is always zero.
    least = jnp.finfo(x.dtype).tiny / eps(x)
    faint = (first**2 < least) | ((max_norm(sizes.terms) < least) & jnp.any(sizes.columns > 0))

    def evaluate(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, gradient = problem.value_and_gradient(x)
        free = jnp.where(held_by_bounds(problem, x, gradient), 0, gradient)
        return value, free, faint & jnp.any(problem.residual(x) != 0)

    reusable = known.current & jnp.all(x == known.origin) & ~faint
    value, free, lost = control.when(~reusable, evaluate, (known.value, known.gradient, faint))

    if known.step is None:
        step = _step_by_products(problem, x, sizes)
    else:
        # An entry that the driver has set to zero is done if that made it stationary.
        step = jnp.where((x != known.origin) & (free == 0), 0, known.step + (known.origin - x))
    plain = measure(free, sizes, first), _correction(step, sizes, sizes.terms)

    def allow_for_rounding(_: tuple[Array, Correction]) -> tuple[Array, Correction]:
        floor = _floor(problem, x, sizes, first)
        terms = sizes.terms + floor + jnp.where(stalled, _amplified(x, step, free, sizes), 0)
        shortened = step * _newton_share(problem, x, free, plain[1])
        return measure(free, sizes, first, floor), _correction(shortened, sizes, terms)

    fails = accuracy.with_error(plain[0], x, plain[1]) > tol
    settled = stalled | (state.optimality <= tol)
    optimality, correction = control.when(settled & fails, allow_for_rounding, plain)
    optimality = jnp.where(lost | jnp.any(problem.clip(x) != x), jnp.inf, optimality)

    duals = Duals()
    if problem.box is not None:
        gradient = problem.gradient(x)
        pressure = jnp.where(held_by_bounds(problem, x, gradient), gradient, 0)
        duals = Duals(lower=jnp.maximum(pressure, 0), upper=jnp.maximum(-pressure, 0))
    status = jnp.where(jnp.isfinite(value) & all_finite(free), state.status, Status.NONFINITE)
    data_status = problem.data_status()
    status = jnp.where(data_status == Status.RUNNING, status, data_status)
    return Verdict(value, optimality, status, duals, problem.aux(x), correction=correction)


def _correction(step: Array, sizes: Sizes, terms: Array) -> Correction:
    """A change is negligible if it moves the gradient by less than the measure allows."""
    negligible = divide(divide(default_tol(step.dtype) * terms, sizes.columns), sizes.columns)
    return Correction(step, negligible, sizes.columns)


def _amplified(x: Array, step: Array, gradient: Array, sizes: Sizes) -> Array:
    """A widening of the terms for a step that fits only the rounding of the residual.

    Ill-conditioning can make such a step long. It is negligible while it changes no term of the
    model by the resolution of the whole.
    """
    model = dot(sizes.columns, jnp.abs(x))
    noise = jnp.abs(dot(gradient, step)) <= (ULPS * eps(x) * model) ** 2
    shared = jnp.minimum(sizes.terms / rounding_share(x), model * sizes.columns)
    return jnp.where(noise, shared / accuracy.resolution(x), 0)


def _step_by_products(problem: Fit, x: Array, sizes: Sizes) -> Array:
    """The Gauss-Newton step by conjugate gradients, down to the rounding of the gradient."""
    residual, product = jax.linearize(problem.residual, x)
    transposed, weight = jax.linear_transpose(product, x), problem.weight(residual)
    (gradient,) = transposed(weight * residual)
    inverse = divide(1, jnp.where(held_by_bounds(problem, x, gradient), 0, sizes.columns))
    rhs = -inverse * gradient
    size = max_norm(rhs)
    # A residual that is itself rounding can hide no weak direction, and needs fewer digits.
    exact = sizes.residual <= ULPS * eps(x) * norm(sizes.columns * x)
    terms = jnp.where(exact, inverse * sizes.terms, sizes.residual * (inverse > 0))
    noise = eps(x) * norm(divide(terms, size))
    found = cg(
        lambda v: inverse * transposed(weight * product(inverse * v))[0],
        rhs,
        divide(noise, norm(divide(rhs, size))),
        SWEEPS * x.size,
    )
    # A slope along which no curvature shows is one that the dtype cannot follow.
    return jnp.where(found.status == Status.NONCONVEX, jnp.inf, inverse * found.x)


def _newton_share(problem: Fit, x: Array, gradient: Array, correction: Correction) -> Array:
    """The share of a Gauss-Newton step that is left once the residuals' own curvature counts.

    At a minimum where the Jacobian is singular, that curvature is all there is.
    """
    step, reach = correction.step, accuracy.resolution(x) * jnp.abs(x) + correction.negligible
    near = problem.clip(x + finite_part(step / jnp.maximum(1, max_norm(divide(step, reach)))))
    residual, image = jax.jvp(problem.residual, (x,), (near - x,))
    roots = jnp.sqrt(problem.weight(residual))
    bend = roots * (jax.jvp(problem.residual, (near,), (near - x,))[1] - image)
    # Beside the floor of a curved valley, the residual that leads down to it feigns curvature.
    feigned = _MARGIN * norm(divide(gradient, correction.weights)) * norm(bend)
    linear, second = jnp.sum((roots * image) ** 2), dot(roots * residual, bend) - feigned
    return jnp.where(finite_part(second) > 0, divide(linear, linear + second), 1)


def _floor(problem: Fit, x: Array, sizes: Sizes, first: Array) -> Array:
    """What the terms miss at a point that no step improves, from gradients close by.

    They miss the rounding of constants inside the function, and the curvature that is left where
    a column vanishes, as for `x² + 2` at 0.
    """
    share, gradient = eps(x) ** 0.5, problem.gradient(x)
    length = jnp.maximum(jnp.minimum(1, first), sizes.residual)
    natural = jnp.minimum(1, divide(length, sizes.columns, 1))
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

"""Iteratively reweighted least squares, the method of `lstsq`."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, norm, sqrt
from jopt.linalg.gram_schmidt import fit_columns
from jopt.problems.fitting import norms
from jopt.problems.fitting.conditions import rounding_share
from jopt.problems.fitting.linear_fit import LinearFit

# The smoothing starts at this share of the largest residual. It falls by the factor whenever a
# step promises less than it; the log-sum-exp's weights are exponential in it, and need more care.
_FIRST_SMOOTHING, _FACTOR, _MAXIMUM_FACTOR = 0.1, 0.1, 0.3
# Steps in which neither the smoothing nor the optimality falls, beyond one for each unknown.
_PATIENCE = 20


class ReweightingState(State):
    """The state of `Reweighting`. Residuals are in units of the largest.

    Attributes:
        smoothing: The distance over which the norm's corners are rounded off.
        weights: The weight of each row.
        change: The change of the residual that the weighted fit asks for.
        dual: A multiple of the norm's gradient after that change; no step can move along it.
        signs: For `p < 2`, an estimate of each residual's smoothed sign at the answer.
        centred: Whether the smoothed problem is solved well enough to smooth it less.
        least: The least optimality so far.
        idle: Steps since the last progress.
    """

    smoothing: Array
    weights: Array
    change: Array
    dual: Array
    signs: Array
    centred: Array
    least: Array
    idle: Array


class Reweighting(Solver[LinearFit, ReweightingState]):
    """Fit with the weights that make the step Newton's, and search along it exactly.

    For `p = 2` the start is the answer, and a step only refines it. Corners of the norm are
    smoothed less and less. `optimality` includes the relative duality gap. Osborne, Finite
    Algorithms in Optimization and Data Analysis, chapter 5; the weights for `p < 2` are the
    primal-dual ones of Chan, Golub and Mulet (1999).
    """

    problem_types: ClassVar = (LinearFit,)

    def init(self, problem: LinearFit, x0: Array) -> ReweightingState:
        zero, one = jnp.zeros_like(problem.b), jnp.ones((), x0.dtype)
        state = ReweightingState(
            x=x0,
            value=one,
            optimality=one,
            status=jnp.where(problem.factors.finite, Status.RUNNING, Status.NONFINITE),
            steps=jnp.int32(0),
            smoothing=_FIRST_SMOOTHING * one,
            weights=zero,
            change=zero,
            dual=zero,
            signs=zero,
            centred=jnp.asarray(False),
            least=jnp.inf * one,
            idle=jnp.int32(0),
        )
        return _examine(problem, state)

    def update(self, problem: LinearFit, state: ReweightingState) -> ReweightingState:
        residual = problem.residual(state.x)
        unit = max_norm(residual)
        step_size = _search(divide(residual, unit), state.change, problem.p, state.smoothing)
        x = state.x + problem.factors.inverse @ (step_size * unit * state.change)
        x += problem.factors.eq_inverse @ (problem.b_eq - problem.A_eq @ x)
        moved = _examine(problem, state.replace(x=x, steps=state.steps + 1))
        progress = (moved.optimality < 0.9 * state.least) | (moved.smoothing < state.smoothing)
        idle = jnp.where(
            progress | (moved.value < state.value * (1 - eps(x) ** 0.5)), 0, state.idle + 1
        )
        return moved.replace(
            least=jnp.minimum(state.least, moved.optimality),
            idle=idle,
            status=jnp.where(idle > _PATIENCE + x.size, Status.STALLED, moved.status),
        )

    def resume(self, problem: LinearFit, earlier: Solution) -> ReweightingState:
        nearest = problem.factors.nearest
        moved = nearest + problem.factors.inverse @ (problem.A @ (earlier.x - nearest))
        return self.init(problem, problem.start(None) if problem.p == 2 else moved)

    def default_max_steps(self, problem: LinearFit) -> int:
        return 500 + 20 * problem.layout.size


def _examine(problem: LinearFit, state: ReweightingState) -> ReweightingState:
    """Solve the weighted fit at `state.x`, and measure the point by it."""
    p, basis, residual = problem.p, problem.factors.basis, problem.residual(state.x)
    value, unit = norms.p_norm(residual, p), lax.stop_gradient(max_norm(residual))
    residual, terms = divide(residual, unit), divide(problem.terms(state.x), unit)
    least_smoothing = eps(unit) * (jnp.mean(terms) + (eps(unit) if p < 2 else 1))
    factor = jnp.where(state.centred, _FACTOR if p < 2 else _MAXIMUM_FACTOR, 1)
    smoothing = jnp.minimum(state.smoothing, jnp.maximum(factor * state.smoothing, least_smoothing))
    smoothing = lax.stop_gradient(smoothing if p < 2 or p == math.inf else state.smoothing)

    gradient, weights = (
        norms.gradient(residual, p, smoothing),
        _weights(residual, p, smoothing, state.signs),
    )
    if p == 2:
        change = -basis @ (residual @ basis)
    else:
        rows = sqrt(weights)
        columns = rows * basis.T
        scale = divide(1, sqrt(jnp.sum(columns**2, axis=1)))
        change = basis @ (scale * fit_columns(scale[:, None] * columns, -gradient / rows)[0])
    dual = gradient + weights * change
    dual -= basis @ (dual @ basis)
    promise = dot(weights * change, change)

    widening = rounding_share(unit) * terms
    size = norms.p_norm(residual, p)
    bound = divide(dot(dual, residual), norms.p_norm(dual, norms.conjugate(p)))
    measures = [] if p == 2 else [divide(size - bound, size + norms.p_norm(widening, p))]
    if 1 < p < math.inf:
        measures.append(
            divide(sqrt(promise), sqrt(dot(gradient, residual)) + norm(sqrt(weights) * widening))
        )
    signs = state.signs
    if p < 2:
        lengths = jnp.sqrt(residual**2 + smoothing**2)
        signs = jnp.clip((residual + (1 - signs * residual / lengths) * change) / lengths, -1, 1)
        # An outlier swells the gap's denominator, so the smoothing is held to the typical residual.
        typical = jnp.exp(jnp.mean(jnp.log(lengths))) + jnp.mean(widening)
        typical += jnp.minimum(1, jnp.mean(terms)) + eps(unit) * rounding_share(unit)
        measures.append(smoothing / typical)
    return state.replace(
        value=value,
        optimality=jnp.where(unit > 0, max_norm(jnp.stack(measures)), 0),
        smoothing=smoothing,
        weights=weights,
        change=change,
        dual=dual,
        signs=signs,
        centred=promise <= smoothing ** (p if p < 2 else 1),
    )


def _weights(residual: Array, p: float, smoothing: Array, signs: Array) -> Array:
    """The derivative of `norms.gradient`, less any part that only changes the step's length."""
    if p == 2:
        return jnp.ones_like(residual)
    if p < 2:
        lengths = jnp.sqrt(residual**2 + smoothing**2)
        weights = lengths ** (p - 2) * (1 - (2 - p) * signs * residual / lengths)
    elif p == math.inf:
        weights = sum(norms.softmax_parts(residual, smoothing)) / smoothing
    else:
        weights = (p - 1) * jnp.abs(residual) ** (p - 2)
    # Rows lighter than this would be lost in the factorization, with the directions only they fix.
    return jnp.maximum(weights, eps(residual) ** (3 / 2) * jnp.maximum(max_norm(weights), 1))


def _search(residual: Array, change: Array, p: float, smoothing: Array) -> Array:
    """The step size at which the smoothed norm stops falling, by bisection on its logarithm."""
    if p == 2:
        return jnp.ones_like(smoothing)
    digits = int(jnp.finfo(residual.dtype).nmant)

    def halve(i: Array, exponent: Array) -> Array:
        slope = dot(norms.gradient(residual + jnp.exp2(exponent) * change, p, smoothing), change)
        width = digits * jnp.exp2(-i.astype(residual.dtype))
        return exponent + jnp.where(slope < 0, width, -width)

    return jnp.exp2(control.fori_loop(0, digits + 6, halve, jnp.zeros_like(smoothing)))

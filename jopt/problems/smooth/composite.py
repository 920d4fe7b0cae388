"""Optimality conditions of a smooth objective within a set, or plus a penalty.

A solution is a fixed point of `x ↦ prox(x − t∇f(x), t)`, where a set's `prox` is its projection.
The gradient mapping `(x − prox(x − t∇f(x), t)) / t` measures the distance from one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm
from jopt.linalg.least_norm import DENSE_LIMIT
from jopt.problems import stationarity
from jopt.problems.base import Equation, Verdict
from jopt.problems.smooth.terms import UserPenalty


def check_parts(problem: Any) -> None:
    """Raise for a combination whose joint proximal operator is not known."""
    if problem.within is not None and problem.bounds is not None:
        raise TypeError(
            "within and bounds cannot be combined: the projection onto an intersection is not "
            "known. Pass one set that is the intersection, such as a jopt.sets.Polyhedron, or "
            "write the set as eq and ineq."
        )
    if problem.penalty is None:
        return
    if problem.within is not None or not (problem.bounds is None or problem.penalty._separable):
        other = "bounds" if problem.within is None else "within"
        raise TypeError(
            f"This penalty cannot be combined with {other}: their joint proximal operator is not "
            "known. L1, SquaredL2 and ElasticNet combine with bounds, Box and NonNegative. "
            "Otherwise add a smooth penalty to fun, or pass a penalty of your own whose prox "
            "includes the constraint."
        )


def data_status(problem: Any, of_bounds: Array) -> Array:
    """The failure that the parameters of the bounds, the set or the penalty imply."""
    term = problem.term
    status = jnp.where(of_bounds == Status.RUNNING, term._status(), of_bounds)
    # A user's object may hold NaN on purpose; any that matters shows in its results.
    for leaf in jax.tree.leaves(term) if term._convex else ():
        status = jnp.where(jnp.any(jnp.isnan(leaf)), Status.NONFINITE, status)
    return status


def known_scale(problem: Any, gradient: Array, scale: Array) -> Array:
    """The scale, or a tiny one where nothing tells how a penalty compares with the objective."""
    if problem.penalty is None or not problem.penalty._convex:
        return scale
    return jnp.where((scale == 0) & (max_norm(gradient) == 0), eps(gradient) ** 2, scale)


def gradient_mapping(problem: Any, x: Array, gradient: Array, scale: Array) -> Array:
    """The part of the gradient that the set or the penalty does not balance."""
    # The step is at least as long as x is large, or rounding would swallow small entries.
    size = jnp.minimum(stationarity.reference(scale, gradient), jnp.maximum(1, max_norm(gradient)))
    # Where entries are independent, each has its own, so that a large one does not hide the others.
    separable = problem.penalty is not None and problem.penalty._separable
    rate = size / (jnp.maximum(1, jnp.abs(x)) if separable else stationarity.magnitude(x))
    if problem.term._convex or problem._step_size is None:
        return rate * (x - problem.prox(x - gradient / rate, 1 / rate))
    # Without convexity a minimum is a fixed point only for short steps, so the solver's is used.
    # What rounding may have swallowed counts against the point.
    step = problem._step_size
    move = x - problem.prox(x - step * gradient, step)
    swallowed = eps(x) * jnp.abs(x) / (4 * step)
    return jnp.where(move == 0, swallowed, move * jnp.maximum(rate, 1 / step))


def judge(problem: Any, state: Any, tol: Array) -> Verdict:
    """Measure the gradient mapping, which also vanishes only at a feasible point."""
    x = state.x
    problem = problem.measured_at(getattr(state, "step_size", None))
    value, gradient = problem.value_and_gradient(x)
    scale = known_scale(problem, gradient, getattr(state, "scale", jnp.zeros((), x.dtype)))
    residual = gradient_mapping(problem, x, gradient, scale)

    def nearby(point: Array) -> Array:
        # A projection spreads the rounding of one entry over the others, so the probes go
        # through it.
        moved = gradient_mapping(problem, point, problem.gradient(problem.project(point)), scale)
        return gradient + (moved - residual)

    size = stationarity.reference(scale, gradient)
    rounding = jnp.minimum(size, jnp.maximum(1, max_norm(gradient)))
    optimality = stationarity.measure(nearby, x, gradient, residual, scale, tol, rounding=rounding)
    finite = all_finite((gradient, residual)) | (state.status == Status.UNBOUNDED)
    status, of_data = jnp.where(finite, state.status, Status.NONFINITE), problem.data_status()
    return Verdict(
        value=value + problem.penalty_value(x),
        optimality=optimality,
        status=jnp.where(of_data == Status.RUNNING, status, of_data),
        duals=_duals(problem, x, gradient, x),
        aux=problem.aux(x),
    )


def equation(problem: Any, solution: Solution) -> Equation:
    """Robinson's normal map, `∇f(prox(u)) + (u − prox(u)) / t = 0`, in `u = x − t∇f(x)`."""
    x = solution.x
    gradient = problem.gradient(x)
    step = lax.stop_gradient(_step_for_equation(problem, solution, gradient))
    u = x - step * gradient
    image, jacobian = jax.linearize(lambda u: problem.prox(u, step), u)
    # Where prox holds an entry fixed the objective may have infinite curvature, as x^1.5 has at 0.
    pinned = jacobian(_irregular(u)) == 0
    # What the solver left of the residual must not move the point out of the objective's domain.
    offset = lax.stop_gradient(x - image)

    def point(z: Array, p: Any) -> Array:
        return p.prox(jnp.where(pinned, u, z), step) + offset

    def residual(z: Array, p: Any) -> Array:
        at = point(z, p)
        normal_map = jnp.where(pinned, 0, p.gradient(at)) + (z - at) / step
        # The Jacobian D of prox is symmetric, so this product has the Jacobian DHD + D(I − D)/t,
        # which suits conjugate gradients. It is singular only where du does not move x.
        return jacobian(normal_map) if x.size > DENSE_LIMIT else normal_map

    def outputs(z: Array, p: Any) -> tuple[Array, Duals, PyTree]:
        at = point(z, p)
        return at, Duals() if p.box is None else _duals(p, at, p.gradient(at), x), p.aux(at)

    def envelope(p: Any) -> Array:
        value = p.objective(x) + p.penalty_value(x)
        if p.within is None and p.box is None and not isinstance(p.penalty, UserPenalty):
            return value
        # A constraint that moves drags the point along, against the slope that it holds back.
        return value + dot(gradient + _penalty_slope(problem, x), point(u, p))

    return Equation(u, residual, outputs, envelope, semidefinite=x.size > DENSE_LIMIT)


def _step_for_equation(problem: Any, solution: Solution, gradient: Array) -> Array:
    """About the inverse curvature, which balances the two terms of the normal map."""
    x, gradient, problem = lax.stop_gradient((solution.x, gradient, problem))
    _, curvature = jax.jvp(problem.gradient, (x,), (_irregular(x),))
    curvature = max_norm(finite_part(curvature))
    step = divide(1, jnp.maximum(curvature, max_norm(gradient) / stationarity.magnitude(x)), 1)
    if problem.term._convex:
        return step
    return jnp.minimum(step, getattr(solution.state, "step_size", step))


def _irregular(x: Array) -> Array:
    """An irregular tangent at `x`."""
    return control.vary_like(stationarity.irregular(x, 0), x)


def _penalty_slope(problem: Any, x: Array) -> Array:
    """A subgradient of the penalty; a norm written plainly has NaN for it at zero."""
    slope = jax.grad(problem.penalty_value)(x)
    return finite_part(slope)


def _duals(problem: Any, x: Array, gradient: Array, solved: Array) -> Duals:
    """The multipliers at `x` of the bounds on which the point `solved` lies."""
    if problem.box is None:
        return Duals()
    slope = gradient + _penalty_slope(problem, x)
    return Duals(
        lower=jnp.where((solved <= problem.box.lower) & (slope > 0), slope, 0),
        upper=jnp.where((solved >= problem.box.upper) & (slope < 0), -slope, 0),
    )

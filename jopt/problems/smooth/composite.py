"""Optimality conditions of a smooth objective within a set, or plus a penalty.

A solution is a fixed point of `x ↦ prox(x − t∇f(x), t)`, where a set's `prox` is its projection.
The gradient mapping `(x − prox(x − t∇f(x), t)) / t` measures the distance from one.
"""

from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, Scalar
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg import scaling
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, irregular, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import DENSE_LIMIT
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction
from jopt.problems.base import Equation, Iterate, Verdict
from jopt.problems.bounds import Bounds
from jopt.problems.correction import newton_correction
from jopt.problems.smooth import hessian
from jopt.problems.smooth.terms import Penalty, Set, UserPenalty


class Composite(Protocol):
    """What these conditions use of a `Minimization`."""

    @property
    def within(self) -> Set | None: ...
    @property
    def penalty(self) -> Penalty | None: ...
    @property
    def term(self) -> Any: ...
    @property
    def box(self) -> Bounds | None: ...
    @property
    def takes_metric(self) -> bool: ...
    @property
    def _step_size(self) -> Array | None: ...
    def objective(self, x: Array) -> Array: ...
    def gradient(self, x: Array) -> Array: ...
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...
    def hessian_product(self, x: Array, units: Scalar) -> Product: ...
    def aux(self, x: Array) -> PyTree: ...
    def penalty_value(self, x: Array) -> Array: ...
    def project(self, x: Array, metric: Array | None = None) -> Array: ...
    def prox(self, x: Array, step: Array, metric: Array | None = None) -> Array: ...
    def measured_at(self, step_size: Array | None) -> Self: ...
    def data_status(self) -> Array: ...


def check_parts(problem: Composite) -> None:
    """Raise for a combination whose joint proximal operator is not known."""
    if problem.within is not None and problem.box is not None:
        raise TypeError(
            "within and bounds cannot be combined: the projection onto an intersection is not "
            "known. Pass one set that is the intersection, such as a jopt.sets.Polyhedron, or "
            "write the set as eq and ineq."
        )
    if problem.penalty is None:
        return
    if problem.within is not None or not (problem.box is None or problem.penalty._separable):
        other = "bounds" if problem.within is None else "within"
        raise TypeError(
            f"This penalty cannot be combined with {other}: their joint proximal operator is not "
            "known. L1, SquaredL2 and ElasticNet combine with bounds, Box and NonNegative. "
            "Otherwise add a smooth penalty to fun, or pass a penalty of your own whose prox "
            "includes the constraint."
        )


def data_status(problem: Composite, of_bounds: Array) -> Array:
    """The failure that the parameters of the bounds, the set or the penalty imply."""
    term = problem.term
    status = jnp.where(of_bounds == Status.RUNNING, term._status(), of_bounds)
    # A user's object may hold NaN on purpose; any that matters shows in its results.
    for leaf in jax.tree.leaves(term) if term._convex else ():
        status = jnp.where(jnp.any(jnp.isnan(leaf)), Status.NONFINITE, status)
    return status


def known_scale(problem: Composite, gradient: Array, scale: Array) -> Array:
    """The scale, or a tiny one where nothing tells how a penalty compares with the objective."""
    if problem.penalty is None or not problem.penalty._convex:
        return scale
    return jnp.where((scale == 0) & (max_norm(gradient) == 0), eps(gradient) ** 2, scale)


def gradient_mapping(
    problem: Composite, x: Array, gradient: Array, scale: Array, units: Scalar
) -> Array:
    """The part of the gradient that the set or the penalty does not balance."""
    # The step is at least as long as x is large, or rounding would swallow small entries.
    scaled = units * gradient
    size = jnp.minimum(stationarity.reference(scale, scaled), jnp.maximum(1, max_norm(scaled)))
    if problem.penalty is not None and problem.penalty._separable:
        # Each entry has its own, so that a large one does not hide the others.
        return _mapping(problem, x, gradient, units * jnp.maximum(units, jnp.abs(x)) / size, None)
    largest = jnp.max(units).astype(x.dtype)
    step = largest**2 * stationarity.magnitude(x / units) / size
    if problem.term._convex or problem._step_size is None:
        return _mapping(problem, x, gradient, step, (units / largest) ** 2)
    # Without convexity a minimum is a fixed point only for short steps, so the solver's is used.
    # What rounding may have swallowed counts against the point.
    taken = problem._step_size
    move = x - problem.prox(x - taken * gradient, taken)
    swallowed = eps(x) * jnp.abs(x) / (4 * taken)
    return jnp.where(move == 0, swallowed, move / jnp.minimum(step, taken))


def judge(problem: Composite, state: Iterate, tol: Array) -> Verdict:
    """Measure the gradient mapping, which also vanishes only at a feasible point."""
    x = state.x
    problem = problem.measured_at(getattr(state, "step_size", None))
    value, gradient = problem.value_and_gradient(x)
    scale, units = stationarity.scale_and_units(state)
    scale = known_scale(problem, gradient, scale)
    residual = gradient_mapping(problem, x, gradient, scale, units)
    optimality = stationarity.relative(units * residual, units * gradient, scale)
    mapping, correction = _correction(problem, state, value, gradient)
    optimality = stationarity.allow_rounding(optimality, x, mapping, correction, state.status)
    finite = all_finite((gradient, residual)) | (state.status == Status.UNBOUNDED)
    status, of_data = jnp.where(finite, state.status, Status.NONFINITE), problem.data_status()
    return Verdict(
        value=value + problem.penalty_value(x),
        optimality=optimality,
        status=jnp.where(of_data == Status.RUNNING, status, of_data),
        duals=_duals(problem, x, gradient, x),
        aux=problem.aux(x),
        correction=correction,
    )


def equation(problem: Composite, solution: Solution) -> Equation:
    """Robinson's normal map, `∇f(prox(u)) + (u − prox(u)) / t = 0`, in `u = x − t∇f(x)`."""
    x = solution.x
    gradient = problem.gradient(x)
    step, metric, _ = _natural_step(*lax.stop_gradient((problem, solution.state, x, gradient)))
    steps = step * metric
    u = x - steps * gradient
    image, jacobian = jax.linearize(lambda u: problem.prox(u, step, metric), u)
    # Where prox holds an entry fixed the objective may have infinite curvature, as x^1.5 has at 0.
    pinned = jacobian(control.vary_like(irregular(u, 0), u) * jnp.sqrt(metric)) == 0
    # What the solver left of the residual must not move the point out of the objective's domain.
    offset = lax.stop_gradient(x - image)

    def point(z: Array, p: Composite) -> Array:
        return p.prox(jnp.where(pinned, u, z), step, metric) + offset

    def residual(z: Array, p: Composite) -> Array:
        at = point(z, p)
        normal_map = jnp.where(pinned, 0, p.gradient(at)) + (z - at) / steps
        # The Jacobian D of prox is symmetric, so this product has the Jacobian DHD + D(I − D)/t,
        # which suits conjugate gradients. It is singular only where du does not move x.
        return jacobian(metric * normal_map) / metric if x.size > DENSE_LIMIT else normal_map

    def outputs(z: Array, p: Composite) -> tuple[Array, Duals, PyTree]:
        at = point(z, p)
        return at, Duals() if p.box is None else _duals(p, at, p.gradient(at), x), p.aux(at)

    def envelope(p: Composite) -> Array:
        value = p.objective(x) + p.penalty_value(x)
        if p.within is None and p.box is None and not isinstance(p.penalty, UserPenalty):
            return value
        # A constraint that moves drags the point along, against the slope that it holds back.
        return value + dot(gradient + _penalty_slope(problem, x), point(u, p))

    return Equation(u, residual, outputs, envelope, semidefinite=x.size > DENSE_LIMIT)


def _mapping(
    problem: Composite, x: Array, gradient: Array, step: Array, metric: Array | None
) -> Array:
    steps = step if metric is None else step * metric
    return (x - problem.prox(x - steps * gradient, step, metric)) / steps


def _natural_step(
    problem: Composite, state: Iterate, x: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """A step size and a metric whose product is about each unknown's inverse curvature.

    A longer step would misjudge which constraints hold, and rounding would swallow a shorter one.
    The third result says which unknowns are coupled to others.
    """
    units = control.vary_like(stationarity.scale_and_units(state)[1] * jnp.ones_like(x), x)
    largest = max_norm(x / units)
    sizes = units * jnp.where(largest > 0, largest, 1)
    weights, coupled = scaling.symmetric_weights(problem.hessian_product(x, units), sizes)
    if not problem.takes_metric:
        weights = jnp.full_like(x, max_norm(weights))
    # Along a slope without curvature, the step is as long as the point is large.
    lengths = jnp.maximum(jnp.abs(x), divide(max_norm(weights * x), weights))
    lengths = jnp.where(lengths > 0, lengths, sizes)
    changes = jnp.abs(gradient) * lengths
    if problem.penalty is None or not problem.penalty._separable:
        # The operator spreads a long step's rounding from one entry over the others.
        changes, coupled = max_norm(changes), jnp.ones_like(coupled)
    curvatures = jnp.maximum(weights**2, finite_part(changes / lengths / lengths))
    typical = scaling.reciprocal(max_norm(curvatures * sizes**2), 1) * sizes**2
    steps = scaling.reciprocal(curvatures, typical)
    if problem.takes_metric:
        metric = scaling.power_of_two(jnp.sqrt(steps / jnp.max(steps))) ** 2
        return jnp.max(steps), metric, coupled
    step = jnp.min(steps)
    if not problem.term._convex:
        step = jnp.minimum(step, getattr(state, "step_size", step))
    return step, jnp.ones_like(x), coupled


def _correction(
    problem: Composite, state: Iterate, value: Array, gradient: Array
) -> tuple[Array, Correction]:
    """The gradient mapping for the natural step, and the step of a semismooth Newton method.

    With `D` the Jacobian of `prox`, the matrix is `DᵀHD + (I − D)/t`: the Hessian along the set,
    and `1/t` across it. It is symmetric, and within a small factor of the mapping's Jacobian.
    """
    x, units = state.x, stationarity.scale_and_units(state)[1]
    step, metric, coupled = _natural_step(problem, state, x, gradient)
    steps, u = step * metric, x - step * metric * gradient

    def prox(u: Array) -> Array:
        return problem.prox(u, step, metric)

    along = jax.linearize(prox, u)[1] if hessian.has_tangent(prox, u) else lambda vector: vector

    def mapping(x: Array) -> Array:
        return _mapping(problem, x, problem.gradient(problem.project(x, metric)), step, metric)

    def linearize(_: Array) -> Product:
        curve = problem.hessian_product(x, units)

        def product(vector: Array) -> Array:
            tangent = along(vector)
            return along(metric * finite_part(curve(tangent))) / metric + (vector - tangent) / steps

        return product

    # What rounding may have swallowed counts against the point.
    residual = _mapping(problem, x, gradient, step, metric)
    swallowed = (u == x) & (residual == 0)
    residual += jnp.where(swallowed, along(jnp.where(swallowed, steps * gradient, 0)) / steps, 0)
    return residual, newton_correction(
        mapping,
        x,
        residual,
        semidefinite=True,
        linearize=linearize,
        units=jnp.sqrt(steps),
        steps=state.steps,
        value=value,
        stalled=state.status == Status.STALLED,
        coupled=coupled,
    )


def _penalty_slope(problem: Composite, x: Array) -> Array:
    """A subgradient of the penalty; a norm written plainly has NaN for it at zero."""
    slope = jax.grad(problem.penalty_value)(x)
    return finite_part(slope)


def _duals(problem: Composite, x: Array, gradient: Array, solved: Array) -> Duals:
    """The multipliers at `x` of the bounds on which the point `solved` lies."""
    if problem.box is None:
        return Duals()
    slope = gradient + _penalty_slope(problem, x)
    return Duals(
        lower=jnp.where((solved <= problem.box.lower) & (slope > 0), slope, 0),
        upper=jnp.where((solved >= problem.box.upper) & (slope < 0), -slope, 0),
    )

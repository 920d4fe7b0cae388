"""Newton's step on the KKT system of the active constraints, for `accuracy` to judge.

The multipliers are eliminated by a stiff quadratic penalty on those constraints. What remains is
the gradient of an augmented Lagrangian, whose Hessian is semidefinite at a minimum.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm
from jopt.linalg.cg import Product, cg
from jopt.problems.accuracy import Correction, default_tol, resolution
from jopt.problems.correction import newton_correction
from jopt.problems.smooth import hessian, kkt

# The penalty's curvature as a multiple of the objective's. The step then misses the KKT step by
# some percent, and the Hessian's condition number suffers little.
_STIFFNESS = 32
# A bound on the steps that refit the multipliers; few constraints need fewer.
_REFIT_STEPS = 50
# A tiny unknown counts if its curvature is far above the others', by the square of the first
# factor, and if its term makes up the second share of the gradient.
_STEEP, _TRACE = 4, 1 / 1024


def held_by_bounds(problem: kkt.Problem, x: Array, multipliers: Array, gradient: Array) -> Array:
    """Which unknowns a bound holds against the Lagrangian's gradient.

    A solver may stop just short of a bound at which the function has no derivative. The bound
    holds such an unknown only if the gradient keeps its sign all the way there.
    """
    tol, distance = default_tol(x.dtype), jnp.abs(kkt.room(problem, x, gradient))
    pushes = (gradient != 0) & jnp.isfinite(gradient)
    held = pushes & (distance <= tol * jnp.abs(x))
    if problem.box is None:
        return held
    short = pushes & ~held & (distance <= tol)

    def look_ahead(held: Array) -> Array:
        bound = jnp.where(gradient > 0, *kkt.limits(problem, x))
        gap = jnp.maximum(eps(x) * jnp.abs(bound), float(jnp.finfo(x.dtype).tiny) ** 0.5)
        ahead = jnp.where(short, bound + jnp.sign(gradient) * jnp.minimum(gap, distance), x)
        there = kkt.lagrangian_gradient(problem, ahead, multipliers)
        return held | (short & (jnp.sign(there) == jnp.sign(gradient)))

    return control.when(jnp.any(short), look_ahead, held)


def correction(
    problem: kkt.Problem,
    point: kkt.Point,
    multipliers: Array,
    gradient: Array,
    sizes: kkt.Sizes,
    *,
    free: Array,
    value_scale: Array,
    steps: Array,
) -> Correction:
    """The correction at a point whose unknowns are scaled to sizes near 1, as far as is known.

    Args:
        problem: The problem in those units.
        point: The functions at the point.
        multipliers: `y`.
        gradient: The Lagrangian's gradient.
        sizes: The sizes at the point.
        free: The unknowns that no bound holds.
        value_scale: How much the objective changes over a step as long as `x`.
        steps: The steps that the solver took.
    """
    x = point.x
    active = kkt.is_equality(problem) | (multipliers > 0) | (point.constraints > 0)
    rows = jnp.where(active, divide(1, jnp.maximum(sizes.slopes, sizes.terms)), 0)
    # `value_scale` also holds the curvature, in which one stiff unknown may hide all the others.
    # It serves only where the gradient may vanish along with a row's own terms.
    linear = max_norm(kkt.lengths(x) * point.gradient)
    vanishes = (linear == 0) | (sizes.terms < resolution(x) * sizes.slopes)
    stiffness = _STIFFNESS * jnp.where(vanishes, value_scale, linear)

    # Beside an unknown that is zero, no error of the multipliers is small. Theirs must not count.
    near_zero = free & (jnp.abs(x) < resolution(x))
    y = control.when(
        jnp.any(near_zero), lambda y: y + _refit(problem, x, gradient, rows, free), multipliers
    )

    def augmented(x: Array) -> Array:
        values = kkt.constraints(problem, x)
        penalty = dot(stiffness, (rows * values) ** 2) / 2
        return problem.objective(x) + dot(y, values) + penalty

    slope = jax.jit(jax.grad(augmented))  # One trace serves every use.
    exact = hessian.has_tangent(slope, x)

    def function(x: Array) -> Array:
        return slope(problem.clip(x))

    def linearize(x: Array) -> Product:
        if exact:
            return jax.linearize(slope, problem.clip(x))[1]
        return hessian.by_differences(function, x, 1.0)

    found = newton_correction(
        function,
        x,
        slope(x),
        semidefinite=True,
        free=free,
        linearize=linearize,
        steps=steps,
        value=point.value,
    )
    # The terms that cancel in the gradient do not vanish with an unknown, nor does their rounding.
    terms = kkt.gradient_terms(point, sizes) + jnp.abs(gradient)
    rounding = _STIFFNESS * eps(x) ** (3 / 4) * divide(divide(terms, found.weights), found.weights)
    floor = jnp.where(near_zero, jnp.minimum(finite_part(rounding), resolution(x)), 0)
    # A trace amount is tiny, and yet its own curvature makes it count in the gradient.
    steep = found.weights > _STEEP * max_norm(found.weights * x)
    trace = near_zero & steep & (found.weights * jnp.abs(x) * found.weights > _TRACE * linear)
    lower, upper = kkt.limits(problem, x)
    return found._replace(
        step=jnp.clip(found.step, lower - x, upper - x),
        negligible=jnp.where(trace, floor, jnp.maximum(found.negligible, floor)),
    )


def _refit(problem: kkt.Problem, x: Array, gradient: Array, rows: Array, free: Array) -> Array:
    """The change of the multipliers that best balances the gradient, by least squares."""
    _, product = jax.linearize(lambda x: rows * kkt.constraints(problem, x), x)
    transposed = jax.linear_transpose(product, x)

    def forward(vector: Array) -> Array:
        return product(jnp.where(free, vector, 0))

    rhs, limit = -forward(gradient), min(2 * rows.size, _REFIT_STEPS)
    found = cg(lambda v: forward(transposed(v)[0]), rhs, eps(x) ** (3 / 4), limit)
    return finite_part(rows * found.x)

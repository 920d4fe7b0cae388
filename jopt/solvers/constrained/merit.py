"""The line search of SQP, on an exact penalty function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm, select
from jopt.linalg.sparse import Matrix
from jopt.problems.smooth import kkt
from jopt.solvers.constrained.state import ConstrainedState

_MAX_TRIALS = 30
# The share of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
# A constraint without a multiplier has no weight in the merit function. This limit on its
# violation, in widths, keeps a step within the range where the linearization means something.
_REACH = 4.0


class Merit(NamedTuple):
    """`f + Σ weights · violation`, or for an elastic step `f + price · max(violation / widths)`."""

    weights: Array
    price: Array
    widths: Array
    elastic: Array

    def penalty(self, violation: Array) -> Array:
        """What the violation adds to the objective."""
        largest = self.price * max_norm(violation / self.widths)
        return jnp.where(self.elastic, largest, dot(self.weights, violation))


class Trial(NamedTuple):
    """Where a search ended; `size` is 0 if it failed, and `progress` is a decrease above noise."""

    point: kkt.Point
    jacobian: Matrix
    size: Array
    progress: Array


def evaluate(problem: kkt.Problem, x: Array) -> tuple[kkt.Point, Matrix]:
    """The functions and the constraints' Jacobian."""
    point = kkt.point_at(problem, x, kkt.constraints(problem, x))
    return point, kkt.full_jacobian(problem, x)


def with_descent(
    problem: kkt.Problem, state: ConstrainedState, J: Matrix, merit: Merit, d: Array
) -> Merit:
    """Raise the weights until the step's gain in feasibility clearly outweighs its cost."""
    before = kkt.violation(problem, state.constraints)
    gain = jnp.maximum(before - kkt.violation(problem, state.constraints + J @ d), 0)
    shortfall = jnp.maximum(1.2 * dot(state.gradient, d) - dot(merit.weights, gain), 0)
    # A gain at the level of rounding would ask for absurd weights.
    gain = jnp.where(gain > 64 * eps(d) * state.sizes.terms, gain, 0)
    extra = jnp.minimum(divide(shortfall, jnp.sum(gain / merit.widths)), merit.price)
    return merit._replace(weights=merit.weights + jnp.where(extra > 0, extra, 0) / merit.widths)


def search(
    problem: kkt.Problem,
    state: ConstrainedState,
    J: Matrix,
    merit: Merit,
    target: Array,
    correct: Callable[[Array], Array],
) -> Trial:
    """Backtrack from `target` along the arc `x + α d + α² correction`.

    The correction, made if the full step fails, returns to the active constraints. Without it
    their curvature would reject good steps (the Maratos effect). A trapped state takes any
    finite point.
    """
    d, rounding = target - state.x, eps(target)
    before = merit.penalty(kkt.violation(problem, state.constraints))
    predicted = state.constraints + J @ d
    after = merit.penalty(kkt.violation(problem, predicted))
    slope = dot(state.gradient, d) + after - before
    terms = dot(jnp.abs(state.gradient), jnp.abs(state.x)) + merit.penalty(state.sizes.terms)
    # The first term allows for a sum that loses a quarter of its digits.
    noise = rounding ** (3 / 4) * (jnp.abs(state.value) + before)
    noise += 8 * rounding * (terms + state.value_scale)

    def attempt(carry: tuple) -> tuple:
        count, _, size, correction, _ = carry
        x = problem.clip(jnp.where(size == 1, target, state.x + size * d) + size**2 * correction)
        point, jacobian = evaluate(problem, x)
        violation = kkt.violation(problem, point.constraints)
        change = point.value - state.value + merit.penalty(violation) - before
        finite = all_finite((point, jacobian))
        good = (change <= _ARMIJO * size * slope + noise) & jnp.all(
            violation <= _REACH * merit.widths
        )
        trial = Trial(point, jacobian, size, change < -noise)

        offered = correct(point.constraints - predicted)
        offered = finite_part(offered)
        length = max_norm(offered / kkt.lengths(state.x))
        useful = (length > 0) & (length < max_norm(d / kkt.lengths(state.x)))
        useful &= (count == 0) & finite
        parabola = jnp.clip(divide(-slope * size, 2 * (change - size * slope)), 0.1, 0.5)
        # A full step that is not finite has often just reached a bound where a logarithm ends.
        shrink = jnp.where(finite, parabola, jnp.where(count == 0, 0.9, 0.25))
        size = jnp.where(useful, size, shrink * size)
        correction = jnp.where(useful, offered, correction)
        return count + 1, finite & (good | state.trapped), size, correction, trial

    stay = Trial(state.point, J, jnp.zeros_like(slope), jnp.asarray(False))
    trials = jnp.where((slope <= noise) | state.trapped, _MAX_TRIALS, 0)
    first = (jnp.int32(0), jnp.asarray(False), jnp.ones_like(slope), jnp.zeros_like(d), stay)
    _, accepted, *_, trial = control.while_loop(
        lambda c: ~c[1] & (c[0] < trials), attempt, first, limit=_MAX_TRIALS
    )
    return select(accepted, trial, stay)

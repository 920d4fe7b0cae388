"""Brent's two methods: interpolation where it works, and a sure cut where it does not."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.linalg.arithmetic import divide, eps, select
from jopt.problems.accuracy import default_tol
from jopt.problems.equations.scalar import Bracketed, ScalarMinimization, ScalarRoot
from jopt.solvers.scalar.base import ScalarSolver
from jopt.solvers.scalar.sign_change import Sample, SignChange
from jopt.solvers.scalar.valley import GOLDEN, Sighting, Valley


class BrentRootState(SignChange):
    """The state of `Brent` on a root.

    Attributes:
        third: The point that interpolation uses beside the two ends.
        strides: The lengths of the last step and of the one before.
    """

    third: Sample
    strides: tuple[Array, Array]


class BrentMinimumState(Valley):
    """The state of `Brent` on a minimum.

    Attributes:
        second: The second lowest point.
        third: The one that was so before it.
        strides: The lengths of the last step and of the one before.
    """

    second: Sighting
    third: Sighting
    strides: tuple[Array, Array]


class Brent(ScalarSolver):
    """Interpolate through three points, unless that leaves the bracket or shrinks it too slowly.

    The default for `root_scalar`, where it falls back on bisection, and for `minimize_scalar`,
    where it falls back on the golden section. It converges superlinearly on a smooth function. Its
    `optimality` is the bracket's width. Brent, Algorithms for Minimization without Derivatives,
    chapters 4 and 5.

    Attributes:
        use_slopes: For a minimum, as in `GoldenSection`. A root needs no derivative.

    Examples:
        >>> round(float(jopt.root_scalar(jnp.sin, (2, 4), solver=jopt.Brent()).x), 4)
        3.1416
    """

    problem_types: ClassVar = (ScalarRoot, ScalarMinimization)

    use_slopes: bool = static(default=True)

    def init(self, problem: Bracketed, x0: Array) -> Any:
        lower, upper = problem.ends()
        strides = (upper - lower, upper - lower)
        if isinstance(problem, ScalarRoot):
            root = BrentRootState.start(problem, x0, third=None, strides=strides)
            return root.replace(third=root.other)
        assert isinstance(problem, ScalarMinimization)
        fields = {"second": None, "third": None, "strides": strides}
        state = BrentMinimumState.start(problem, x0, self.use_slopes, **fields)
        return state.replace(second=state.best, third=state.best)

    def update(self, problem: Any, state: Any) -> Any:
        step = _toward_root if isinstance(problem, ScalarRoot) else _toward_minimum
        return step(problem, state)


def _toward_root(problem: ScalarRoot, state: BrentRootState) -> BrentRootState:
    best, span = state.best, state.other.point - state.best.point
    step = _inverse_interpolation(best, state.third, state.other)
    least = 2 * eps(span) * jnp.maximum(jnp.abs(best.point), eps(span) * problem.length(best.point))
    last, before = state.strides
    inside = (step / span >= 0) & (step / span < 3 / 4)
    trusted = inside & (jnp.abs(step) < before / 2) & (before > least)
    trusted &= jnp.abs(best.value) < jnp.abs(state.third.value)
    stride = jnp.where(trusted, jnp.abs(step), jnp.abs(span) / 2)
    # A step too short to tell apart is lengthened, which carries it across the root.
    step = jnp.sign(span) * jnp.minimum(jnp.maximum(stride, least), jnp.abs(span) * 3 / 4)
    step = jnp.where(jnp.abs(span) > 2 * least, step, span / 2)

    moved, new = state.narrow(problem, best.point + step)
    crossed = jnp.sign(new.value) != jnp.sign(best.value)
    return moved.replace(
        third=select(moved.best.point == new.point, best, new),
        strides=(stride, jnp.where(trusted & ~crossed, last, stride)),
    )


def _inverse_interpolation(best: Sample, near: Sample, far: Sample) -> Array:
    """The step to where `x(f)` through the samples has `f = 0`; a secant if two are the same."""
    # Newton's form, with values in units of the farthest so that no product overflows.
    a, b, c = (sample.value / far.value for sample in (best, near, far))
    first = divide(near.point - best.point, b - a, jnp.inf)
    second = divide(divide(far.point - near.point, c - b, first) - first, c - a)
    return a * (b * second - first)


def _toward_minimum(problem: ScalarMinimization, state: BrentMinimumState) -> BrentMinimumState:
    best, second, third, side = state.best, state.second, state.third, state.longer_side
    step = _to_vertex(best, second, third, state.tied(best, second))
    # Two such steps, one to each side, close the interval to within the default tolerance.
    least = jnp.minimum(default_tol(side.dtype) * problem.length(best.point), jnp.abs(side)) / 3
    last, before = state.strides
    inside = (state.lower < best.point + step) & (best.point + step < state.upper)
    trusted = inside & (jnp.abs(step) < before / 2) & (before > least)
    step = jnp.where(trusted, step, GOLDEN * side)
    room = jnp.minimum(best.point + step - state.lower, state.upper - best.point - step)
    cramped = trusted & ((jnp.abs(step) < least) | (room < least))
    step = jnp.where(cramped, jnp.sign(side) * least, step)

    moved, new, lower = state.narrow(problem, best.point + step)
    as_second = (
        lower | (new.value <= second.value) | state.tied(new, best) | (second.point == best.point)
    )
    as_third = (new.value <= third.value) | (third.point == best.point)
    as_third |= third.point == second.point
    return moved.replace(
        second=select(as_second, select(lower, best, new), second),
        third=select(as_second, second, select(as_third, new, third)),
        strides=(jnp.abs(step), jnp.where(trusted, last, jnp.abs(side))),
    )


def _to_vertex(best: Sighting, second: Sighting, third: Sighting, tied: Array) -> Array:
    """The step to the bottom of the parabola through the points; infinite if it has none."""
    near, far = second.point - best.point, third.point - best.point
    chord = divide(second.value - best.value, near)
    bend = divide(divide(third.value - best.value, far) - chord, far - near)
    by_values = jnp.where(
        (bend > 0) & (near * far != 0), near / 2 - divide(chord, 2 * bend), jnp.inf
    )
    # Values that are tied say nothing, but their slopes still do.
    curvature = divide(second.slope - best.slope, near)
    return jnp.where(tied & (curvature > 0), -divide(best.slope, curvature), by_values)

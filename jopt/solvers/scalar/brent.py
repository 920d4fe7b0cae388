"""Brent's two methods: interpolation where it works, and a sure cut where it does not."""

from typing import ClassVar, TypeAlias, cast

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.linalg.arithmetic import divide, eps, select
from jopt.problems.accuracy import default_tol
from jopt.problems.equations.scalar import (
    Bracketed,
    ScalarMinimization,
    ScalarRoot,
    capped,
    difference,
)
from jopt.solvers.scalar import decades
from jopt.solvers.scalar.base import ScalarSolver
from jopt.solvers.scalar.minimum_bracket import MinimumBracket, SlopedSample
from jopt.solvers.scalar.sign_change import Sample, SignChange

# Interpolation has these steps to find the answer's order of magnitude. After them, a bracket that
# spans decades is cut in logarithms, unless the step is below this share of `x`.
_PLAIN_STEPS = 6
_CONVERGING = 1 / 32


class BrentRootState(SignChange):
    """The state of `Brent` on a root.

    Attributes:
        third: The point that interpolation uses beside the two ends.
        strides: The lengths of the last step and of the one before.
    """

    third: Sample
    strides: tuple[Array, Array]


class BrentMinimumState(MinimumBracket):
    """The state of `Brent` on a minimum.

    Attributes:
        second: The second lowest point.
        third: The one that was so before it.
        strides: The lengths of the last step and of the one before.
    """

    second: SlopedSample
    third: SlopedSample
    strides: tuple[Array, Array]


BrentState: TypeAlias = BrentRootState | BrentMinimumState


class Brent(ScalarSolver[Bracketed, BrentState]):
    """Interpolate through three points, unless that leaves the bracket or shrinks it too slowly.

    The default for `root_scalar`, where it falls back on bisection, and for `minimize_scalar`,
    where it falls back on the golden section; in a bracket that spans decades, both work on the
    exponent. It converges superlinearly on a smooth function. Its `optimality` is the bracket's
    width. Brent, Algorithms for Minimization without Derivatives, chapters 4 and 5.

    Attributes:
        use_slopes: For a minimum, as in `GoldenSection`. A root needs no derivative.

    Examples:
        >>> round(float(jopt.root_scalar(jnp.sin, (2, 4), solver=jopt.Brent()).x), 4)
        3.1416
    """

    problem_types: ClassVar = (ScalarRoot, ScalarMinimization)

    use_slopes: bool = static(default=True)

    def init(self, problem: Bracketed, x0: Array) -> BrentState:
        lower, upper = problem.ends()
        strides = (upper - lower, upper - lower)
        if isinstance(problem, ScalarRoot):
            root = BrentRootState.start(problem, x0, third=None, strides=strides)
            return root.replace(third=root.other)
        assert isinstance(problem, ScalarMinimization)
        fields = {"second": None, "third": None, "strides": strides}
        state = BrentMinimumState.start(problem, x0, self.use_slopes, **fields)
        return state.replace(second=state.best, third=state.best)

    def update(self, problem: Bracketed, state: BrentState) -> BrentState:
        if isinstance(state, BrentRootState):
            return _toward_root(cast(ScalarRoot, problem), state)
        return _toward_minimum(cast(ScalarMinimization, problem), state)


def _trust(state: BrentState, step: Array, least: Array) -> tuple[Array, Array]:
    """Whether steps shrink fast enough to take this one; and if not, whether to cut in decades."""
    before = state.strides[1]
    logarithmic = state.spans_decades & (state.steps >= _PLAIN_STEPS)
    converging = jnp.abs(step) < _CONVERGING * jnp.abs(state.x[0])
    shrinking = (jnp.abs(step) < before / 2) & (before > least)
    return shrinking & (converging | ~logarithmic), logarithmic


def _toward_root(problem: ScalarRoot, state: BrentRootState) -> BrentRootState:
    best, span = state.best, difference(state.other.point, state.best.point)
    share = _inverse_interpolation(best, state.third, state.other)
    least = 2 * jnp.maximum(eps(span) * jnp.abs(best.point), decades.tiny(span))
    trusted, logarithmic = _trust(state, share * span, least)
    trusted &= (share >= 0) & (share < 3 / 4) & (jnp.abs(span) > 2 * least)
    trusted &= jnp.abs(best.value) < jnp.abs(state.third.value)
    # A step too short to tell apart is lengthened, which carries it across the root.
    step = jnp.sign(span) * jnp.maximum(jnp.abs(share * span), least)
    point = jnp.where(trusted, best.point + step, state.midpoint(problem, logarithmic))
    stride = jnp.abs(jnp.where(trusted, share, 1 / 2) * span)

    moved, new = state.narrow(problem, point)
    crossed = jnp.sign(new.value) != jnp.sign(best.value)
    return moved.replace(
        third=select(moved.best.point == new.point, best, new),
        strides=(stride, jnp.where(trusted & ~crossed, state.strides[0], stride)),
    )


def _inverse_interpolation(best: Sample, near: Sample, far: Sample) -> Array:
    """Where `x(f)` through the samples has `f = 0`, as a share of the way from `best` to `far`.

    It is a secant if two samples are the same, and 1 if the values give no answer.
    """
    # Newton's form, with points and values in units of the farthest so that no product overflows.
    a, b = (capped(divide(capped(sample.value), capped(far.value))) for sample in (best, near))
    place = capped(divide(difference(near.point, best.point), difference(far.point, best.point)))
    first = capped(divide(place, b - a))
    second = capped(divide(divide(1 - place, 1 - b, first) - first, 1 - a))
    usable = (a != b) & jnp.isfinite(near.value) & jnp.isfinite(far.value)
    return jnp.where(usable, capped(a * capped(b * second - first)), 1)


def _toward_minimum(problem: ScalarMinimization, state: BrentMinimumState) -> BrentMinimumState:
    best, second, third, side = state.best, state.second, state.third, state.longer_side
    step = _to_vertex(best, second, third, state.tied(best, second))
    # Two such steps, one to each side, close the interval to within the default tolerance.
    least = jnp.minimum(default_tol(side.dtype) * problem.length(best.point), jnp.abs(side)) / 3
    room = jnp.minimum(best.point + step - state.lower, state.upper - best.point - step)
    trusted, logarithmic = _trust(state, step, least)
    trusted &= room > 0
    step = jnp.where((jnp.abs(step) < least) | (room < least), jnp.sign(side) * least, step)
    point = jnp.where(trusted, best.point + step, state.golden_section(problem, logarithmic))

    moved, new, lower = state.narrow(problem, point)
    as_second = (
        lower | (new.value <= second.value) | state.tied(new, best) | (second.point == best.point)
    )
    as_third = (new.value <= third.value) | (third.point == best.point)
    as_third |= third.point == second.point
    return moved.replace(
        second=select(as_second, select(lower, best, new), second),
        third=select(as_second, second, select(as_third, new, third)),
        strides=(jnp.abs(point - best.point), jnp.where(trusted, state.strides[0], jnp.abs(side))),
    )


def _to_vertex(best: SlopedSample, second: SlopedSample, third: SlopedSample, tied: Array) -> Array:
    """The step to the bottom of the parabola through the points; infinite if it has none."""
    # Lengths are in units of the way to the second point, so that no square overflows.
    near = difference(second.point, best.point)
    far = capped(divide(difference(third.point, best.point), near))
    chord = difference(second.value, best.value)
    bend = capped(divide(divide(difference(third.value, best.value), far) - chord, far - 1))
    by_values = near * capped(1 / 2 - divide(chord, bend) / 2)
    curved = (bend > 0) & (far != 0) & jnp.isfinite(second.value) & jnp.isfinite(third.value)
    # Values that are tied say nothing, but their slopes still do.
    turn = difference(second.slope, best.slope)
    by_slopes = -near * capped(divide(best.slope, turn))
    convex = jnp.sign(turn) * jnp.sign(near) > 0
    return jnp.where(tied & convex, by_slopes, jnp.where(curved, by_values, jnp.inf))

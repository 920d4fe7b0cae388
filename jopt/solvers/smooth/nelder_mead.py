"""The Nelder-Mead simplex method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import dot, eps, irregular, max_norm, select
from jopt.linalg.scaling import SPREAD
from jopt.problems.accuracy import default_tol, resolution
from jopt.problems.base import Verdict
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_between
from jopt.solvers.smooth.gradient_state import runs_away


class SimplexState(State):
    """The state of the Nelder-Mead method. `x` is the best vertex.

    Attributes:
        vertices: The `n + 1` points, as rows.
        values: The objective at each; infinite where it is NaN.
        stretch: Where the next trial lies on the line from the worst vertex (−1) through the
            centre of the others (0); 1 is the reflection.
        reflected: The value at this step's reflection.
        level: The size at which the simplex is next restarted or confirmed.
        anchor: The best vertex at the last restart.
        anchor_value: The value there; infinite if this level has had no restart.
        units: The size below which each unknown counts as small.
    """

    vertices: Array
    values: Array
    stretch: Array
    reflected: Array
    level: Array
    anchor: Array
    anchor_value: Array
    units: Array


class NelderMead(Solver[Minimization, SimplexState]):
    """Reflect the worst of `n + 1` points through the others, then expand, contract or shrink.

    Pick it for up to about 20 unknowns when the gradient is missing or useless; it evaluates only
    the objective. The coefficients adapt to `n` (Gao and Han, 2012).

    A simplex can collapse away from any minimum, so a collapse counts only if a restart with a
    larger, turned simplex finds nothing better. `optimality` is the size of the last simplex so
    confirmed, relative to `|x|` in each entry that is not all but zero. It is infinite at first,
    and falls by about `1e-4` at a time in float64 and `3e-3` in float32.

    Attributes:
        size: The edge of the first simplex, relative to `max(1, |x0|)` in each entry; or to
            `|x0|` where that is far below 1 and not zero.

    Examples:
        >>> sol = jopt.minimize(lambda x: jnp.abs(x - 2), 0.0, solver=jopt.NelderMead())
        >>> round(float(sol.x), 6)
        2.0
    """

    problem_types: ClassVar = (Minimization,)
    max_trials: ClassVar[int] = 2

    size: Scalar = 0.25

    def __post_init__(self) -> None:
        check_between("size", self.size)

    def init(self, problem: Minimization, x0: Array) -> SimplexState:
        # A start far below 1 shows its unknown's unit.
        units = lax.stop_gradient(jnp.where((x0 != 0) & (jnp.abs(x0) < 1 / SPREAD), jnp.abs(x0), 1))
        vertices = _around(x0, self.size * jnp.eye(x0.size, dtype=x0.dtype), units)
        values = _evaluate(problem, vertices)
        finite = jnp.isfinite(values[0]) & jnp.isfinite(max_norm(x0))
        one = jnp.ones((), x0.dtype)
        return SimplexState(
            x=x0,
            value=values[0],
            optimality=jnp.inf * one,
            status=jnp.where(finite, Status.RUNNING, Status.NONFINITE),
            steps=jnp.int32(0),
            vertices=vertices,
            values=values,
            stretch=one,
            reflected=values[0],
            level=_level_ratio(x0) * one,
            anchor=x0,
            anchor_value=jnp.inf * one,
            units=units,
        )

    def update(self, problem: Minimization, state: SimplexState) -> SimplexState:
        moved, shrinks = _move(problem, state)
        moved = _with_best(moved)
        finished = moved.stretch == 1
        size = max_norm(_relative(moved.vertices - moved.x, moved))
        collapsed = finished & (size <= state.level)

        same_value = moved.value >= state.anchor_value - 4 * eps(size) * jnp.abs(moved.value)
        # A collapsed simplex lies a few of its own sizes from the minimum.
        same_point = max_norm(_relative(moved.x - state.anchor, moved)) <= 10 * state.level
        confirmed = collapsed & jnp.isfinite(state.anchor_value) & (same_value | same_point)
        restarts = collapsed & ~confirmed

        def rebuild(moved: SimplexState) -> SimplexState:
            edge = jnp.minimum(self.size, state.level / _level_ratio(size))
            restarted = _around(moved.x, edge * _rotation(moved.x, state.steps), state.units)
            shrunk = moved.x + (1 - 1 / max(2, moved.x.size)) * (moved.vertices - moved.x)
            vertices = jnp.where(restarts, restarted, shrunk)
            return _with_best(moved.replace(vertices=vertices, values=_evaluate(problem, vertices)))

        anchor_value = jnp.where(restarts, moved.value, state.anchor_value)
        level = jnp.where(confirmed, _level_ratio(size) * state.level, state.level)
        status = jnp.where(level < 4 * eps(size), Status.STALLED, state.status)
        moved = moved.replace(
            optimality=jnp.where(confirmed, state.level, state.optimality),
            status=jnp.where(
                runs_away(moved.x, moved.value, state.value), Status.UNBOUNDED, status
            ),
            steps=state.steps + finished,
            level=level,
            anchor=jnp.where(restarts, moved.x, state.anchor),
            anchor_value=jnp.where(confirmed, jnp.inf, anchor_value),
        )
        return control.when(shrinks | restarts, rebuild, moved)

    def default_max_steps(self, problem: Minimization) -> int:
        # The steps that one digit takes grow with about the square of the size.
        return min(2000 + 500 * problem.layout.size**2, 1_000_000)

    def judge(self, problem: Minimization, state: SimplexState, tol: Array) -> Verdict:
        value = problem.objective(state.x)
        return Verdict(value, state.optimality, state.status, aux=problem.aux(state.x))


def _move(problem: Minimization, state: SimplexState) -> tuple[SimplexState, Array]:
    """Try one point in place of the worst vertex; also return whether the simplex must shrink."""
    vertices, values, stretch = state.vertices, state.values, state.stretch
    n = state.x.size
    # Of equal values the last counts as the worst and the first as the best.
    is_worst = jnp.arange(n + 1) == n - jnp.argmax(values[::-1])
    worst = jnp.sum(jnp.where(is_worst[:, None], vertices, 0), axis=0)
    centre = state.x + jnp.sum(jnp.where(is_worst[:, None], 0, vertices - state.x), axis=0) / n
    x = centre + stretch * (centre - worst)
    value = _nan_to_inf(problem.objective(x))

    highest, second = jnp.max(values), jnp.max(jnp.where(is_worst, -jnp.inf, values))
    expansion, contraction = 1 + 2 / max(2, n), 0.75 - 0.5 / max(2, n)
    following = jnp.where(value < highest, contraction, -contraction)
    following = jnp.where(value < second, 1, following)
    following = jnp.where(value < jnp.min(values), expansion, following)

    reflecting = stretch == 1
    improves = value < jnp.minimum(highest, state.reflected)
    takes = jnp.where(reflecting, following == 1, improves)
    # An expansion that is no better leaves the reflection to be taken.
    falls_back = (stretch > 1) & ~improves
    x, value = select(falls_back, (2 * centre - worst, state.reflected), (x, value))
    replaced = is_worst & (takes | falls_back)
    moved = state.replace(
        vertices=jnp.where(replaced[:, None], x, vertices),
        values=jnp.where(replaced, value, values),
        stretch=jnp.where(reflecting, following, 1).astype(x.dtype),
        reflected=value,
    )
    return moved, (stretch < 1) & ~improves


def _with_best(state: SimplexState) -> SimplexState:
    is_best = jnp.arange(state.values.size) == jnp.argmin(state.values)
    x = jnp.sum(jnp.where(is_best[:, None], state.vertices, 0), axis=0)
    return state.replace(x=x, value=jnp.min(state.values))


def _level_ratio(like: Array) -> float:
    """Two levels reach the default tolerance, with a margin for rounding."""
    return 0.99 * default_tol(like.dtype) ** 0.5


def _rotation(x: Array, seed: Array) -> Array:
    """An orthogonal matrix that differs from seed to seed."""
    normal = irregular(x, seed % 1000)
    return jnp.eye(x.size, dtype=x.dtype) - 2 * jnp.outer(normal, normal) / dot(normal, normal)


def _around(x: Array, edges: Array, units: Array) -> Array:
    return jnp.concatenate([x[None], x + edges * jnp.maximum(units, jnp.abs(x))])


def _relative(offset: Array, state: SimplexState) -> Array:
    """An offset beside each unknown. Only one that is far below its unit counts as zero."""
    return offset / jnp.maximum(resolution(offset) ** 1.5 * state.units, jnp.abs(state.x))


def _evaluate(problem: Minimization, vertices: Array) -> Array:
    return _nan_to_inf(lax.map(problem.objective, vertices))


def _nan_to_inf(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)

"""The projected gradient method."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Scalar, static
from jopt.linalg.arithmetic import divide, dot, select
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_between, check_choice
from jopt.solvers.proximal import stepping
from jopt.solvers.proximal.stepping import Point, Stepping, StepState

Rule = Literal["constant", "arc", "direction", "adaptive"]

# Armijo's usual share of the predicted decrease.
_SUFFICIENT = 1e-4
# Along a line without curvature the step grows by this much; three cuts undo it.
_MOST_GROWTH = 1e3


class ProjectedState(StepState):
    """The state of `ProjectedGradient`.

    Attributes:
        fraction: How much of the feasible direction the next trial takes.
    """

    fraction: Array


class ProjectedGradient(Stepping[ProjectedState]):
    """Projected gradient descent, `x ← P(x − t∇f(x))`, for `bounds` or `within`.

    It evaluates the objective only inside the set. `ProximalGradient` is faster on ill-conditioned
    problems. `optimality` is the scaled norm of the gradient mapping. See Bertsekas, Nonlinear
    Programming, on gradient projection, and Barzilai and Borwein (1988) for the first trial of
    the two Armijo rules.

    Attributes:
        rule: How to choose `t`. `"arc"` backtracks along the projection arc until Armijo's test
            holds. `"direction"` projects once and backtracks along the segment to that point,
            which needs a convex set. `"adaptive"` lowers `t` until the quadratic with curvature
            `1/t` bounds the objective at the new point, and raises it after each step.
            `"constant"` keeps `step_size`, which must be below `2/L`.
        step_size: The constant step, or the first trial of the other rules.

    Examples:
        >>> ball, solver = jopt.sets.Ball(5.0), jopt.ProjectedGradient(rule="adaptive")
        >>> fun = lambda x: jnp.sum((x - jnp.array([6.0, 8.0])) ** 2)
        >>> jopt.minimize(fun, jnp.zeros(2), within=ball, solver=solver).x.round(4).tolist()
        [3.0, 4.0]
    """

    handles: ClassVar = frozenset({"bounds", "within"})
    _state_type: ClassVar = ProjectedState

    rule: Rule = static(default="arc")
    step_size: Scalar | None = None

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, Rule)
        if self.rule == "constant" and self.step_size is None:
            raise ValueError('ProjectedGradient(rule="constant") needs a step_size, below 2/L.')
        if self.step_size is not None:
            check_between("step_size", self.step_size)

    def update(self, problem: Minimization, state: ProjectedState) -> ProjectedState:
        return try_step(self.rule, problem, state)

    def check(self, problem: Minimization) -> None:
        super().check(problem)
        if self.rule == "direction" and problem.within is not None and problem.within._sparse:
            raise TypeError(
                'rule="direction" needs a convex set, and within is Sparse. Use '
                "solver=IterativeHardThresholding()."
            )

    @property
    def _adapts(self) -> bool:
        return self.rule != "constant"

    @property
    def _first_step_size(self) -> Scalar | None:
        return self.step_size

    def _own_fields(self, x: Array) -> dict[str, Array]:
        return {"fraction": jnp.ones((), x.dtype)}


def try_step(rule: Rule, problem: Minimization, state: ProjectedState) -> ProjectedState:
    """One trial under the given rule."""
    size, fraction, start = state.trial_size, state.fraction, Point.of(state)
    x = problem.project(state.x - size * state.metric * state.gradient, state.metric)
    if rule == "direction":
        x = jnp.where(fraction == 1, x, problem.clip(state.x + fraction * (x - state.x)))
    point = Point.at(problem, x)
    if rule == "constant":
        return stepping.advance(problem, state, point, size, size)

    move = x - state.x
    square, excess = state.inner(move, move), stepping.excess(start, point, stepping.noise(state))
    allowed = square / (2 * size * fraction)
    if rule != "adaptive":
        # Any projection makes the slope at least this steep. Near a solution the computed slope
        # is only the rounding of the projection.
        decline = -dot(state.gradient, move) - stepping.projection_noise(state)
        allowed = (1 - _SUFFICIENT) * jnp.maximum(decline, allowed)
    accepted = point.finite & (excess <= allowed) & stepping.descends(problem, state, point)

    growth = 2 if rule == "adaptive" else _MOST_GROWTH
    inverse_curvature = divide(square, jnp.maximum(dot(point.gradient - state.gradient, move), 0))
    following = jnp.where(excess > 0, jnp.minimum(inverse_curvature, growth * size), growth * size)
    following = lax.stop_gradient(jnp.where(following > 0, following, size))
    moved = stepping.advance(problem, state, point, size, following)
    cut = stepping.cut(allowed, excess)
    if rule == "direction":
        moved = moved.replace(fraction=jnp.ones_like(fraction))
        shorter = stepping.retreat(state, size).replace(fraction=cut * fraction)
    else:
        shorter = stepping.retreat(state, cut * size)
    return select(accepted, moved, shorter)

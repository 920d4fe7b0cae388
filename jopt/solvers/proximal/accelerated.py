"""The proximal gradient method, plain (ISTA) and accelerated (FISTA)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import Scalar, static
from jopt.linalg.arithmetic import select
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_between
from jopt.solvers.proximal import stepping
from jopt.solvers.proximal.stepping import Point, Stepping, StepState

# The step size doubles until a trial fails. From then on it creeps up, to follow the curvature
# of the face that the iterates settle on, at the cost of one rejection in about fifteen steps.
_FIRST_GROWTH = 2.0
_LATER_GROWTH = 1.05


class MomentumState(StepState):
    """The state of `ProximalGradient`.

    Attributes:
        move: The last accepted step.
        gradient_change: The change of the gradient over it.
        momentum: Nesterov's sequence, which grows by about ½ a step and is 1 after a restart.
        growth: The factor on the step size after an accepted step.
    """

    move: Array
    gradient_change: Array
    momentum: Array
    growth: Array


class ProximalGradient(Stepping[MomentumState]):
    """FISTA, `x ← prox(y − t∇f(y), t)` from `y = x + β(x − x_before)`: the default for a penalty
    or a set.

    Backtracking lowers `t` until the quadratic with curvature `1/t` bounds the objective. See
    Beck and Teboulle (2009); Scheinberg, Goldfarb and Bai (2014) for a step size that may grow;
    O'Donoghue and Candès (2015) for the restart.

    Attributes:
        accelerate: `False` gives ISTA, with `β = 0` and an error of `O(1/k)` in the value.
        restart: Whether to drop the momentum when it points uphill or would raise the value. This
            gives a linear rate on strongly convex problems. `∇f(y)` is then extrapolated from the
            last two gradients, which is exact for a quadratic; so a step costs one evaluation,
            and none lies outside the set. `False` evaluates it, and has the `O(1/k²)` bound.
        step_size: A constant `t`, at most `1/L`. `None` backtracks.

    Examples:
        >>> fun = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> jopt.minimize(fun, jnp.zeros(2), penalty=jopt.penalties.L1(1.0)).x.round(4).tolist()
        [2.0, 0.0]
    """

    handles: ClassVar = frozenset({"bounds", "within", "penalty"})
    _state_type: ClassVar = MomentumState

    accelerate: bool = static(default=True)
    restart: bool = static(default=True)
    step_size: Scalar | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            check_between("step_size", self.step_size)

    def update(self, problem: Minimization, state: MomentumState) -> MomentumState:
        size = state.trial_size
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2 * state.step_size / size)) / 2
        beta = lax.stop_gradient(jnp.maximum(state.momentum - 1, 0) / momentum)
        start, noise = self._extrapolate(problem, state, beta)
        forward = start.x - size * state.metric * start.gradient
        point = Point.at(problem, problem.prox(forward, size, state.metric))

        stride, move = point.x - start.x, point.x - state.x
        allowed, excess = (
            state.inner(stride, stride) / (2 * size),
            stepping.excess(start, point, noise),
        )
        bounded = point.finite & (excess <= allowed)
        # Without restarts the value may rise on the way.
        lower = stepping.descends(problem, state, point) | ((beta > 0) & (not self.restart))
        uphill = (state.inner(stride, move) < 0) & self.restart
        moved = stepping.advance(problem, state, point, size, state.growth * size).replace(
            move=move,
            gradient_change=point.gradient - state.gradient,
            momentum=jnp.where(uphill | (not self.accelerate), 1, momentum),
        )
        if not self._adapts:
            accepted = (beta == 0) | (point.finite & lower)
            return select(accepted, moved, state.replace(momentum=jnp.ones_like(momentum)))

        # If a shorter step has not helped, or cannot, the momentum is at fault.
        at_fault = bounded | ((state.trials > 0) & self.restart) | ~start.finite
        halt = (beta > 0) & at_fault
        cut = jnp.where(halt, 1, stepping.cut(allowed, excess))
        shorter = stepping.retreat(state, cut * size).replace(
            momentum=jnp.where(halt, 1, state.momentum),
            growth=jnp.full_like(size, _LATER_GROWTH),
        )
        return select(bounded & lower, moved, shorter)

    @property
    def _adapts(self) -> bool:
        return self.step_size is None

    @property
    def _first_step_size(self) -> Scalar | None:
        return self.step_size

    def _own_fields(self, x: Array) -> dict[str, Array]:
        return {
            "move": jnp.zeros_like(x),
            "gradient_change": jnp.zeros_like(x),
            "momentum": jnp.zeros((), x.dtype),
            "growth": jnp.asarray(_FIRST_GROWTH if self._adapts else 1, x.dtype),
        }

    def _extrapolate(
        self, problem: Minimization, state: MomentumState, beta: Array
    ) -> tuple[Point, Array]:
        """The point `y` that the step starts from, and the uncertainty of its value."""
        if not self.accelerate:
            return Point.of(state), stepping.noise(state)
        y = state.x + beta * state.move
        if not self.restart:
            return Point.at(problem, y), stepping.noise(state)
        start = Point(y, state.smooth_value, state.gradient + beta * state.gradient_change)
        return start, jnp.where(beta > 0, jnp.inf, stepping.noise(state))

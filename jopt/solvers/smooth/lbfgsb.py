"""BFGS within bounds: a quasi-Newton direction in the free entries, searched along the box."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import static
from jopt.linalg.arithmetic import divide, dot
from jopt.linalg.cholesky import cholesky
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_count
from jopt.solvers.smooth.bfgs import update_inverse
from jopt.solvers.smooth.descent import Descent, DescentState, Direction, Secant, steepest_descent
from jopt.solvers.smooth.linesearch.base import Outcome, denoise, observe
from jopt.solvers.smooth.pairs import Pairs

# Up to here one factorization costs about as much as the two-loop recursion, and the full memory
# takes far fewer steps on ill-conditioned problems.
_DENSE_LIMIT = 128
_PAIRS = 10
# How often the dense direction is computed while it still pushes an entry through its bound.
_ROUNDS = 3
# Armijo's usual share, for a step that has met a bound.
_DECREASE = 1e-4


class LBFGSB(Descent):
    """Search along `clip(x − t·B⁻¹g)`, with `B` the BFGS Hessian of the entries that are free.

    The default with `bounds`. An entry is held if it lies on a bound and the gradient or the
    direction points out of the box. One step can meet any number of bounds, and the function is
    never evaluated outside them. It is the projected-search form of L-BFGS-B, which needs no
    sorted breakpoints: Bertsekas, "Projected Newton methods for optimization problems with simple
    constraints", 1982.

    Attributes:
        line_search: From `jopt.linesearch`.
        memory: How many steps to keep. `None` keeps all of them, as a matrix, for up to 128
            unknowns, and 10 for more.

    Examples:
        >>> x0, solver = jnp.ones(2), jopt.LBFGSB()
        >>> sol = jopt.minimize(lambda x: x[0] + (x[1] - 3) ** 2, x0, bounds=(0, 2), solver=solver)
        >>> sol.x.tolist(), sol.duals.lower.tolist(), sol.duals.upper.tolist()
        ([0.0, 2.0], [1.0, 0.0], [0.0, 2.0])
    """

    handles: ClassVar = frozenset({"bounds"})

    memory: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory is not None:
            check_count("memory", self.memory)

    def _empty_memory(self, x: Array) -> Array | Pairs:
        if self.memory is None and x.size <= _DENSE_LIMIT:
            return jnp.eye(x.size, dtype=x.dtype)
        return Pairs.blank(x, self.memory or _PAIRS)

    def _update_curvature(
        self, before: DescentState, after: DescentState
    ) -> tuple[Array | Pairs, Array]:
        step, change = Secant.between(before, after)
        # The gradient of a held entry can change by any amount, and must not set the scale.
        secant = Secant(step, jnp.where(before.direction == 0, 0, change))
        add = Pairs.add if isinstance(before.memory, Pairs) else update_inverse
        return add(before.memory, secant, before.restarted, before.units), secant.is_positive

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        x, gradient, memory = state.x, state.gradient, state.memory
        held = _blocked(problem, x, -gradient)
        if isinstance(memory, Pairs):
            direction = memory.apply_within(jnp.where(held, 0, -gradient), ~held, state.units)
            return Direction(jnp.where(_blocked(problem, x, direction), 0, direction))

        def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            held = carry[1]
            direction = _reduced_direction(memory, gradient, held)
            outward = _blocked(problem, x, direction)
            return jnp.where(outward, 0, direction), held | outward, jnp.any(outward)

        first = (gradient, held, jnp.asarray(True))
        rounds = control.fori_loop(0, _ROUNDS, lambda _, c: control.when(c[2], solve, c), first)
        return Direction(rounds[0])

    def _steepest_descent(self, problem: Minimization, state: DescentState) -> Direction:
        held = _blocked(problem, state.x, -state.gradient)
        return Direction(steepest_descent(state, jnp.where(held, 0, state.gradient)))

    def _limit(self, problem: Minimization, x: Array, direction: Array) -> Array:
        return jnp.max(jnp.where(direction == 0, 0, _arrivals(problem, x, direction)))

    def _trial_point(self, problem: Minimization, state: DescentState) -> Array:
        x, direction = state.x, state.direction
        # Rounding must not leave an entry just short of the bound that it has reached.
        arrived = state.search.step_size >= _arrivals(problem, x, direction)
        straight = problem.clip(super()._trial_point(problem, state))
        return jnp.where(arrived, _bound_ahead(problem, direction), straight)

    def _test_trial(
        self, problem: Minimization, state: DescentState, x: Array, value: Array, gradient: Array
    ) -> Outcome:
        step_size, arrivals = state.search.step_size, _arrivals(problem, state.x, state.direction)
        tangent = jnp.where(step_size > arrivals, 0, state.direction)
        trial = observe(state.search, value - state.value, dot(gradient, tangent))
        search, accepted, failed = self.line_search.update(state.search, trial)

        # Past its first corner the path may have no point with a small slope, so there a
        # decrease is enough. A search that retreats stops at that corner, to gain its bound.
        corner, step = jnp.min(arrivals), x - state.x
        linear = dot(state.gradient, step)
        trapezoid = (linear + dot(gradient, step)) / 2
        change = denoise(value - state.value, trapezoid, search.line.noise)
        decreases = jnp.isfinite(trial.change) & (linear < 0) & (change <= _DECREASE * linear)
        accepted |= decreases & (step_size >= corner)
        stops = (step_size > corner) & (search.step_size < corner)
        search = search._replace(step_size=jnp.where(stops, corner, search.step_size))
        return Outcome(search, accepted, failed & ~accepted)


def _reduced_direction(inverse: Array, gradient: Array, held: Array) -> Array:
    """The minimizer of the quadratic model with the held entries fixed, by a Schur complement."""
    direction = -jnp.sum(inverse * jnp.where(held, 0, gradient), axis=1)
    block = jnp.where(held[:, None] & held, inverse, jnp.eye(held.size, dtype=inverse.dtype))
    multipliers = cholesky(block).solve(jnp.where(held, direction, 0))
    return jnp.where(held, 0, direction - jnp.sum(inverse * multipliers, axis=1))


def _bound_ahead(problem: Minimization, direction: Array) -> Array:
    """The bound that each entry moves toward."""
    if problem.box is None:
        return jnp.where(direction > 0, jnp.inf, -jnp.inf).astype(direction.dtype)
    return jnp.where(direction > 0, problem.box.upper, problem.box.lower)


def _blocked(problem: Minimization, x: Array, direction: Array) -> Array:
    """Which entries lie on the bound that they move toward."""
    return (x == _bound_ahead(problem, direction)) & (direction != 0)


def _arrivals(problem: Minimization, x: Array, direction: Array) -> Array:
    """The step size at which each entry meets its bound; infinite if it never does."""
    bound = _bound_ahead(problem, direction)
    finite = jnp.isfinite(bound)
    return divide(jnp.where(finite, bound, 0) - x, jnp.where(finite, direction, 0), jnp.inf)

"""Newton's method with a line search."""

from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import static
from jopt.core.solution import Solution
from jopt.linalg.arithmetic import divide, dot, eps, max_norm, norm
from jopt.linalg.normal import factor_normal
from jopt.linalg.sparse import SparseMatrix, scale
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_choice
from jopt.solvers.smooth import trust_steps
from jopt.solvers.smooth.curvature import (
    Spectrum,
    concavity,
    descending,
    hessian_at,
    newton_step,
    with_concavity,
)
from jopt.solvers.smooth.descent import Descent, DescentState, Direction, steepest_descent
from jopt.solvers.smooth.linesearch.base import Outcome, observe

Indefinite: TypeAlias = Literal["flip", "clip", "shift", "gradient", "pure"]

# The descent test of `indefinite="gradient"`: the least cosine between the step and `−g`.
_COSINE = 1e-3


class NewtonDirection(NamedTuple):
    """What the Hessian at a point suggests.

    Attributes:
        concavity: Its most negative eigenvalue, on the scale of `optimality`.
        escapes: Whether the direction is that eigenvalue's vector, out of a saddle.
    """

    direction: Array
    concavity: Array
    escapes: Array


class Newton(Descent):
    """Step along `−H⁻¹g`, with the exact Hessian `H` made positive definite where it is not.

    Pick it for up to a few hundred unknowns, or any number if the Hessian is sparse: it solves a
    quadratic in one step and converges quadratically. At a saddle or a maximum it leaves along the
    most negative eigenvector, and `state.optimality` counts that eigenvalue. Nocedal and Wright,
    sections 3.3 and 3.4.

    Attributes:
        line_search: From `jopt.linesearch`.
        indefinite: What to do when `H` is not positive definite. "flip" takes the magnitudes of
            its eigenvalues; "clip" raises them to a small positive floor; "shift" adds a multiple
            of the identity; "gradient" keeps Newton's direction if it descends, and takes `−g`
            otherwise. "pure" is the method without safeguards: it accepts every finite trial, so
            it can diverge, or end at a saddle or a maximum. A sparse Hessian is always shifted,
            except that "pure" makes it dense.

    Examples:
        >>> sol = jopt.minimize(lambda x: (x**2 - 4) ** 2, 0.0, solver=jopt.Newton())
        >>> round(abs(float(sol.x)), 6)
        2.0
    """

    indefinite: Indefinite = static(default="flip")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("indefinite", self.indefinite, Indefinite)

    def resume(self, problem: Minimization, earlier: Solution) -> DescentState:
        state = self._evaluate(problem, earlier.x, earlier.state)
        return self._first_search(problem, state)

    def _empty_memory(self, x: Array) -> Array:
        """The memory is only whether the search under way is an escape."""
        return jnp.asarray(False)

    def _update_curvature(self, before: DescentState, after: DescentState) -> tuple[Array, Array]:
        return before.memory, after.steps > before.steps

    def _first_search(self, problem: Minimization, state: DescentState) -> DescentState:
        return self._newton_search(problem, state.replace(fresh=jnp.asarray(False)))

    def _next_search(
        self, problem: Minimization, state: DescentState, due: Array | bool
    ) -> DescentState:
        return control.when(due, lambda state: self._newton_search(problem, state), state)

    def _test_trial(
        self, problem: Minimization, state: DescentState, x: Array, value: Array, gradient: Array
    ) -> Outcome:
        trial = observe(state.search, value - state.value, dot(gradient, state.direction))
        search, accepted, failed = self.line_search.update(state.search, trial)
        if self.indefinite == "pure":
            accepted |= jnp.isfinite(trial.change)
        else:
            # An escape starts without slope, so no share of that slope can judge it.
            accepted |= state.memory & (trial.change < 0)
        return Outcome(search, accepted, failed & ~accepted)

    def _newton_search(self, problem: Minimization, state: DescentState) -> DescentState:
        """Start a search along Newton's direction, or downhill if that is of no use."""
        units = state.units
        sparse = None if self.indefinite == "pure" else problem.sparse_hessian(state.x)
        if sparse is not None:
            newton = _sparse_newton(scale(sparse, units, units), state)
        else:
            hessian = units[:, None] * hessian_at(problem, state.x) * units
            direction, definite = newton_step(hessian, units * state.gradient)
            newton = NewtonDirection(direction, jnp.zeros_like(state.value), jnp.asarray(False))
            newton = control.when(
                ~definite, lambda _: self._modified_newton(Spectrum.of(hessian), state), newton
            )
        newton = newton._replace(direction=units * newton.direction)

        slope = dot(state.gradient, newton.direction)
        usable = slope != 0 if self.indefinite == "pure" else (slope < 0) | newton.escapes
        restarted = state.restarted | ~(usable & jnp.isfinite(slope))
        state = state.replace(
            optimality=with_concavity(state.optimality, newton.concavity),
            memory=newton.escapes & ~restarted,
            fresh=restarted,
        )
        direction = jnp.where(restarted, steepest_descent(state, state.gradient), newton.direction)
        return self._start_search(problem, state, Direction(direction))

    def _modified_newton(self, spectrum: Spectrum, state: DescentState) -> NewtonDirection:
        """The direction for a Hessian that is indefinite or singular, in the state's units."""
        values, vectors = spectrum
        gradient, reach = state.units * state.gradient, state._magnitude
        slopes = gradient @ vectors
        # Along a direction without curvature, go no further than the size of `x`.
        floor = jnp.maximum(spectrum.noise, jnp.abs(slopes) / reach)
        if self.indefinite == "shift":
            values = values - 2 * jnp.minimum(values[0], 0)
        elif self.indefinite == "flip":
            values = jnp.abs(values)
        size = jnp.abs(values) if self.indefinite in ("gradient", "pure") else values
        direction = -vectors @ divide(slopes, jnp.where(size > spectrum.noise, values, floor))
        if self.indefinite == "pure":
            return NewtonDirection(direction, jnp.zeros_like(state.value), jnp.asarray(False))
        if self.indefinite == "gradient":
            descends = -dot(gradient, direction) > _COSINE * norm(gradient) * norm(direction)
            direction = jnp.where(
                descends, direction, steepest_descent(state, state.gradient) / state.units
            )

        # Further from a saddle, the mended direction leads away by itself.
        negative = concavity(spectrum.values[0], max_norm(spectrum.values))
        dwarfs = max_norm(gradient) <= eps(gradient) ** (1 / 3) * reach * -spectrum.values[0]
        escapes = dwarfs & (negative > 0)
        direction = jnp.where(escapes, reach * descending(vectors[:, 0], gradient), direction)
        return NewtonDirection(direction, negative, escapes)


def _sparse_newton(hessian: SparseMatrix, state: DescentState) -> NewtonDirection:
    """The direction in the state's units. A shifted one moves each unknown by about its size."""
    gradient = state.units * state.gradient
    factored = factor_normal(hessian, jnp.zeros_like(gradient), None, 4 * eps(gradient))
    newton = NewtonDirection(
        factored.solve(-gradient), jnp.zeros_like(state.value), jnp.asarray(False)
    )

    def modified(_: NewtonDirection) -> NewtonDirection:
        radius = state._magnitude * gradient.size**0.5
        plain = trust_steps.shifted(hessian, gradient, radius)
        escape = trust_steps.escape(hessian.__matmul__, gradient, state._magnitude)
        escapes = escape.predicted < plain.predicted
        return NewtonDirection(
            jnp.where(escapes, escape.step, plain.step), escape.concavity, escapes
        )

    return control.when(~factored.ok, modified, newton)

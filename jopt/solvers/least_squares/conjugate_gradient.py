"""The linear conjugate gradient method as a solver."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import dot, max_norm
from jopt.linalg.cg import CGState, cg_start, cg_step
from jopt.problems.equations.linear_system import LinearSystem


class ConjugateGradientState(State):
    """The state of `ConjugateGradient`.

    Attributes:
        inner: The recurrence, for the system scaled to a right-hand side of unit size.
    """

    inner: CGState


class ConjugateGradient(Solver[LinearSystem, ConjugateGradientState]):
    """The method of `conjugate_gradient`: `linalg.cg`, one step to an update."""

    problem_types: ClassVar = (LinearSystem,)

    def init(self, problem: LinearSystem, x0: Array) -> ConjugateGradientState:
        size = _size(problem)
        x = jnp.where(jnp.any(problem.b != 0), x0 / size, 0)
        return _state(problem, cg_start(x, problem.b / size - problem.A(x), problem.precondition))

    def update(
        self, problem: LinearSystem, state: ConjugateGradientState
    ) -> ConjugateGradientState:
        return _state(problem, cg_step(problem.A, problem.precondition, state.inner))

    def default_max_steps(self, problem: LinearSystem) -> int:
        # Rounding makes an ill-conditioned system take several times the n steps of the theory.
        return 100 + 10 * problem.layout.size


def _size(problem: LinearSystem) -> Array:
    size = lax.stop_gradient(max_norm(problem.scaling * problem.b))
    return jnp.where(size > 0, size, 1)


def _state(problem: LinearSystem, inner: CGState) -> ConjugateGradientState:
    size = _size(problem)
    rhs = problem.b / size
    optimality = max_norm(problem.relative(inner.residual, rhs))
    status = jnp.where(inner.alignment < 0, Status.NONCONVEX, inner.status)
    # With a tolerance of 0 the recurrence ends by underflow, which is no sign of curvature.
    faded = jnp.abs(inner.alignment) < float(jnp.finfo(rhs.dtype).tiny) ** (3 / 4)
    status = jnp.where(faded, Status.STALLED, status)
    return ConjugateGradientState(
        x=size * inner.x,
        value=-size * dot(size * inner.x, rhs + inner.residual) / 2,
        optimality=optimality,
        status=jnp.where(jnp.isfinite(inner.alignment), status, Status.NONFINITE),
        steps=inner.steps,
        inner=inner,
    )

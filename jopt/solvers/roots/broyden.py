"""Broyden's method, within a trust region."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, max_norm
from jopt.linalg.jacobian import jacobian_columns
from jopt.problems.base import Verdict
from jopt.problems.equations.roots import System
from jopt.solvers import radii
from jopt.solvers.roots.base import RootSolver, RootState
from jopt.solvers.roots.dogleg import PATIENCE, DoglegState
from jopt.solvers.roots.linear_model import from_columns


class BroydenState(DoglegState):
    """The state of `Broyden`.

    Attributes:
        columns: The estimate of the Jacobian, one column in each row.
        exact: Whether it is the true Jacobian at `x`.
        stale: Whether the next update must replace it with that.
    """

    columns: Array
    exact: Array
    stale: Array


class Broyden(RootSolver[BroydenState]):
    """Take Newton steps with an estimate of the Jacobian, `B ← B + (y − Bs) sᵀ / sᵀs`.

    Pick it when the Jacobian is costly: it is computed at the start and after a step that the
    estimate predicted badly, and a warm start reuses the estimate. It stores an n × n matrix; for
    large systems pick `Anderson`. Powell's hybrid method: Nocedal and Wright, section 11.1.

    Examples:
        >>> round(float(jopt.root(lambda x: x**3 - 8, 1.0, solver=jopt.Broyden()).x), 4)
        2.0
    """

    max_trials: ClassVar[int] = PATIENCE

    def init(self, problem: System, x0: Array) -> BroydenState:
        flags = {"exact": jnp.asarray(False), "stale": jnp.asarray(True)}
        return BroydenState.start(problem, x0, columns=jnp.zeros(2 * x0.shape, x0.dtype), **flags)

    def update(self, problem: System, state: BroydenState) -> BroydenState:
        def renew(_: Array) -> Array:
            return jacobian_columns(problem.residual, state.x)[1]

        columns, exact = control.when(state.stale, renew, state.columns), state.exact | state.stale
        model = from_columns(state, state.scaling, columns)
        moved, (tried, residual, ratio) = state.attempt(problem, model)
        accepted, poor = moved.steps > state.steps, ratio < radii.POOR

        # The least change in the scaled unknowns that explains the step.
        step = jnp.where(accepted, tried - state.x, 0)
        surprise = jnp.where(accepted, residual - state.residual, 0) - step @ columns
        along = model.scale * divide(model.scale * step, max_norm(model.scale * step))
        columns += divide(along, dot(along, step))[:, None] * surprise
        stuck = exact & jnp.all(tried == state.x)
        return moved.replace(
            columns=columns,
            exact=exact & ~accepted,
            stale=(poor | ~all_finite(columns)) & (accepted | ~exact),
            # A poor step from an estimate is the estimate's fault, not the radius's.
            radius=jnp.where(poor & ~exact, state.radius, moved.radius),
            status=jnp.where(stuck, Status.STALLED, moved.status),
        )

    def judge(self, problem: System, state: BroydenState, tol: Array) -> Verdict:
        return problem.judge(state, tol, state.x.size)

    def _restart(self, state: BroydenState) -> BroydenState:
        return state.restart().replace(stale=jnp.asarray(True))

    def _recall(self, state: BroydenState, earlier: RootState) -> BroydenState:
        if not isinstance(earlier, BroydenState):
            return state
        return state.replace(columns=earlier.columns, stale=earlier.stale)

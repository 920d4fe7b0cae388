"""Newton's method for equations, within a trust region."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.core.status import Status
from jopt.linalg.jacobian import jacobian_columns
from jopt.problems.base import Verdict
from jopt.problems.correction import DENSE_LIMIT
from jopt.problems.equations.roots import System
from jopt.solvers.options import check_switch
from jopt.solvers.roots.base import RootSolver
from jopt.solvers.roots.dogleg import PATIENCE, DoglegState
from jopt.solvers.roots.linear_model import from_columns, from_products

# Up to here one factorization costs less than the thousands of products that an ill-conditioned
# system takes without a preconditioner.
_DENSE_LIMIT = 1024


class NewtonRoot(RootSolver[DoglegState]):
    """Solve `J s = −F`, and bend `s` toward steepest descent of `‖F‖` where it is too long.

    The default for roots. It converges quadratically. A singular Jacobian gets the least-squares
    step of least norm. At a local minimum of `‖F‖` that is no root it ends `STALLED`. Powell's
    dogleg method: Nocedal and Wright, section 11.2.

    Attributes:
        matrix_free: Whether to use a Krylov method on products with the Jacobian, and never form
            it. `None` does so above 1024 unknowns, unless the Jacobian is sparse: then it is
            factored as a sparse matrix.

    Examples:
        >>> round(float(jopt.root(jnp.arctan, 10.0, solver=jopt.NewtonRoot()).x) + 1, 4)
        1.0
    """

    max_trials: ClassVar[int] = PATIENCE

    matrix_free: bool | None = static(default=None)

    def __post_init__(self) -> None:
        check_switch("matrix_free", self.matrix_free)

    def init(self, problem: System, x0: Array) -> DoglegState:
        return DoglegState.start(problem, x0)

    def update(self, problem: System, state: DoglegState) -> DoglegState:
        if self.matrix_free is None and problem._pattern is not None:
            model = from_columns(state, state.scaling, problem.jacobian(state.x).T)
        elif self._is_dense(problem):
            columns = jacobian_columns(problem.residual, state.x)[1]
            model = from_columns(state, state.scaling, columns)
        else:
            model = from_products(problem, state, state.scaling)
        moved, trial = state.attempt(problem, model)
        stuck = jnp.all(trial.x == state.x)
        return moved.replace(status=jnp.where(stuck, Status.STALLED, moved.status))

    def judge(self, problem: System, state: DoglegState, tol: Array) -> Verdict:
        return problem.judge(state, tol, state.x.size if self._is_dense(problem) else DENSE_LIMIT)

    def _is_dense(self, problem: System) -> bool:
        small = problem.layout.size <= _DENSE_LIMIT and problem._pattern is None
        return small if self.matrix_free is None else not self.matrix_free

    def _restart(self, state: DoglegState) -> DoglegState:
        return state.restart()

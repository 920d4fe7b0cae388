"""Newton's method for equations, within a trust region."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.core.status import Status
from jopt.linalg.jacobian import jacobian_columns
from jopt.problems.equations.roots import System
from jopt.solvers.options import check_switch
from jopt.solvers.roots.base import RootSolver
from jopt.solvers.roots.dogleg import PATIENCE, DoglegState

# Up to here one factorization costs less than the thousands of products that an ill-conditioned
# system takes without a preconditioner.
_DENSE_LIMIT = 1024


class NewtonRoot(RootSolver):
    """Solve `J s = −F`, and bend `s` toward steepest descent of `‖F‖` where it is too long.

    The default for roots. It converges quadratically. A singular Jacobian gets the least-squares
    step of least norm. At a local minimum of `‖F‖` that is no root it ends `STALLED`. Powell's
    dogleg method: Nocedal and Wright, section 11.2.

    Attributes:
        matrix_free: Whether to use a Krylov method on products with the Jacobian, and never form
            it. `None` does so above 1024 unknowns.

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
        if state.x.size > _DENSE_LIMIT if self.matrix_free is None else self.matrix_free:
            linear = state.from_products(problem)
        else:
            linear = state.from_columns(jacobian_columns(problem.residual, state.x)[1])
        moved, tried, _, _ = state.attempt(problem, linear)
        stuck = jnp.all(tried == state.x)
        return moved.replace(status=jnp.where(stuck, Status.STALLED, moved.status))

"""What the least-squares methods share: the state, its measure and its bookkeeping."""

from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import static
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, max_norm
from jopt.linalg.rank_revealing import ULPS
from jopt.problems.base import Verdict
from jopt.problems.fitting import conditions, verdict
from jopt.problems.fitting.conditions import Sizes
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.least_squares.dense import DenseModel
from jopt.solvers.least_squares.matrix_free import MatrixFreeModel
from jopt.solvers.least_squares.model import Model
from jopt.solvers.least_squares.sparse import SparseModel
from jopt.solvers.options import check_switch


class FitState(State):
    """The state of a least-squares method.

    The first `update` builds the model at the start, so that the Jacobian and its factorization
    are compiled once. Until then `optimality` is 1, the most that it can be.

    Attributes:
        model: The Gauss-Newton model at `x`.
        started: Whether the model has been built.
        first_residual: The length of the residual at the start.
        best_optimality: The optimality at the last sign of progress.
        idle: A count of the failures since then.
    """

    model: Model
    started: Array
    first_residual: Array
    best_optimality: Array
    idle: Array

    @classmethod
    def start(cls, problem: LeastSquares, x0: Array, kind: type[Model], **fields: Any) -> Self:
        """The state before the first model; `fields` are those that a subclass adds."""
        x = problem.clip(x0)
        value = problem.objective(x)
        finite = jnp.isfinite(value) & all_finite(x)
        return cls(
            x=x,
            value=value,
            optimality=jnp.ones_like(value),
            status=jnp.where(finite, problem.data_status(), Status.NONFINITE),
            steps=jnp.int32(0),
            model=kind.blank(problem, x),
            started=jnp.asarray(False),
            first_residual=lax.stop_gradient(jnp.sqrt(2 * value)),
            best_optimality=jnp.ones_like(value),
            idle=jnp.int32(0),
            **fields,
        )

    def visit(self, problem: LeastSquares, x: Array) -> Self:
        """The state after a step to `x`. It is `NONFINITE` if the model there is."""
        value, model = type(self.model).at(problem, x, self.optimality)
        sizes = model.sizes
        # In an ill-conditioned fit the gradient is small long before the answer is reached; the
        # share of the residual that a full step would remove is not (Bates and Watts, 1981).
        widened = sizes.residual + max_norm(conditions.vanishing(sizes, self.first_residual))
        widened += conditions.rounding_share(x) * dot(sizes.columns, jnp.abs(x))
        optimality = jnp.maximum(
            conditions.measure(model.gradient, sizes, self.first_residual),
            jnp.minimum(1, divide(model.reducible(), widened)),
        )
        finite = jnp.isfinite(value + optimality + jnp.sum(sizes.columns + sizes.terms))
        progress = (value < self.value - self.value_noise) | (
            optimality < 0.9 * self.best_optimality
        )
        return self.replace(
            x=x,
            value=value,
            optimality=lax.stop_gradient(jnp.where(finite, optimality, jnp.inf)),
            status=jnp.where(finite, self.status, Status.NONFINITE),
            steps=self.steps + self.started,
            model=model,
            started=jnp.asarray(True),
            best_optimality=jnp.where(progress, optimality, self.best_optimality),
            idle=jnp.where(progress, 0, self.idle),
        )

    @property
    def sizes(self) -> Sizes:
        """What the gradient is measured against."""
        return self.model.sizes

    @property
    def value_noise(self) -> Array:
        """Changes of the value below this may be rounding, of the sum or of the residuals."""
        terms = self.value + dot(self.sizes.terms, jnp.abs(self.x))
        return 2 * ULPS * eps(self.x) * terms


S = TypeVar("S", bound=FitState)


class FitSolver(Solver[LeastSquares, S]):
    """A method on the Gauss-Newton model."""

    problem_types: ClassVar = (LeastSquares,)
    handles: ClassVar = frozenset({"bounds"})

    matrix_free: bool | None = static(default=None)

    def __post_init__(self) -> None:
        check_switch("matrix_free", self.matrix_free)

    def resume(self, problem: LeastSquares, earlier: Solution) -> S:
        state = self.init(problem, earlier.x)
        first = getattr(earlier.state, "first_residual", 0)
        return state.replace(first_residual=jnp.maximum(state.first_residual, first))

    def judge(self, problem: LeastSquares, state: S, tol: Array) -> Verdict:
        model = state.model
        known = verdict.Estimate(
            origin=model.origin,
            sizes=model.sizes,
            first_residual=state.first_residual,
            value=state.value,
            gradient=model.gradient,
            step=model.correction(),
            current=state.started,
        )
        return verdict.judge(problem, state, known, tol)

    def default_max_steps(self, problem: LeastSquares) -> int:
        return 2000

    def _model(self, problem: LeastSquares) -> type[Model]:
        if self.matrix_free is None and problem._pattern is not None:
            return SparseModel
        large = conditions.is_large(problem.layout.size, problem.residual.range.size)
        matrix_free = large if self.matrix_free is None else self.matrix_free
        return MatrixFreeModel if matrix_free else DenseModel

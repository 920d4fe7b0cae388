"""Iterative hard thresholding."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import Scalar
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_between
from jopt.solvers.proximal.projected import ProjectedState, try_step
from jopt.solvers.proximal.stepping import Stepping


class IterativeHardThresholding(Stepping[ProjectedState]):
    """`x ← Hₖ(x − ∇f(x)/L)`, where `Hₖ` keeps the `k` largest entries: the default for `Sparse`.

    Success means that `x` is L-stationary for `L = 1 / state.step_size`: the gradient vanishes on
    the support, and no entry of it off the support exceeds `L` times the smallest kept magnitude.
    That is necessary for a global minimum, not sufficient. Of equal entries the earlier is kept.
    See Blumensath and Davies (2009), and Beck and Eldar (2013).

    Attributes:
        lipschitz: `L`, above the Lipschitz constant of the gradient. With `None` it starts at the
            curvature of the last step and rises until the objective falls, which allows longer
            steps and so finds better supports.

    Examples:
        >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, -3.0, 2.0])) ** 2)
        >>> jopt.minimize(fun, jnp.zeros(3), within=jopt.sets.Sparse(2)).x.round(4).tolist()
        [0.0, -3.0, 2.0]
    """

    handles: ClassVar = frozenset({"within"})
    _state_type: ClassVar = ProjectedState

    lipschitz: Scalar | None = None

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            check_between("lipschitz", self.lipschitz)

    def update(self, problem: Minimization, state: ProjectedState) -> ProjectedState:
        return try_step("arc" if self._adapts else "constant", problem, state)

    def check(self, problem: Minimization) -> None:
        super().check(problem)
        if problem.within is None or problem.within._convex:
            raise TypeError(
                "solver=IterativeHardThresholding() needs within=jopt.sets.Sparse(k). For a "
                "convex set, or none, leave solver=None."
            )

    @property
    def _adapts(self) -> bool:
        return self.lipschitz is None

    @property
    def _first_step_size(self) -> Scalar | None:
        return None if self.lipschitz is None else 1 / self.lipschitz

    def _own_fields(self, x: Array) -> dict[str, Array]:
        return {"fraction": jnp.ones((), x.dtype)}

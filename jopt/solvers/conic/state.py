"""The iterate of the homogeneous embedding, and the state around it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.solution import Duals
from jopt.linalg.arithmetic import dot, select
from jopt.problems.conic.conditions import Point
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.units import Sizes
from jopt.problems.programs.system import Scaling
from jopt.solvers.programs.state import ProgramState

# With smoothing, the path is followed from at least this far above the point that is wanted.
_APPROACH = 100


class Iterate(NamedTuple):
    """A point in equilibrated units, times `tau`. If `kappa` outlasts `tau`, a certificate."""

    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array

    def mu(self, degree: int) -> Array:
        """The mean complementarity."""
        return (dot(self.s, self.z) + self.tau * self.kappa) / (degree + 1)


class ConicState(ProgramState):
    """The best point so far, and the iterate.

    Attributes:
        slack: The point of the cone that goes with `x`, and equals `b − Ax` at a solution.
        sizes: What was worked out from the data.
        regularization: The share by which the pivots are raised.
        step_size: That of the last step.
        idle: The passes since the last progress.
        mark: The mean complementarity at that time.
        feasibility_phase: Whether the iterate ignores the objective.
    """

    slack: Array
    sizes: Sizes
    iterate: Iterate
    regularization: Array
    step_size: Array
    idle: Array
    mark: Array
    feasibility_phase: Array

    def with_best(self, problem: ConeData, point: Point, optimality: Array) -> Self:
        """The state with this point in place of its own, if it is better."""
        new = self.replace(
            x=point.x,
            slack=point.s,
            duals=Duals(ineq=point.z),
            value=problem.value(point.x),
            optimality=optimality,
        )
        return select(optimality < self.optimality, new, self)


def cold_fields(problem: ConeData, unit: Scaling) -> dict[str, Array | Iterate]:
    """The fields of a run from the centre of the cones."""
    one = jnp.ones((), problem.c.dtype)
    mu = one
    if problem.smoothing is not None:
        mu = jnp.maximum(mu, _APPROACH * problem.smoothing / unit.cost)
    center = jnp.sqrt(mu) * problem.cones.center(problem.b)
    return {
        "iterate": Iterate(jnp.zeros_like(problem.c), center, center, one, mu),
        "regularization": 4 * jnp.finfo(one.dtype).eps * one,
        "step_size": one,
        "idle": jnp.int32(0),
        "mark": mu,
    }


def as_given(problem: ConeData, unit: Scaling, x: Array, s: Array, z: Array) -> Point:
    """A point of the equilibrated program in the user's units."""
    s, z = (jnp.where(problem.present, v, 0) for v in (s * unit.slack, z * unit.cost / unit.slack))
    return Point(x * unit.x, s, z)

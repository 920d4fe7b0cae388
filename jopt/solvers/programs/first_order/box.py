"""What the projection methods share: the box, its multipliers, and the state at a point in it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import all_finite
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.programs.certificates import proves_unbounded, ray_from
from jopt.problems.programs.conditions import optimality
from jopt.problems.programs.data import shape_of
from jopt.problems.programs.measure import with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.state import ProgramState

T = TypeVar("T")
S = TypeVar("S", bound=ProgramState)


class BoxSolver(Solver[Program, S]):
    """A method for programs with only bounds."""

    problem_types = (QuadraticProgram,)
    handles = frozenset({"P"})

    def check(self, problem: Program) -> None:
        super().check(problem)
        _, eq, ub = shape_of(problem)
        if eq or ub:
            given = " or ".join(name for name, rows in (("A_ub", ub), ("A_eq", eq)) if rows)
            raise TypeError(
                f"solver={type(self).__name__}() handles bounds only, not {given}. Leave "
                "solver=None to get one that does."
            )

    def prepare(self, problem: Program) -> Program:
        """Work out the units, and give an LP a sparse zero for `P`."""
        problem = with_units(problem)
        if problem.P is not None:
            return problem
        n, origin = problem.q.size, jnp.zeros(1, jnp.int32)
        zero = SparseMatrix(jnp.zeros(1, problem.q.dtype), origin, origin, (n, n))
        return problem.replace(P=zero)


def clip(problem: Program, x: Array) -> Array:
    """The nearest point within the bounds."""
    lower, upper = problem.bounds.lower, problem.bounds.upper
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def bound_duals(problem: Program, x: Array, reduced_costs: Array) -> tuple[Array, Array]:
    """The bounds' multipliers. A far bound takes none: times its slack, that would be a gap."""
    lower = (reduced_costs > 0) & (x - problem.bounds.lower <= jnp.abs(x))
    upper = (reduced_costs < 0) & (problem.bounds.upper - x <= jnp.abs(x))
    return jnp.where(lower, reduced_costs, 0), jnp.where(upper, -reduced_costs, 0)


def frozen(tree: T) -> T:
    """The pytree without derivatives, for decisions that do not move the answer."""
    return jax.tree.map(lax.stop_gradient, tree)


def measured(problem: Program, state: S, x: Array) -> S:
    """The state at `x`, for a program with only bounds."""
    lower, upper = bound_duals(problem, x, problem.gradient(x))
    duals = state.duals.replace(lower=lower, upper=upper)
    measure = optimality(*frozen((problem, x, duals)))
    return state.replace(x=x, value=problem.value(x), duals=duals, optimality=measure)


def stepped(problem: Program, state: S, x: Array, directions: list[Array]) -> S:
    """The state after a step to `x`. Each direction is tried as a proof of unboundedness."""
    x = jnp.where(all_finite(x), x, state.x)
    fixed, start, candidates = frozen((problem, x, jnp.stack(directions)))
    rays = jax.vmap(lambda direction: ray_from(fixed, direction))(candidates)
    proofs = jax.vmap(lambda ray: proves_unbounded(fixed, start, ray))(rays)
    status = jnp.where(jnp.all(x == state.x), Status.STALLED, Status.RUNNING)
    return measured(problem, state, x).replace(
        status=jnp.where(jnp.any(proofs), Status.UNBOUNDED, status),
        steps=state.steps + 1,
        certificate=state.certificate.replace(ray=rays[jnp.argmax(proofs)]),
    )

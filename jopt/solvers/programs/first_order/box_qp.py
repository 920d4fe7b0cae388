"""Gradient projection for quadratic programs with only bounds."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, eps, irregular, max_norm
from jopt.linalg.cg import cg
from jopt.linalg.cholesky import cholesky
from jopt.linalg.sparse import Matrix, SparseMatrix, diagonal
from jopt.problems.programs import measure
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.first_order import box
from jopt.solvers.programs.first_order.path import first_minimizer
from jopt.solvers.programs.state import ProgramState, first_fields


class BoxQPState(ProgramState):
    """The state of `BoxQP`.

    Attributes:
        convex: Whether `P` is known to be positive semidefinite.
        blocked: Whether the last step met a bound before the minimum over the free variables.
    """

    convex: Array
    blocked: Array


class BoxQP(box.BoxSolver[BoxQPState]):
    """Gradient projection with a subspace step, for `min ½xᵀPx + qᵀx` with only bounds.

    Each step finds the Cauchy point, the first minimizer along `clip(x − t·D⁻¹∇f)` with `D` the
    diagonal of `P`, which can move many variables onto or off their bounds at once. It then
    searches the same way along the Newton direction of the variables left free: by a Cholesky
    factorization for a dense `P`, by conjugate gradients for a sparse one. If that search meets
    a bound, the next step skips the Cauchy point and goes on with the variables still free.

    `P` may be indefinite. The method then follows directions of negative curvature, also away
    from a saddle point, and the answer is a local solution.

    Reference: Nocedal and Wright, Numerical Optimization, section 16.7.

    Examples:
        >>> P = jnp.array([[2.0, 0.0], [0.0, -2.0]])
        >>> sol = jopt.quadprog(P, [-1, -1], bounds=(0, 1), solver=jopt.BoxQP())
        >>> sol.x.round(6).tolist()
        [0.5, 1.0]
    """

    def default_max_steps(self, problem: Program) -> int:
        """At worst a step settles a single variable."""
        return 100 + 10 * problem.layout.size

    def init(self, problem: Program, x0: Array) -> BoxQPState:
        x = box.clip(problem, x0)
        convex = _known_convex(box.frozen(problem))
        state = BoxQPState(**first_fields(problem, x), convex=convex, blocked=jnp.asarray(False))
        return _held_back(box.measured(problem, state, x), ~state.convex)

    def update(self, problem: Program, state: BoxQPState) -> BoxQPState:
        scales = _scales(box.frozen(problem))
        # Variables that are released before the others have settled come straight back.
        steepest = jnp.where(state.blocked, 0, -problem.gradient(state.x) / scales)
        cauchy = first_minimizer(problem, state.x, steepest)
        direction, bends = _subspace_direction(problem, cauchy, scales, state.convex)
        x = first_minimizer(problem, cauchy, direction)
        new = box.stepped(problem, state, x, [steepest, direction])
        retry = state.blocked & (new.status == Status.STALLED)
        new = new.replace(
            status=jnp.where(retry, Status.RUNNING, new.status),
            blocked=jnp.any(_inside(problem, cauchy) & ~_inside(problem, x)),
        )
        return _held_back(new, bends & (new.status == Status.RUNNING))


def _inside(problem: Program, x: Array) -> Array:
    return (problem.bounds.lower < x) & (x < problem.bounds.upper)


def _held_back(state: BoxQPState, doubt: Array) -> BoxQPState:
    """A zero gradient must not end the solve at what may be a saddle point."""
    return state.replace(
        optimality=jnp.where(doubt, jnp.maximum(state.optimality, 1), state.optimality)
    )


def _scales(problem: Program) -> Array:
    """The size of each variable's curvature; for one that has none, that of the others."""
    own = jnp.abs(diagonal(problem.P))
    sizes = measure.units(Rows(problem)).typical
    largest = max_norm(sizes * (abs(problem.P) @ sizes))
    fallback = jnp.where(largest > 0, largest, max_norm(sizes * problem.q))
    return jnp.where(own > 0, own, jnp.where(fallback > 0, fallback, 1) / sizes / sizes)


def _shift(scales: Array) -> Array:
    """What makes a semidefinite matrix definite in spite of rounding."""
    return 4 * scales.size**0.5 * eps(scales) * scales


def _known_convex(problem: Program) -> Array:
    """By a factorization, or for a sparse matrix by Gershgorin's circles."""
    P, shift = problem.P, _shift(_scales(problem))
    if isinstance(P, SparseMatrix):
        return jnp.all(2 * diagonal(P) + shift >= abs(P) @ jnp.ones_like(shift))
    return cholesky(P + jnp.diag(shift)).ok


def _subspace_direction(
    problem: Program, x: Array, scales: Array, convex: Array
) -> tuple[Array, Array]:
    """A direction for the free variables, and whether it is one of negative curvature.

    Where the Hessian is singular and the gradient is outside its range, the shift makes the
    Newton direction a very long one without curvature: the ray, if no bound is in its way.
    """
    P, lower, upper = problem.P, problem.bounds.lower, problem.bounds.upper
    gradient, shift = problem.gradient(x), _shift(scales)
    inside = _inside(problem, x)
    # A variable that rests on its bound without being pushed may be the way out of a saddle.
    free = inside | (~convex & (gradient == 0) & (lower < upper))
    newton, factored = jnp.zeros_like(x), jnp.asarray(False)
    if not isinstance(P, SparseMatrix):
        reduced = jnp.where(free & free[:, None], P, 0) + jnp.diag(jnp.where(free, shift, scales))
        factor = cholesky(reduced)
        newton, factored = factor.solve(jnp.where(free, -gradient, 0)), factor.ok
    fixed, start, slope = box.frozen((problem, x, gradient))

    def by_products(_: tuple[Array, Array]) -> tuple[Array, Array]:
        own, broke = _conjugate_gradients(fixed.P, scales, inside, -slope)

        def probe(_: tuple[Array, Array]) -> tuple[Array, Array]:
            way, found = _way_down(fixed, start, scales, jnp.stack([inside, free]))
            return jnp.where(found, way, own), found

        return control.when(~convex & ~broke, probe, (own, broke))

    found, bends = control.when(~factored, by_products, (jnp.zeros_like(start), jnp.asarray(False)))
    direction = jnp.where(factored, newton, found)
    return divide(direction, box.frozen(max_norm(direction))), bends


def _way_down(problem: Program, x: Array, scales: Array, faces: Array) -> tuple[Array, Array]:
    """A feasible direction on one of the faces that bends down and does not rise, if one is found.

    On an indefinite matrix, conjugate gradients cannot converge for a generic right-hand side
    without meeting negative curvature.
    """
    generic = jnp.sqrt(scales) * irregular(x, 0)
    found, _ = jax.vmap(lambda face: _conjugate_gradients(problem.P, scales, face, generic))(faces)
    ways = jnp.concatenate([found, -found])
    blocked = jnp.where(ways > 0, problem.bounds.upper, problem.bounds.lower) == x
    ways = jnp.where(blocked, 0, ways)
    curvatures = jax.vmap(lambda way: dot(way, problem.P @ way + _shift(scales) * way))(ways)
    down = (curvatures < 0) & (ways @ problem.gradient(x) <= 0)
    return ways[jnp.argmax(down)], jnp.any(down)


def _conjugate_gradients(P: Matrix, scales: Array, free: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution's direction on the free variables; or one that bends down, and `True`."""
    # With a unit diagonal, the residual's norm weighs every variable alike.
    units = jnp.where(free, lax.rsqrt(scales), 0)
    rhs = units * rhs
    run = cg(
        lambda v: units * (P @ (units * v) + _shift(scales) * units * v),
        divide(rhs, max_norm(rhs)),
        # Half the digits in each step: two steps on the right face give all.
        eps(rhs) ** 0.5,
        # Exact arithmetic would need as many iterations as there are variables.
        2 * jnp.sum(free) + 10,
    )
    broke = run.status == Status.NONCONVEX
    # The refused step still added the residual to its direction.
    return units * jnp.where(broke, run.direction - run.residual, run.x), broke

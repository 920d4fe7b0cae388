"""Quadratic programs with only equalities, in one linear solve."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import static
from jopt.core.solution import Certificate
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, eps, finite_part, max_norm
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.sparse import to_dense
from jopt.problems.accuracy import default_tol
from jopt.problems.programs import certificates
from jopt.problems.programs.conditions import infeasibility, optimality
from jopt.problems.programs.data import MEMORY_LIMIT, check_dense_size, shape_of
from jopt.problems.programs.measure import units, with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.state import ProgramState, first_fields

# Variables are rescaled only if their sizes differ by more than this power of the rounding unit,
# so that an ordinary problem with many minimizers gets the one of least norm.
_SPREAD_POWER = -1 / 5


class DirectState(ProgramState):
    """`unique` says whether no other point is optimal."""

    unique: Array


class _Outcome(NamedTuple):
    """The change of `x` and of the multipliers, and what the factorization revealed."""

    x: Array
    eq: Array
    unique: Array
    status: Array
    certificate: Certificate


class DirectKKT(Solver[Program, DirectState]):
    """Solve `[P Aᵀ; A 0] [x; y] = [−q; b]` directly.

    The default for a QP without inequalities or bounds. If `P` is definite and the rows are
    independent, it uses the range-space method: Cholesky factors of `P` and of `A P⁻¹ Aᵀ`.
    Otherwise a full spectral factorization finds the curvature on the null space of `A`, so `P`
    need be convex only there. That tells apart one minimizer, many (`SUCCESS` with `state.unique`
    false), `UNBOUNDED`, `NONCONVEX` and `INFEASIBLE`. A further step, if one is needed, refines
    the first. Nocedal and Wright, sections 16.1 and 16.2.

    Attributes:
        memory_limit: The bytes of dense matrices above which a problem is refused.

    Examples:
        >>> sol = jopt.quadprog(np.ones((2, 2)), [-2, -2], solver=jopt.DirectKKT())
        >>> np.round(sol.x, 6).tolist(), bool(sol.state.unique)
        ([1.0, 1.0], False)
    """

    problem_types: ClassVar = (QuadraticProgram,)
    handles: ClassVar = frozenset({"P"})

    memory_limit: float = static(default=MEMORY_LIMIT)

    def default_max_steps(self, problem: Program) -> int:
        return 10

    def check(self, problem: Program) -> None:
        super().check(problem)
        n, equalities, inequalities = shape_of(problem)
        if inequalities or problem.bounds is not None:
            raise TypeError(
                "solver=DirectKKT() does not handle A_ub or bounds. Leave solver=None to get one "
                "that does."
            )
        check_dense_size(problem, self, 5 * n**2 + 3 * n * equalities, self.memory_limit)

    def prepare(self, problem: Program) -> Program:
        return with_units(problem)

    def init(self, problem: Program, x0: Array) -> DirectState:
        return DirectState(**first_fields(problem, x0), unique=jnp.asarray(False))

    def update(self, problem: Program, state: DirectState) -> DirectState:
        A, n = to_dense(problem.A_eq), state.x.size
        P = jnp.zeros((n, n), A.dtype) if problem.P is None else to_dense(problem.P)
        dual = problem.gradient(state.x) + A.T @ state.duals.eq
        primal = problem.b_eq - A @ state.x
        dx, dy, regular = _range_space(P, A, dual, primal)
        outcome = control.when(
            ~regular,
            lambda first: _null_space(problem, P, A, state, dual, primal, first),
            _Outcome(dx, dy, regular, state.status, state.certificate),
        )
        x, duals = state.x + outcome.x, state.duals.replace(eq=state.duals.eq + outcome.eq)
        measured = optimality(problem, x, duals)
        stalled = (outcome.status == Status.RUNNING) & ~(measured < state.optimality)
        return DirectState(
            x=x,
            value=problem.value(x),
            optimality=measured,
            status=jnp.where(stalled, Status.STALLED, outcome.status),
            steps=state.steps + 1,
            duals=duals,
            certificate=outcome.certificate,
            unique=outcome.unique,
        )


def _range_space(P: Array, A: Array, dual: Array, primal: Array) -> tuple[Array, Array, Array]:
    """The step, and whether both factorizations kept at least half their digits."""

    def reliable(factor: Cholesky, matrix: Array) -> Array:
        return jnp.all(factor.pivots > eps(P) ** 0.5 * jnp.abs(jnp.diagonal(matrix)))

    top = cholesky(P)
    if not primal.size:
        return -top.solve(dual), primal, reliable(top, P)
    half = top.whiten(A.T)
    complement = half.T @ half
    bottom = cholesky(complement)
    dy = -bottom.solve(primal + A @ top.solve(dual))
    return -top.solve(dual + A.T @ dy), dy, reliable(top, P) & reliable(bottom, complement)


def _null_space(
    problem: Program,
    P: Array,
    A: Array,
    state: DirectState,
    dual: Array,
    primal: Array,
    first: _Outcome,
) -> _Outcome:
    """The step from the SVD of `A` and the eigenvalues of `P` on its null space."""
    # LAPACK may not return on a NaN. The barrier keeps XLA from moving this out of `when`.
    (P, A), _ = lax.optimization_barrier(([finite_part(M) for M in (P, A)], first))
    n, zero = dual.size, 8 * (dual.size + primal.size) ** 0.5 * eps(P)
    columns = _column_scales(P, units(Rows(problem)).typical, zero)
    rows = divide(1, jnp.sum(jnp.abs(A * columns), axis=1), 1)
    P, A, dual = columns[:, None] * P * columns, rows[:, None] * A * columns, columns * dual

    left, values, right = jnp.linalg.svd(A, full_matrices=False)
    spans = values > zero
    inverse = right.T @ (divide(1, jnp.where(spans, values, 0))[:, None] * left.T)
    projector = jnp.eye(n, dtype=P.dtype) - right.T @ (spans[:, None] * right)
    curvatures, basis = jnp.linalg.eigh(projector @ P @ projector)
    size = max_norm(jnp.sum(jnp.abs(P), axis=1))
    curved = curvatures > zero * size
    across = inverse @ (rows * primal)
    slope = basis.T @ (projector @ (dual + P @ across))
    dx = across - projector @ (basis @ divide(slope, jnp.where(curved, curvatures, 0)))
    dy = -rows * (inverse.T @ (dual + P @ dx))
    x = state.x + columns * dx

    # Projecting twice leaves only rounding of the part that is kept.
    unreachable = rows * primal
    for _ in range(2):
        unreachable -= left @ (spans * (left.T @ unreachable))
    farkas = certificates.farkas_from(problem, -rows * unreachable, problem.b_ub)
    downhill = -projector @ (basis @ jnp.where(curved, 0, slope))
    ray = certificates.ray_from(problem, columns * downhill)
    feasible = infeasibility(problem, x) <= default_tol(x.dtype)
    # A slope that the optimality test forgives may be nothing but rounding.
    steep = max_norm(downhill) > default_tol(x.dtype) * max_norm(dual)
    unbounded = feasible & steep & certificates.proves_unbounded(problem, x, ray)
    status = jnp.where(unbounded, Status.UNBOUNDED, first.status)
    status = jnp.where(curvatures[0] < -(eps(P) ** 0.5) * size, Status.NONCONVEX, status)
    status = jnp.where(certificates.proves_infeasible(problem, farkas), Status.INFEASIBLE, status)
    unique = (jnp.sum(curved) + jnp.sum(spans) == n) & (status == Status.RUNNING)
    return _Outcome(columns * dx, dy, unique, status.astype(jnp.int32), Certificate(farkas, ray))


def _column_scales(P: Array, sizes: Array, zero: float) -> Array:
    """Units for `x` that even out the curvatures; for a variable that has none, its size."""
    curvatures = sizes * (jnp.abs(P) @ sizes)
    relative = divide(curvatures, max_norm(curvatures))
    scales = sizes * lax.rsqrt(jnp.where(relative > zero, relative, 1))
    return jnp.where(jnp.max(scales) > eps(P) ** _SPREAD_POWER * jnp.min(scales), scales, 1)

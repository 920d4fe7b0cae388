"""Quadratic programs with only equalities, in one linear solve."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core import control
from jopt.core.record import static
from jopt.core.solution import Certificate
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, eps, finite_part, irregular, max_norm
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.minimal_residual import minimal_residual
from jopt.linalg.normal import factor_normal, normal_price
from jopt.linalg.quasidefinite import Price, price
from jopt.linalg.sparse import Matrix, SparseMatrix, magnitudes, scale, to_dense
from jopt.linalg.sparse.operations import is_static, positions
from jopt.linalg.sparse.structure import Pattern, interleaved
from jopt.problems.accuracy import default_tol
from jopt.problems.programs import certificates
from jopt.problems.programs.conditions import infeasibility, optimality
from jopt.problems.programs.data import MEMORY_LIMIT, check_dense_size, check_memory, shape_of
from jopt.problems.programs.measure import units, with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.state import ProgramState, first_fields

# Variables are rescaled only if their sizes differ by more than this power of the rounding unit,
# so that an ordinary problem with many minimizers gets the one of least norm.
_SPREAD_POWER = -1 / 5
# Up to this many variables, dense factors cost next to nothing and tell more.
_SMALL = 128
# The regularization of the rows and of the variables in a sparse factor, as powers of the rounding
# unit. The rounding over the first must stay below the second.
_ROW_POWER, _VARIABLE_POWER = 3 / 8, 1 / 2
# Steps of the Krylov method that removes it, and of inverse iteration toward the null space.
_KRYLOV_STEPS, _INVERSE_STEPS = 48, 3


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
    the first. Large sparse matrices get a sparse factor of `P + AᵀA/δ` instead, which tells the
    same cases apart to half the digits. Nocedal and Wright, sections 16.1 and 16.2.

    Attributes:
        memory_limit: The bytes of a factorization above which a problem is refused.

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
        if (price := _sparse_price(problem)) is not None:
            check_memory(problem, self, price.memory, self.memory_limit, sparse=True)
        else:
            check_dense_size(problem, self, 5 * n**2 + 3 * n * equalities, self.memory_limit)

    def prepare(self, problem: Program) -> Program:
        return with_units(problem)

    def init(self, problem: Program, x0: Array) -> DirectState:
        return DirectState(**first_fields(problem, x0), unique=jnp.asarray(False))

    def update(self, problem: Program, state: DirectState) -> DirectState:
        dual = problem.gradient(state.x) + state.duals.eq @ problem.A_eq
        method = _by_dense_factors if _sparse_price(problem) is None else _by_sparse_factor
        outcome = method(problem, state, dual, problem.b_eq - problem.A_eq @ state.x)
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


def _sparse_price(problem: Program) -> Price | None:
    """The price of a sparse factorization, if that is the better choice."""
    (n, equalities, _), itemsize = shape_of(problem), problem.layout.dtype.itemsize
    P, A = problem.P, problem.A_eq if equalities else None
    if n <= _SMALL or not is_static(P, A):
        return None
    patterns = None if P is None else positions(P).symmetric, None if A is None else _stored(A)
    sparse = normal_price(n, *patterns, itemsize)
    return sparse if sparse.time < price(None, np.ones(n + equalities), itemsize).time else None


def _stored(A: Matrix) -> Pattern:
    """The pattern that a matrix has in the flat program."""
    return interleaved(positions(A))[0] if isinstance(A, SparseMatrix) else positions(A)


def _by_dense_factors(problem: Program, state: DirectState, dual: Array, primal: Array) -> _Outcome:
    A, n = to_dense(problem.A_eq), state.x.size
    P = jnp.zeros((n, n), A.dtype) if problem.P is None else to_dense(problem.P)
    dx, dy, regular = _range_space(P, A, dual, primal)
    return control.when(
        ~regular,
        lambda first: _null_space(problem, P, A, state, dual, primal, first),
        _Outcome(dx, dy, regular, state.status, state.certificate),
    )


def _by_sparse_factor(problem: Program, state: DirectState, dual: Array, primal: Array) -> _Outcome:
    """A Krylov method on the equilibrated system, with a regularized factor as preconditioner."""
    P, n, rounding = problem.P, dual.size, eps(dual)
    columns, size = units(Rows(problem)).typical, jnp.ones_like(dual[0])
    if P is not None:
        columns = _column_scales(P, columns, 8 * (n + primal.size) ** 0.5 * rounding)
        size = max_norm(columns * (abs(P) @ columns))
        size = jnp.where(size > 0, size, 1)
        P = scale(P, columns / size, columns)
    rows = divide(1, abs(problem.A_eq) @ columns, 1)
    A = scale(problem.A_eq, rows, columns)
    soft, proximal = rounding**_ROW_POWER, rounding**_VARIABLE_POWER
    stiff = scale(A, jnp.full_like(primal, soft**-0.5)) if primal.size else None
    factored = factor_normal(P, jnp.full_like(dual, proximal), stiff, 4 * rounding)

    def solve(rhs: Array) -> Array:
        x = factored.solve(rhs[:n] + (rhs[n:] / soft) @ A)
        return jnp.concatenate([x, (A @ x - rhs[n:]) / soft])

    def product(v: Array) -> Array:
        return jnp.concatenate([v[n:] @ A + (0 if P is None else P @ v[:n]), A @ v[:n]])

    def null_part(vector: Array) -> Array:
        terms = np.repeat([proximal, -soft], [n, primal.size]).astype(dual.dtype)
        return control.fori_loop(0, _INVERSE_STEPS, lambda _, v: solve(terms * v), vector)

    rhs = jnp.concatenate([-columns * dual / size, rows * primal])
    on_x, on_rows = (jnp.where((np.arange(rhs.size) < n) == side, rhs, 0) for side in (True, False))
    probes = jnp.stack([on_x, -on_rows, irregular(rhs, 0)])
    downhill, unreachable, flat = jax.vmap(null_part)(probes)
    farkas = certificates.farkas_from(problem, rows * unreachable[n:], problem.b_ub)
    ray = certificates.ray_from(problem, columns * downhill[:n])
    steep = max_norm(downhill[:n]) > default_tol(dual.dtype) * max_norm(on_x)
    falls = steep & certificates.proves_unbounded(problem, state.x, ray)
    infeasible = certificates.proves_infeasible(problem, farkas)

    rhs = jnp.where(infeasible, 0, jnp.where(falls, on_rows, rhs))
    unit = divide(rhs, max_norm(rhs))
    found = minimal_residual(product, unit, rounding ** (3 / 4), _KRYLOV_STEPS, solve)
    step = jnp.where(factored.ok, max_norm(rhs) * found, 0)
    feasible = infeasibility(problem, state.x + columns * step[:n]) <= default_tol(dual.dtype)
    status = jnp.where(falls & feasible, Status.UNBOUNDED, state.status)
    status = jnp.where(factored.ok, status, Status.NONCONVEX)
    status = jnp.where(infeasible, Status.INFEASIBLE, status).astype(jnp.int32)
    unique = (max_norm(flat[:n]) < rounding ** (1 / 4)) & (status == Status.RUNNING)
    dx, dy = columns * step[:n], size * rows * step[n:]
    return _Outcome(dx, dy, unique, status, Certificate(farkas, ray))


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


def _column_scales(P: Matrix, sizes: Array, zero: float) -> Array:
    """Units for `x` that even out the curvatures; for a variable that has none, its size."""
    curvatures = sizes * (magnitudes(P) @ sizes)
    relative = divide(curvatures, max_norm(curvatures))
    scales = sizes * lax.rsqrt(jnp.where(relative > zero, relative, 1))
    return jnp.where(jnp.max(scales) > eps(sizes) ** _SPREAD_POWER * jnp.min(scales), scales, 1)

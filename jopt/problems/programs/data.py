"""What a program's data says before any step is taken: broken, nonconvex, or too large."""

from typing import NoReturn

import jax.numpy as jnp
from jax import Array

from jopt.core.status import Status
from jopt.linalg import saddle
from jopt.linalg.arithmetic import all_finite, eps, max_norm
from jopt.linalg.quasidefinite import MEMORY_LIMIT
from jopt.linalg.sparse import Matrix, SparseMatrix, magnitudes
from jopt.problems.programs.measure import units
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows

# Matrices printed to five or six digits miss being semidefinite by up to this share of a row.
_CONVEXITY_SLACK = 1e-5


def data_status(problem: Program) -> Array:
    """`NONFINITE` for broken data, `INFEASIBLE` for a limit that nothing meets, or `RUNNING`."""
    p, ones = problem, jnp.ones_like(problem.q)
    lower, upper = p.bounds.lower, p.bounds.upper
    sums = [abs(matrix) @ ones for matrix in (p.P, p.A_ub, p.A_eq) if matrix is not None]
    broken = ~all_finite((sums, p.q, p.b_eq, p.constant, p.smoothing)) | jnp.any(jnp.isnan(p.b_ub))
    broken |= jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    status = jnp.where(empty | jnp.any(p.b_ub == -jnp.inf), Status.INFEASIBLE, Status.RUNNING)
    return jnp.where(broken, Status.NONFINITE, status).astype(jnp.int32)


def is_convex(problem: Program) -> Array:
    """False if `P` is clearly indefinite. It factors `P`."""
    P, n = problem.P, problem.q.size
    if P is None:
        return jnp.asarray(True)
    shift, none = convexity_shift(P, units(Rows(problem)).typical), jnp.zeros((0, n), P.dtype)
    return saddle.factor_saddle(P, shift, none, none, none[:, 0], 0).ok


def convexity_shift(P: Matrix, sizes: Array) -> Array:
    """What, added to the diagonal of `P`, makes it definite if it is convex."""
    sums = sizes * (magnitudes(P) @ sizes)
    shift = max(_CONVEXITY_SLACK, 100 * eps(sums)) * sums + 10 * eps(sums) * max_norm(sums)
    return jnp.where(sums > 0, shift / sizes / sizes, 1)


def factor_plan(problem: Program) -> saddle.Plan:
    """How the KKT system of a traced or flat program is factored, and at what price."""
    layout, p = problem.layout, problem
    return saddle.plan(layout.size, p.P, p.A_eq, p.A_ub, layout.dtype.itemsize)


def shape_of(problem: Program) -> tuple[int, int, int]:
    """The numbers of variables, equalities and inequalities of a traced or flat program."""
    eq, ub = (0 if A is None else A.shape[0] for A in (problem.A_eq, problem.A_ub))
    return problem.layout.size, eq, ub


def is_sparse(problem: Program) -> bool:
    """Whether any matrix was given in a sparse format."""
    return any(isinstance(A, SparseMatrix) for A in (problem.P, problem.A_eq, problem.A_ub))


def check_dense_size(
    problem: Program, solver: object, entries: int, limit: float = MEMORY_LIMIT
) -> None:
    """Raise if a dense method's arrays, with this many entries in all, would exceed the limit."""
    check_memory(problem, solver, entries * problem.layout.dtype.itemsize, limit, False)


def check_factor_size(problem: Program, solver: object, limit: float) -> None:
    """Raise if the factor of the KKT system would exceed the limit."""
    plan = factor_plan(problem)
    check_memory(problem, solver, plan.price.memory, limit, plan.sparse)


def check_memory(problem: Program, solver: object, needed: int, limit: float, sparse: bool) -> None:
    """Raise if a solver would need more bytes than the limit."""
    if needed > limit:
        n, eq, ub = shape_of(problem)
        refuse_size(solver, (eq + ub, n), needed, limit, sparse, linear=problem.P is None)


def refuse_size(
    solver: object,
    shape: tuple[int, int],
    needed: int,
    limit: float,
    sparse: bool,
    linear: bool = False,
) -> NoReturn:
    """Raise for constraints of this shape, which need too much memory."""
    mends = ["use solver=jopt.PDHG(), which factors nothing"] * linear
    mends += ["raise the solver's memory_limit"] * hasattr(solver, "memory_limit")
    cause = "'s sparse factor fills in" if sparse else " works on dense matrices"
    raise ValueError(
        f"{type(solver).__name__}{cause}: {shape[1]:,} variables and {shape[0]:,} rows "
        f"would need {needed / 2**30:,.1f} GiB of memory, over the limit of {limit / 2**30:.3g} "
        f"GiB. To go on, {' or '.join(mends or ['make the problem smaller'])}."
    )

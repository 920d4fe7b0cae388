"""The two-sided constraints of `milp`, as rows of `A_ub` and `A_eq`."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jopt.core.record import UserInput
from jopt.linalg.sparse import SparseMatrix, to_dense
from jopt.problems.programs.input import Data
from jopt.scipy.inputs import Limits, matrix
from jopt.scipy.result import is_traced, library

# HiGHS takes a limit of this size for infinite.
_INFINITY = 1e20


def read_rows(constraints: UserInput, c: Data) -> list[UserInput]:
    """`A_ub`, `b_ub`, `A_eq` and `b_eq`, for the costs `c`."""
    return _stacked([_one_sided(given, c) for given in _listed(constraints)])


def with_infinities(limits: Limits) -> Limits:
    if is_traced(limits):
        return limits
    lower, upper = limits
    lower = np.where(lower <= -_INFINITY, -np.inf, lower)
    return Limits(lower, np.where(upper >= _INFINITY, np.inf, upper))


def _listed(constraints: UserInput) -> list[UserInput]:
    """`milp`'s constraints, each as `(A, lb, ub)`."""
    if constraints is None or hasattr(constraints, "A"):
        constraints = [] if constraints is None else [constraints]
    if not isinstance(constraints, Sequence):
        raise ValueError("constraints must be a LinearConstraint, (A, lb, ub), or a list of these.")
    if len(constraints) == 3 and not any(map(_is_constraint, constraints)):
        constraints = [constraints]
    if not all(hasattr(c, "A") or (isinstance(c, Sequence) and len(c) <= 3) for c in constraints):
        raise ValueError("Each of the constraints must be a LinearConstraint, or (A, lb, ub).")
    return [(c.A, c.lb, c.ub) if hasattr(c, "A") else (*c, None, None)[:3] for c in constraints]


def _is_constraint(entry: UserInput) -> bool:
    """Whether this is a constraint, and not a part of one: its first item outranks the others."""
    if hasattr(entry, "lb"):
        return True
    if not isinstance(entry, Sequence) or len(entry) not in (2, 3):
        return False
    ranks = [1 + np.ndim(v[0]) if isinstance(v, Sequence) and v else np.ndim(v) for v in entry]
    return ranks[0] > max(ranks[1:])


def _one_sided(constraint: UserInput, c: Data) -> tuple[list[UserInput], list[UserInput]]:
    """The blocks `(A, b)` of `Ax ≤ b`, and those of `Ax = b`."""
    A, lower, upper = constraint
    A = matrix(A, "A")
    A = A.reshape(1, -1) if len(A.shape) < 2 else A
    if A.shape[1:] != c.shape:
        raise ValueError(
            f"A has shape {A.shape}, but must have a column for each of {c.size} costs."
        )
    if isinstance(A, SparseMatrix) and not is_traced(A):
        A = scipy.sparse.csr_array((A.data, (A.rows, A.columns)), A.shape)
    limits = with_infinities(Limits.of(lower, upper, A.shape[0], "(lb, ub)", c.dtype))
    A, (equal, low, high) = to_dense(A), limits.rows()
    unequal = [(-A[low], -limits.lower[low]), (A[high], limits.upper[high])]
    return unequal, [(A[equal], limits.lower[equal])]


def _stacked(constraints: list[tuple[list[UserInput], list[UserInput]]]) -> list[UserInput]:
    stacks: list[UserInput] = []
    for kind in (0, 1):
        blocks = [block for blocks in constraints for block in blocks[kind] if block[1].size]
        matrices, sides = [A for A, _ in blocks], [b for _, b in blocks]
        if not blocks:
            stacks += [None, None]
            continue
        if any(map(scipy.sparse.issparse, matrices)) and not is_traced(matrices):
            A = scipy.sparse.vstack([scipy.sparse.csr_array(A) for A in matrices])
        else:
            dense = [A.toarray() if scipy.sparse.issparse(A) else A for A in matrices]
            A = library(dense).concatenate(dense)
        stacks += [A, library(sides).concatenate(sides)]
    return stacks

"""A program as the writers need it: checked, flat, and in NumPy's float64."""

import math
import warnings

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jopt.core.modes import library_modes
from jopt.io.fields import INFINITY
from jopt.linalg.sparse import Matrix, SparseMatrix
from jopt.problems.bounds import Bounds
from jopt.problems.programs.quadratic import QuadraticProgram


def concrete(problem: QuadraticProgram, writer: str) -> QuadraticProgram:
    """The flat program, but with its own bounds and a code in `integrality` for each variable."""
    if not isinstance(problem, QuadraticProgram):
        raise TypeError(
            f"problem must be a jopt.QuadraticProgram, not a {type(problem).__name__}. The call "
            f"is {writer}(problem, path)."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        raise TypeError(f"{writer} needs concrete data: call it outside jit, vmap and grad.")
    with jax.enable_x64(True), library_modes():
        traced = problem.trace(None)
        flat = jax.device_get(traced.replace(integrality=None).flatten())
    _check_values(flat)
    given = 0 if traced.integrality is None else traced.integrality
    codes = np.broadcast_to(given, flat.q.size).astype(int)
    # Empty bounds leave a semi-continuous variable only zero, which readers do not agree on.
    lower, upper = flat.bounds.lower, flat.bounds.upper
    zero = (codes > 1) & (lower > upper)
    bounds = Bounds(np.where(zero, 0, lower), np.where(zero, 0, upper))
    is_plain = (bounds.lower <= 0) & (bounds.upper >= 0)
    return flat.replace(bounds=bounds, integrality=np.where(is_plain, codes % 2, codes))


def spell(value: float) -> str:
    """A number with every digit. Every reader takes 1e30 for infinite."""
    finite = math.copysign(1e30, value) if math.isinf(value) else float(value)
    return repr(finite + 0.0).removesuffix(".0")


def compressed(matrix: Matrix) -> csr_array:
    """The matrix by rows, without zeros or repeats."""
    if isinstance(matrix, SparseMatrix):
        kept = matrix.data != 0  # BCOO pads with zeros at positions outside the matrix.
        positions = (matrix.rows[kept], matrix.columns[kept])
        matrix = scipy.sparse.coo_array((matrix.data[kept], positions), matrix.shape)
    rows = csr_array(matrix, dtype=np.float64)
    rows.eliminate_zeros()
    return rows


def _check_values(p: QuadraticProgram) -> None:
    for name in ("P", "q", "A_ub", "A_eq", "b_eq", "constant"):
        part = getattr(p, name)
        values = part.data if isinstance(part, SparseMatrix) else part
        if part is not None and not np.all(np.isfinite(values)):
            raise ValueError(f"{name} holds NaN or an infinity, which a file cannot.")
    limits = {"b_ub": p.b_ub, "bounds": np.concatenate([-p.bounds.lower, p.bounds.upper])}
    for name, values in limits.items():
        if not np.all(values > -INFINITY):
            raise ValueError(f"{name} holds NaN, or an infinite limit that no number meets.")
        if np.any(np.isfinite(values) & (values >= INFINITY)):
            message = f"{name} holds a magnitude of {INFINITY:g} or more, which reads as infinite."
            warnings.warn(message, stacklevel=4)
    if np.any(np.abs(p.b_eq) >= INFINITY):
        raise ValueError(f"b_eq holds a magnitude of {INFINITY:g} or more. Scale that row down.")

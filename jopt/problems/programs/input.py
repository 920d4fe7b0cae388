"""The data of a linear or quadratic program, in every form that users write it."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jopt.core.record import Scalar, UserInput
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import SparseMatrix

Data: TypeAlias = np.ndarray | jax.Array


def read_array(value: UserInput, name: str, allow_complex: bool = False) -> UserInput:
    """An array or a `SparseMatrix`, from those, nested lists, SciPy's sparse types or JAX's."""
    if value is None or isinstance(value, SparseMatrix):
        return value
    if hasattr(value, "tocoo") or hasattr(value, "nse"):
        return _read_sparse(value, name)
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is no rectangular array of numbers: {error}") from None
    if value.dtype.kind in "OSU":
        raise TypeError(f"{name} must hold only numbers. Write a missing limit as inf.")
    if value.dtype not in (np.float32, np.float64):
        Layout.of(value, name, allow_complex)  # Raises for complex numbers and half precision.
    return value


def read_vector(value: UserInput, name: str) -> Data:
    """A dense vector with one entry per variable."""
    vector = read_array(value, name)
    if vector is None or isinstance(vector, SparseMatrix):
        raise TypeError(f"{name} must be a dense vector with one entry per variable.")
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"{name} has shape {vector.shape}, but must be a vector with one entry per variable. "
            "For a batch of problems, use jax.vmap."
        )
    return vector


def read_square(value: UserInput, n: int, costs: str = "q") -> Data | SparseMatrix | None:
    """The quadratic term."""
    P = read_array(value, "P")
    if P is not None and P.shape != (n, n):
        raise ValueError(
            f"P has shape {P.shape}, but {costs} has {n} entries, so it must be {(n, n)}. For a "
            "diagonal pass jnp.diag(d), and for a batch of problems use jax.vmap."
        )
    return P


def read_rows(
    matrix: UserInput, side: UserInput, kind: str, n: int
) -> tuple[Data | SparseMatrix | None, Data | None]:
    """A block of constraints and its right-hand side; `None` twice if it has no row."""
    A_name, b_name = (f"A_{kind}", f"b_{kind}") if kind else ("A", "b")
    A, b = read_array(matrix, A_name), read_array(side, b_name)
    if isinstance(b, SparseMatrix):
        raise TypeError(f"{b_name} must be a dense vector.")
    if (A is None or 0 in A.shape) and (b is None or b.size == 0):
        return None, None
    if A is None or b is None:
        given, missing = (b_name, A_name) if A is None else (A_name, b_name)
        raise ValueError(f"{given} was given without {missing}. Pass both or neither.")
    if len(A.shape) != 2 or A.shape[1] != n:
        raise ValueError(
            f"{A_name} has shape {A.shape}, but there are {n} variables, so it must be (rows, {n})."
            " Write a single row as [[...]], and for a batch of problems use jax.vmap."
        )
    rows = A.shape[0]
    if b.size != rows or b.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"{b_name} has shape {b.shape}, but {A_name} has {rows} rows, so it must be ({rows},)."
        )
    return A, b


def check_start(x0: UserInput, n: int) -> None:
    """Raise unless a start is absent, or has one entry per variable."""
    if x0 is not None and np.shape(x0) != (n,):
        raise ValueError(
            f"The start (x0 or warm_start.x) has shape {np.shape(x0)}, but there are {n} "
            f"variables, so it must be ({n},)."
        )


def read_integrality(value: UserInput, n: int) -> Data | None:
    """SciPy's codes, one for all variables or one each; booleans if all are known to be 0 or 1."""
    codes = read_array(value, "integrality")
    if codes is None:
        return None
    if isinstance(codes, SparseMatrix) or codes.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"integrality has shape {codes.shape}, but there are {n} variables. Pass one mark for "
            "each, or a single one for all."
        )
    if isinstance(codes, jax.core.Tracer):
        return codes
    codes = np.asarray(codes)
    if (wrong := codes[~np.isin(codes, range(4))]).size:
        raise ValueError(
            f"integrality holds {wrong[0]}. Its codes are 0 for continuous, 1 for integer, 2 for "
            "semi-continuous and 3 for semi-integer."
        )
    return codes.astype(np.int32 if codes.max() > 1 else bool)


def read_smoothing(value: UserInput) -> Scalar | None:
    """The point of the central path, or `None` for the exact answer."""
    if value is None:
        return None
    traced = isinstance(value, jax.core.Tracer)
    if np.ndim(value) != 0 or not (traced or 0 <= value < np.inf):
        raise ValueError(f"smoothing must be a finite number, 0 or more; it is {value!r}.")
    return value if traced or value > 0 else None


def _read_sparse(value: UserInput, name: str) -> SparseMatrix:
    if len(value.shape) != 2:
        raise ValueError(f"{name} is sparse with shape {value.shape}; only a matrix may be sparse.")
    convert = SparseMatrix.from_scipy if hasattr(value, "tocoo") else SparseMatrix.from_bcoo
    if getattr(value, "n_batch", 0) or getattr(value, "n_dense", 0):
        raise ValueError(f"{name} must be a BCOO matrix with n_batch=0 and n_dense=0.")
    matrix = convert(value)
    return matrix.with_data(read_array(matrix.data, name))

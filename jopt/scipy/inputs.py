"""Arrays and bounds, in the forms that SciPy takes. Values that are known stay in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jopt.api.checks import warn_if_cut
from jopt.core.record import UserInput
from jopt.linalg.sparse import SparseMatrix
from jopt.problems.bounds import Bounds
from jopt.problems.programs.input import Data, read_array
from jopt.scipy.result import is_traced, library, where


def numbers(value: UserInput, name: str, allow_complex: bool = False) -> Data:
    """An array of the widest float that JAX allows; a JAX array keeps its precision.

    `None` becomes NaN, as in SciPy.
    """
    if is_sparse(value):
        raise ValueError(f"{name} must be a dense array.")
    try:
        array = library(value).asarray(value)
        array = array if array.dtype.kind in "fcV" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} is no rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} must be real.")
    if is_traced(value) or (isinstance(value, Array) and value.dtype == np.float32):
        return array
    return array.astype(
        jax.dtypes.canonicalize_dtype(complex if array.dtype.kind == "c" else float)
    )


def start(x0: UserInput, name: str = "x0", allow_complex: bool = False) -> Data:
    """A starting point, with at least one axis. In single precision it stays so."""
    warn_if_cut(x0)
    array = numbers(x0, name, allow_complex)
    if array.size == 0:
        raise ValueError(f"{name} is empty: there is nothing to solve for.")
    if getattr(x0, "dtype", None) in (np.float32, np.complex64):
        array = array.astype(x0.dtype)
    return array.reshape(array.shape or 1)


def is_sparse(value: UserInput) -> bool:
    return isinstance(value, SparseMatrix) or hasattr(value, "tocoo") or hasattr(value, "nse")


def matrix(value: UserInput, name: str) -> UserInput:
    """A dense or sparse matrix; a `LinearOperator` is made dense."""
    if is_sparse(value):
        sparse = read_array(value, name)
        return sparse.replace(data=numbers(sparse.data, name))
    return numbers(value @ np.eye(value.shape[1]) if hasattr(value, "matvec") else value, name)


def require_finite(**arrays: UserInput) -> None:
    """Raise if an array is known to hold a NaN or an infinity."""
    for name, array in arrays.items():
        values = array.data if isinstance(array, SparseMatrix) else array
        if values is not None and not is_traced(values) and not np.isfinite(values).all():
            raise ValueError(f"{name} must not contain infs or NaNs, or None.")


def ever(condition: UserInput) -> bool:
    """Whether a condition is known to hold somewhere."""
    return not is_traced(condition) and bool(np.any(condition))


class Limits(NamedTuple):
    """`lower ≤ v ≤ upper`, for the unknowns or for the rows of a constraint."""

    lower: Data
    upper: Data

    @staticmethod
    def of(lower: UserInput, upper: UserInput, size: int, name: str, dtype: DTypeLike) -> "Limits":
        """From a scalar or a vector for each side, in which `None` is no limit."""

        def side(given: UserInput, absent: float) -> Data:
            if isinstance(given, np.ndarray) and given.dtype == object:
                given = given.tolist()
            filled = jax.tree.map(lambda v: absent if v is None else v, given, is_leaf=_is_none)
            with np.errstate(over="ignore"):
                array = numbers(filled, name).astype(dtype).ravel()
            if array.size not in (1, size):
                raise ValueError(f"{name} has {array.size} entries on a side, but needs {size}.")
            return library(array).broadcast_to(array, (size,))

        first = side(lower, -np.inf)
        return Limits(first, first if upper is lower is not None else side(upper, np.inf))

    @staticmethod
    def of_sides(bounds: UserInput, size: int, dtype: DTypeLike) -> "Limits":
        """From `(lower, upper)` or a `Bounds`."""
        sides = _sides_of_object(bounds) or bounds
        if not hasattr(sides, "__len__") or len(sides) != 2:
            raise ValueError("bounds must be a pair (lower, upper), or a Bounds.")
        return Limits.of(sides[0], sides[1], size, "bounds", dtype)

    @staticmethod
    def of_pairs(bounds: UserInput, size: int, dtype: DTypeLike) -> "Limits":
        """From a `(low, high)` for each unknown, or a `Bounds`."""
        sides = _sides_of_object(bounds)
        if sides is None and getattr(bounds, "shape", ())[1:] == (2,):
            sides = bounds[:, 0], bounds[:, 1]
        if sides is None:
            pairs = list(bounds)
            if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
                raise ValueError("bounds must hold a pair (low, high) for each unknown.")
            sides = tuple([_scalar(pair[end]) for pair in pairs] for end in (0, 1))
        return Limits.of(sides[0], sides[1], size, "bounds", dtype)

    def as_bounds(self) -> Bounds | None:
        """The same for a front door, without a side that is known to limit nothing."""
        lower, upper = (
            None if not is_traced(side) and np.all(side == absent) else side
            for side, absent in zip(self, (-np.inf, np.inf), strict=True)
        )
        return None if lower is None and upper is None else Bounds(lower, upper)

    def clip(self, x: Data) -> Data:
        return library(self, x).clip(x, self.lower, self.upper)

    def active(self, x: Data) -> Data:
        """SciPy's `active_mask`: −1 on a lower bound, 1 on an upper one, otherwise 0."""
        return where(x <= self.lower, -1, where(x >= self.upper, 1, 0))

    def optimality(self, x: Data, gradient: Data) -> Data:
        """The largest entry of the gradient that no bound holds back."""
        held = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return abs(where(held, 0, gradient)).max()

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the equalities, of the other lower limits, and of the other upper ones.

        Traced sides are an equality only if they are the same object.
        """
        equal = np.full(self.lower.shape, self.lower is self.upper)
        if not is_traced(self):
            equal = np.equal(self.lower, self.upper) & np.isfinite(self.lower)
        lower = ~equal & (is_traced(self.lower) or self.lower != -np.inf)
        upper = ~equal & (is_traced(self.upper) or self.upper != np.inf)
        return np.flatnonzero(equal), np.flatnonzero(lower), np.flatnonzero(upper)


def _sides_of_object(bounds: UserInput) -> tuple[UserInput, ...] | None:
    if isinstance(bounds, Bounds):
        return bounds.lower, bounds.upper
    return (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else None


def _scalar(value: UserInput) -> UserInput:
    return value.reshape(()) if isinstance(value, np.ndarray | jnp.ndarray) else value


def _is_none(value: UserInput) -> bool:
    return value is None

"""The `sparsity` argument: the pattern of a Jacobian or Hessian, where a sparse factor pays."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jopt.core.record import PyTree, UserInput
from jopt.linalg.layout import Layout
from jopt.linalg.quasidefinite import MEMORY_LIMIT, Price
from jopt.linalg.sparse import SparseMatrix
from jopt.linalg.sparse.colouring import colour, fewest_products
from jopt.linalg.sparse.structure import Pattern, interleaved
from jopt.tracing.modes import may_lack_a_mode
from jopt.tracing.sparsity import jacobian_pattern
from jopt.tracing.vector import VectorFunction

# Up to this many unknowns a dense factorization takes about a millisecond, and can pivot.
LARGE = 256
# A matrix is sparse if the products that give it are at most this share of its columns.
_SHARE = 1 / 8
# Nanoseconds for a factorization beyond which a Krylov method is likely to finish first.
_TIME_LIMIT = 2e9


def choose_pattern(
    given: UserInput,
    function: Callable[[PyTree, Array], Array],
    data: PyTree,
    layout: Layout,
    rows: int,
    price: Callable[[Pattern], Price],
    large: bool,
    symmetric: bool = False,
) -> Pattern | None:
    """The pattern that solvers are to use for the Jacobian of `function(data, x)`, if any.

    Args:
        given: The user's `sparsity`.
        function: The function, which must be the same object on every call.
        data: The traced functions that it calls.
        layout: That of the unknowns.
        rows: The length of its result.
        price: That of the factorization for a pattern.
        large: Whether the problem is large enough to look for a pattern unasked.
        symmetric: Whether the Jacobian is a Hessian.
    """
    if given is False or (given is None and not (large and has_both_modes(data))):
        return None
    if given is None or given is True:
        pattern = jacobian_pattern(function, data, layout, 1 if given else _SHARE)
    else:
        pattern = _read(given, rows, layout.size)
    if pattern is None and given is True:
        raise ValueError(
            "sparsity=True, but the function shows no sparse pattern. Indices must be concrete, "
            "not traced arguments of jit. Pass the pattern itself, or sparsity=None."
        )
    if pattern is None or (given is None and fewest_products(pattern)[0] > _SHARE * layout.size):
        return None
    pattern = pattern.symmetric if symmetric else interleaved(pattern)[0]
    time, memory = price(pattern)
    if memory <= MEMORY_LIMIT:
        # A product holds a few arrays as long as its result.
        memory += 4 * colour(pattern).products * max(pattern.shape) * layout.dtype.itemsize
    if given is None:
        return pattern if time <= _TIME_LIMIT and memory <= MEMORY_LIMIT else None
    if memory > MEMORY_LIMIT:
        raise ValueError(
            f"A sparse factor for this sparsity would need {memory / 2**30:,.1f} GiB of memory, "
            f"over the limit of {MEMORY_LIMIT / 2**30:g} GiB. sparsity=False factors nothing."
        )
    return pattern


def has_both_modes(data: PyTree) -> bool:
    """Whether no function here needs a dense Jacobian for the mode that it lacks."""
    leaves = jax.tree.leaves(data, is_leaf=lambda leaf: isinstance(leaf, VectorFunction))
    functions = [leaf for leaf in leaves if isinstance(leaf, VectorFunction)]
    return not any(may_lack_a_mode(function.lifted.program.jaxpr) for function in functions)


def _read(given: UserInput, rows: int, columns: int) -> Pattern:
    if scipy.sparse.issparse(given):
        given = SparseMatrix.from_scipy(given)
    elif hasattr(given, "nse"):
        given = SparseMatrix.from_bcoo(given)
    elif not isinstance(given, SparseMatrix | jax.core.Tracer):
        if np.ndim(given) != 2:
            raise TypeError(
                "sparsity must be None, True, False, or a matrix that is not zero where the "
                f"derivative may not be; it is {given!r}."
            )
        given = SparseMatrix.from_dense(given)
    if getattr(given, "pattern", None) is None:
        raise TypeError("sparsity must be known while tracing: do not make it an argument of jit.")
    if given.shape != (rows, columns):
        raise ValueError(
            f"sparsity has shape {given.shape}, but must be {(rows, columns)}: a column for each "
            "unknown, in the order of the flattened leaves."
        )
    return given.pattern.merged[0]

"""Rules for dense factorizations: loops for small matrices, and otherwise calls of LAPACK.

The routines are those that XLA calls, so signs and pivots agree. They see matrices by columns.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jopt.native import expansions
from jopt.native.graph import UnsupportedError

# Up to this order, loops over all lanes at once beat a call for each lane.
_LOOPED = 32
# LAPACK's blocked routines want this much workspace for each row or column.
_BLOCK = 32

_routine = core.Primitive("jopt_routine")
_routine.multiple_results = True
_routine.def_abstract_eval(lambda *args, name: args)


def _call(name: str, dtype: np.dtype, *args: Array | np.ndarray | int | str) -> list[Array]:
    """Each argument as the routine leaves it."""
    coded = [np.uint8(ord(a)) if isinstance(a, str) else a for a in args]
    arrays = [np.int32(a) if isinstance(a, int) else a for a in coded]
    return _routine.bind(*arrays, name=("d" if dtype == np.float64 else "s") + name)


def _finite(matrix: Array) -> tuple[Array, Array]:
    """Whether all entries are finite, and zeros if not: iterative routines may hang on a NaN."""
    finite = jnp.all(jnp.isfinite(matrix))
    return finite, jnp.where(finite, matrix, 0)


def _each(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule for stacks of matrices, from a rule for one."""

    def stacked(*matrices: Array, **params: object) -> Any:
        if any(matrix.size == 0 for matrix in matrices):
            raise UnsupportedError("a factorization of an empty matrix")
        one, stack = functools.partial(rule, **params), matrices[0].shape[:-2]
        if not stack:
            return one(*matrices)
        flat = [matrix.reshape(math.prod(stack), *matrix.shape[-2:]) for matrix in matrices]
        results = lax.map(lambda parts: one(*parts), flat)
        return jax.tree.map(lambda result: result.reshape(stack + result.shape[1:]), results)

    return stacked


def _cholesky(a: Array, **_: object) -> Array:
    n = len(a)
    if n <= _LOOPED:
        return expansions.cholesky(a)
    _uplo, _n, factor, _lda, info = _call("potrf", a.dtype, "U", n, a, n, 0)
    return jnp.tril(jnp.where(info == 0, factor, jnp.nan))


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Array:
    unit, n, flip = params["unit_diagonal"], len(a), transpose_a == left_side
    b = b if left_side else b.T
    if n <= _LOOPED:
        x = expansions.substitute(a.T if flip else a, b, lower != flip, unit)
    else:
        kind = "U" if lower else "L", "N" if flip else "T", "U" if unit else "N"
        if b.shape[1] == 1:
            x = _call("trsv", a.dtype, *kind, n, a, n, b, 1)[6]
        else:
            one = np.ones((), a.dtype)
            x = _call("trsm", a.dtype, "L", *kind, n, b.shape[1], one, a, n, b.T, n)[9].T
    return x if left_side else x.T


def _lu(a: Array, **_: object) -> tuple[Array, Array, Array]:
    m, n = a.shape
    if max(m, n) <= _LOOPED:
        factors, pivots = expansions.eliminate(a)
    else:
        results = _call("getrf", a.dtype, m, n, a.T, m, jnp.zeros(min(m, n), np.int32), 0)
        factors, pivots = results[2].T, results[4] - 1
    return factors, pivots, expansions.permutation(pivots, m)


def _qr(a: Array, *, pivoting: bool, full_matrices: bool, **_: object) -> list[Array]:
    (m, n), k = a.shape, min(a.shape)
    scales, work = jnp.zeros(k, a.dtype), lax.empty((_BLOCK * (max(m, n) + 1),), a.dtype)
    if pivoting:
        free = jnp.zeros(n, np.int32)
        results = _call("geqp3", a.dtype, m, n, a.T, m, free, scales, work, work.size, 0)
        packed, scales, order = results[2], results[5], [results[4] - 1]
    else:
        results = _call("geqrf", a.dtype, m, n, a.T, m, scales, work, work.size, 0)
        packed, scales, order = results[2], results[4], []
    width = m if full_matrices else k
    reflectors = jnp.pad(packed[:k], ((0, width - k), (0, 0)))
    q = _call("orgqr", a.dtype, m, width, k, reflectors, m, scales, work, work.size, 0)[3]
    return [q.T, jnp.triu(packed.T[:width]), *order]


def _eigh(a: Array, *, lower: bool, subset_by_index: object, **_: object) -> list[Array]:
    n = len(a)
    if subset_by_index not in (None, (0, n)):
        raise UnsupportedError("a subset of eigenvalues")
    finite, a = _finite(jnp.tril(a) if lower else jnp.triu(a))
    work, integers = lax.empty((1 + 6 * n + 2 * n * n,), a.dtype), lax.empty((3 + 5 * n,), np.int32)
    spaces = work, work.size, integers, integers.size
    values = jnp.zeros(n, a.dtype)
    results = _call("syevd", a.dtype, "V", "L" if lower else "U", n, a.T, n, values, *spaces, 0)
    return [jnp.where(finite & (results[-1] == 0), x, jnp.nan) for x in (results[3].T, results[5])]


def _svd(
    a: Array, *, full_matrices: bool, compute_uv: bool, subset_by_index: object, **_: object
) -> list[Array]:
    (m, n), k = a.shape, min(a.shape)
    if subset_by_index not in (None, (0, k)):
        raise UnsupportedError("a subset of singular values")
    finite, a = _finite(a)
    job = "N" if not compute_uv else "A" if full_matrices else "S"
    left, right = (m, n) if job == "A" else (k, k)
    u, vt = lax.empty((left, m), a.dtype), lax.empty((n, right), a.dtype)
    work = lax.empty((4 * k * k + 7 * k + 2 * _BLOCK * (m + n),), a.dtype)
    spaces = work, work.size, lax.empty((8 * k,), np.int32)
    values = jnp.zeros(k, a.dtype)
    results = _call("gesdd", a.dtype, job, m, n, a.T, m, values, u, m, vt, right, *spaces, 0)
    wanted = [results[5], results[6].T, results[8].T] if compute_uv else [results[5]]
    return [jnp.where(finite & (results[-1] == 0), x, jnp.nan) for x in wanted]


def _pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Array:
    one = functools.partial(expansions.permutation, size=permutation_size)
    return jnp.vectorize(one, signature="(k)->(n)")(pivots)


RULES: dict[str, Callable[..., Any]] = {
    "cholesky": _each(_cholesky),
    "eigh": _each(_eigh),
    "lu": _each(_lu),
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "qr": _each(_qr),
    "svd": _each(_svd),
    "triangular_solve": _each(_triangular_solve),
}

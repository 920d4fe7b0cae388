"""Linear least squares by the modified Gram-Schmidt QR factorization.

With the right-hand side as one more column it is as stable as Householder's (Björck, Numerical
Methods for Least Squares Problems, section 2.4), and it is a plain loop without a LAPACK call.
"""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, eps

# Up to this many columns a sweep over the whole matrix per column is cheaper than a LAPACK call.
_SWEEP_LIMIT = 16
# A combination of unit columns that cancels to this many rounding units is taken to be zero.
_ULPS = 16


def fit_columns(columns: Array, target: Array) -> tuple[Array, Array]:
    """The `x` of least norm that minimizes `‖x @ columns − target‖`, and `‖x @ columns‖²`.

    Args:
        columns: One column of the matrix in each row, each of about unit length.
        target: The right-hand side.
    """
    count = len(columns)
    vectors = jnp.concatenate([columns, -target[None]])
    if _SWEEP_LIMIT < count < target.size:
        vectors = jnp.linalg.qr(vectors.T, mode="r").T
    # Each vector carries, in its last entries, the combination of columns that was added to it.
    is_image = jnp.arange(vectors.shape[1] + count) < vectors.shape[1]
    vectors = jnp.concatenate([vectors, jnp.eye(count + 1, count, dtype=target.dtype)], axis=1)
    index = jnp.arange(count + 1)

    def sweep(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first round makes the images orthogonal. The columns that vanish in it span the null
        # space, and a second round, on the combinations, removes that from the answer.
        vectors, independent, explained = carry
        first, k = i < count, i % count
        pivot = vectors[k]
        overlaps = jnp.sum(vectors * jnp.where(is_image == first, pivot, 0), axis=1)
        stands = first & (overlaps[k] > (_ULPS * eps(target)) ** 2 * jnp.sum(pivot**2))
        used = stands | ~(first | independent[k])
        shares = divide(overlaps, jnp.where(used, overlaps[k], 0))
        return (
            vectors - jnp.where(index > k, shares, 0)[:, None] * pivot,
            independent | (stands & (index == k)),
            explained + jnp.where(first, shares[-1] * overlaps[-1], 0),
        )

    start = vectors, jnp.zeros(count + 1, bool), jnp.zeros((), target.dtype)
    vectors, _, explained = control.fori_loop(0, 2 * count, sweep, start)
    return vectors[-1, -count:], explained

"""The dense tail of a factorization, by LAPACK. The diagonal comes apart from the other entries."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jopt.core.record import Record, static
from jopt.linalg.arithmetic import all_finite, inner_products
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.sparse.storage import regularized


class DenseLDL(Record):
    """`sign · [H B; Bᵀ −G]`, as Cholesky factors of `H` and of `G + BᵀH⁻¹B`, if there is one."""

    sign: int = static()
    top: Cholesky
    border: Array | None
    bottom: Cholesky | None
    ok: Array

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """The solution. The matrix is its own transpose."""
        if self.bottom is None or self.border is None:
            return self.sign * self.top.solve(rhs)
        f, g = jnp.split(rhs, [len(self.border)])
        y = self.bottom.solve(self.top.solve(f) @ self.border - g)
        return jnp.concatenate([self.top.solve(f - self.border @ y), y])


class DenseLU(Record):
    """A matrix as `LU`, with its rows swapped."""

    packed: Array
    swaps: Array
    ok: Array

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """The solution, for the matrix or its transpose."""
        return lu_solve((self.packed, self.swaps), rhs, trans=int(transposed))


def dense_ldl(upper: Array, diagonal: Array, terms: Array, share: Array, positive: int) -> DenseLDL:
    """Factor a quasi-definite matrix, with `positive` pivots first, from its upper triangle."""

    def block(matrix: Array, diagonal: Array) -> Array:
        return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix + matrix.T)

    if positive in (0, diagonal.size):
        sign = 1 if positive else -1
        whole = cholesky(block(sign * upper, sign * diagonal + share * terms))
        return DenseLDL(sign, whole, None, None, whole.ok)
    head, rest = slice(positive), slice(positive, None)
    top = cholesky(block(upper[head, head], diagonal[head] + share * terms[head]))
    half = top.whiten(upper[head, rest])
    gram = inner_products(half, half)
    raised = share * (terms[rest] + jnp.diagonal(gram)) - diagonal[rest]
    bottom = cholesky(gram + block(-upper[rest, rest], raised))
    return DenseLDL(1, top, upper[head, rest], bottom, top.ok & bottom.ok)


def dense_lu(outside: Array, diagonal: Array, terms: Array, share: Array) -> DenseLU:
    """Factor any square matrix, and raise the pivots that are tiny."""
    on = jnp.eye(diagonal.size, dtype=bool)
    packed, swaps = lu_factor(jnp.where(on, diagonal, outside))
    pivots = regularized(jnp.diagonal(packed), terms, jnp.zeros_like(terms), share)
    return DenseLU(jnp.where(on, pivots, packed), swaps, all_finite(1 / pivots))

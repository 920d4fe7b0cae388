"""Saddle-point systems `[H Aᵀ; A −1/w] [x; y] = [f; g]`, by Cholesky factorizations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import inner_products
from jopt.linalg.cholesky import cholesky
from jopt.linalg.sparse import Matrix, SparseMatrix, from_blocks, scale, to_dense

# A dense product does about this many multiplications in the time of one scattered addition.
_SCATTER_COST = 50
# Entries scattered at once: few enough that their rows stay in the cache.
_CHUNK = 64


class Saddle(NamedTuple):
    """A factored system.

    Attributes:
        solve: Maps `f` and `g` to `x` and `y`.
        ok: Whether every factorization succeeded.
    """

    solve: Callable[[Array, Array], tuple[Array, Array]]
    ok: Array


class Plan(NamedTuple):
    """The cheaper order of elimination.

    Attributes:
        fold: Whether the inequalities are added into `H`, or join the equalities' complement.
        operations: Multiplications in one factorization.
        entries: Numbers held at once.
    """

    fold: bool
    operations: float
    entries: int


def plan(n: int, equalities: int, inequalities: int, curved: bool) -> Plan:
    """Choose between the two normal forms."""

    def cost(fold: bool) -> Plan:
        kept = equalities if fold else equalities + inequalities
        operations = kept**2 * n + kept**3 / 6
        entries = 2 * (equalities + inequalities) * n + 2 * kept**2
        if fold or curved:
            operations += n**3 / 6 + n**2 * (kept / 2 + fold * inequalities)
            entries += (2 + curved) * n**2
        return Plan(fold, operations, entries)

    return min(cost(False), cost(inequalities > 0), key=lambda option: option.operations)


def factor_saddle(
    P: Matrix | None,
    diagonal: Array,
    A_eq: Matrix,
    A_ub: Matrix,
    weights: Array,
    regularization: Scalar,
) -> Saddle:
    """Factor the system with `H = P + diag(diagonal)` and `A = [A_eq; A_ub]`.

    Args:
        P: Positive semidefinite, or `None`.
        diagonal: Positive.
        A_eq: Rows that are never added into `H`, where large weights would drown the rest.
        A_ub: The other rows.
        weights: One for each row, finite and not negative. Zero leaves the row out.
        regularization: The share by which each factored diagonal is raised against rounding.
    """
    split = A_eq.shape[0]
    fold = plan(diagonal.size, split, A_ub.shape[0], P is not None).fold
    H = None if P is None else to_dense(P)
    if not fold:
        return _complement(H, diagonal, [A_eq, A_ub], weights, regularization)
    folded = weights[split:]
    gram = _gram(A_ub.T, folded)
    inner = _complement(
        gram if H is None else H + gram, diagonal, [A_eq], weights[:split], regularization
    )

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        x, y = inner.solve(f + (folded * g[split:]) @ A_ub, g[:split])
        return x, jnp.concatenate([y, folded * (A_ub @ x - g[split:])])

    return Saddle(solve, inner.ok)


def _complement(
    H: Array | None, diagonal: Array, blocks: list[Matrix], weights: Array, regularization: Scalar
) -> Saddle:
    """Eliminate `x`, and factor the Schur complement `A H⁻¹ Aᵀ + 1/w`."""
    top = None if H is None else cholesky(_raised(H, diagonal, regularization))
    ok = jnp.asarray(True) if top is None else top.ok

    def solve_top(f: Array) -> Array:
        return f / diagonal if top is None else top.solve(f)

    blocks = [block for block in blocks if block.shape[0]]
    if not blocks:
        return Saddle(lambda f, g: (solve_top(f), g), ok)

    A, used = _stacked(blocks), weights > 0
    if top is None:
        gram = _gram(A, 1 / diagonal)
    else:
        half = top.whiten(to_dense(A.T))
        gram = inner_products(half, half)
    gram = jnp.where(used[:, None] & used, gram, 0)
    bottom = cholesky(_raised(gram, 1 / jnp.where(used, weights, 1), regularization))

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        free = solve_top(f)
        y = bottom.solve(jnp.where(used, jnp.concatenate([b @ free for b in blocks]) - g, 0))
        start = 0
        for block in blocks:
            f = f - y[start : start + block.shape[0]] @ block
            start += block.shape[0]
        return solve_top(f), y

    return Saddle(solve, ok & bottom.ok)


def _stacked(blocks: list[Matrix]) -> Matrix:
    if not all(isinstance(block, SparseMatrix) for block in blocks):
        return jnp.concatenate([to_dense(block) for block in blocks])
    placed = {(i, 0): block for i, block in enumerate(blocks)}
    return from_blocks(placed, [b.shape[0] for b in blocks], [blocks[0].shape[1]], sparse=True)


def _gram(A: Matrix, weights: Array) -> Array:
    """`A diag(weights) Aᵀ`, as an array."""
    height, width = A.shape
    if not isinstance(A, SparseMatrix) or not 0 < _SCATTER_COST * A.data.size < height * width:
        dense = to_dense(A.T)
        return inner_products(weights[:, None] * dense, dense)
    weighted = to_dense(scale(A, columns=weights).T)
    data, rows, columns = (
        jnp.pad(part, (0, -part.size % _CHUNK)).reshape(-1, _CHUNK)
        for part in (A.data, A.rows, A.columns)
    )

    def add(chunk: Array, gram: Array) -> Array:
        return gram.at[rows[chunk]].add(data[chunk][:, None] * weighted[columns[chunk]])

    return control.fori_loop(0, len(data), add, jnp.zeros((height, height), weighted.dtype))


def _raised(matrix: Array, diagonal: Array, regularization: Scalar) -> Array:
    on_diagonal = jnp.eye(diagonal.size, dtype=bool)
    return jnp.where(on_diagonal, (1 + regularization) * matrix + diagonal, matrix)

"""Saddle-point systems `[H Aᵀ; A −1/w] [x; y] = [f; g]`, dense or sparse: whichever costs less."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import inner_products
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.quasidefinite import Price, factor_quasidefinite, price
from jopt.linalg.sparse import Matrix, SparseMatrix, from_blocks, scale, to_dense
from jopt.linalg.sparse.operations import diagonal as diagonal_of
from jopt.linalg.sparse.operations import for_products, is_static, positions, to_sparse
from jopt.linalg.sparse.structure import interleaved, saddle_triangle
from jopt.linalg.sparse.symbolic import DENSE_SPEED, analyze

# A dense product does about this many multiplications in the time of one scattered addition.
_SCATTER_COST = 50
# Entries scattered at once: few enough that their rows stay in the cache.
_CHUNK = 64
# The least that a sparse factorization costs, in nanoseconds for each entry of the matrix.
_SPARSE_ENTRY = 20
# The rounding that a row leaves in `H` stays this many times below the curvature there.
_YIELD = 10


class Saddle(NamedTuple):
    """A factored system.

    Attributes:
        solve: Maps `f` and `g` to `x` and `y`.
        ok: Whether every factorization succeeded.
    """

    solve: Callable[[Array, Array], tuple[Array, Array]]
    ok: Array


class Plan(NamedTuple):
    """The cheapest way to factor a system.

    Attributes:
        sparse: Whether as one sparse matrix. If not, by dense Cholesky factors.
        fold: Whether those add the inequalities into `H`, or into the equalities' complement.
        price: What it takes.
    """

    sparse: bool
    fold: bool
    price: Price


def plan(n: int, P: Matrix | None, A_eq: Matrix | None, A_ub: Matrix | None, itemsize: int) -> Plan:
    """Choose between the two dense normal forms and a sparse factor, by their estimated times."""
    equalities, inequalities = (0 if A is None else A.shape[0] for A in (A_eq, A_ub))

    def dense(fold: bool) -> Plan:
        kept = equalities if fold else equalities + inequalities
        operations = kept**2 * n + kept**3 / 6
        entries = 2 * (equalities + inequalities) * n + 2 * kept**2
        if fold or P is not None:
            operations += n**3 / 6 + n**2 * (kept / 2 + fold * inequalities)
            entries += (2 + (P is not None)) * n**2
        return Plan(False, fold, Price(operations / DENSE_SPEED + entries, entries * itemsize))

    best = min(dense(False), dense(inequalities > 0), key=lambda option: option.price.time)
    blocks = [A for A in (A_eq, A_ub) if A is not None and A.shape[0]]
    given = blocks if P is None else [P, *blocks]
    stored = sum(M.rows.size if isinstance(M, SparseMatrix) else M.size for M in given)
    if not is_static(*given) or best.price.time < _SPARSE_ENTRY * stored:
        return best
    curvature = None if P is None else positions(P).symmetric
    half = saddle_triangle(n, curvature, tuple(interleaved(positions(A))[0] for A in blocks))
    cost = price(half.pattern, half.signs, itemsize, half.signs > 0)
    return Plan(True, False, cost) if cost.time < best.price.time else best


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
        P: Symmetric and positive semidefinite, or `None`.
        diagonal: Positive.
        A_eq: Rows that are not added into `H`, where large weights would drown the rest, unless
            that saves a sparse factor much fill.
        A_ub: The other rows.
        weights: One for each row, finite and not negative. Zero leaves the row out.
        regularization: The share by which each factored diagonal is raised against rounding.
    """
    split, route = A_eq.shape[0], plan(diagonal.size, P, A_eq, A_ub, diagonal.dtype.itemsize)
    if route.sparse:
        return _sparse(P, diagonal, A_eq, A_ub, weights, regularization)
    H = None if P is None else to_dense(P)
    if not route.fold:
        top = diagonal if H is None else cholesky(raised(H, diagonal, regularization))
        return complement(top, [A_eq, A_ub], weights, regularization)
    folded = weights[split:]
    gram = _gram(A_ub.T, folded)
    top = cholesky(raised(gram if H is None else H + gram, diagonal, regularization))
    inner = complement(top, [A_eq], weights[:split], regularization)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        x, y = inner.solve(f + (folded * g[split:]) @ A_ub, g[:split])
        return x, jnp.concatenate([y, folded * (A_ub @ x - g[split:])])

    return Saddle(solve, inner.ok)


def _sparse(
    P: Matrix | None, diagonal: Array, A_eq: Matrix, A_ub: Matrix, weights: Array, share: Scalar
) -> Saddle:
    """Factor the whole system, with `x` first as far as the fill allows."""
    n, split, used = diagonal.size, A_eq.shape[0], weights > 0
    masks = jnp.split(used.astype(weights.dtype), [split])
    blocks = [
        for_products(to_sparse(scale(A, mask))) for A, mask in zip((A_eq, A_ub), masks, strict=True)
    ]
    filled = tuple(positions(block) for block in blocks if block.shape[0])
    half = saddle_triangle(n, None if P is None else positions(P), filled)
    softness = 1 / jnp.where(used, weights, 1)
    # An equality that goes before one of its variables is added into `H`. It gives way enough that
    # its rounding there does not drown the variable's own curvature.
    ranks, eq = analyze(half.pattern, half.signs, half.signs > 0).ranks, positions(blocks[0])
    if (late := np.flatnonzero(ranks[n + eq.rows] < ranks[eq.columns])).size:
        early = SparseMatrix(
            blocks[0].data[late] ** 2, eq.rows[late], eq.columns[late], (weights.size, n)
        )
        softness += (
            _YIELD * share * (early @ (1 / (diagonal + (0 if P is None else diagonal_of(P)))))
        )
    curvature = [] if P is None else [to_sparse(P).data[half.upper]]
    data = jnp.concatenate([diagonal, -softness, *curvature, *(block.data for block in blocks)])
    matrix = SparseMatrix.on(half.pattern, data)
    factored = factor_quasidefinite(matrix, half.signs, share, half.signs > 0)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        both = factored.solve(jnp.concatenate([f, jnp.where(used, g, 0)]))
        return both[:n], both[n:]

    return Saddle(solve, factored.ok)


def complement(
    top: Cholesky | Array, blocks: list[Matrix], weights: Array, regularization: Scalar
) -> Saddle:
    """From `H`, factored or as a diagonal, factor the Schur complement `A H⁻¹ Aᵀ + 1/w`."""
    ok = top.ok if isinstance(top, Cholesky) else jnp.asarray(True)

    def solve_top(f: Array) -> Array:
        return top.solve(f) if isinstance(top, Cholesky) else f / top

    blocks = [block for block in blocks if block.shape[0]]
    if not blocks:
        return Saddle(lambda f, g: (solve_top(f), g), ok)

    A, used = _stacked(blocks), weights > 0
    if isinstance(top, Cholesky):
        half = top.whiten(to_dense(A.T))
        gram = inner_products(half, half)
    else:
        gram = _gram(A, 1 / top)
    gram = jnp.where(used[:, None] & used, gram, 0)
    bottom = cholesky(raised(gram, 1 / jnp.where(used, weights, 1), regularization))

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


def raised(matrix: Array, diagonal: Array, regularization: Scalar) -> Array:
    """The matrix with its diagonal raised by a share of itself, and then by `diagonal`."""
    on_diagonal = jnp.eye(diagonal.size, dtype=bool)
    return jnp.where(on_diagonal, (1 + regularization) * matrix + diagonal, matrix)

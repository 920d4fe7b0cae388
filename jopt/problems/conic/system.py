"""The scaled Newton system of a cone program: dense or sparse, whichever costs less.

With the cones' scalings `B` it is `[P (BA)ᵀ; BA −D] [x; v] = [f; g]`, where `D` is 0 on the
equalities and 1 on the other rows. Nothing here needs the inverse of a scaling, or its square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import eps, inner_products
from jopt.linalg.cholesky import Cholesky, cholesky
from jopt.linalg.quasidefinite import Price
from jopt.linalg.saddle import Saddle, complement, raised
from jopt.linalg.sparse import to_dense
from jopt.linalg.sparse.operations import is_static
from jopt.linalg.sparse.symbolic import DENSE_SPEED
from jopt.problems.conic import sparse
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.product import Scalings
from jopt.problems.conic.scalings import ConeScaling

# With more than this share of its entries filled in, the scaled matrix is best kept as an array.
_FULL = 0.25
# The first of two factors is regularized this many times more, so that it seldom fails.
_ROUGH = 4


class Plan(NamedTuple):
    """How the system is factored, and at what price."""

    sparse: bool
    price: Price


def plan(problem: ConeData) -> Plan:
    """Choose for a traced or flat program, by the estimated times."""
    (m, n), kept = problem.A.shape, int(problem.equalities.sum())
    itemsize = problem.layout.dtype.itemsize
    operations = n**2 * (m + n / 6 + kept / 2) + kept**2 * (n + kept / 6)
    entries = 4 * m * n + 3 * n**2 + 2 * kept**2
    dense = Plan(False, Price(operations / DENSE_SPEED + entries, entries * itemsize))
    if not is_static(problem.P, problem.A) or sparse.entries(problem) > _FULL * m * n:
        return dense
    price = sparse.price(problem)
    return Plan(True, price) if price.time < dense.price.time else dense


def factor(problem: ConeData, scalings: Scalings, regularization: Scalar, share: Scalar) -> Saddle:
    """Factor the system of an equilibrated program.

    Args:
        problem: The program.
        scalings: The cones' `B`.
        regularization: Added to `P`, and to `D` on the equalities.
        share: By how much of itself each pivot is raised against rounding.
    """
    if plan(problem).sparse:
        return sparse.factor(problem, scalings, regularization, share)
    cones, n, dtype = problem.cones, problem.c.size, problem.c.dtype
    blocks = [
        jax.vmap(_scale_columns)(scaling, block).reshape(-1, n)
        for scaling, block in zip(scalings, cones.split(to_dense(problem.A)), strict=True)
    ]
    # Every row is eliminated into the Schur complement. With the equalities there too it is
    # definite where they alone fix a variable, and a second complement then makes them exact.
    scaled = jnp.concatenate(blocks)
    P = None if problem.P is None else to_dense(problem.P)
    scaled, basis, top = _whitened(scaled, P, regularization, share)
    kept = next((i for i, cone in enumerate(cones.cones) if cone._equality), None)
    ends = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
    A_eq = scaled[:0] if kept is None else jnp.split(scaled, ends)[kept]
    inner = complement(top, [A_eq], jnp.full(len(A_eq), 1 / regularization, dtype), share)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        parts = [part.ravel() for part in cones.split(g)]
        grouped = jnp.concatenate(parts)
        x, y = inner.solve(basis @ f + grouped @ scaled, g[:0] if kept is None else parts[kept])
        v = jnp.split(scaled @ x - grouped, ends)
        return x @ basis, cones.join([own + y if i == kept else own for i, own in enumerate(v)])

    return Saddle(solve, inner.ok)


def multiply(problem: ConeData, scalings: Scalings, x: Array, v: Array) -> tuple[Array, Array]:
    """The system's matrix, without regularization, times `[x; v]`."""
    cones, A = problem.cones, problem.A
    top = problem.curvature(x) + cones.scale_transposed(scalings, v) @ A
    return top, cones.scale(scalings, A @ x) - jnp.where(problem.equalities, 0, v)


def _whitened(
    A: Array, P: Array | None, regularization: Scalar, share: Scalar
) -> tuple[Array, Array, Cholesky]:
    """`A` in a basis for `x`, the rows of that basis, and the factor of `AᵀA + P` in it.

    Forming `AᵀA` squares the condition. Where that has cost half the digits, its factor only gives
    a basis in which `A` is nearly orthogonal. That is as accurate as QR (Fukaya and others, 2020).
    """
    gram, diagonal = inner_products(A, A), jnp.full(A.shape[1], regularization, A.dtype)
    matrix = raised(gram if P is None else gram + P, diagonal, _ROUGH * share)
    first = cholesky(matrix)

    def again(_: object) -> tuple[Array, Array, Cholesky]:
        basis = first.inverse_factor
        whitened, rest = A @ basis.T, regularization * basis
        rest = (rest if P is None else rest + basis @ P) @ basis.T
        gram = inner_products(whitened, whitened) + rest
        return whitened, basis, cholesky(raised(gram, 0 * diagonal, share))

    lost = jnp.any(first.pivots < eps(A) ** 0.5 * jnp.diagonal(matrix))
    return control.when(lost, again, (A, jnp.eye(diagonal.size, dtype=A.dtype), first))


def _scale_columns(scaling: ConeScaling, block: Array) -> Array:
    return jax.vmap(scaling.apply, 1, 1)(block)

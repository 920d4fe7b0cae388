"""The linearized optimality conditions of a program: their natural units and their solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar
from jopt.linalg.arithmetic import divide
from jopt.linalg.saddle import Saddle, factor_saddle
from jopt.linalg.sparse import Matrix
from jopt.problems.programs.rows import Rows

# Each pass halves the logarithm of the imbalance, so ten even out any that the sizes leave.
_PASSES = 10
# Units only weigh the regularization and the first point: a factor of this much does no harm.
_BALANCED = 4.0
# The weight of a mean cost in its column: enough to matter only where the entries are tiny.
_COST_WEIGHT = 0.1


class Scaling(NamedTuple):
    """Units in which the data is of size 1. They are applied to vectors, never to a matrix.

    Attributes:
        x: The unit of each variable.
        slack: The unit of each row of the stack.
        cost: The unit of the objective. A multiplier's unit is `cost / slack`.
    """

    x: Array
    slack: Array
    cost: Array


def equilibrate(rows: Rows, sizes: Array) -> Scaling:
    """Ruiz's equilibration of the constraint matrix, in the 1-norm, from the given sizes of `x`.

    The objective's coefficients count toward their column, relative to their mean. That keeps a
    column of tiny entries from being blown up, and scaling the objective changes only `cost`.
    """
    p = jax.tree.map(lax.stop_gradient, rows.problem)
    eq, ub, split = abs(p.A_eq), abs(p.A_ub), p.b_eq.size
    present = rows.present[: rows.count]
    # Row sums and column sums have the same total, so they can only meet at this ratio.
    aspect = (p.q.size / max(rows.count, 1)) ** 0.5

    def row_sums(x: Array) -> Array:
        return jnp.concatenate([eq @ x, ub @ x])

    def costs(x: Array) -> Array:
        return x * (jnp.abs(p.q) if p.P is None else jnp.abs(p.q) + abs(p.P) @ x)

    def mean(sizes: Array) -> Array:
        return divide(jnp.sum(sizes), jnp.sum(sizes > 0).astype(sizes.dtype), 1)

    typical = mean(costs(sizes)) / _COST_WEIGHT

    def balance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, x, weight = carry
        across = weight * row_sums(x) / aspect
        down = x * (weight[:split] @ eq + weight[split:] @ ub) * aspect + costs(x) / typical
        down, across = (lax.rsqrt(jnp.where(sums > 0, sums, 1)) for sums in (down, across))
        return count + 1, _is_uneven(down) | _is_uneven(across), x * down, weight * across

    weight = jnp.where(present, divide(aspect, row_sums(sizes), 1), 0)
    first: tuple[Array, ...] = (jnp.int32(0), jnp.asarray(True), sizes, weight)
    _, _, x, weight = control.while_loop(lambda c: c[1] & (c[0] < _PASSES), balance, first, _PASSES)
    slack = divide(1, weight, 1)
    return Scaling(x, rows.stack(slack[:split], slack[split:], x, x), mean(costs(x)))


def factor(
    rows: Rows, P: Matrix | None, diagonal: Array, weights: Array, regularization: Scalar
) -> Saddle:
    """Factor `[P + diag(diagonal), Gᵀ; G, −1/weights]`. Bounds touch only the diagonal."""
    p, count, w = rows.problem, rows.count, rows.split(weights)
    inner = factor_saddle(
        P, diagonal + w.lower + w.upper, p.A_eq, p.A_ub, weights[:count], regularization
    )

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        side = rows.split(g)
        x, y = inner.solve(f - w.lower * side.lower + w.upper * side.upper, g[:count])
        lower, upper = w.lower * (-x - side.lower), w.upper * (x - side.upper)
        return x, rows.stack(y[: p.b_eq.size], y[p.b_eq.size :], lower, upper)

    return Saddle(solve, inner.ok)


def _is_uneven(change: Array) -> Array:
    return jnp.any((change**2 > _BALANCED) | (change**2 < 1 / _BALANCED))

"""The limited-memory BFGS method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import static
from jopt.linalg.arithmetic import divide
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import check_count
from jopt.solvers.smooth.descent import Descent, DescentState, Direction, Secant, scaled_gradient
from jopt.solvers.smooth.pairs import Pairs, shrinkage


class Memory(NamedTuple):
    """The pairs, and their inner products with one another and with the gradient.

    Products of `y` with `y` or `g` are taken in the state's units.

    Attributes:
        cross: `sᵢᵀyⱼ`, where pair `i` is older than pair `j`.
        gram: `yᵢᵀyⱼ`.
        seen: `sᵢᵀg` and `yᵢᵀg`, as two rows.
    """

    pairs: Pairs
    cross: Array
    gram: Array
    seen: Array


class LBFGS(Descent):
    """BFGS on the last `memory` steps, applied by the two-loop recursion.

    Pick it for large smooth problems: time and storage per step are `O(memory · n)`. The recursion
    runs on inner products, so that a step reads the stored vectors only twice. Nocedal and Wright,
    section 7.2; Chen, Wang and Zhou, "Large-scale L-BFGS using MapReduce", 2014.

    Attributes:
        line_search: From `jopt.linesearch`.
        memory: How many steps to keep.

    Examples:
        >>> x0 = jnp.zeros(1000)
        >>> sol = jopt.minimize(lambda x: jnp.sum((x - 1) ** 2), x0, solver=jopt.LBFGS())
        >>> bool(sol.success)
        True
    """

    memory: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)

    def _empty_memory(self, x: Array) -> Memory:
        square = jnp.zeros((self.memory + 1, self.memory + 1), x.dtype)
        return Memory(Pairs.blank(x, self.memory), square, square, square[:2])

    def _reuse_memory(self, memory: Memory, state: DescentState) -> Memory:
        return memory._replace(seen=_products(memory.pairs, state))

    def _update_curvature(self, before: DescentState, after: DescentState) -> tuple[Memory, Array]:
        old, secant = before.memory, Secant.between(before, after)
        pairs = old.pairs.add(secant, before.restarted, before.units)
        seen = _products(pairs, after)
        # The products with the new `y` are differences of those with the gradients.
        with_steps, with_changes = shrinkage(secant, before.units) * (seen - old.seen)
        new = jnp.arange(self.memory + 1) == old.pairs.head
        own = divide(1, pairs.weights * pairs.scale)
        with_changes = jnp.where(new, own, with_changes)
        gram = jnp.where(
            new, with_changes[:, None], jnp.where(new[:, None], with_changes, old.gram)
        )
        cross = jnp.where(new, with_steps[:, None], old.cross)
        return Memory(pairs, cross, gram, seen), secant.is_positive

    def _direction(self, problem: Minimization, state: DescentState) -> Direction:
        pairs, cross, gram, seen = state.memory
        rows = jnp.arange(self.memory + 1)

        def newest_first(age: Array, shares: Array) -> Array:
            fitted = pairs.weights * (seen[0] - jnp.sum(cross * shares, axis=1))
            return jnp.where(rows == pairs.row(age), fitted, shares)

        def oldest_first(rank: Array, returns: Array) -> Array:
            fitted = shares - pairs.weights * (left + jnp.sum(cross * returns[:, None], axis=0))
            return jnp.where(rows == pairs.row(self.memory - 1 - rank), fitted, returns)

        none = jnp.zeros_like(pairs.weights)
        shares = control.fori_loop(0, self.memory, newest_first, none)
        left = pairs.scale * (seen[1] - gram @ shares)
        returns = control.fori_loop(0, self.memory, oldest_first, none)
        remainder = state.gradient - shares @ pairs.gradient_changes
        return Direction(-pairs.scale * scaled_gradient(state, remainder) - returns @ pairs.steps)


def _products(pairs: Pairs, state: DescentState) -> Array:
    scaled = scaled_gradient(state, state.gradient)
    return jnp.stack([pairs.steps @ state.gradient, pairs.gradient_changes @ scaled])

"""The latest secants of a limited-memory method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, max_norm
from jopt.solvers.smooth.descent import Secant


class Pairs(NamedTuple):
    """A ring with one spare row, so that a write never needs a read.

    Each pair is divided by the size of its `y`. That leaves the BFGS update as it is, and keeps
    the square of a gradient from overflowing.

    Attributes:
        weights: `1/sᵀy` for each row; 0 for an empty one.
        head: The spare row, which the next secant fills.
        scale: The multiple of `diag(units²)` that the inverse Hessian starts from.
    """

    steps: Array
    gradient_changes: Array
    weights: Array
    head: Array
    scale: Array

    @staticmethod
    def blank(x: Array, memory: int) -> "Pairs":
        rows = jnp.zeros((memory + 1, x.size), x.dtype)
        return Pairs(rows, rows, rows[:, 0], jnp.int32(0), jnp.ones((), x.dtype))

    def add(self, secant: Secant, restarted: Array, units: Array) -> "Pairs":
        """Keep the secant if its curvature is positive; if `restarted`, in place of all others."""
        keep, shrink = secant.is_positive, shrinkage(secant, units)
        s, y = shrink * secant.step, shrink * secant.gradient_change
        curvature = shrink * (shrink * secant.curvature)
        at_head = jnp.arange(self.weights.size) == self.head
        return Pairs(
            steps=self.steps.at[self.head].set(s),
            gradient_changes=self.gradient_changes.at[self.head].set(y),
            weights=jnp.where(
                at_head, divide(1, curvature), jnp.where(restarted & keep, 0, self.weights)
            ),
            head=(self.head + keep) % self.weights.size,
            scale=jnp.where(keep, divide(curvature, dot(units * y, units * y)), self.scale),
        )

    def row(self, age: Array | int) -> Array:
        """Where the pair of this age lies; the newest has age 0."""
        return (self.head - 1 - age) % self.weights.size

    def apply_within(self, vector: Array, free: Array, units: Array) -> Array:
        """Multiply by the inverse Hessian of the `free` entries, by the two-loop recursion."""
        count = self.weights.size - 1

        def pair(i: Array) -> tuple[Array, Array]:
            return jnp.where(free, self.steps[i], 0), jnp.where(free, self.gradient_changes[i], 0)

        def newest_first(age: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            vector, shares, weights = carry
            i = self.row(age)
            s, y = pair(i)
            # A secant most of whose curvature lay in the other entries says little of these.
            curvature = dot(s, y)
            weight = jnp.where(curvature * self.weights[i] > 0.1, divide(1, curvature), 0)
            share = weight * dot(s, vector)
            return vector - share * y, shares.at[i].set(share), weights.at[i].set(weight)

        def oldest_first(rank: Array, vector: Array) -> Array:
            i = self.row(count - 1 - rank)
            s, y = pair(i)
            return vector + (shares[i] - weights[i] * dot(y, vector)) * s

        first: tuple[Array, ...] = (vector, jnp.zeros_like(self.weights), self.weights)
        vector, shares, weights = control.fori_loop(0, count, newest_first, first)
        return control.fori_loop(0, count, oldest_first, self.scale * units * (units * vector))


def shrinkage(secant: Secant, units: Array) -> Array:
    """The factor with which a secant is stored; 0 for one that is not kept."""
    return jnp.where(secant.is_positive, divide(1, max_norm(units * secant.gradient_change)), 0)

"""Covers: sets of binaries that cannot all be on, and the lifted inequality that says so."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps
from jopt.solvers.programs.integer.branching import is_fractional
from jopt.solvers.programs.integer.cuts.cut import ROUNDINGS, Inequality, Point
from jopt.solvers.programs.pivoting.form import tolerances


class Knapsack(NamedTuple):
    """`weights·z ≤ capacity` for binaries `z`, each of them on at the bound that loads the row.

    Attributes:
        values: Those of `z` at the point.
    """

    weights: Array
    values: Array
    capacity: Array


def knapsack_of(point: Point, coefficients: Array, others: Array) -> Knapsack:
    """From `coefficients·v ≤ 0`, with the variables that are not binary at the given values."""
    empty = jnp.where(point.binary, jnp.where(coefficients > 0, point.lower, point.upper), others)
    terms = jnp.where(coefficients == 0, 0, coefficients * empty)
    weights = jnp.where(point.binary, jnp.abs(coefficients) * point.grid, 0)
    values = jnp.where(weights > 0, divide(jnp.abs(point.values - empty), point.grid), 0)
    # A set that fits to within the tolerance is no cover.
    share = 10 * tolerances(terms).feasible + ROUNDINGS * eps(terms)
    room = share * (jnp.sum(jnp.abs(terms)) + jnp.max(weights))
    return Knapsack(weights, values, room - jnp.sum(terms))


def find_cover(knapsack: Knapsack) -> tuple[Array, Array]:
    """The items that are on and then, greedily, those most nearly on; and their excess weight."""
    weights, values, capacity = knapsack
    price = jnp.where(is_fractional(values), divide(1 - values, weights), jnp.inf)

    def excess(cover: Array) -> Array:
        return jnp.sum(jnp.where(cover, weights, 0)) - capacity

    def going(cover: Array) -> Array:
        return (excess(cover) <= 0) & jnp.any(~cover & (price < jnp.inf))

    def extend(cover: Array) -> Array:
        return cover | (jnp.arange(cover.size) == jnp.argmin(jnp.where(cover, jnp.inf, price)))

    cover = control.while_loop(going, extend, (weights > 0) & ~is_fractional(1 - values))
    return cover, excess(cover)


def lifted_cover(point: Point, coefficients: Array) -> tuple[Inequality, Array]:
    """A lifted cover inequality for `coefficients·v ≤ 0`, and whether it cuts the point off.

    The cover's weights are capped so that they add up to the capacity. Any other item then counts
    for as many of the heaviest as it outweighs (Letchford and Souli, 2019).
    """
    knapsack = knapsack_of(point, coefficients, jnp.where(coefficients > 0, *point[1:3]))
    (weights, values, capacity), (cover, excess) = knapsack, find_cover(knapsack)
    exists = (excess > 0) & (capacity > 0)
    covered = jnp.where(cover & exists, weights, 0)

    def raise_cap(caps: tuple[Array, Array]) -> tuple[Array, Array]:
        heavy = covered > caps[1]
        left = capacity - jnp.sum(jnp.where(heavy, 0, covered))
        return caps[1], divide(left, jnp.sum(heavy, dtype=left.dtype))

    def count(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, total, counts = carry
        heaviest = jnp.argmax(left)
        total += left[heaviest]
        return (
            jnp.where(jnp.arange(left.size) == heaviest, 0, left),
            total,
            counts + (weights > total),
        )

    zero = jnp.zeros_like(capacity)
    cap, _ = control.while_loop(lambda caps: caps[1] > caps[0], raise_cap, (zero - 1, zero))
    first = jnp.minimum(covered, cap), zero, jnp.zeros_like(weights)
    _, _, counts = control.while_loop(
        lambda carry: jnp.any(carry[0] > 0) & (carry[1] < jnp.max(weights)), count, first
    )
    counts = jnp.where(cover, jnp.maximum(counts, 1), counts)
    most = jnp.sum(cover, dtype=counts.dtype) - 1

    on_v = jnp.sign(coefficients) * divide(counts, point.grid)
    shifts = jnp.where(counts > 0, on_v * jnp.where(coefficients > 0, point.lower, point.upper), 0)
    cut = Inequality(on_v, most + jnp.sum(shifts), zero)
    return cut, exists & (cap > 0) & (dot(counts, values) > most)

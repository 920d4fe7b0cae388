"""Ratio tests: how far a step can go, and what stops it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import entry
from jopt.solvers.programs.pivoting.form import tolerances

# Passing breakpoints compares every pair of columns, which needs no sort and no loop. Beyond this
# many columns it is cheaper to pass them one by one.
_PAIRWISE_LIMIT = 64


class Block(NamedTuple):
    """The entry that stops a step, and the step's length: infinite if none does."""

    which: Array
    length: Array


def first_block(room: Array, rate: Array, margin: Array, names: Array, bland: Array) -> Block:
    """Harris's test: the largest rate among the entries that block first, up to their margins.

    Args:
        room: How far each entry can move.
        rate: How fast it moves; zero for one that takes no part.
        margin: How far it may overshoot.
        names: The entries' variables.
        bland: Whether to take the lowest variable instead, as Bland's rule does.
    """
    moving = rate > 0
    limit = jnp.min(jnp.where(moving, jnp.maximum(room + margin, 0) / rate, jnp.inf))
    ratio = jnp.where(moving, jnp.maximum(room, 0) / rate, jnp.inf)
    which = pick(moving & (ratio <= limit), rate, names, bland)
    return Block(which, ratio[which])


def first_to_vanish(multipliers: Array, falls: Array, least: Array | float) -> Block:
    """The plain test: the multiplier that reaches zero first, of those falling faster than `least`.

    An infinite multiplier never does.
    """
    falling = (falls > least) & (multipliers < jnp.inf)
    ratios = jnp.where(falling, multipliers, 1) / jnp.where(falling, falls, 1)
    ratios = jnp.where(falling, ratios, jnp.inf)
    which = lax.argmin(ratios, 0, jnp.int32)
    return Block(which, entry(ratios, which))


def pick(candidates: Array, merit: Array, names: Array, bland: Array) -> Array:
    """The candidate of greatest merit or, under Bland's rule, the lowest variable."""
    merit = jnp.where(bland, -names.astype(merit.dtype), merit)
    return jnp.argmax(jnp.where(candidates, merit, -jnp.inf)).astype(jnp.int32)


def usable(rate: Array) -> Array:
    """The magnitudes, with zero for those too small to pivot on."""
    return jnp.where(jnp.abs(rate) > tolerances(rate).pivot, jnp.abs(rate), 0)


def passed_breakpoints(prices: Array, rate: Array, reach: Array, excess: Array) -> Array:
    """The columns that a long dual step moves to their other bound.

    They are the cheapest ones whose whole `reach` together still leaves the row's `excess` unmet.
    """
    moving = rate > 0
    ratio = jnp.where(moving, prices / rate, jnp.inf)
    relief = jnp.where(moving, rate * reach, 0)
    if rate.size <= _PAIRWISE_LIMIT:
        total = jnp.sum(jnp.where(ratio[:, None] <= ratio, relief[:, None], 0), axis=0)
        return moving & (total < excess)

    def passes(level: Array) -> Array:
        return (level < jnp.inf) & (jnp.sum(jnp.where(ratio <= level, relief, 0)) < excess)

    def following(level: Array) -> Array:
        return jnp.min(jnp.where(ratio > level, ratio, jnp.inf))

    return ratio < control.while_loop(passes, following, jnp.min(ratio))

"""Pivots that keep a point optimal on its active rows while they add the violated ones.

For an LP this is the dual simplex method on rows. For a strictly convex QP it is that of Goldfarb
and Idnani, "A numerically stable dual method for solving strictly convex quadratic programs", 1983.
A pivot costs a few products with a vector, and has none of the safeguards of `Simplex`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, entry, eps, max_norm
from jopt.linalg.cholesky import Cholesky
from jopt.problems.programs.rows import Rows
from jopt.solvers.programs.pivoting.ratio import first_to_vanish

NONE = -1


class Basis(NamedTuple):
    """The minimum on the active rows. Each of `n` slots holds one of them, or none.

    Attributes:
        directions: For each slot. One that holds a row raises that row by 1, and no other active
            one. In a QP the rest are orthonormal under `P`, and orthogonal to those.
        owner: The row in each slot.
        multipliers: For each slot; infinite for a row that must stay.
        active: Whether each row of the program is in a slot.
        entering: The row that still waits for a slot.
        multiplier: Its multiplier so far.
    """

    x: Array
    directions: Array
    owner: Array
    multipliers: Array
    active: Array
    entering: Array
    multiplier: Array


class Row(NamedTuple):
    """A violated row, scaled to norm 1 in the units of the variables.

    With a normal of zeros, a pivot changes no active row.

    Attributes:
        normal: The way in which its violation grows.
        distance: Its violation.
        side: −1 for an equation that falls short, so that `normal` is its negative; otherwise 1.
        stays: Whether it is an equation.
    """

    number: Array
    normal: Array
    distance: Array
    side: Array
    stays: Array


def cheapest_corner(rows: Rows, sizes: Array, reach: Array) -> Basis:
    """An LP's minimum on its bounds. One that is missing is put far out, and is no row."""
    q, bounds = rows.problem.q, rows.problem.bounds
    low = (q > 0) | ((q == 0) & jnp.isfinite(bounds.lower))
    sign, bound = jnp.where(low, -1, 1).astype(q.dtype), jnp.where(low, bounds.lower, bounds.upper)
    # Coming back from there costs a quarter of the digits.
    far = sizes * reach * eps(q) ** -0.25
    real, places = jnp.isfinite(bound), rows.split(jnp.arange(rows.limits.size, dtype=jnp.int32))
    none = rows.split(jnp.zeros_like(rows.present))
    return Basis(
        x=jnp.where(real, bound, sign * far),
        directions=jnp.where(np.eye(q.size, dtype=bool), sign * sizes, 0),
        owner=jnp.where(real, jnp.where(low, places.lower, places.upper), NONE),
        multipliers=jnp.abs(q) * sizes,
        active=rows.stack(none.eq, none.ineq, real & low, real & ~low),
        entering=jnp.int32(NONE),
        multiplier=jnp.zeros((), q.dtype),
    )


def exchange(basis: Basis, row: Row) -> tuple[Basis, Array]:
    """An LP's pivot, and whether any row could make way for this one."""
    falls = basis.directions @ row.normal
    place, multiplier = first_to_vanish(
        basis.multipliers, falls, eps(falls) ** (2 / 3) * max_norm(falls)
    )
    met = multiplier < jnp.inf
    slot = met & _marks(falls, place)
    own = entry(basis.directions, place) * divide(1, jnp.where(met, entry(falls, place), 0))
    kept = jnp.where(slot[:, None], 0, basis.directions)
    shares = jnp.where(slot, -row.side, falls)
    moved = basis._replace(x=basis.x - row.distance * own, directions=kept - shares[:, None] * own)
    return _updated(moved, row, place, met, met, jnp.where(met, multiplier, 0), falls), met


def free_minimum(rows: Rows, factor: Cholesky) -> Basis:
    """A QP's minimum without constraints."""
    q = rows.problem.q
    return Basis(
        x=-factor.solve(q),
        directions=factor.inverse_factor,
        owner=jnp.full(q.size, NONE, jnp.int32),
        multipliers=jnp.zeros_like(q),
        active=jnp.zeros_like(rows.present),
        entering=jnp.int32(NONE),
        multiplier=jnp.zeros((), q.dtype),
    )


def add_or_drop(P: Array, compliance: Array, basis: Basis, row: Row) -> tuple[Basis, Array]:
    """A QP's pivot: meet the row, or drop one in its way. Also whether either was possible.

    `compliance` is roughly the diagonal of `P⁻¹`.
    """
    directions, held = basis.directions, basis.owner != NONE
    # Moving by −t times the free part raises the new multiplier by t, and lowers the others.
    parts = directions @ row.normal
    free, falls = jnp.where(held, 0, parts), jnp.where(held, parts, 0)
    square = dot(free, free)
    independent = square > eps(parts) * dot(row.normal, compliance * row.normal)
    full = divide(row.distance, jnp.where(independent, square, 0), jnp.inf)
    blocking, partial = first_to_vanish(basis.multipliers, falls, 0)
    met = jnp.minimum(full, partial) < jnp.inf
    enters, length = met & (full <= partial), jnp.where(met, jnp.minimum(full, partial), 0)
    vacant = jnp.min(jnp.where(held, held.size, np.arange(held.size, dtype=np.int32)))
    place = jnp.where(enters, vacant, blocking)
    slot = met & _marks(parts, place)

    move, own = free @ directions, entry(directions, place)
    shares = jnp.where(slot, -row.side, falls)
    of_move, of_own = _to_add(free, shares, slot, entry(free, place), jnp.where(enters, square, 1))

    def drop(_: Array) -> Array:
        overlaps = directions @ (P @ own)
        return _to_drop(overlaps, held, slot, entry(overlaps, place))

    of_move = jnp.where(enters, of_move, 0)
    of_own = control.when(met & ~enters, drop, jnp.where(enters, of_own, 0))
    kept = jnp.where(slot[:, None], 0, directions)
    moved = basis._replace(
        x=basis.x - length * move, directions=kept - of_move[:, None] * move - of_own[:, None] * own
    )
    return _updated(moved, row, place, met, enters, length, falls), met


def _marks(like: Array, index: Array) -> Array:
    """True at the index alone."""
    return index == np.arange(like.size, dtype=np.int32)


def _updated(
    basis: Basis, row: Row, place: Array, met: Array, enters: Array, length: Array, falls: Array
) -> Basis:
    """The basis after the new multiplier has risen by `length`, and the slot has been emptied."""
    slot = met & _marks(falls, place)
    leaving = met & _marks(basis.active, entry(basis.owner, place))
    multiplier = jnp.where(row.stays, jnp.inf, basis.multiplier + length)
    return basis._replace(
        owner=jnp.where(slot, jnp.where(enters, row.number, NONE), basis.owner),
        multipliers=jnp.where(slot, multiplier, jnp.maximum(basis.multipliers - length * falls, 0)),
        active=(basis.active | (enters & _marks(basis.active, row.number))) & ~leaving,
        entering=jnp.where(enters, NONE, row.number),
        multiplier=jnp.where(enters, 0, multiplier),
    )


def _to_add(
    free: Array, shares: Array, slot: Array, corner: Array, square: Array
) -> tuple[Array, Array]:
    """The shares of the move and of the slot's direction that each direction gives up.

    Among the free directions, that is the Householder reflection of `free` onto the slot, where
    its entry is `corner`.
    """
    length = jnp.where(corner < 0, -1, 1) * jnp.sqrt(square)
    reflected = jnp.where(slot, 0, free) * (1 / (length + corner))
    return (reflected * length + shares) * (1 / square), reflected


def _to_drop(overlaps: Array, held: Array, slot: Array, square: Array) -> Array:
    """The shares of the slot's direction that make it a unit, and the held ones orthogonal."""
    return jnp.where(slot, -jnp.sqrt(square), jnp.where(held, overlaps, 0)) * (1 / square)

"""The scaled Newton system of a cone program as one sparse quasi-definite matrix.

A scaling mixes the rows of its block, so each row gets every column that the block has. A large
second-order cone is *lifted* instead. Normal to its axis `q` the scaling is a multiple of the
identity, and `‖v − q qᵀv‖` is the least `‖v − q t‖`: so its rows keep their pattern, beside one
more variable `t` and two dense rows for the eigenvectors along the axis.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import Scalar
from jopt.linalg import quasidefinite
from jopt.linalg.arithmetic import eps
from jopt.linalg.saddle import Saddle
from jopt.linalg.sparse import SparseMatrix
from jopt.linalg.sparse.operations import positions, to_sparse
from jopt.linalg.sparse.structure import Pattern, interleaved
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.product import Run, Scalings, rows_of
from jopt.problems.conic.scalings import Axial, ConeScaling

_HALF = 0.5**0.5
# Lifting adds rows and pivots that are less safe, so it must save this factor in entries.
_SAVING = 2


class _Group(NamedTuple):
    """The entries of `A` in one group. A panel is one block's part of one column.

    Attributes:
        shape: The number of blocks, and their size.
        entries: Their places in the matrix's data.
        offsets: The row of each within its block.
        panels: The panel of each.
        blocks: The block of each panel.
        columns: The column of each panel.
    """

    shape: tuple[int, int]
    entries: np.ndarray
    offsets: np.ndarray
    panels: np.ndarray
    blocks: np.ndarray
    columns: np.ndarray
    equality: bool
    lifted: bool

    @property
    def unknowns(self) -> tuple[int, int]:
        """The number of blocks, and the unknowns of each. Lifting appends a row, and then `t`."""
        return self.shape[0], self.shape[1] + 2 * self.lifted

    def stored(self, lifted: bool) -> int:
        """The entries that it has in the system."""
        if lifted:
            return self.entries.size + 2 * self.blocks.size + self.shape[0] * self.shape[1]
        return self.blocks.size * self.shape[1]


class _Key(NamedTuple):
    """All that the structure depends on. `kinds` has each group's `_equality` and `_axial`."""

    A: Pattern
    P: Pattern | None
    runs: tuple[Run, ...]
    kinds: tuple[tuple[bool, bool], ...]


class _Triangle(NamedTuple):
    """The diagonal, the entries `upper` of `P`, and then each group's.

    Attributes:
        safe: The rows that are best eliminated first: those of `unit` that are not dense.
        unit: The rows of the cones proper, whose diagonal is −1.
    """

    pattern: Pattern
    upper: np.ndarray
    signs: np.ndarray
    safe: np.ndarray
    unit: np.ndarray


def entries(problem: ConeData) -> int:
    """How many entries the scaled `A` has."""
    return sum(group.stored(group.lifted) for group in _groups(_key(problem)))


def price(problem: ConeData) -> quasidefinite.Price:
    """What a factorization takes."""
    half = _triangle(_key(problem))
    return quasidefinite.price(half.pattern, half.signs, problem.layout.dtype.itemsize, half.safe)


def factor(problem: ConeData, scalings: Scalings, regularization: Scalar, share: Scalar) -> Saddle:
    """As `system.factor`."""
    key, cones, n = _key(problem), problem.cones, problem.c.size
    groups, half = list(zip(_groups(key), scalings, strict=True)), _triangle(key)
    data = _in_order(to_sparse(problem.A), key.A)
    # An equality may be eliminated before its variables. Its rounding must not drown them.
    softness = jnp.where(half.unit, 1, jnp.maximum(regularization, eps(data) ** 0.5))
    values = [jnp.where(half.signs > 0, regularization, -softness).astype(data.dtype)]
    if problem.P is not None:
        values.append(to_sparse(problem.P).data[half.upper])
    for group, scaling in groups:
        values += (_lifted if group.lifted else _filled)(group, scaling, data[group.entries])
    matrix = SparseMatrix.on(half.pattern, jnp.concatenate(values))
    factored = quasidefinite.factor_quasidefinite(matrix, half.signs, share, half.safe)
    ends = n + np.cumsum([0, *(np.prod(group.unknowns) for group, _ in groups[:-1])])

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        sides = [
            jax.vmap(_lift)(cast(Axial, scaling), part) if group.lifted else part
            for (group, scaling), part in zip(groups, cones.split(g), strict=True)
        ]
        x, *parts = jnp.split(factored.solve(jnp.concatenate([f, *map(jnp.ravel, sides)])), ends)
        return x, cones.join(
            [
                jax.vmap(_lower)(cast(Axial, scaling), part.reshape(group.unknowns))
                if group.lifted
                else part
                for (group, scaling), part in zip(groups, parts, strict=True)
            ]
        )

    return Saddle(solve, factored.ok)


def _key(problem: ConeData) -> _Key:
    """The same before and after `flatten`, so that the analysis is done once."""
    P = None if problem.P is None else positions(problem.P).symmetric
    kinds = tuple((cone._equality, cone._axial) for cone in problem.cones.cones)
    return _Key(interleaved(positions(problem.A))[0], P, problem.cones.runs, kinds)


def _in_order(matrix: SparseMatrix, pattern: Pattern) -> Array:
    own = positions(matrix)
    return matrix.data if own == pattern else matrix.data[interleaved(own)[1]]


@functools.lru_cache(maxsize=16)
def _groups(key: _Key) -> list[_Group]:
    (m, n), groups = key.A.shape, []
    for rows, (equality, axial) in zip(rows_of(key.runs), key.kinds, strict=True):
        places = np.full(m, -1)
        places[rows.ravel()] = np.arange(rows.size)
        own = np.flatnonzero(places[key.A.rows] >= 0)
        blocks, offsets = np.divmod(places[key.A.rows[own]], rows.shape[1])
        merged, panels = Pattern(blocks, key.A.columns[own], (len(rows), n)).merged
        indices = own.astype(np.int32), offsets.astype(np.int32), panels
        group = _Group(rows.shape, *indices, merged.rows, merged.columns, equality, False)
        pays = _SAVING * group.stored(True) < group.stored(False)
        groups.append(group._replace(lifted=axial and pays))
    return groups


@functools.lru_cache(maxsize=16)
def _triangle(key: _Key) -> _Triangle:
    n, upper = key.A.shape[1], np.zeros(0, np.int32)
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    if key.P is not None:
        upper = np.flatnonzero(key.P.rows <= key.P.columns).astype(np.int32)
        pairs.append((key.P.rows[upper], key.P.columns[upper]))
    signs, safe, unit, top = [np.ones(n, int)], [np.zeros(n, bool)], [np.zeros(n, bool)], n
    for group in _groups(key):
        (count, width), size = group.unknowns, group.shape[1]
        own = top + np.arange(count * width).reshape(count, width)
        if group.lifted:
            tail = group.offsets > 0
            panels, offsets = group.panels[tail], group.offsets[tail]
            pairs.append((own[group.blocks[panels], offsets], group.columns[panels]))
            pairs += [(own[group.blocks, place], group.columns) for place in (0, size)]
            pairs.append((own[:, 1:size].ravel(), np.repeat(own[:, -1], size - 1)))
        else:
            pairs.append((own[group.blocks].ravel(), np.repeat(group.columns, size)))
        place = np.tile(np.arange(width), count)
        signs.append(np.where(place <= size, -1, 1))
        unit.append((place <= size) & (not group.equality))
        safe.append(unit[-1] & ((place % size > 0) | (not group.lifted)))
        top += own.size
    rows, columns = (np.concatenate([np.arange(top), *side]) for side in zip(*pairs, strict=True))
    marks = (np.concatenate(part) for part in (signs, safe, unit))
    return _Triangle(Pattern(rows, columns, (top, top)), upper, *marks)


def _filled(group: _Group, scaling: ConeScaling, data: Array) -> list[Array]:
    size = group.shape[1]
    panels = jnp.zeros(group.blocks.size * size, data.dtype)
    panels = panels.at[group.panels * size + group.offsets].add(data, wrap_negative_indices=False)

    def scaled(block: Array | np.ndarray, panel: Array) -> Array:
        if group.shape[0] == 1:
            return jax.tree.map(lambda leaf: leaf[0], scaling).apply(panel)
        return jax.tree.map(lambda leaf: leaf[block], scaling).apply(panel)

    return [jax.vmap(scaled)(group.blocks, panels.reshape(-1, size)).ravel()]


def _lifted(group: _Group, scaling: ConeScaling, data: Array) -> list[Array]:
    axial, tail = cast(Axial, scaling), group.offsets > 0
    blocks, zeros = group.blocks[group.panels[tail]], jnp.zeros(group.blocks.size, data.dtype)
    head = zeros.at[group.panels[~tail]].add(data[~tail])
    projected = data[tail] * axial.axis[blocks, group.offsets[tail] - 1]
    along = zeros.at[group.panels[tail]].add(projected)
    return [
        axial.rest[blocks] * data[tail],
        _HALF * axial.plus[group.blocks] * (head + along),
        _HALF * axial.minus[group.blocks] * (head - along),
        -axial.axis.ravel(),
    ]


def _lift(scaling: Axial, g: Array) -> Array:
    along = jnp.sum(scaling.axis * g[1:], keepdims=True)
    up, down = _HALF * (g[:1] + along), _HALF * (g[:1] - along)
    return jnp.concatenate([up, g[1:] - along * scaling.axis, down, jnp.zeros_like(up)])


def _lower(scaling: Axial, v: Array) -> Array:
    up, down = _HALF * v[:1], _HALF * v[-2:-1]
    return jnp.concatenate([up + down, v[1:-2] + (up - down) * scaling.axis])

"""The sizes in a cone program, worked out on linear views of it by the code for LPs and QPs."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import UserInput
from jopt.linalg.arithmetic import divide, eps, max_norm
from jopt.linalg.sparse import Matrix, SparseMatrix, scale
from jopt.linalg.sparse.structure import Pattern
from jopt.problems.conic.cone import Cone
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.product import Product
from jopt.problems.programs.measure import shares, units_at
from jopt.problems.programs.program import Program, SidedBounds, Units
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows
from jopt.problems.programs.sizes import variable_sizes
from jopt.problems.programs.system import Scaling, equilibrate

D = TypeVar("D", bound=ConeData)


class Sizes(NamedTuple):
    """What depends on the data alone.

    Attributes:
        units: What residuals are compared with.
        scaling: Units in which the data is of size 1. The rows of a block share theirs, which
            keeps the cone's shape.
    """

    units: Units
    scaling: Scaling


def sizes_of(problem: ConeData) -> Sizes:
    """Each block counts as one inequality, with its largest entry in each column."""
    p = lax.stop_gradient(problem)
    cones, limits = p.cones, jnp.abs(p.b)
    forcing = cones.per_block(_shuts_out_origin, p.b)
    largest = cones.per_block(lambda _, own: jnp.max(own), limits)
    blocks = _linear(p, A_ub=_by_block(cones, p.A), b_ub=jnp.where(forcing, -largest, largest))
    rows = Rows(_linear(p, A_ub=p.A, b_ub=jnp.where(forcing[cones.owners], -limits, limits)))
    unit = units_at(rows, *variable_sizes(blocks))

    scaling = equilibrate(Rows(blocks), unit.typical)
    # The largest row of a block gets the size that was meant for all its columns together.
    whole = Rows(blocks).row_terms(scaling.x)[cones.owners]
    slack = scaling.slack[cones.owners] * divide(cones.tie(rows.row_terms(scaling.x)), whole, 1)
    # A limit that is far away leaves a slack of its own size.
    slack = jnp.maximum(slack, jnp.where(forcing | (largest == jnp.inf), 0, largest)[cones.owners])
    return Sizes(_by_cone(cones, rows, unit), scaling._replace(slack=slack))


def as_equalities(problem: ConeData, units: Units) -> Program:
    """The program with `A x = b`, whose residual a slack then completes."""
    return _linear(problem, A_eq=problem.A, b_eq=problem.b).replace(_units=units)


def in_units(problem: D, unit: Scaling) -> D:
    """The equilibrated program. A row that is switched off becomes `0 ≤ 1`."""
    p, present = problem, problem.present
    return p.replace(
        c=p.c * unit.x / unit.cost,
        A=scale(p.A, jnp.where(present, 1 / unit.slack, 0), unit.x),
        b=jnp.where(present, p.b, unit.slack) / unit.slack,
        P=None if p.P is None else scale(p.P, unit.x / unit.cost, unit.x),
        smoothing=None if p.smoothing is None else p.smoothing / unit.cost,
    )


def _linear(problem: ConeData, **rows: UserInput) -> Program:
    c = problem.c
    none, far = jnp.zeros((0, c.size), c.dtype), jnp.full_like(c, jnp.inf)
    blocks: dict[str, UserInput] = {"A_ub": none, "b_ub": c[:0], "A_eq": none, "b_eq": c[:0]}
    return QuadraticProgram(
        problem.P,
        c,
        **blocks | rows,
        bounds=SidedBounds(-far, far, ()),
        constant=jnp.zeros((), c.dtype),
        _layout=problem.layout,
    )


def _shuts_out_origin(cone: Cone, b: Array) -> Array:
    size = max_norm(b)
    if cone._entrywise:
        return (b[0] < 0) | (cone._equality & (size > 0))
    nudged = divide(b, size) + eps(b) ** 0.5 * cone._center(b.dtype)
    return ~cone._is_interior(nudged)


def _by_block(cones: Product, A: Matrix) -> Matrix:
    """The largest magnitude of each block in each column."""
    if not isinstance(A, SparseMatrix):
        return jnp.concatenate([jnp.max(jnp.abs(part), axis=1) for part in cones.split(A)])
    shape = sum(map(len, cones.rows)), A.shape[1]
    if A.pattern is None:
        owners = jnp.asarray(cones.owners)[A.rows]
        return jnp.zeros(shape, A.dtype).at[owners, A.columns].max(jnp.abs(A.data))
    merged, places = Pattern(cones.owners[A.rows], A.columns, shape).merged
    return SparseMatrix.on(merged, jnp.zeros(merged.size, A.dtype).at[places].max(jnp.abs(A.data)))


def _by_cone(cones: Product, rows: Rows, unit: Units) -> Units:
    """A row with little or nothing in it takes its scale from the rest of its block."""
    if np.all(cones.marks(lambda cone: cone._entrywise)):
        return unit
    limits, norms = jnp.abs(rows.limits), rows.row_terms(unit.typical)

    def raised(scales: Array) -> Array:
        own = jnp.where(norms > 0, scales, limits)
        block = cones.tie(own)
        return jnp.where(block > 0, jnp.maximum(own, shares(own)[0] * block), scales)

    tied = cones.tie(norms)
    tied = jnp.where(tied > 0, tied, 1)
    return unit._replace(
        norms=tied,
        rows=raised(unit.rows),
        loosest=raised(unit.loosest),
        reach=1 + max_norm(limits / tied),
    )

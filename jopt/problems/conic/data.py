"""The data of a cone program, as given and in flat form."""

from dataclasses import field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import PyTree, UserInput
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, cast_floats, dot
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import SparseMatrix, symmetric_part
from jopt.linalg.sparse.operations import for_products
from jopt.problems.base import Problem
from jopt.problems.conic.product import Product
from jopt.problems.programs import input as program_input


class ConeData(Problem):
    """The fields of a `ConeProgram`, which adds what is built on them.

    Once it is traced, `cones` is a `Product`.
    """

    c: UserInput
    A: UserInput
    b: UserInput
    cones: UserInput
    P: UserInput = field(default=None, kw_only=True)
    smoothing: UserInput = field(default=None, kw_only=True)

    @property
    def equalities(self) -> np.ndarray:
        """For solvers: which rows are in a zero cone."""
        return self.cones.marks(lambda cone: cone._equality)

    @property
    def present(self) -> Array:
        """For solvers: which rows are not inequalities with an infinite limit."""
        inequalities = self.cones.marks(lambda cone: cone._entrywise and not cone._equality)
        return ~(inequalities & (self.b == jnp.inf))

    def curvature(self, x: Array) -> Array:
        """For solvers: `P x`."""
        return jnp.zeros_like(x) if self.P is None else self.P @ x

    def value(self, x: Array) -> Array:
        """For solvers: the objective."""
        return dot(x, self.c + self.curvature(x) / 2)

    def status(self) -> Array:
        """For solvers: `NONFINITE` for broken data, or `RUNNING`."""
        limits = jnp.where(self.present, self.b, 0)
        finite = all_finite((self.c, self.A, limits, self.P, self.smoothing, self.cones))
        return jnp.where(finite, Status.RUNNING, Status.NONFINITE).astype(jnp.int32)

    def parts(self) -> frozenset[str]:
        return frozenset(name for name in ("P", "smoothing") if getattr(self, name) is not None)

    def trace(self, x0: PyTree) -> Self:
        c, cones = program_input.read_vector(self.c, "c"), Product.of(self.cones)
        A, b = program_input.read_rows(self.A, self.b, "", c.size)
        if A is None or b is None:
            raise ValueError("A has no row. Without constraints, use jopt.quadprog.")
        if cones.size != b.size:
            raise ValueError(
                f"The cones cover {cones.size} rows, but A has {b.size}. PSD(k) covers k(k+1)/2 "
                "rows, and Exponential() and Power(alpha) three each."
            )
        data = {"c": c, "A": A, "b": b, "P": program_input.read_square(self.P, c.size, "c")}
        numbers = [v.data if isinstance(v, SparseMatrix) else v for v in data.values()]
        layout = Layout.of(c, "c").astype(Layout.of(numbers, "The data").dtype)
        program_input.check_start(x0, c.size)
        smoothing = program_input.read_smoothing(self.smoothing)
        return self.replace(**data, cones=cones, smoothing=smoothing, _layout=layout)

    def flatten(self) -> Self:
        """Solvers see arrays of one dtype, and a symmetric `P`."""
        dtype = self.layout.dtype

        def array(value: UserInput) -> UserInput:
            if isinstance(value, SparseMatrix):
                return value.with_data(array(value.data))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), value)

        return self.replace(
            c=array(self.c),
            A=for_products(array(self.A)),
            b=array(self.b).ravel(),
            cones=cast_floats(self.cones, dtype),
            P=None if self.P is None else symmetric_part(array(self.P)),
            smoothing=array(self.smoothing),
        )

"""The data of a linear, quadratic or integer program, as given and in flat form."""

from dataclasses import field
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import PyTree, UserInput, static
from jopt.linalg.arithmetic import dot
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import SparseMatrix, symmetric_part, to_dense
from jopt.linalg.sparse.operations import for_products
from jopt.problems.base import Problem
from jopt.problems.bounds import Bounds, flatten_bounds, read_bounds
from jopt.problems.programs import input as program_input

_MATRICES = ("P", "A_ub", "A_eq")
SIDES = ("lower", "upper")


class SidedBounds(Bounds):
    """Flat bounds that remember which sides were given, so that the others cost nothing."""

    sides: tuple[str, ...] = static(default=SIDES)

    def replace(self, **changes: Array) -> Bounds:  # type: ignore[override]
        """Plain bounds, since a change may bring a side in."""
        return Bounds(self.lower, self.upper).replace(**changes)


class Units(NamedTuple):
    """The sizes that a program's residuals are compared with when the point itself gives none.

    Attributes:
        least: For each variable, a size that errs on the small side.
        typical: One that errs toward the unit that the user chose.
        norms: Each row's 1-norm, with the variables in units of their typical sizes.
        rows: Each row's scale at the origin: its limit, plus its norm at the least sizes or 1.
        loosest: The most that the sizes of a point add up to in that scale.
        reach: The largest limit, in units of its row's norm, plus about 1.
        cost: The largest cost of a variable of its least size.
        slope: The size of the gradient in the units that the user chose.
        gap: The size of an objective whose value is zero.
    """

    least: Array
    typical: Array
    norms: Array
    rows: Array
    loosest: Array
    reach: Array
    cost: Array
    slope: Array
    gap: Array


class Program(Problem):
    """The fields of a `QuadraticProgram`, which adds what is built on them.

    Attributes:
        _units: Those of the flat program, once a solver has worked them out.
        _hole: If a variable may be semi-continuous, the open interval between zero and its bounds,
            in which it must not lie. The flat `bounds` then take in zero.
    """

    P: UserInput
    q: UserInput
    A_ub: UserInput = None
    b_ub: UserInput = None
    A_eq: UserInput = None
    b_eq: UserInput = None
    bounds: UserInput = None
    constant: UserInput = field(default=0.0, kw_only=True)
    maximize: bool = static(default=False, kw_only=True)
    integrality: UserInput = field(default=None, kw_only=True)
    smoothing: UserInput = field(default=None, kw_only=True)
    names: UserInput = static(default=None, kw_only=True)
    _units: Units | None = field(default=None, kw_only=True, repr=False)
    _hole: Bounds | None = field(default=None, kw_only=True, repr=False)

    def objective(self, x: Array) -> Array:
        """For solvers: the objective to minimize, without the constant."""
        return dot(x, self.q if self.P is None else self.q + self.P @ x / 2)

    def gradient(self, x: Array) -> Array:
        """For solvers: the gradient of `objective`."""
        return self.q if self.P is None else self.q + self.P @ x

    def value(self, x: Array) -> Array:
        """For solvers: the objective with the constant and the sense as the user gave them."""
        return self.constant + (-self.objective(x) if self.maximize else self.objective(x))

    def dense(self) -> Self:
        """The same problem with every matrix as an array."""
        return self.replace(**{name: to_dense(getattr(self, name)) for name in _MATRICES})

    def parts(self) -> frozenset[str]:
        optional = ("P", "integrality", "smoothing")
        return frozenset(name for name in optional if getattr(self, name) is not None)

    def trace(self, x0: PyTree) -> Self:
        q = program_input.read_vector(self.q, "q")
        n = q.size
        A_ub, b_ub = program_input.read_rows(self.A_ub, self.b_ub, "ub", n)
        A_eq, b_eq = program_input.read_rows(self.A_eq, self.b_eq, "eq", n)
        P = program_input.read_square(self.P, n)
        data = {"P": P, "q": q, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        numbers = [v.data if isinstance(v, SparseMatrix) else v for v in data.values()]
        layout = Layout.of(q, "q").astype(Layout.of(numbers, "The data").dtype)
        program_input.check_start(x0, n)
        if np.ndim(self.constant) != 0:
            raise ValueError(f"constant must be a scalar; its shape is {np.shape(self.constant)}.")
        return self.replace(
            **data,
            bounds=read_bounds(self.bounds, layout, self.integrality is not None),
            integrality=program_input.read_integrality(self.integrality, n),
            smoothing=program_input.read_smoothing(self.smoothing),
            names=None,
            _layout=layout,
        )

    def flatten(self) -> Self:
        """Solvers see a minimization with a symmetric `P`, every block present and flat bounds."""
        n, dtype = self.layout.size, self.layout.dtype

        def array(value: UserInput, empty: tuple[int, ...] = ()) -> UserInput:
            if isinstance(value, SparseMatrix):
                return value.with_data(array(value.data))
            return jnp.zeros(empty, dtype) if value is None else jnp.asarray(value, dtype)

        P = None if self.P is None else symmetric_part(array(self.P))
        integer, given = self.integrality, self.bounds or Bounds()
        bounds = flatten_bounds(given, self.layout)
        hole = None
        if integer is not None and integer.dtype != bool:
            _refuse_outside_a_solve(integer)
            integer, bounds, hole = _read_codes(jnp.broadcast_to(integer, n), bounds)
        if integer is None:
            sides = tuple(side for side in ("lower", "upper") if getattr(given, side) is not None)
            bounds = SidedBounds(bounds.lower, bounds.upper, sides)
        return self.replace(
            P=-P if self.maximize and P is not None else P,
            q=-array(self.q) if self.maximize else array(self.q),
            A_ub=for_products(array(self.A_ub, (0, n))),
            b_ub=array(self.b_ub, (0,)).ravel(),
            A_eq=for_products(array(self.A_eq, (0, n))),
            b_eq=array(self.b_eq, (0,)).ravel(),
            bounds=bounds,
            constant=array(self.constant),
            integrality=None if integer is None else jnp.broadcast_to(integer, n),
            smoothing=None if self.smoothing is None else array(self.smoothing),
            _hole=hole,
        )


Q = TypeVar("Q", bound=Program)


def _refuse_outside_a_solve(codes: UserInput) -> None:
    """Code that reads the flat bounds as concrete data would take the hull for the whole story."""
    if not isinstance(codes, jax.core.Tracer) and not jax.config.values["jax_disable_jit"]:
        raise ValueError(
            "A program with semi-continuous variables (integrality 2 or 3) can be solved, but not "
            "restated. Give each a binary z, with l·z ≤ x ≤ u·z."
        )


def _read_codes(codes: Array, bounds: Bounds) -> tuple[Array, Bounds, Bounds]:
    """From SciPy's codes: which variables are integers, the hull of their values, and its hole."""
    integer, semi = (codes == 1) | (codes == 3), (codes == 2) | (codes == 3)
    lower = jnp.where(codes == 3, jnp.ceil(bounds.lower), bounds.lower)
    upper = jnp.where(codes == 3, jnp.floor(bounds.upper), bounds.upper)
    only_zero = semi & ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    lower, upper = jnp.where(only_zero, 0, lower), jnp.where(only_zero, 0, upper)
    above, below = semi & (lower > 0), semi & (upper < 0)
    hole = Bounds(jnp.where(below, upper, 0), jnp.where(above, lower, 0))
    # A traced code cannot raise an error, so a wrong one spoils the data.
    lower = jnp.where(integer | semi | (codes == 0), lower, jnp.nan)
    return integer, Bounds(jnp.where(above, 0, lower), jnp.where(below, 0, upper)), hole

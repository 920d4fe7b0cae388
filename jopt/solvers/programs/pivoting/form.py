"""A program as the pivoting methods see it: one scaled matrix, and bounds on every variable.

Variables `0 … n − 1` are `x`. Variable `n + i` is the value of row `i`, with the rows of `A_ub`
before those of `A_eq`, so that every constraint is a bound.
"""

from dataclasses import field, fields
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, Record, static
from jopt.core.solution import Duals
from jopt.linalg.arithmetic import divide, eps, finite_part, max_norm
from jopt.problems.programs.integer import leeway_of
from jopt.problems.programs.measure import shares, units, with_units
from jopt.problems.programs.program import Program, Q
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.programs.rows import Rows

# Geometric scaling gains little after a few passes.
_SCALING_PASSES = 4


class Tolerances(NamedTuple):
    """Thresholds on the scaled problem, whose entries are near 1.

    Attributes:
        feasible: The violation of a bound or of a reduced cost's sign that counts as none.
        pivot: The smallest entry that may be pivoted on.
        doubtful: A pivot below this is taken only from a freshly built tableau.
        noise: The share of its terms below which a sum is rounding error.
    """

    feasible: float
    pivot: float
    doubtful: float
    noise: float


def tolerances(like: Array) -> Tolerances:
    """The thresholds for an array's dtype; `feasible` is a tenth of the default `tol`."""
    if like.dtype == jnp.float64:
        return Tolerances(feasible=1e-9, pivot=1e-9, doubtful=1e-6, noise=1e-12)
    return Tolerances(feasible=1e-6, pivot=1e-5, doubtful=1e-3, noise=1e-6)


class Form(Record):
    """Minimize `cost·x` with `lower ≤ (x, A x) ≤ upper`.

    Attributes:
        scale: Each variable's unit, a power of two: the user's value is `scale` times this one.
        cost_scale: The objective's unit.
        margin: The violation that each variable is allowed.
        cost_margin: The same for a reduced cost.
        sparse: Whether a pivot visits only the rows that it changes. That pays on one problem of
            many rows, and not on small ones side by side.
    """

    A: Array
    cost: Array
    lower: Array
    upper: Array
    scale: Array
    cost_scale: Array
    margin: Array
    cost_margin: Array
    sparse: bool = static(default=False)

    def extend(self, x: Array) -> Array:
        """Every variable's value at a scaled `x`."""
        return jnp.concatenate([x, self.A @ x])

    def reduce(self, cost: Array, multipliers: Array) -> Array:
        """Costs on every variable that equal `cost·x` everywhere and are given on the rows."""
        return jnp.concatenate([cost - multipliers @ self.A, multipliers])


class ScaledProgram(QuadraticProgram):
    """A dense program together with its scaled form."""

    form: Form = field(kw_only=True)

    def scaled(self, x: Array) -> Array:
        """`x` in the form's units."""
        return x / self.form.scale[: x.size]

    def unscaled(self, values: Array) -> Array:
        """The user's `x` from the values of the form's variables."""
        return values[: self.q.size] * self.form.scale[: self.q.size]

    def duals(self, reduced: Array) -> Duals:
        """The multipliers that every variable's reduced cost stands for."""
        n, rows = self.q.size, self.b_ub.size
        multipliers = reduced * (self.form.cost_scale / self.form.scale)
        on_x, on_ub, on_eq = jnp.split(multipliers, [n, n + rows])
        return Duals(
            eq=-on_eq[: self.b_eq.size],
            ineq=jnp.where(jnp.isfinite(self.b_ub), jnp.maximum(-on_ub, 0), 0),
            lower=jnp.where(jnp.isfinite(self.bounds.lower), jnp.maximum(on_x, 0), 0),
            upper=jnp.where(jnp.isfinite(self.bounds.upper), jnp.maximum(-on_x, 0), 0),
        )


def attach(kind: type[Q], problem: Program, **extra: PyTree) -> Q:
    """The problem as an instance of a subclass with more fields."""
    own = {entry.name: getattr(problem, entry.name) for entry in fields(QuadraticProgram)}
    return kind(**(own | extra))


def scale_program(problem: Program) -> ScaledProgram:
    """Make the matrices dense and add the scaled form, which carries no derivative."""
    problem = with_units(problem.dense())
    return attach(ScaledProgram, problem, form=_form(lax.stop_gradient(problem)))


def _form(p: Program) -> Form:
    A = jnp.concatenate([p.A_ub, p.A_eq])
    lower = jnp.concatenate([p.bounds.lower, jnp.full_like(p.b_ub, -jnp.inf), p.b_eq])
    upper = jnp.concatenate([p.bounds.upper, p.b_ub, p.b_eq])
    if len(A) == 0:
        # One row without bounds spares every reduction over the rows a special case.
        A = jnp.zeros((1, p.q.size), A.dtype)
        lower, upper = jnp.append(lower, -jnp.inf), jnp.append(upper, jnp.inf)

    rows, columns = _equilibrate(A, units(Rows(p)).typical)
    scale = jnp.concatenate([columns, 1 / rows])
    costs = jnp.abs(p.q * columns)
    if p.P is not None:
        costs = jnp.maximum(costs, jnp.abs(jnp.diagonal(p.P)) * columns**2)
    # The typical cost is the unit, so that a few huge ones do not hide the others.
    cost_scale = _power_of_two(_mean(_logarithm(costs), costs > 0, 0))
    lower, upper, tol = lower / scale, upper / scale, tolerances(A)
    nearest = finite_part(jnp.minimum(jnp.abs(lower), jnp.abs(upper)))
    # The margin must be small both in these units and in those of the optimality measure.
    floors, share = _tolerated(p, scale.size)
    unit = jnp.clip(floors / scale, eps(A) / tol.feasible, 1) + share * nearest
    return Form(
        A=rows[:, None] * A * columns,
        cost=p.q * columns / cost_scale,
        lower=lower,
        upper=upper,
        scale=scale,
        cost_scale=cost_scale,
        margin=tol.feasible * unit,
        cost_margin=jnp.maximum(tol.feasible / 4, eps(A) * max_norm(costs) / cost_scale),
    )


def _tolerated(p: Program, size: int) -> tuple[Array, Array]:
    """For each variable of the form, the scale of its violation and its limit's share in that."""
    rows, quarter = Rows(p), jnp.full(size, 1 / 4, p.q.dtype)

    def arranged(stack: Array, on_x: Array) -> Array:
        parts = rows.split(stack)
        whole = jnp.concatenate([on_x, parts.ineq, parts.eq])
        return jnp.pad(whole, (0, size - whole.size), constant_values=1)

    unit = units(rows)
    on_x = jnp.clip(1, shares(p.q)[0] * unit.least, unit.least)
    if p.integrality is None:
        natural = rows.norms(unit.least)
        return arranged(jnp.clip(1, shares(p.q)[0] * natural, natural), on_x), quarter
    # Integers may cancel nearly all of a limit, which then excuses only its own rounding.
    cancels = arranged(rows.row_terms(p.integrality.astype(p.q.dtype)), 0 * on_x) > 0
    rounding = 2 * eps(p.q) / tolerances(p.q).feasible
    return arranged(leeway_of(p).floor, on_x), jnp.where(cancels, rounding, quarter)


def _equilibrate(A: Array, sizes: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the nonzero entries near 1."""
    size = jnp.abs(A) * sizes
    size = divide(size, size.max(axis=1, keepdims=True))
    # An entry lost in the rounding of both its row and its column must not pull the factors.
    counted, logarithm = size > eps(A) * size.max(axis=0), _logarithm(size)

    def balance(_: Array, columns: Array) -> Array:
        rows = -_mean(logarithm + columns, counted, 1)
        return -_mean(logarithm + rows[:, None], counted, 0)

    columns = control.fori_loop(0, _SCALING_PASSES, balance, jnp.zeros_like(A[0]))
    columns = _power_of_two(columns + _logarithm(sizes))
    return _power_of_two(-_logarithm(jnp.max(jnp.abs(A) * columns, axis=1))), columns


def _logarithm(size: Array) -> Array:
    return jnp.log2(jnp.where(size > 0, size, 1))


def _mean(values: Array, counted: Array, axis: int) -> Array:
    count = jnp.sum(counted, axis, dtype=values.dtype)
    return divide(jnp.sum(jnp.where(counted, values, 0), axis), count)


def _power_of_two(exponent: Array) -> Array:
    """Exactly, so that scaling changes no digit: `exp2` may be off in the last place."""
    info = jnp.finfo(exponent.dtype)
    whole = jnp.round(jnp.clip(exponent, info.minexp + 2, info.maxexp - 2))
    bits = (whole.astype(f"int{info.bits}") + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, exponent.dtype)

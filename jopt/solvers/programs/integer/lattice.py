"""What integrality implies for a program's bounds, rows and objective, worked out once."""

from dataclasses import field

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree, Record, Scalar
from jopt.linalg.arithmetic import eps
from jopt.native import kernel
from jopt.problems.programs.integer import Leeway, leeway_of
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.pivoting.form import ScaledProgram, attach, scale_program, tolerances


class Lattice(Record):
    """The values that an integer point can take.

    Attributes:
        lower: The form's lower bounds, rounded up to what each variable and row can reach.
        upper: The upper bounds, rounded down.
        grid: Each variable and row is a multiple of this; zero if nothing is known.
        spacing: The same for the objective.
        lean: For each entry of `x`, -1 if no row minds its decrease, else 1 if none minds its
            increase, else 0.
    """

    lower: Array
    upper: Array
    grid: Array
    spacing: Array
    lean: Array

    def lift(self, bound: Array) -> Array:
        """Raise a bound on the objective to the next value that the objective can take."""
        return jnp.maximum(bound, _round_up(bound, self.spacing))


class IntegerProgram(ScaledProgram):
    """A scaled program together with its lattice, and what the test of a point needs."""

    lattice: Lattice = field(kw_only=True)
    leeway: Leeway = field(kw_only=True)


def analyse(problem: QuadraticProgram, sparse: bool) -> IntegerProgram:
    """Scale the program and add its lattice."""

    @jax.jit
    def derived(problem: QuadraticProgram) -> dict[str, PyTree]:
        scaled = scale_program(problem)
        form, lattice = scaled.form.replace(sparse=sparse), _lattice(scaled)
        return {
            "_units": scaled._units,
            "form": form,
            "lattice": lattice,
            "leeway": leeway_of(scaled),
        }

    problem = problem.dense()
    # A kernel compiles far sooner, but gives each instance of a batch a matrix of its own.
    run = kernel(derived, derived, name="scaling") if sparse else derived
    return attach(IntegerProgram, problem, **run(lax.stop_gradient(problem)))


def fingerprint(problem: QuadraticProgram, *more: Scalar) -> Array:
    """A 64-bit hash of the data, to tell whether a warm start is for the very same problem."""
    p = problem
    parts = (
        p.P,
        p.q,
        p.A_ub,
        p.b_ub,
        p.A_eq,
        p.b_eq,
        p.bounds,
        p.integrality,
        p._hole,
        p.constant,
        more,
    )
    numbers = [jnp.ravel(leaf).astype(p.q.dtype) for leaf in jax.tree.leaves(parts)]
    words = lax.bitcast_convert_type(lax.stop_gradient(jnp.concatenate(numbers)), jnp.uint32)
    keys = jnp.arange(2 * words.size, dtype=jnp.uint32).reshape(2, -1)
    return jnp.sum(_mix(words.ravel() ^ _mix(keys + 1)), axis=1, dtype=jnp.uint32)


def _lattice(problem: ScaledProgram) -> Lattice:
    form, n, integer = problem.form, problem.q.size, problem.integrality
    # The rows are in the form's units, per unit of the user's x; the objective is the last.
    rows = jnp.concatenate([form.A / form.scale[:n], problem.q[None]])
    divisors = _common_divisors(jnp.where(jnp.any((rows != 0) & ~integer, 1)[:, None], 0, rows))
    grid = jnp.concatenate([jnp.where(integer, 1 / form.scale[:n], 0), divisors[:-1]])

    has_lower, has_upper = (jnp.isfinite(side[n:, None]) for side in (form.lower, form.upper))
    minds_decrease = jnp.any(((form.A > 0) & has_lower) | ((form.A < 0) & has_upper), axis=0)
    minds_increase = jnp.any(((form.A > 0) & has_upper) | ((form.A < 0) & has_lower), axis=0)
    lean = jnp.where(minds_decrease, jnp.where(minds_increase, 0, 1), -1).astype(jnp.int8)
    lower, upper = _round_up(form.lower, grid), -_round_up(-form.upper, grid)
    step = divisors[-1] if problem.P is None else jnp.zeros_like(divisors[-1])
    return Lattice(lower, upper, grid, step, lean)


def _common_divisors(rows: Array) -> Array:
    """Each row's greatest common divisor, by Euclid's algorithm; zero where it is of no use."""
    size = jnp.abs(rows)
    # Remainders are exact, so any floats have a divisor; one this small rounds nothing.
    floor = jnp.sqrt(eps(rows)) * jnp.max(size, axis=1)

    def least(entries: Array) -> Array:
        return jnp.min(jnp.where(entries > 0, entries, jnp.inf), axis=1)

    def improves(carry: tuple[Array, Array]) -> Array:
        return (carry[1] < carry[0]) & (carry[0] > floor)

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        divisor = jnp.where(improves(carry), carry[1], carry[0])
        left = lax.rem(size, divisor[:, None])
        return divisor, least(jnp.minimum(left, divisor[:, None] - left))

    first = (jnp.full_like(floor, jnp.inf), least(size))
    divisor, _ = control.while_loop(lambda carry: jnp.any(improves(carry)), shrink, first)
    return jnp.where((divisor > floor) & (divisor < jnp.inf), divisor, 0)


def _round_up(values: Array, spacing: Array) -> Array:
    """To the next multiple of a positive spacing, unless the last one is within tolerance."""
    units = values / jnp.where(spacing > 0, spacing, 1)
    slack = 10 * tolerances(values).feasible * (1 + jnp.abs(units))
    whole = jnp.maximum(jnp.ceil(units - slack), jnp.floor(units))
    return jnp.where((spacing > 0) & jnp.isfinite(units), spacing * whole, values)


def _mix(words: Array) -> Array:
    """The finalizer of MurmurHash3: each bit of a word changes half the bits of the result."""
    words = (words ^ (words >> 16)) * jnp.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * jnp.uint32(0xC2B2AE35)
    return words ^ (words >> 16)

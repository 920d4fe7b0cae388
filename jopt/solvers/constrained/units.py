"""A unit for each unknown of a constrained problem.

Units are powers of two, and all 1 unless the unknowns need others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg.arithmetic import divide, eps, finite_part, irregular, max_norm
from jopt.linalg.scaling import SPREAD, power_of_two, spread
from jopt.problems.accuracy import Correction, resolution
from jopt.problems.smooth import kkt

# A round halves the decades by which a unit is off, and covers at most this factor. The rounds
# suffice for units that are found from others, through two or three constraints in turn.
_STRIDE, _ROUNDS = 1e3, 20
# A unit is found once its influence is within this factor of 1.
_CLOSE = 4


class _Search(NamedTuple):
    """The search for units.

    Attributes:
        found: The unknowns whose unit is final.
        widths: The size of each constraint; 0 while it is unknown.
        change: The size of the objective's changes; 0 while it is unknown.
        rounds: The rounds that are left.
    """

    units: Array
    found: Array
    widths: Array
    change: Array
    rounds: Array


def at_start(problem: kkt.Problem, x: Array) -> Array:
    """The units for a first point. The functions are probed only if the point hints at a need."""
    problem, x = lax.stop_gradient((problem, problem.clip(x)))
    size, tolerated = jnp.abs(x), _tolerated(x)
    largest = max_norm(x)
    doubtful = jnp.any(x == 0) | (spread(size) > tolerated) | (largest < 1 / tolerated)

    def measure(ones: Array) -> Array:
        # A start that is not zero has its own size, unless it is small by chance.
        units = jnp.where(x == 0, 1, size)
        probed = _probe(problem, x, units)
        units = jnp.where(x == 0, probed, jnp.clip(probed, size, jnp.maximum(size, 1)))
        least, most = jnp.min(units), jnp.max(units)
        common = jnp.where((most < 1 / tolerated) | (least > tolerated), most, ones)
        return _rounded(jnp.where(most > tolerated * least, units, common))

    return control.when(doubtful, measure, jnp.ones_like(x))


def revised(x: Array, correction: Correction, units: Array) -> tuple[Array, Array]:
    """The sizes that the unknowns have or are heading for, and whether they differ much."""
    sizes = jnp.maximum(jnp.abs(x), jnp.abs(finite_part(correction.step)))
    # An unknown that is all but zero says nothing about its unit.
    sizes = jnp.where(resolution(x) * sizes > correction.negligible, sizes, units)
    ratios = sizes / units
    return _rounded(sizes), jnp.any((ratios > SPREAD) | (ratios < 1 / SPREAD))


def _probe(problem: kkt.Problem, x: Array, first: Array) -> Array:
    """The move of each unknown that changes a constraint, or the gradient, by its own size.

    An unknown that changes neither gets the move that changes the objective as the others' do.
    """
    lower, upper = kkt.limits(problem, x)
    # On a bound, logarithms and roots have no derivative.
    gap = jnp.maximum(eps(x) * jnp.abs(x), float(jnp.finfo(x.dtype).tiny) ** (1 / 3))
    inside = problem.clip(jnp.where(x == lower, x + gap, jnp.where(x == upper, x - gap, x)))
    gradient = finite_part(problem.value_and_gradient(inside)[1])
    values = finite_part(kkt.constraints(problem, x))
    direction = jnp.abs(irregular(x, 0)) * jnp.where(upper - x >= x - lower, 1, -1).astype(x.dtype)
    most = jnp.where(upper > lower, upper - lower, first)

    def refine(search: _Search) -> _Search:
        units, found, widths, change, rounds = search
        known = jnp.where(x == 0, jnp.where(found, units, 0), jnp.minimum(jnp.abs(x), most))
        terms = finite_part(kkt.constraints(problem, x + known * direction / 2) - values)
        widths = jnp.where(widths > 0, widths, jnp.abs(values) + 2 * jnp.abs(terms))

        ahead = x + units * direction / 2
        slope = problem.value_and_gradient(ahead)[1]
        images, pull_back = jax.vjp(lambda x: kkt.constraints(problem, x), ahead)
        signs = jnp.stack([irregular(values, seed) for seed in (1, 2)])
        (columns,) = jax.vmap(pull_back)(control.vary_like(divide(signs, widths), images))
        columns = jnp.max(jnp.abs(columns), axis=0)
        broken, slope = ~jnp.isfinite(columns + jnp.abs(slope)), finite_part(slope)
        change = jnp.where(change > 0, change, max_norm(slope * known))

        # A gradient that only fades, as a logarithm's does, shows no length.
        growth = jnp.minimum(jnp.abs(slope - gradient), jnp.abs(slope)) * units
        bending = divide(growth, jnp.maximum(change, jnp.abs(gradient) * units))
        influence = jnp.maximum(finite_part(columns) * units, bending)
        influence = jnp.where(influence > 0, influence, divide(jnp.abs(slope) * units, change))
        influence = jnp.where(broken, _STRIDE**2, influence)

        factor = jnp.clip(divide(1, jnp.sqrt(influence), 1), 1 / _STRIDE, _STRIDE)
        following = jnp.where(found, units, jnp.minimum(factor * units, most))
        close = (influence < _CLOSE) & ((influence > 1 / _CLOSE) | (following == most))
        going = jnp.any((following != units) | (close & ~found)) & ~jnp.all(found | close)
        return _Search(following, found | close, widths, change, jnp.where(going, rounds - 1, 0))

    first = jnp.minimum(first, most)
    search = _Search(first, upper <= lower, 0 * values, jnp.zeros((), x.dtype), jnp.int32(_ROUNDS))
    search = control.while_loop(lambda search: search.rounds > 0, refine, search, _ROUNDS)
    return jnp.where(search.found, search.units, first)


def _tolerated(like: Array) -> float:
    """Units within this factor of each other cost a Hessian less than half of its digits."""
    return eps(like) ** (-1 / 5)


def _rounded(units: Array) -> Array:
    """Powers of two whose squares stay inside the dtype's range."""
    least = float(jnp.finfo(units.dtype).tiny) ** (1 / 2)
    return power_of_two(jnp.clip(jnp.where(units > 0, units, 1), least, 1 / least))

"""Mixed-integer rounding of a combination of rows; on a row of the tableau, Gomory's cut.

With each variable measured from one of its bounds, the combination reads `Σ aⱼ tⱼ = b`, `t ≥ 0`.
For `f₀` the fraction of `b` and `fⱼ` that of `aⱼ`, the cut is `Σ gⱼ tⱼ ≥ 1`, where `gⱼ` is
`min(fⱼ / f₀, (1 − fⱼ) / (1 − f₀))` for an integer and `max(aⱼ / f₀, −aⱼ / (1 − f₀))` otherwise.
Marchand and Wolsey, Aggregation and mixed integer rounding to solve MIPs, 2001.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, select
from jopt.solvers.programs.integer.branching import is_fractional
from jopt.solvers.programs.integer.cuts.cut import ROUNDINGS, Inequality, Point, substitute_rows
from jopt.solvers.programs.integer.model import Model
from jopt.solvers.programs.pivoting.form import tolerances

# How many integers lend their coefficient as a divisor, and are tried at their other bound.
_TRIED = 6
# How often the best divisor is halved.
_HALVINGS = 3


class Equation(NamedTuple):
    """`coefficients·v = 0` on all variables `v`, to within `error`."""

    coefficients: Array
    error: Array


class Rounding(NamedTuple):
    """The choices: which bound each variable is measured from, and the equation's divisor."""

    from_upper: Array
    divisor: Array


class _Rounded(NamedTuple):
    """The cut `coefficients·(v − bounds) ≥ limit`, and an estimate of its distance."""

    coefficients: Array
    limit: Array
    bounds: Array
    fraction: Array
    efficacy: Array


def combine(model: Model, point: Point, multipliers: Array) -> Equation:
    """The rows' definitions, added up from the data. It holds whatever the multipliers are."""
    zeros = jnp.zeros_like(model.form.cost)
    on_x, error = substitute_rows(model, point, zeros, -multipliers)
    error += ROUNDINGS * eps(zeros) * dot(jnp.abs(multipliers), point.sizes[zeros.size :])
    return Equation(jnp.concatenate([on_x, multipliers]), error)


def depths(point: Point, equation: Equation) -> Array:
    """For the equation's integers, the steps to their nearer bound. Without any there is no cut."""
    steps = jnp.where(equation.coefficients != 0, divide(point.distances, point.grid), 0)
    return jnp.where(is_fractional(steps), steps, 0)


def best_rounding(point: Point, equation: Equation, first: Rounding) -> tuple[Inequality, Array]:
    """The cut after a search from the first choices, and whether it seems to cut the point off.

    The search tries other divisors, then halves the best, then measures from other bounds.
    """
    steps, index = jnp.abs(equation.coefficients) * point.grid, jnp.arange(point.grid.size)
    deep = depths(point, equation)
    count = jnp.minimum(jnp.sum(deep > 0, dtype=jnp.int32), _TRIED)

    def attempt(search: _Search) -> _Search:
        k, best = search.attempts, search.best
        waiting = jnp.where(k == count + _HALVINGS + 1, deep, search.waiting)
        variable = jnp.argmax(waiting)
        lends, flips = (k > 0) & (k <= count), k > count + _HALVINGS
        halves = (k > count) & ~flips
        divisor = jnp.where(lends, steps[variable], best.divisor)
        divisor = jnp.where(halves, search.divisor / 2, divisor)
        trial = Rounding(best.from_upper ^ (flips & (index == variable)), divisor)
        efficacy = _rounded(point, equation, trial).efficacy
        best = select(efficacy > search.efficacy, trial, best)
        return _Search(
            attempts=k + 1,
            waiting=jnp.where((lends | flips) & (index == variable), 0, waiting),
            divisor=jnp.where(halves, divisor, best.divisor),
            best=best,
            efficacy=jnp.maximum(efficacy, search.efficacy),
        )

    def going(search: _Search) -> Array:
        # The refinements are spent only on a rounding that cuts.
        last = jnp.where(search.efficacy > 0, 2 * count + _HALVINGS, count)
        return search.attempts <= last

    start = _Search(jnp.int32(0), deep, first.divisor, first, jnp.zeros_like(first.divisor))
    search = control.while_loop(going, attempt, start)
    cut = _rounded(point, equation, search.best)
    shifts = cut.coefficients * cut.bounds
    # A change in the equation moves the cut by at most twice this factor.
    magnified = 2 / (search.best.divisor * jnp.minimum(cut.fraction, 1 - cut.fraction))
    error = magnified * equation.error + ROUNDINGS * eps(shifts) * jnp.sum(jnp.abs(shifts))
    return Inequality(-cut.coefficients, -cut.limit - jnp.sum(shifts), error), search.efficacy > 0


class _Search(NamedTuple):
    attempts: Array
    waiting: Array
    divisor: Array
    best: Rounding
    efficacy: Array


def _rounded(point: Point, equation: Equation, rounding: Rounding) -> _Rounded:
    a = equation.coefficients * (1 / rounding.divisor)
    bounds = jnp.where(a == 0, 0, jnp.where(rounding.from_upper, point.upper, point.lower))
    b = -dot(a, bounds)
    fraction = b - jnp.floor(b)
    down, up = 1 / fraction, 1 / (1 - fraction)

    sign = jnp.where(rounding.from_upper, -1, 1)
    a = jnp.where(point.fixed, 0, a * sign)
    own = a * point.grid - jnp.floor(a * point.grid)
    whole = jnp.minimum(own * down, (1 - own) * up) * divide(1, point.grid)
    g = jnp.where(point.grid > 0, whole, jnp.maximum(a * down, -a * up))
    violation = 1 - dot(g, sign * (point.values - bounds))

    # A multiple of the equation may be added. Two of them give the rounding of its two halves,
    # which often have fewer terms.
    gg, ga, aa = dot(g, g), dot(g, a), dot(a, a)
    multiple = jnp.where(ga > 0, -down, up)
    multiple = jnp.where(multiple * (2 * ga + multiple * aa) < 0, multiple, 0)
    square = jnp.maximum(gg + multiple * (2 * ga + multiple * aa), eps(a) * gg)
    # The cut divides by f₀ and by 1 − f₀ as a pivot would. A big M makes them small.
    usable = (jnp.minimum(fraction, 1 - fraction) >= 10 * tolerances(a).doubtful) & (square > 0)
    efficacy = jnp.where(usable & (violation > 0), violation / jnp.sqrt(square), 0)
    total = g + multiple * a
    # What is left of a cancellation is within the equation's error.
    total = jnp.where(jnp.abs(total) <= 2 * eps(a) * jnp.abs(multiple * a), 0, total)
    return _Rounded(sign * total, 1 + multiple * b, bounds, fraction, efficacy)

"""A unit for each unknown, such that the objective curves alike along each (Jacobi's scaling).

Units are powers of two, and all 1 unless the unknowns need others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.linalg import scaling
from jopt.linalg.arithmetic import divide, eps, finite_part, max_norm
from jopt.linalg.scaling import SPREAD, spread
from jopt.problems.smooth.minimization import Minimization

# Among more unknowns than this, some start near zero or have little effect by mere chance.
_FEW = 32
# A point this much smaller than the step that its gradient calls for says nothing about size.
_NEGLIGIBLE = 1e-3


def at_start(problem: Minimization, x: Array, gradient: Array) -> Array:
    """The units for a first point. The curvature is measured only if the point hints at a need."""
    problem, x, gradient = lax.stop_gradient((problem, x, finite_part(gradient)))
    size, slope, largest = jnp.abs(x), jnp.abs(gradient), max_norm(x)
    if x.size == 1 or not problem.takes_metric:
        return _rounded(jnp.full_like(x, _common(largest)))
    uneven = jnp.any(x == 0) | (spread(size) > SPREAD) | (largest < 1 / SPREAD)
    # At the origin only the gradient can tell, and its entries vary more by chance.
    doubtful = jnp.where(largest > 0, uneven, spread(slope) > eps(x) ** -0.25)

    def measure(ones: Array) -> Array:
        term = max_norm(slope * size)
        seed = jnp.where(x == 0, divide(jnp.where(term > 0, term, 1), slope), size)
        weights, _ = scaling.symmetric_weights(problem.hessian_product(x, seed), finite_part(seed))
        units = _from_weights(x, gradient, weights, ones)
        # A start that is not zero shows the range in which its unit lies.
        units = jnp.where(x == 0, units, jnp.clip(units, size, largest))
        uneven = spread(units) > (SPREAD**2 if x.size > _FEW else SPREAD)
        if x.size <= _FEW:
            # Where the curvature happens to vanish, a step must not leap past the unknown's size.
            reach = max_norm(weights * x) * divide(jnp.sqrt(size), jnp.sqrt(slope), jnp.inf)
            units = jnp.where(reach > 0, jnp.minimum(units, jnp.maximum(reach, size)), units)
        return _rounded(jnp.where(uneven, units, _common(max_norm(units))))

    return control.when(doubtful, measure, jnp.ones_like(x))


def revised(
    problem: Minimization, x: Array, gradient: Array, weights: Array, units: Array
) -> tuple[Array, Array]:
    """The units that a correction's weights call for, and whether they differ much from these."""
    fitting = _from_weights(x, finite_part(gradient), weights, units)
    if not problem.takes_metric:
        fitting = jnp.full_like(fitting, max_norm(fitting))
    ratios = fitting / units
    differ = (spread(ratios) > SPREAD) | (max_norm(ratios) < 1 / SPREAD)
    return _rounded(fitting), differ | (max_norm(ratios) > SPREAD * max_norm(x / units) + SPREAD)


def metric(units: Array) -> Array:
    """The factor on each entry of a gradient step: the square of its unit, the largest being 1."""
    return (units / max_norm(units)) ** 2


def _from_weights(x: Array, gradient: Array, weights: Array, otherwise: Array) -> Array:
    """The inverse weights, times the factor that makes the largest unknown 1 of its units."""
    size = jnp.maximum(max_norm(weights * x), _NEGLIGIBLE * max_norm(divide(gradient, weights)))
    # Without curvature, a unit is the move that changes the objective as much as the others' do.
    sloped = jnp.where(x == 0, size * divide(size, jnp.abs(gradient)), jnp.abs(x))
    units = jnp.where(weights > 0, divide(size, weights), sloped)
    return jnp.where(jnp.isfinite(units) & (units > 0), units, otherwise)


def _common(largest: Array) -> Array:
    """The one unit for unknowns that are alike: 1, unless they are far smaller."""
    return jnp.where((largest > 0) & (largest < 1 / SPREAD), largest, 1)


def _rounded(units: Array) -> Array:
    """Powers of two whose squares, and the ratios of those, stay far inside the dtype's range."""
    least = float(jnp.finfo(units.dtype).tiny) ** (1 / 3)
    units = jnp.clip(units, least, 1 / least)
    return scaling.power_of_two(jnp.maximum(units, least * max_norm(units)))

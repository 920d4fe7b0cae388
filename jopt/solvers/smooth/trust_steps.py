"""Steps that lower the model `gᵀp + ½ pᵀHp` within `‖p‖ ≤ radius`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, eps, irregular, max_norm, norm, sqrt
from jopt.linalg.cg import Product, cg_within
from jopt.linalg.normal import factor_normal
from jopt.linalg.quasidefinite import Factorization
from jopt.linalg.sparse import SparseMatrix, diagonal
from jopt.solvers.damping import damped_step
from jopt.solvers.smooth.curvature import Spectrum, concavity, descending

# Newton's method on the secular equation rises monotonically, and takes about five steps.
_SECULAR_STEPS = 50
# Enough factorizations to raise a shift from rounding to the size of the matrix, and then fit it.
_SHIFTS = 20
# Products with which negative curvature is looked for.
_PROBE_STEPS = 100


class Proposal(NamedTuple):
    """A step, the change of value that the model predicts, and any negative curvature found."""

    step: Array
    predicted: Array
    concavity: Array


def cauchy(product: Product, gradient: Array, radius: Array) -> Proposal:
    """The minimizer along the negative gradient."""
    unit = _unit(gradient)
    slope, curvature = dot(gradient, unit), dot(unit, product(unit))
    length = jnp.where(curvature * radius > slope, divide(slope, curvature), radius)
    predicted = length * (length * curvature / 2 - slope)
    return Proposal(-length * unit, predicted, jnp.zeros_like(slope))


def exact(spectrum: Spectrum, gradient: Array, radius: Array) -> Array:
    """The global minimizer: `(H + λI) p = −g`, `H + λI ⪰ 0`, `λ ≥ 0`, `λ (radius − ‖p‖) = 0`."""
    values, vectors = spectrum
    values = jnp.where(jnp.abs(values) <= spectrum.noise, spectrum.noise, values)
    # The unknown is the part of λ beyond the least that makes H semidefinite, so that a root very
    # near that least value keeps its digits. Lengths are in units of the radius.
    gaps = values - jnp.minimum(values[0], 0)
    slopes = (gradient @ vectors) / radius

    def too_long(carry: tuple[Array, Array]) -> Array:
        excess, count = carry
        return (norm(divide(slopes, gaps + excess)) > 1 + 8 * eps(slopes)) & (
            count < _SECULAR_STEPS
        )

    def shorten(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        excess, count = carry
        step = divide(slopes, gaps + excess)
        square, rate = dot(step, step), jnp.sum(divide(step**2, gaps + excess))
        return excess + divide(square * (sqrt(square) - 1), rate), count + 1

    least = jnp.maximum(jnp.max(jnp.abs(slopes) - gaps), 0)
    excess, _ = control.while_loop(too_long, shorten, (least, jnp.int32(0)), _SECULAR_STEPS)
    step = -divide(slopes, gaps + excess)
    # The hard case: the gradient has no part along the most negative eigenvector.
    missing = jnp.where((values[0] < 0) & (excess == 0), sqrt(1 - dot(step, step)), 0)
    return radius * (vectors @ step + missing * vectors[:, 0])


def shifted(hessian: SparseMatrix, gradient: Array, radius: Array) -> Proposal:
    """The step for a shift that makes `H` definite and fits the radius.

    Moré and Sorensen's method (1983) without its hard case, which is left to `escape`.
    """
    size = max_norm(hessian.data)
    size = jnp.where(size > 0, size, max_norm(gradient) / radius)
    matrix = hessian.with_data(divide(hessian.data, size))

    def factor(shift: Array) -> Factorization:
        return factor_normal(matrix, jnp.full_like(gradient, shift), None, 4 * eps(gradient))

    # No smaller shift can do. With this one the diagonal is at least half as positive.
    least = 1.5 * jnp.maximum(-jnp.min(diagonal(matrix)), 0)
    found = damped_step(factor, divide(-gradient, size), radius, least, eps(size) ** 0.5, _SHIFTS)
    step = jnp.where(
        jnp.isfinite(found.length), found.step / jnp.maximum(found.length / radius, 1), 0
    )
    predicted = dot(step, gradient + hessian @ step / 2)
    return Proposal(step, predicted, jnp.zeros_like(size))


def steihaug(product: Product, gradient: Array, radius: Array, tol: Array) -> Proposal:
    """Conjugate gradients, up to the boundary, negative curvature or a relative residual `tol`."""
    # At unit size the squares stay inside the dtype's range.
    size = max_norm(gradient)
    rhs = -divide(gradient, size)
    # Rounding makes conjugate gradients need several times n steps on a hard problem.
    run = cg_within(lambda v: divide(radius * product(v), size), rhs, 1.0, tol, 5 * rhs.size)
    x, residual = run.last.x, run.last.residual
    rest = jnp.where(run.leaves, _to_boundary(x, run.last.direction, 1.0) - x, 0)
    inside = -dot(rhs + residual, x) / 2
    predicted = inside - dot(residual, rest) + run.curvature * dot(rest, rest) / 2
    return Proposal(radius * (x + rest), radius * size * predicted, jnp.zeros_like(size))


def escape(product: Product, gradient: Array, radius: Array) -> Proposal:
    """A step to the boundary along negative curvature; if none is found, it predicts no gain.

    Conjugate gradients from an irregular start meet such a direction unless the Hessian is nearly
    semidefinite (Royer, O'Neill and Wright, 2020).
    """
    start = irregular(gradient, 0)
    run = cg_within(product, start, jnp.inf, eps(start), min(2 * start.size, _PROBE_STEPS))
    step = radius * descending(_unit(run.last.direction), gradient)
    found = jnp.where(run.leaves, concavity(run.curvature, run.largest), 0)
    predicted = dot(gradient, step) + run.curvature * radius**2 / 2
    return Proposal(step, jnp.where(found > 0, predicted, 0), found)


def _to_boundary(start: Array, direction: Array, radius: Array | float) -> Array:
    """Where the ray from a point of the region leaves it."""
    unit = _unit(direction)
    along = dot(start, unit)
    return start + (sqrt(along**2 + radius**2 - dot(start, start)) - along) * unit


def _unit(vector: Array) -> Array:
    vector = divide(vector, max_norm(vector))
    return divide(vector, norm(vector))

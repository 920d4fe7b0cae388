"""What second-order methods read from a Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.modes import library_modes
from jopt.core.record import PyTree
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm
from jopt.linalg.cholesky import cholesky
from jopt.problems.smooth.minimization import Minimization

# An eigenvalue or pivot within this many rounding units of zero has no reliable sign.
_ULPS = 16


class Spectrum(NamedTuple):
    """The eigenvalues in ascending order, and the eigenvectors as columns."""

    values: Array
    vectors: Array

    @staticmethod
    def of(hessian: Array) -> "Spectrum":
        return Spectrum(*_eigh(hessian))

    @property
    def noise(self) -> Array:
        """Eigenvalues smaller than this may be rounding."""
        return _ULPS * eps(self.values) * max_norm(self.values)


def concavity(curvature: Array, hessian_norm: Array) -> Array:
    """Negative curvature on the scale of `optimality`, at most 1; 0 if it may be rounding."""
    negative = curvature < -_ULPS * eps(curvature) * hessian_norm
    return jnp.where(negative, jnp.minimum(1, divide(-curvature, jnp.minimum(1, hessian_norm))), 0)


def with_concavity(optimality: Array, concavity: Array) -> Array:
    """The optimality that keeps a solver going at a saddle."""
    # Beside a valley of minima the negative curvature is about as small as the gradient.
    return jnp.where(concavity > 10 * optimality, concavity, optimality)


def hessian_at(problem: Minimization, x: Array) -> Array:
    """The Hessian of the objective. Entries that are not finite, as at a cusp, count as zero."""
    return finite_part(jax.jacfwd(problem.gradient)(x))


def newton_step(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """`−H⁻¹g`, and whether `H` is safely positive definite; if not, the step is zero."""
    if control.reversible.value:
        # A failed factorization would put NaN into the derivative, though its result is dropped.
        safe = cholesky(lax.stop_gradient(hessian)).ok
        hessian = jnp.where(safe, hessian, lax.stop_gradient(hessian))
        gradient = jnp.where(safe, gradient, lax.stop_gradient(gradient))
    factor = cholesky(hessian)
    step = factor.solve(-gradient)
    clear = factor.pivots > _ULPS * eps(gradient) * jnp.abs(jnp.diagonal(hessian))
    definite = jnp.all(clear & jnp.isfinite(step))
    return jnp.where(definite, step, 0), definite


def descending(vector: Array, gradient: Array) -> Array:
    """The vector or its negative, whichever does not go uphill."""
    return jnp.where(dot(vector, gradient) > 0, -vector, vector)


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`, with a derivative that stays finite at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh.defjvp
@library_modes()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    values, vectors = _eigh(*primals)
    change, gaps = vectors.T @ tangents[0] @ vectors, values - values[:, None]
    distinct = jnp.abs(gaps) > Spectrum(values, vectors).noise
    turn = change * divide(1, jnp.where(distinct, gaps, 0))
    return (values, vectors), (jnp.diagonal(change), vectors @ turn)

"""Products with the Hessian of any objective that has a gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import divide, eps, max_norm
from jopt.linalg.cg import Product
from jopt.tracing.program import operations


def has_tangent(function: Callable[[Array], Array], x: Array) -> bool:
    """Whether forward mode can pass the function, and its result depends on the tangent."""
    try:
        jaxpr = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x).jaxpr
    except (TypeError, ValueError, RuntimeError):  # A rule that JAX lacks is a RuntimeError.
        return False
    used = any(var is jaxpr.invars[1] for eqn in jaxpr.eqns for var in eqn.invars)
    return (used or not jaxpr.eqns) and "custom_lin" not in operations(jaxpr)


def by_differences(gradient: Callable[[Array], Array], x: Array, units: Array | float) -> Product:
    """Central differences of the gradient, which keep two thirds of its digits."""
    share = eps(x) ** (1 / 3)
    lengths = jnp.maximum(jnp.abs(x), share * units)

    def product(vector: Array) -> Array:
        step = divide(share, max_norm(divide(vector, lengths)))
        ends = jax.vmap(gradient)(jnp.stack([x + step * vector, x - step * vector]))
        return divide(ends[0] - ends[1], 2 * step)

    return product

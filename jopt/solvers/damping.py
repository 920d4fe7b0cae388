"""The least damping `λ` for which the solution of `(M + λI) s = b` lies within a radius."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import divide, dot, norm
from jopt.linalg.cholesky import Cholesky
from jopt.linalg.quasidefinite import Factorization

# A step may be this much longer than the radius, and the search for the damping gets there in
# two or three rounds (Moré, 1978).
SLACK = 1.1


class Damped(NamedTuple):
    """A step, its length, and the decrease of the model `½sᵀMs − bᵀs`."""

    step: Array
    length: Array
    decrease: Array


_Carry: TypeAlias = tuple[Array, Damped, Array]


def damped_step(
    factor: Callable[[Array], Factorization],
    rhs: Array,
    radius: Array,
    least: Array | float,
    margin: Array | float,
    rounds: int = 10,
) -> Damped:
    """Newton's method on `1/‖s(λ)‖` rises to that `λ` from below without overshooting.

    Args:
        factor: From `λ` to the factored `M + λI`.
        rhs: `b`.
        radius: The limit on the step's length.
        least: The first `λ`.
        margin: Where the matrix is not definite, `λ` goes to ten times itself plus this.
        rounds: The most factorizations. If none succeeds, the length is NaN.
    """

    def refine(carry: _Carry) -> _Carry:
        damping, _, count = carry
        factored = factor(damping)
        step = factored.solve(rhs)
        length = norm(step)
        unit = divide(step, length)
        if isinstance(factored, Cholesky):
            rate = jnp.sum(factored.whiten(unit) ** 2)
        else:
            rate = dot(unit, factored.solve(unit))
        raised = damping + divide(length / radius - 1, rate)
        raised = jnp.where(factored.ok, raised, 10 * (damping + margin))
        decrease = dot(step, damping * step + rhs) / 2
        found = Damped(step, jnp.where(factored.ok, length, jnp.nan), decrease)
        return raised, found, count + 1

    zero = jnp.zeros_like(radius)
    first = zero + least, Damped(jnp.zeros_like(rhs), zero + jnp.nan, zero), jnp.int32(0)
    return control.while_loop(
        lambda carry: ~(carry[1].length <= SLACK * radius) & (carry[2] < rounds),
        refine,
        first,
        rounds,
    )[1]

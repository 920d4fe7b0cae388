"""Semismooth Newton steps on the optimality conditions, from a point that is nearly optimal.

An interior point misses a curved boundary's answer by up to the root of the gap. Where
complementarity is strict these steps converge quadratically, and end on the boundary itself.
"""

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.linalg.arithmetic import eps, max_norm
from jopt.problems.conic import conditions, linearization
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.units import in_units
from jopt.solvers.conic.state import ConicState, as_given

_STEPS = 4


def polished(problem: ConeData, state: ConicState, x: Array, z: Array, wanted: Array) -> ConicState:
    """The state with the best point that the steps from `x` and `z` reach, if it is better."""
    unit, n = state.sizes.scaling, x.size
    p = in_units(problem, unit)
    if problem.smoothing is not None:
        wanted &= problem.smoothing == 0

    # Each turn measures the point that it got, and steps only if that is worthwhile.
    def turn(
        carry: tuple[Array, Array, Array, ConicState],
    ) -> tuple[Array, Array, Array, ConicState]:
        left, unknowns, before, state = carry
        x, z = unknowns[:n], unknowns[n:]
        dual, primal = linearization.residual(p, x, z)
        point = as_given(problem, unit, x, p.b - p.A @ x + primal, z + primal)
        optimality = conditions.measure(problem, state.sizes.units, point).optimality
        residual = jnp.concatenate([dual, primal])
        size = max_norm(residual)
        going = (left > 0) & (size < before) & (size > eps(x) ** (7 / 8) * max_norm(unknowns))

        def newton(unknowns: Array) -> Array:
            inverse = linearization.inverse(p, linearization.active_scalings(p, x, z))
            return unknowns - inverse(False, residual)

        unknowns = control.when(going, newton, unknowns)
        return (
            jnp.where(going, left - 1, -1),
            unknowns,
            size,
            state.with_best(problem, point, optimality),
        )

    unknowns = jnp.concatenate([x / unit.x, z * unit.slack / unit.cost])
    first = (
        jnp.where(wanted, jnp.int32(_STEPS), -1),
        unknowns,
        jnp.full((), jnp.inf, x.dtype),
        state,
    )
    return control.while_loop(lambda carry: carry[0] >= 0, turn, first, _STEPS + 1)[3]

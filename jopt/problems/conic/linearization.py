"""The optimality conditions of an equilibrated cone program as equations, and their Newton system.

With `s = b − Ax`, the conditions `s ∈ K`, `z ∈ K*` and `s·z = 0` say that `s` is the projection of
`s − z` onto `K`. If `I − D` is the Jacobian of that projection, the Jacobian of the equations in
`(x, z)` is `[P Aᵀ; DA D − I]`. On the central path it is the interior-point method's.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jopt.linalg.arithmetic import eps
from jopt.problems.conic import system
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.product import Scalings


def regularization(like: Array) -> float:
    """It balances the error of the regularized system against the rounding of its factor."""
    return eps(like) ** 0.5


def residual(problem: ConeData, x: Array, z: Array) -> tuple[Array, Array]:
    """The two sets of equations at the answer."""
    p = problem
    return p.curvature(x) + p.c + z @ p.A, p.cones.decompose(p.b - p.A @ x - z)[1] - z


def residual_on_path(problem: ConeData, x: Array, z: Array) -> Array:
    """What takes the place of the second set on the central path, for an interior `z`."""
    p = problem
    return p.A @ x - p.b + p.smoothing * p.cones.map(lambda cone, z: cone._shadow(z), z)


def active_scalings(problem: ConeData, x: Array, z: Array) -> Scalings:
    """The cones' scalings for the Jacobian of `residual`."""
    vector = problem.b - problem.A @ x - z
    return problem.cones.each(lambda cone, v: cone._active_scaling(v, regularization(x)), vector)


def inverse(
    problem: ConeData, scalings: Scalings, projected: Array | bool = True
) -> Callable[[bool, Array], Array]:
    """From whether to transpose and a right-hand side, to the regularized system's solution.

    Args:
        problem: The equilibrated program.
        scalings: Those of the point.
        projected: Whether the Jacobian is that of `residual`, and not that on the central path.
    """
    cones, A, n = problem.cones, problem.A, problem.c.size
    factored = system.factor(problem, scalings, regularization(problem.c), 4 * eps(problem.c))

    def solve(transposed: bool, rhs: Array) -> Array:
        # The inverse of `I − D` is `I + BᵀB`, and the `I` is taken care of here.
        f, g = rhs[:n], rhs[n:]
        direct = jnp.where(projected, g, 0)
        x, v = factored.solve(f if transposed else f + direct @ A, cones.scale(scalings, g))
        z = cones.scale_transposed(scalings, v) - direct
        return jnp.concatenate([x, z + jnp.where(projected, A @ x, 0) if transposed else z])

    return solve

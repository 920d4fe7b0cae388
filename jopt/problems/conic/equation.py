"""The optimality equation of a cone program, for derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.solution import Duals, Solution
from jopt.linalg.arithmetic import dot, select
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import DENSE_LIMIT, solve_least_norm
from jopt.linalg.minimal_residual import solve_near
from jopt.linalg.quasidefinite import refine
from jopt.native import kernel
from jopt.problems.base import Equation
from jopt.problems.conic import linearization
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.units import Sizes, in_units, sizes_of
from jopt.problems.programs.equation import KRYLOV_STEPS, WINDOW, value_on_path

# A sweep of refinement gains up to half the dtype's digits, and fewer where a cone is nearly flat.
_SWEEPS = 8


def equation(problem: ConeData, solution: Solution) -> Equation:
    """The equations of `linearization`. The unknowns are `x` and `z` in the equilibrated units."""
    fixed, x, z, n = lax.stop_gradient(problem), solution.x, solution.duals.ineq, solution.x.size
    sizes = getattr(solution.state, "sizes", None)
    unit = lax.stop_gradient(sizes if isinstance(sizes, Sizes) else sizes_of(fixed)).scaling
    present, multiplier = fixed.present, unit.cost / unit.slack
    smooth: Array | bool = False
    scaled_z = z / multiplier
    if fixed.smoothing is not None:
        smooth = fixed.smoothing > 0
        scaled_z = jnp.where(smooth & ~present, fixed.smoothing / unit.cost, scaled_z)
    unknowns = jnp.concatenate([x / unit.x, scaled_z])

    def interior(z: Array) -> Array:
        return jnp.where(smooth, z, fixed.cones.center(z))

    def residual(unknowns: Array, p: ConeData) -> Array:
        x, z, p = unknowns[:n], unknowns[n:], in_units(p, unit)
        dual, primal = linearization.residual(p, x, z)
        if p.smoothing is not None:
            primal = jnp.where(smooth, linearization.residual_on_path(p, x, interior(z)), primal)
        return jnp.concatenate([dual, primal])

    def outputs(unknowns: Array, _: ConeData) -> tuple[Array, Duals, None]:
        z = jnp.where(present, multiplier * unknowns[n:], 0)
        return unit.x * unknowns[:n], Duals(ineq=z), None

    def envelope(p: ConeData) -> Array:
        return p.value(x) + dot(z, p.A @ x - jnp.where(present, p.b, 0))

    def factor() -> Callable[[bool, Array], Array]:
        p, (x, z) = in_units(fixed, unit), jnp.split(lax.stop_gradient(unknowns), [n])
        scalings = linearization.active_scalings(p, x, z)
        if p.smoothing is not None:
            mu = jnp.where(smooth, p.smoothing, 1)
            on_path = p.cones.each(lambda k, z: k._scaling(mu * k._shadow(z), z)[0], interior(z))
            scalings = select(smooth, on_path, scalings)
        return linearization.inverse(p, scalings, jnp.logical_not(smooth))

    solve = functools.partial(_solve, factor)
    found = Equation(unknowns, residual, outputs, envelope, solve=solve)
    # The envelope theorem, as written here, knows nothing of a cone that has parameters.
    if problem.smoothing is None and not jax.tree.leaves(problem.cones):
        return found
    return found._replace(envelope=value_on_path(found, problem, ConeData.value))


def _solve(
    factor: Callable[[], Callable[[bool, Array], Array]], product: Product, rhs: Array
) -> Array:
    """Refine the solution of the regularized system against the true one.

    Where the true one has no solution, the general least-norm solve takes over.
    """
    # A small system is factored inside each solve's kernel, and a large one once for all of them.
    large = rhs.size > DENSE_LIMIT
    factored = factor() if large else None

    def solve(transposed: bool, product: Product, rhs: Array) -> Array:
        regularized = functools.partial(factored or factor(), transposed)

        def by_krylov(_: bool, rhs: Array) -> tuple[Array, Array]:
            return solve_near(product, regularized, rhs, KRYLOV_STEPS, WINDOW)

        def least_norm(_: Array) -> Array:
            return solve_least_norm(product, rhs, False, direct=by_krylov if large else None)

        total, error = refine(regularized, product, rhs, _SWEEPS)
        return control.when(~(error <= linearization.regularization(rhs)), least_norm, total)

    def compiled(transposed: bool) -> Callable[[Product, Array], Array]:
        return lambda product, rhs: kernel(
            functools.partial(solve, transposed, product), name="KKT system"
        )(rhs)

    return lax.custom_linear_solve(product, rhs, compiled(False), compiled(True))

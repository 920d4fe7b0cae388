"""The optimality equation of a linear or quadratic program, for derivatives."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.solution import Duals, Solution
from jopt.linalg.arithmetic import dot, eps
from jopt.linalg.least_norm import DENSE_LIMIT, solve_least_norm
from jopt.linalg.minimal_residual import solve_near
from jopt.linalg.quasidefinite import refine
from jopt.linalg.saddle import Saddle
from jopt.native import kernel
from jopt.problems.base import Equation, Problem
from jopt.problems.programs import system as program_system
from jopt.problems.programs.data import MEMORY_LIMIT, factor_plan
from jopt.problems.programs.measure import gradient_sizes, has_slack, units, with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.rows import Rows

P = TypeVar("P", bound=Problem)

# Each sweep of refinement gains about half the dtype's digits on a regular system.
_SWEEPS = 3
# A long chain of rows has directions weaker than the regularization. Each takes a Krylov step.
KRYLOV_STEPS, WINDOW = 48, 16
# Variables whose units are within this factor share one, so that along a flat direction of an
# ordinary problem the derivative has the least norm.
_ALIKE = 4


def equation(problem: Program, solution: Solution) -> Equation:
    """The KKT system on the active set, or that of the central path with `smoothing`.

    The unknowns are `x` and the stacked multipliers, and the Jacobian is symmetric.
    """
    x, n = solution.x, solution.x.size
    rows = Rows(jax.tree.map(lax.stop_gradient, problem))
    z = rows.multipliers(solution.duals)
    fixed_x, fixed_z = lax.stop_gradient((x, z))
    # The interior-point method leaves these behind, and in a batch has them almost for nothing.
    scaling = getattr(solution.state, "scaling", None)
    if isinstance(scaling, program_system.Scaling):
        active = solution.state.active
    else:
        rows = Rows(with_units(rows.problem))
        scaling = program_system.equilibrate(rows, units(rows).typical)
        active = strongly_active(rows, fixed_x, fixed_z)
    held = active | _always_held(rows, fixed_z)
    smooth = jnp.zeros_like(held)
    if problem.smoothing is not None:
        smooth = has_slack(rows) & (rows.problem.smoothing > 0) & (fixed_z > 0)
        held |= smooth

    def residual(unknowns: Array, p: Program) -> Array:
        x, z, moved = unknowns[:n], unknowns[n:], Rows(p)
        primal = moved.apply(x) - moved.limits
        if p.smoothing is not None:
            primal += jnp.where(smooth, p.smoothing / jnp.where(smooth, z, 1), 0)
        stationarity = p.gradient(x) + moved.apply_transposed(jnp.where(held, z, 0))
        return jnp.concatenate([stationarity, jnp.where(held, primal, -z)])

    def outputs(unknowns: Array, p: Program) -> tuple[Array, Duals, None]:
        return unknowns[:n], rows.split(unknowns[n:]), None

    def envelope(p: Program) -> Array:
        moved = Rows(p)
        worth = dot(jnp.where(held, z, 0), moved.apply(x) - moved.limits)
        return p.value(x) + (-worth if p.maximize else worth)

    solve = None
    if factor_plan(problem).price.memory <= MEMORY_LIMIT:
        softness: Array | float = 0.0
        if problem.smoothing is not None:
            softness = jnp.where(smooth, rows.problem.smoothing / fixed_z**2, 0)

        def fixed_product(vector: Array) -> Array:
            point = jnp.concatenate([fixed_x, fixed_z])
            return jax.jvp(lambda u: residual(u, rows.problem), (point,), (vector,))[1]

        scaling = lax.stop_gradient(scaling)
        solve = functools.partial(_solve, rows, held, softness, scaling, fixed_product)
    unknowns = jnp.concatenate([x, z])
    found = Equation(unknowns, residual, outputs, envelope, solve=solve)
    if problem.smoothing is None:
        return found
    return found._replace(envelope=value_on_path(found, problem, Program.value))


def value_on_path(
    equation: Equation, problem: P, objective: Callable[[P, Array], Array]
) -> Callable[[P], Array]:
    """An envelope that follows the point, for off the optimum the envelope theorem fails.

    One Newton step from the solution has the solution's derivative.
    """
    unknowns, residual = equation.unknowns, equation.residual
    solve = equation.solve or functools.partial(solve_least_norm, semidefinite=False)

    def value(p: P) -> Array:
        _, product = jax.linearize(lambda u: residual(u, problem), unknowns)
        step = solve(product, residual(unknowns, problem) - residual(unknowns, p))
        return objective(p, equation.outputs(unknowns + step, p)[0])

    return value


def strongly_active(rows: Rows, x: Array, z: Array) -> Array:
    """The inequalities whose multiplier, in its own units, outweighs their slack."""
    unit = units(rows)
    slack = (rows.limits - rows.apply(x)) / (jnp.abs(rows.limits) + rows.norms(unit.least + abs(x)))
    size, _ = gradient_sizes(unit, x, jnp.abs(rows.problem.gradient(x)))
    # A multiplier counts by the shares that it has in the entries of the gradient.
    return has_slack(rows) & (z > 0) & (z * rows.norms(1 / size) > slack)


def _always_held(rows: Rows, z: Array) -> Array:
    """The equalities, and one of the two bounds of a fixed variable, even without a multiplier."""
    p, sides = rows.problem, rows.split(z)
    by_lower = sides.lower >= sides.upper
    always = rows.stack(jnp.ones(p.b_eq.size, bool), rows.split(z > 0).ineq, by_lower, ~by_lower)
    return rows.present & ~has_slack(rows) & always


def _solve(
    rows: Rows,
    held: Array,
    softness: Array | float,
    scaling: program_system.Scaling,
    fixed_product: Callable[[Array], Array],
    product: Callable[[Array], Array],
    rhs: Array,
) -> Array:
    """Refine the solution of a regularized system against the true one.

    That converges for redundant rows too. It cannot where the system has no solution, as along
    a flat direction, and there the general least-norm solve takes over. `fixed_product` is
    `product` on the data of `rows`, so that a kernel loads each matrix once.
    """
    n, small = rows.problem.q.size, eps(rhs) ** 0.5

    def factor() -> tuple[Saddle, program_system.Scaling]:
        unit = scaling._replace(x=jnp.minimum(_ALIKE * scaling.x, jnp.max(scaling.x)))
        weights = jnp.where(held, 1 / (softness + small * unit.slack**2 / unit.cost), 0)
        diagonal = small * unit.cost / unit.x**2
        return program_system.factor(rows, rows.problem.P, diagonal, weights, 4 * eps(rhs)), unit

    # A small system is factored inside each solve's kernel, and a large one once for all of them.
    factored = factor() if rhs.size > DENSE_LIMIT else None

    def solve(rhs: Array) -> Array:
        system, unit = factored or factor()
        weigh = jnp.concatenate([unit.x / unit.cost, held / unit.slack])
        # In these units the system is still symmetric, and its entries are of size 1.
        root = jnp.sqrt(unit.cost)
        natural = jnp.concatenate([unit.x / root, jnp.where(held, root / unit.slack, 1)])

        def regularized(rhs: Array) -> Array:
            x, z = system.solve(rhs[:n], rhs[n:])
            return jnp.concatenate([x, jnp.where(held, z, -rhs[n:])])

        @jax.jit  # It is traced once, for all that use it.
        def scaled(unknowns: Array) -> Array:
            return natural * fixed_product(natural * unknowns)

        def by_krylov(_: bool, rhs: Array) -> tuple[Array, Array]:
            def precondition(vector: Array) -> Array:
                return regularized(vector / natural) / natural

            return solve_near(scaled, precondition, rhs, KRYLOV_STEPS, WINDOW)

        def least_norm(_: Array) -> Array:
            direct = by_krylov if rhs.size > DENSE_LIMIT else None
            return natural * solve_least_norm(scaled, natural * rhs, False, direct=direct)

        total, error = refine(regularized, fixed_product, rhs, _SWEEPS, weigh)
        return control.when(~(error <= small), least_norm, total)

    def compiled(_: Callable[[Array], Array], rhs: Array) -> Array:
        return kernel(solve, name="KKT system")(rhs)

    return lax.custom_linear_solve(product, rhs, compiled, compiled, symmetric=True)

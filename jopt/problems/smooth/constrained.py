"""What `eq` and `ineq` add to a minimization: tracing, the verdict and the derivative equation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import PyTree
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import solve_dense
from jopt.problems import stationarity
from jopt.problems.base import Equation, Verdict
from jopt.problems.smooth import kkt
from jopt.tracing import vector_function
from jopt.tracing.vector import VectorFunction

# A KKT matrix is indefinite, which makes an iterative solve slow. Factoring pays up to this order.
_DENSE_LIMIT = 1024


def trace(problem: Any, fun: VectorFunction) -> tuple[VectorFunction, Any, Any]:
    """The traced `fun`, `eq` and `ineq` of the user's problem, given its traced `fun`."""
    if clash := problem.parts() & {"within", "penalty"}:
        raise TypeError(
            f"eq and ineq cannot be combined with {' or '.join(sorted(clash))}. Write a set as "
            "constraints or bounds, and add a smooth penalty to fun."
        )
    layout = fun.domain
    eq, ineq = (
        None if function is None else vector_function(function, problem.args, layout, name)
        for name, function in (("eq", problem.eq), ("ineq", problem.ineq))
    )
    for function in (eq, ineq):
        if function is None:
            continue
        if not function.range.shapes and function.range.abstract() is None:
            raise TypeError(f"{function.name} returns None. Is its `return` missing?")
        if function.domain != layout:
            # Inside `shard_map`, constraints that differ by device give each device its own point.
            wider = vector_function(problem.fun, problem.args, function.domain, "fun", fun.has_aux)
            return trace(problem, wider)
    return fun, eq, ineq


def judge(problem: Any, state: Any, tol: Array) -> Verdict:
    """Measure the KKT residuals of the state's `x` and `multipliers`."""
    x, equality = state.x, kkt.is_equality(problem)
    multipliers = getattr(state, "multipliers", jnp.zeros(equality.size, x.dtype))
    multipliers = jnp.where(equality, multipliers, jnp.maximum(multipliers, 0))
    values, pull_back = jax.vjp(lambda x: kkt.constraints(problem, x), x)
    point = kkt.point_at(problem, x, values)
    (force,) = pull_back(control.vary_like(multipliers, values))
    scale, sizes = _scales(problem, state, point, multipliers)
    residuals = kkt.residuals(problem, point, multipliers, force, scale, sizes)

    gradient = point.gradient + force
    lower, upper = kkt.limits(problem, x)
    room = jnp.minimum(x - lower, upper - x) / 2
    # A feasible point whose gradient does not pass may still be as good as the dtype allows.
    feasible = max_norm(residuals.feasibility) <= tol
    doubtful = (residuals.stationarity > tol) & ~residuals.held & feasible
    second_look = stationarity.measure(
        lambda x: kkt.lagrangian_gradient(problem, x, multipliers),
        x,
        gradient,
        jnp.where(doubtful, gradient, 0),
        stationarity.reference(scale, point.gradient),
        tol,
        room,
        # The noise of the stiffest entries keeps a first-order method from refining the others.
        rounding=scale / 64,
    )
    entries = residuals.stationarity
    entries = jnp.where(doubtful, jnp.minimum(entries, second_look), entries)
    optimality = residuals._replace(stationarity=entries).worst

    broken = ~all_finite((gradient, values)) & (state.status != Status.UNBOUNDED)
    status = jnp.where(broken, Status.NONFINITE, state.status)
    data_status = problem.data_status()
    return Verdict(
        value=point.value,
        optimality=jnp.where(jnp.all(room >= 0), optimality, jnp.inf),
        status=jnp.where(data_status == Status.RUNNING, status, data_status),
        duals=split_duals(
            problem,
            multipliers,
            jnp.where(residuals.held, jnp.maximum(gradient, 0), 0),
            jnp.where(residuals.held, jnp.maximum(-gradient, 0), 0),
        ),
        aux=problem.aux(x),
    )


def equation(problem: Any, solution: Solution) -> Equation:
    """The KKT system with the constraints that have multipliers as equalities."""
    x, duals = solution.x, solution.duals
    multipliers = join_duals(duals)
    active = kkt.is_equality(problem) | (multipliers > 0)
    lower, upper = kkt.limits(problem, x)
    at_lower = at_upper = jnp.zeros(x.shape, bool)
    if problem.box is not None:
        at_upper = duals.upper > 0
        at_lower = (duals.lower > 0) | ((lower == upper) & ~at_upper)
    held = at_lower | at_upper
    # An unknown may stop just short of a bound at which the function has no derivative.
    offset = lax.stop_gradient(x - jnp.where(at_lower, lower, jnp.where(at_upper, upper, x)))

    # The blocks are brought to one size, or a rank test would mistake the smaller for zero.
    here = kkt.point_at(problem, x, kkt.constraints(problem, x))
    scale, sizes = _scales(problem, solution.state, here, multipliers)
    reference = stationarity.reference(scale, here.gradient)
    curvature = lax.stop_gradient(reference / stationarity.magnitude(x))
    weights = lax.stop_gradient(divide(1, sizes.slopes, 1))

    def unpack(z: Array, p: Any) -> tuple[Array, Array]:
        lower, upper = kkt.limits(p, x)
        point = jnp.where(held, jnp.where(at_lower, lower, upper) + offset, z[: x.size])
        return point, jnp.where(active, curvature * weights * z[x.size :], 0)

    def residual(z: Array, p: Any) -> Array:
        point, y = unpack(z, p)
        gradient = kkt.lagrangian_gradient(p, point, y) / curvature
        rows = jnp.concatenate([gradient, weights * kkt.constraints(p, point)])
        # The other entries of z are unused; their rows keep the matrix regular and symmetric.
        return jnp.where(jnp.concatenate([~held, active]), rows, z)

    def outputs(z: Array, p: Any) -> tuple[Array, Duals, PyTree]:
        point, y = unpack(z, p)
        gradient = kkt.lagrangian_gradient(p, point, y)
        sides = jnp.where(at_lower, gradient, 0), jnp.where(at_upper, -gradient, 0)
        return point, split_duals(p, y, *sides), p.aux(point)

    def envelope(p: Any) -> Array:
        point, _ = unpack(z, p)
        values = jnp.where(active, kkt.constraints(p, point), 0)
        return p.objective(point) + dot(multipliers, values)

    z = jnp.concatenate([x, multipliers / (curvature * weights)])
    solve = _solve_by_factoring if z.size <= _DENSE_LIMIT else None
    return Equation(z, residual, outputs, envelope, solve=solve)


def split_duals(problem: Any, multipliers: Array, lower: Array, upper: Array) -> Duals:
    """Flat duals, with `None` for each kind of constraint that the problem lacks."""
    count, _ = kkt.counts(problem)
    return Duals(
        eq=None if problem.eq is None else multipliers[:count],
        ineq=None if problem.ineq is None else multipliers[count:],
        lower=None if problem.box is None else lower,
        upper=None if problem.box is None else upper,
    )


def join_duals(duals: Duals) -> Array:
    """The multipliers of `eq` and `ineq` as one vector."""
    return jnp.concatenate([part for part in (duals.eq, duals.ineq) if part is not None])


def unflatten_duals(problem: Any, duals: Duals) -> Duals:
    """Give `duals.eq` and `duals.ineq` the structure of their functions' results."""
    return duals.replace(
        eq=None if problem.eq is None else problem.eq.range.unflatten(duals.eq),
        ineq=None if problem.ineq is None else problem.ineq.range.unflatten(duals.ineq),
    )


def _scales(
    problem: Any, state: Any, point: kkt.Point, multipliers: Array
) -> tuple[Array, kkt.Sizes]:
    """The state's scale and sizes; a user's own solver need not keep them."""
    scale = getattr(state, "scale", jnp.zeros((), point.x.dtype))
    if isinstance(getattr(state, "sizes", None), kkt.Sizes):
        return scale, state.sizes
    return scale, kkt.sizes_from_products(problem, point, multipliers)


def _solve_by_factoring(product: Product, rhs: Array) -> Array:
    def solve(product: Product, rhs: Array) -> Array:
        basis = control.vary_like(jnp.eye(rhs.size, dtype=rhs.dtype), rhs)
        return solve_dense(jax.vmap(product)(basis), rhs, semidefinite=False)

    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)

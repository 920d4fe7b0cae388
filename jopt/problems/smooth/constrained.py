"""What `eq` and `ineq` add to a minimization: tracing, the verdict and the derivative equation."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree, UserInput
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import Direct
from jopt.linalg.sparse import entrywise
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.linalg.square import factor_square
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction, default_tol, resolution
from jopt.problems.base import Equation, Iterate, Verdict
from jopt.problems.smooth import kkt, kkt_correction
from jopt.tracing import vector_function
from jopt.tracing.vector import VectorFunction

# A KKT matrix is indefinite, which makes an iterative solve slow. Factoring pays up to this order.
_DENSE_LIMIT = 1024


class _Untraced(Protocol):
    """A `Minimization` as the user built it."""

    @property
    def fun(self) -> UserInput: ...
    @property
    def eq(self) -> UserInput: ...
    @property
    def ineq(self) -> UserInput: ...
    @property
    def args(self) -> PyTree: ...
    def parts(self) -> frozenset[str]: ...


def trace(
    problem: _Untraced, fun: VectorFunction
) -> tuple[VectorFunction, VectorFunction | None, VectorFunction | None]:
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
    if ineq is not None:
        ineq.require_real("Complex numbers have no order: limit a real part or a modulus.")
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


def judge(problem: kkt.Problem, state: Iterate, tol: Array) -> Verdict:
    """Measure the KKT residuals of the state's `x` and `multipliers`, and Newton's step."""
    scale, units = _scale_and_units(state)
    problem, x, equality = kkt.in_units(problem, units), state.x / units, kkt.is_equality(problem)
    y = getattr(state, "multipliers", jnp.zeros(equality.size, x.dtype))
    y = jnp.where(equality, y, jnp.maximum(y, 0))
    point, y, transposed = kkt.evaluate(problem, x, lambda _: y)
    gradient, sizes = point.gradient + transposed, _sizes(problem, state, point, y)

    lower, upper = kkt.limits(problem, x)
    held = kkt_correction.held_by_bounds(problem, x, y, gradient)
    free = ~held & (lower < upper)
    value_scale = stationarity.reference(scale, point.gradient) * stationarity.magnitude(x)
    correction = kkt_correction.correction(
        problem, point, y, gradient, sizes, free=free, value_scale=value_scale, steps=state.steps
    )
    optimality = _optimality(problem, point, y, transposed, scale, sizes, correction, state, tol)

    broken = ~all_finite((gradient, point.constraints)) & (state.status != Status.UNBOUNDED)
    status, data_status = jnp.where(broken, Status.NONFINITE, state.status), problem.data_status()
    on_bounds = jnp.where(held, gradient / units, 0)
    return Verdict(
        value=point.value,
        optimality=jnp.where(jnp.all((lower <= x) & (x <= upper)), optimality, jnp.inf),
        status=jnp.where(data_status == Status.RUNNING, status, data_status),
        duals=split_duals(problem, y, jnp.maximum(on_bounds, 0), jnp.maximum(-on_bounds, 0)),
        aux=problem.aux(x),
        correction=correction._replace(
            step=units * correction.step,
            negligible=units * correction.negligible,
            weights=correction.weights / units,
        ),
    )


def _optimality(
    problem: kkt.Problem,
    point: kkt.Point,
    multipliers: Array,
    transposed: Array,
    scale: Array,
    sizes: kkt.Sizes,
    correction: Correction,
    state: Iterate,
    tol: Array,
) -> Array:
    """The largest KKT residual, with each also measured beside the terms that make it up."""
    x, default = point.x, default_tol(point.x.dtype)
    negligible = kkt.terms_of(problem, x, correction.negligible)
    # A sum may lose a quarter of its digits.
    rounding = eps(x) ** (3 / 4) * (sizes.terms + negligible / default)
    sizes = sizes._replace(rows=jnp.maximum(sizes.rows, rounding / default))
    residuals = kkt.residuals(problem, point, multipliers, transposed, scale, sizes)

    doubtful = jnp.where(residuals.stationarity > tol, point.gradient + transposed, 0)
    worst = max_norm(residuals.stationarity)
    worst = jnp.maximum(
        stationarity.allow_rounding(worst, x, doubtful, correction, state.status),
        max_norm(jnp.where(doubtful == 0, residuals.stationarity, 0)),
    )
    optimality = residuals._replace(stationarity=worst[None]).worst
    # Constraints that contradict each other call for no step, however small their units.
    violation = kkt.violation(problem, point.constraints)
    terms = jnp.maximum(sizes.terms + negligible / resolution(x), violation)
    share = max_norm(divide(violation, terms))
    return jnp.where(share > resolution(x), jnp.maximum(optimality, share**2), optimality)


def equation(problem: kkt.Problem, solution: Solution) -> Equation:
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
    scale, units = lax.stop_gradient(_scale_and_units(solution.state))
    scaled = kkt.in_units(problem, units)
    here = kkt.point_at(scaled, x / units, kkt.constraints(scaled, x / units))
    reference = stationarity.reference(scale, here.gradient)
    curvature = lax.stop_gradient(reference / stationarity.magnitude(here.x))
    slopes = _sizes(scaled, solution.state, here, multipliers).slopes
    weights = lax.stop_gradient(divide(1, slopes, 1))

    def unpack(z: Array, p: kkt.Problem) -> tuple[Array, Array]:
        lower, upper = kkt.limits(p, x)
        point = jnp.where(held, jnp.where(at_lower, lower, upper) + offset, units * z[: x.size])
        return point, jnp.where(active, curvature * weights * z[x.size :], 0)

    def residual(z: Array, p: kkt.Problem) -> Array:
        point, y = unpack(z, p)
        gradient = kkt.lagrangian_gradient(p, point, y) * (units / curvature)
        rows = jnp.concatenate([gradient, weights * kkt.constraints(p, point)])
        # The other entries of z are unused; their rows keep the matrix regular and symmetric.
        return jnp.where(jnp.concatenate([~held, active]), rows, z)

    def outputs(z: Array, p: kkt.Problem) -> tuple[Array, Duals, PyTree]:
        point, y = unpack(z, p)
        gradient = kkt.lagrangian_gradient(p, point, y)
        sides = jnp.where(at_lower, gradient, 0), jnp.where(at_upper, -gradient, 0)
        return point, split_duals(p, y, *sides), p.aux(point)

    def envelope(p: kkt.Problem) -> Array:
        point, _ = unpack(z, p)
        values = jnp.where(active, kkt.constraints(p, point), 0)
        return p.objective(point) + dot(multipliers, values)

    z = jnp.concatenate([x / units, multipliers / (curvature * weights)])

    def direct(product: Product) -> Direct:
        assert problem._patterns is not None
        fixed, point = lax.stop_gradient((problem, z))
        _, matrix = sparse_jacobian(lambda z: residual(z, fixed), point, problem._patterns.kkt())
        return factor_square(entrywise(finite_part, matrix), product)

    equation = Equation(z, residual, outputs, envelope, dense_limit=_DENSE_LIMIT)
    sparse = z.size > _DENSE_LIMIT and kkt.sparse_derivatives(problem) is not None
    return equation._replace(direct=direct) if sparse else equation


def split_duals(problem: kkt.Problem, multipliers: Array, lower: Array, upper: Array) -> Duals:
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


def unflatten_duals(problem: kkt.Problem, duals: Duals) -> Duals:
    """Give `duals.eq` and `duals.ineq` the structure of their functions' results."""
    return duals.replace(
        eq=None if problem.eq is None else problem.eq.range.unflatten(duals.eq),
        ineq=None if problem.ineq is None else problem.ineq.range.unflatten(duals.ineq),
    )


def _scale_and_units(state: Iterate) -> tuple[Array, Array]:
    scale, units = stationarity.scale_and_units(state)
    return scale, units * jnp.ones_like(scale)


def _sizes(problem: kkt.Problem, state: Iterate, point: kkt.Point, y: Array) -> kkt.Sizes:
    """The state's sizes; a user's own solver need not keep them."""
    sizes = getattr(state, "sizes", None)
    return sizes if isinstance(sizes, kkt.Sizes) else kkt.sizes_from_products(problem, point, y)

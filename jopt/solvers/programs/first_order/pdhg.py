"""The primal-dual hybrid gradient method for linear programs, with restarts."""

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record, static
from jopt.core.solution import Certificate, Duals, Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, dot, eps, same_shapes, select, sqrt
from jopt.problems.accuracy import default_tol
from jopt.problems.programs import certificates
from jopt.problems.programs.conditions import infeasibility, optimality
from jopt.problems.programs.measure import with_units
from jopt.problems.programs.program import Program
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.options import check_count
from jopt.solvers.programs.first_order import primal_dual
from jopt.solvers.programs.first_order.box import bound_duals, clip, frozen
from jopt.solvers.programs.first_order.primal_dual import Point
from jopt.solvers.programs.state import ProgramState, first_fields

# The thresholds of Applegate et al. Restart when the residual has fallen to the first share of
# what it was; or to the second, and rises again; or when this run is the third share of all work.
_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.8, 0.36
# The most that one restart changes the weight. It matters where one side has not moved at all.
_WEIGHT_CHANGE = 10.0


class Run(Record):
    """The iteration since the last restart.

    Attributes:
        point: The iterate, which may lie outside the bounds.
        anchor: Where the run began.
        weight: The ratio of the dual to the primal step sizes, under a square root.
        length: The run's steps so far.
        first_residual: How far the map moved the anchor.
        last_residual: How far it moved the iterate one step ago.
    """

    point: Point
    anchor: Point
    weight: Array
    length: Array
    first_residual: Array
    last_residual: Array


class PDHGState(ProgramState):
    """The state of `PDHG`.

    Attributes:
        run: The iteration since the last restart.
        scales: Those that equilibrate the matrix.
        metric: The diagonal preconditioner of this run.
        matrix_norm: The preconditioned matrix's norm, as far as it is known.
        first_weight: The weight that the data suggests.
        total_steps: The steps taken on this data, over all warm starts.
        signature: Identifies the data.
    """

    run: Run
    scales: Point
    metric: Point
    matrix_norm: Array
    first_weight: Array
    total_steps: Array
    signature: Array


class PDHG(Solver[Program, PDHGState]):
    """The restarted primal-dual hybrid gradient method, for LPs too large to factor.

    The map `T` takes `x⁺ = clip(x − τ(c + Aᵀy))`, then `y⁺ = clip(y + σ(A(2x⁺ − x) − b))`, with
    diagonal step sizes from equilibration. It is reflected and anchored,
    `z ← (k + 1)/(k + 2) · (2Tz − z) + z₀/(k + 2)`, and restarted whenever `‖Tz − z‖` has fallen
    enough. Each restart rebalances `τ` against `σ`, and favours the entries that are off their
    bounds. On an infeasible or unbounded problem `Tz − z` tends to the certificate.

    It only multiplies by the matrices, so memory is linear in their entries. Pick it for large
    sparse LPs and a modest `tol` such as 1e-4; badly conditioned ones can take very many steps.

    References: Applegate et al. (2021), "Practical large-scale linear programming using
    primal-dual hybrid gradient"; Lu and Yang (2024), "Restarted Halpern PDHG for linear
    programming".

    Attributes:
        iterations_per_step: The iterations between two tests for a restart or an answer. `steps`
            and `max_steps` count these groups. A test costs about ten iterations.

    Examples:
        >>> sol = jopt.linprog([1, 2], [[-1, -1]], [-3], bounds=(0, 2), solver=jopt.PDHG())
        >>> sol.x.round(6).tolist()
        [2.0, 1.0]
    """

    iterations_per_step: int = static(default=64)

    problem_types = (QuadraticProgram,)

    def __post_init__(self) -> None:
        check_count("iterations_per_step", self.iterations_per_step)

    def prepare(self, problem: Program) -> Program:
        return with_units(problem)

    def default_max_steps(self, problem: Program) -> int:
        """About a quarter of a million iterations."""
        return max(2**18 // self.iterations_per_step, 1)

    def init(self, problem: Program, x0: Array) -> PDHGState:
        fixed, fields = frozen(problem), first_fields(problem, clip(problem, x0))
        scales = primal_dual.equilibrate(fixed)
        metric = primal_dual.metric_for(fixed, scales)
        weight = primal_dual.balanced_weight(fixed, metric)
        point = Point(fields["x"], fields["duals"].eq, fields["duals"].ineq)
        state = PDHGState(
            **fields,
            run=_new_run(point, weight),
            scales=scales,
            metric=metric,
            matrix_norm=primal_dual.matrix_norm(fixed, metric),
            first_weight=weight,
            total_steps=jnp.int32(0),
            signature=primal_dual.signature(fixed),
        )
        return _measured(problem, state, point)

    def update(self, problem: Program, state: PDHGState) -> PDHGState:
        # Once a ray is known, it remains to find out whether any point is feasible.
        has_ray = jnp.any(state.certificate.ray != 0)
        aim = problem.replace(q=jnp.where(has_ray, 0, problem.q))
        run = state.run
        sizes = primal_dual.step_sizes(state.metric, state.matrix_norm, run.weight)
        point = _halpern(aim, run, sizes, self.iterations_per_step)
        image = primal_dual.step(aim, sizes, point)
        state = _measured(problem, state, image).replace(
            run=run.replace(point=point, length=run.length + 1),
            steps=state.steps + 1,
            total_steps=state.total_steps + 1,
        )
        drift = frozen(image.minus(point))
        state = _restarted(frozen(aim), state, image, drift)
        return _certified(frozen(problem), state, drift, has_ray)

    def resume(self, problem: Program, earlier: Solution) -> PDHGState:
        """Start from the earlier point and multipliers; on the same data, go on with its run."""
        state, old, duals = self.init(problem, earlier.x), earlier.state, earlier.duals
        point = state.run.point
        if same_shapes((duals.eq, duals.ineq), (point.eq, point.ineq)):
            ineq = jnp.where(state.metric.ineq > 0, jnp.maximum(duals.ineq, 0), 0)
            point = Point(state.x, duals.eq, ineq)
        state = _measured(problem, state, point).replace(run=_new_run(point, state.run.weight))
        if not same_shapes(old, state):
            return state
        kept = ("run", "metric", "matrix_norm", "total_steps", "certificate")
        continued = state.replace(**{name: getattr(old, name) for name in kept})
        same = jnp.all(old.signature == state.signature) & (earlier.status == Status.MAX_STEPS)
        return select(same, continued, state)


def _halpern(problem: Program, run: Run, sizes: Point, count: int) -> Point:
    """The iterate after `count` reflected steps, each drawn toward the anchor."""

    def iterate(i: Array, point: Point) -> Point:
        share = 1 / (run.length.astype(sizes.x.dtype) * count + (i + 2).astype(sizes.x.dtype))
        image = primal_dual.step(problem, sizes, point)
        return jax.tree.map(
            lambda z, t, z0: (2 * t - z) + share * (z0 - (2 * t - z)), point, image, run.anchor
        )

    return control.fori_loop(0, count, iterate, run.point)


def _new_run(point: Point, weight: Array, residual: Array | float = jnp.inf) -> Run:
    residual = jnp.asarray(residual, weight.dtype)
    return Run(point, point, weight, jnp.int32(0), residual, residual)


def _measured(problem: Program, state: PDHGState, point: Point) -> PDHGState:
    reduced_costs = problem.q + primal_dual.transposed_product(problem, point.eq, point.ineq)
    duals = Duals(point.eq, point.ineq, *bound_duals(problem, point.x, reduced_costs))
    measure = optimality(*frozen((problem, point.x, duals)))
    return state.replace(x=point.x, value=problem.value(point.x), duals=duals, optimality=measure)


def _restarted(problem: Program, state: PDHGState, image: Point, drift: Point) -> PDHGState:
    """Begin a new run at the image if this one has done its part."""
    run = state.run
    primal, dual, coupling = _extent(problem, state.metric, drift)
    # Were the norm underestimated, the drift would grow along the direction that shows it.
    matrix_norm = jnp.maximum(state.matrix_norm, divide(jnp.abs(coupling), primal * dual))
    state = state.replace(matrix_norm=jnp.minimum(matrix_norm, 1))
    now = _residual(run.weight, state.matrix_norm, primal, dual, coupling)
    due = (
        (now <= _SUFFICIENT * run.first_residual)
        | ((now <= _NECESSARY * run.first_residual) & (now > run.last_residual))
        | (run.length >= _LONG * state.total_steps)
    )
    stuck = ((primal == 0) & (dual == 0)) | ~jnp.isfinite(now)
    status = jnp.where(stuck, Status.STALLED, Status.RUNNING)
    state = state.replace(run=run.replace(last_residual=now), status=status)
    return control.when(due, lambda state: _restart(problem, state, image), state)


def _restart(problem: Program, state: PDHGState, image: Point) -> PDHGState:
    """A new run from the image, with the metric and the weight that the last one suggests."""
    end, anchor = frozen((image, state.run.anchor))
    weight, first = state.run.weight, state.first_weight
    metric = primal_dual.metric_for(
        problem, primal_dual.focused(problem, state.scales, end, anchor)
    )
    # The best weight makes the two distances to the solution equal; those just covered stand in.
    moved_x, moved_y = primal_dual.lengths(metric, end.minus(anchor))
    imbalance = divide(moved_y, weight * moved_x, jnp.where(moved_y > 0, jnp.inf, 1))
    weight *= jnp.clip(jnp.sqrt(imbalance), 1 / _WEIGHT_CHANGE, _WEIGHT_CHANGE)
    # Past this the steps of one side would be lost in its rounding.
    spread = eps(weight) ** (-3 / 4)
    weight = jnp.clip(weight, first / spread, first * spread)
    matrix_norm = primal_dual.matrix_norm(problem, metric)
    following = primal_dual.step(problem, primal_dual.step_sizes(metric, matrix_norm, weight), end)
    residual = _residual(weight, matrix_norm, *_extent(problem, metric, following.minus(end)))
    return state.replace(
        run=_new_run(image, weight, residual), metric=metric, matrix_norm=matrix_norm
    )


def _extent(problem: Program, metric: Point, drift: Point) -> tuple[Array, Array, Array]:
    """The lengths of the drift's primal and dual parts, and their product through the matrix."""
    primal, dual = primal_dual.lengths(metric, drift)
    return primal, dual, dot(drift.x, primal_dual.transposed_product(problem, drift.eq, drift.ineq))


def _residual(
    weight: Array, matrix_norm: Array, primal: Array, dual: Array, coupling: Array
) -> Array:
    """`‖Tz − z‖` in the norm in which `T` is firmly nonexpansive."""
    return sqrt(weight * primal * primal + dual / weight * dual - 2 * coupling / matrix_norm)


def _certified(problem: Program, state: PDHGState, drift: Point, had_ray: Array) -> PDHGState:
    """Try the drift as a proof that there is no solution."""
    x, tol = frozen(state.x), default_tol(state.x.dtype)

    def without_noise(part: Array, metric: Array, size: Array) -> Array:
        return jnp.where(jnp.abs(part) > tol / 10 * size * jnp.sqrt(metric), part, 0)

    primal, dual = primal_dual.lengths(state.metric, drift)
    drift = jax.tree.map(without_noise, drift, state.metric, Point(primal, dual, dual))
    farkas = certificates.farkas_from(problem, drift.eq, drift.ineq)
    infeasible = certificates.proves_infeasible(problem, farkas)
    ray = certificates.ray_from(problem, drift.x)
    new_ray = ~had_ray & certificates.proves_unbounded(problem, x, ray)
    unbounded = had_ray & (infeasibility(problem, x) <= tol)
    status = jnp.where(new_ray, Status.RUNNING, state.status)
    status = jnp.where(unbounded, Status.UNBOUNDED, status)
    # Far along a ray any violation looks small, so the search for a feasible point starts anew.
    origin = jax.tree.map(jnp.zeros_like, drift)
    return state.replace(
        status=jnp.where(infeasible, Status.INFEASIBLE, status),
        certificate=Certificate(
            select(infeasible, farkas, state.certificate.farkas),
            jnp.where(new_ray, ray, state.certificate.ray),
        ),
        run=select(new_ray, _new_run(origin, state.first_weight), state.run),
        total_steps=jnp.where(new_ray, 0, state.total_steps),
    )

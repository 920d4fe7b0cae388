"""Sequential quadratic programming."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm, same_shapes
from jopt.linalg.sparse import Matrix, entrywise, row_maxima, to_dense
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import magnitude
from jopt.solvers.constrained import merit, subproblem
from jopt.solvers.constrained.base import ConstrainedSolver
from jopt.solvers.constrained.model import convexify, least_shift, scale_model, update_bfgs
from jopt.solvers.constrained.state import ConstrainedState
from jopt.solvers.constrained.subproblem import Step, WorkingSet
from jopt.solvers.options import check_choice
from jopt.solvers.programs.interior import InteriorPoint

Hessian: TypeAlias = Literal["exact", "bfgs"]

# A step cut to less than this shows that the model was too bold, and then that the linearized
# constraints were close to contradicting each other.
_SHORT = 0.3
_VERY_SHORT = 0.01
# An elastic step that leaves more than this share of the violation has gained little.
_LITTLE_GAIN = 0.9
# The next price of violation, as a multiple of what the last step's multipliers came to.
_PRICE_GROWTH = 10.0
# A shift below this changes the multipliers too little to feed on itself.
_FAINT_SHIFT = 1e-4
# The scaled Hessian's entries are at most 1. More damping than this only shortens the step, which
# the line search does too, and distorts the multipliers.
_MOST_DAMPING = 10.0
# With a larger scaled violation, the last active set says little about the next.
_NEAR = 0.1


class SQPState(ConstrainedState):
    """The state of `SQP`.

    Attributes:
        jacobian: The constraints' Jacobian.
        curvature: The BFGS estimate of the Lagrangian's Hessian in `x / units`, or `None`.
        active: The last subproblem's active set.
        restoring: Whether the method is mainly lessening a violation that no step can remove.
        weights: The merit function's weights.
        price: The least price of violation in the next subproblem.
        damping: The first shift to try on a Hessian that needs one.
        step_size: The last step size; 0 after a failed search.
    """

    jacobian: Matrix
    curvature: Array | None
    active: WorkingSet
    restoring: Array
    weights: Array
    price: Array
    damping: Array
    step_size: Array

    def times(self, factors: Array) -> Self:
        return (
            super()
            .times(factors)
            .replace(jacobian=entrywise(jnp.divide, self.jacobian, columns=factors))
        )


class _Plan(NamedTuple):
    """A step to try.

    Attributes:
        correct: Maps an error in the constraints to the step that removes it.
        shift: The multiple of the identity that was added to the scaled Hessian.
        remaining: The share of the violation that the linearization expects to remain.
    """

    target: Array
    multipliers: Array
    active: WorkingSet
    merit: merit.Merit
    correct: Callable[[Array], Array]
    shift: Array
    remaining: Array


class SQP(ConstrainedSolver[SQPState]):
    """Step along the solution of `min ∇fᵀd + ½dᵀHd` subject to the linearized constraints.

    `H` is the Lagrangian's Hessian, made convex where it must be. A line search on an exact
    penalty function, with a second-order correction, makes the method converge from far away.
    Where the linearized constraints contradict each other, the step lessens their largest
    violation. Pick it for up to a few hundred unknowns, or many more if the Jacobian and the
    Hessian are sparse. Nocedal and Wright, chapter 18.

    Attributes:
        hessian: `"exact"`, or `"bfgs"` for Powell's damped update, which takes more steps but
            only first derivatives.
        qp_solver: Solves the subproblems that a few active-set steps do not.

    Examples:
        >>> sol = jopt.minimize(jnp.sum, jnp.ones(2), eq=lambda x: x @ x - 2 * x[0] - 1)
        >>> sol.x.round(4).tolist(), round(float(sol.duals.eq), 4)
        ([0.0, -1.0], 0.5)
    """

    hessian: Hessian = static(default="exact")
    qp_solver: Solver = InteriorPoint(assume_convex=True)

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, Hessian)
        kinds = self.qp_solver.problem_types if isinstance(self.qp_solver, Solver) else ()
        if not (issubclass(QuadraticProgram, kinds) and "P" in self.qp_solver.handles):
            raise TypeError(
                "qp_solver must be a solver for quadratic programs, such as jopt.InteriorPoint(); "
                f"it is {self.qp_solver!r}."
            )

    def resume(self, problem: Minimization, earlier: Solution) -> SQPState:
        state = super().resume(problem, earlier)
        curvature = getattr(earlier.state, "curvature", None)
        return (
            state.replace(curvature=curvature) if same_shapes(curvature, state.curvature) else state
        )

    def prepare(self, problem: Minimization) -> Minimization:
        # The BFGS estimate is dense, and a factor then gains nothing from a sparse Jacobian.
        return problem if self.hessian == "exact" else problem.replace(_patterns=None)

    def default_max_steps(self, problem: Minimization) -> int:
        return 500 if self.hessian == "exact" else 1000 + 10 * problem.layout.size

    def _begin(self, problem: Minimization, x: Array, multipliers: Array, scale: Array) -> SQPState:
        y = multipliers
        point, J = merit.evaluate(problem, x)
        lower, upper = kkt.limits(problem, x)
        one = jnp.ones_like(scale)
        return SQPState.start(
            problem,
            point,
            y,
            y @ J,
            kkt.sizes_from_jacobian(point, J, y),
            scale,
            jacobian=J,
            curvature=None if self.hessian == "exact" else jnp.zeros((x.size, x.size), x.dtype),
            active=WorkingSet(
                kkt.is_equality(problem) | (y > 0), x == lower, (x == upper) & (x > lower)
            ),
            restoring=jnp.asarray(False),
            weights=jnp.abs(y),
            price=0 * one,
            damping=one,
            step_size=one,
        )

    def _step(self, problem: Minimization, state: SQPState) -> SQPState:
        hessian = self._hessian(problem, state)
        plan = self._plan(problem, state, hessian)
        trial = merit.search(problem, state, state.jacobian, plan.merit, plan.target, plan.correct)
        moved = _accept(problem, state, plan, trial)
        if state.curvature is not None:
            moved = moved.replace(
                curvature=_update_curvature(to_dense(hessian), state, moved, plan)
            )
        return _adapt(problem, moved, state, plan)

    def _hessian(self, problem: Minimization, state: SQPState) -> Matrix:
        if state.curvature is None:
            return kkt.lagrangian_hessian(problem, state.x, state.multipliers)
        # A blank memory stands for a step about as long as x.
        blank = jnp.diag(jnp.full_like(state.x, state.value_scale / magnitude(state.x) ** 2))
        return jnp.where(jnp.any(state.curvature != 0), state.curvature, blank)

    def _plan(self, problem: Minimization, state: SQPState, hessian: Matrix) -> _Plan:
        """Build the subproblem, solve it, and choose the merit function for its step."""
        J, equality = state.jacobian, kkt.is_equality(problem)
        # Before any step, only the Hessian tells how large gradients are near a flat start.
        seen = max_norm(row_maxima(entrywise(finite_part, hessian))) * magnitude(state.x) ** 2
        value_scale = jnp.maximum(state.value_scale, jnp.where(state.steps == 0, seen, 0))
        price = jnp.maximum(state.price, _markup(seen) * value_scale)
        least = jnp.where(state.restoring, price / _markup(seen), value_scale / 100)
        model, units = scale_model(problem, state, hessian, J, least, price)
        before = max_norm(kkt.violation(problem, state.constraints) / units.widths)
        near = (before < _NEAR) & ~state.restoring
        held = state.active._replace(rows=state.active.rows & near)
        model, shift = convexify(model, held, state.damping, state.step_size >= _SHORT)

        y = jnp.where(state.restoring, 0, state.multipliers) * units.rows / units.value
        start = Step(jnp.zeros_like(state.x), y, state.active, state.restoring)
        any_price = ~state.restoring & (state.step_size >= _VERY_SHORT)
        step, corrector, settled = subproblem.solve(
            model, equality, start, any_price, self.qp_solver
        )
        d, y = units.x * step.u, step.multipliers * units.value / units.rows
        # Powell's rule: the weights follow the multipliers up at once, and down by halves.
        weights = jnp.maximum(jnp.abs(y), (state.weights + jnp.abs(y)) / 2)
        function = merit.Merit(weights, price, units.widths, step.elastic)

        # A shift inflates the multipliers, which would call for a larger shift, and so on.
        # First-order multipliers do not depend on the Hessian.
        unbalanced = jnp.where(step.active.free, units.x * (state.gradient + y @ J), 0)
        plain = y + corrector.multipliers(unbalanced) / units.rows
        plain = jnp.where(equality, plain, jnp.maximum(plain, 0))
        after = max_norm(kkt.violation(problem, state.constraints + J @ d) / units.widths)
        target = jnp.where(state.trapped, state.x + state.push(), _land(problem, state.x, d, step))
        return _Plan(
            target=problem.clip(target),
            multipliers=jnp.where(settled & (shift > _FAINT_SHIFT), plain, y),
            active=step.active,
            merit=merit.with_descent(problem, state, J, function, d),
            correct=lambda excess: units.x * corrector(excess / units.rows),
            shift=shift,
            remaining=divide(after, before),
        )


def _markup(like: Array) -> float:
    """How far the first price exceeds the objective's scale. The QP loses as many digits."""
    return eps(like) ** (-1 / 4)


def _land(problem: kkt.Problem, x: Array, d: Array, step: Step) -> Array:
    """`x + d`, exactly on the active bounds."""
    lower, upper = kkt.limits(problem, x)
    return jnp.where(step.active.at_lower, lower, jnp.where(step.active.at_upper, upper, x + d))


def _accept(problem: kkt.Problem, state: SQPState, plan: _Plan, trial: merit.Trial) -> SQPState:
    """Move to where the line search ended, and choose the multipliers there."""
    # An elastic step that gains much only lacked a higher price. One that does not may be near a
    # minimum of the violation, which takes the constraints' curvature to find.
    slow = (plan.remaining > _LITTLE_GAIN) | (trial.size < _SHORT)
    restoring = plan.merit.elastic & slow & ~state.trapped
    # The multipliers of a step that had to be cut are no better than the step.
    y = plan.multipliers
    y = jnp.where(restoring, y, y + (1 - trial.size) * (state.multipliers - y))
    # Those of an elastic phase reflect its price, and would swamp the objective after it.
    void = _elastic_phase(state, plan) & ~restoring
    y = jnp.where(plan.active.rows & ~void & jnp.isfinite(y), y, 0)

    point, J = trial.point, trial.jacobian
    sizes = kkt.sizes_from_jacobian(point, J, y, state.sizes.rows)
    # A rising price is progress too, toward either a step or the proof that there is none.
    rising = restoring & (_PRICE_GROWTH * plan.merit.price < state.value_scale / eps(y))
    moved = state.accept(problem, point, y, y @ J, sizes, trial.progress | rising)
    return moved.replace(jacobian=J, restoring=restoring, step_size=trial.size)


def _elastic_phase(state: SQPState, plan: _Plan) -> Array:
    """Whether the step from this state serves feasibility rather than the objective."""
    return plan.merit.elastic | state.restoring | state.trapped


def _update_curvature(hessian: Array, before: SQPState, after: SQPState, plan: _Plan) -> Array:
    """The next BFGS estimate; blank after a failed search, or at the end of an elastic phase."""
    change = after.gradient - before.gradient
    change += after.multipliers @ (to_dense(after.jacobian) - to_dense(before.jacobian))
    restarted = jnp.all(jnp.asarray(before.curvature) == 0)
    curvature = update_bfgs(hessian, after.x - before.x, change, restarted)
    void = _elastic_phase(before, plan) & ~after.restoring
    return jnp.where(void | (after.step_size == 0), 0, curvature)


def _adapt(problem: kkt.Problem, state: SQPState, before: SQPState, plan: _Plan) -> SQPState:
    """Set the active set, damping, weights and price for the next step by how this one went."""
    size, shift, function = state.step_size, plan.shift, plan.merit
    lower, upper = kkt.limits(problem, state.x)
    rows, at_lower, at_upper = plan.active
    active = WorkingSet(rows, at_lower & (state.x == lower), at_upper & (state.x == upper))
    # The damping takes over half of the cut, in logarithms, so that it does not overshoot.
    raised = jnp.maximum(shift, before.damping / 10) / jnp.sqrt(jnp.maximum(size, _VERY_SHORT))
    damping = jnp.where(size >= 0.9, jnp.where(shift > 0, shift, before.damping) / 8, raised)
    paid = dot(jnp.abs(state.multipliers), function.widths)
    price = _PRICE_GROWTH * jnp.where(function.elastic, function.price, paid)
    # Beyond this the objective is lost in the rounding of the penalty.
    price = jnp.minimum(price, state.value_scale / eps(size))
    void = _elastic_phase(before, plan)
    return state.replace(
        active=active,
        weights=jnp.where(void | ~jnp.isfinite(function.weights), 0, function.weights),
        price=jnp.where(before.trapped, 0, price),
        damping=jnp.where(before.trapped, 1, jnp.clip(damping, least_shift(size), _MOST_DAMPING)),
    )

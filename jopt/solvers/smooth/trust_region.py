"""The trust-region Newton method."""

from typing import ClassVar, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.record import Scalar, static
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver, State
from jopt.linalg.arithmetic import divide, dot, eps, finite_part, max_norm, norm, select, sqrt
from jopt.linalg.dogleg import dogleg
from jopt.linalg.sparse import scale
from jopt.problems.accuracy import Correction
from jopt.problems.smooth.minimization import Minimization
from jopt.problems.stationarity import reference
from jopt.solvers import radii
from jopt.solvers.options import check_between, check_choice
from jopt.solvers.smooth import trust_steps
from jopt.solvers.smooth.curvature import (
    Spectrum,
    concavity,
    hessian_at,
    newton_step,
    with_concavity,
)
from jopt.solvers.smooth.gradient_state import ScaledState, inherited_units
from jopt.solvers.smooth.linesearch.base import denoise
from jopt.solvers.smooth.trust_steps import Proposal
from jopt.solvers.smooth.units import at_start

Step: TypeAlias = Literal["cauchy", "dogleg", "exact", "steihaug"]

# Past this size an eigendecomposition costs far more than the products of a Steihaug step.
_DENSE_LIMIT = 256
# Without a matrix, negative curvature is looked for each time the gradient has shrunk this much.
_PROBE_RATIO = 1e-3
# A weight falls no faster than this a step, so that the region keeps its shape where a diagonal
# entry of the Hessian passes through zero.
_DECAY = 0.9


class TrustState(ScaledState):
    """The state of the trust-region method.

    Attributes:
        radius: The region is `‖weights · p‖ ≤ radius`.
        weights: The scale of each unknown.
        proposal: The next trial.
        trials: The rejected trials since the last step.
        hessian: The Hessian at `x`, for the steps that form it; otherwise `None`.
        probe_below: For the others, the relative gradient at which to test the curvature again.
    """

    radius: Array
    weights: Array
    proposal: Proposal
    trials: Array
    hessian: Array | None
    probe_below: Array


class TrustRegion(Solver[Minimization, TrustState]):
    """Minimize the model `gᵀp + ½ pᵀHp` over `‖D p‖ ≤ radius`; fit the radius to its accuracy.

    Pick it for nonconvex or badly conditioned problems with a usable Hessian. With every step it
    leaves saddles and maxima along negative curvature, which `state.optimality` counts. Nocedal
    and Wright, chapter 4 and section 7.1.

    Attributes:
        step: How to minimize the model. "exact" finds its global minimum; "dogleg" follows a path
            from the Cauchy point to Newton's step; "steihaug" runs conjugate gradients on
            Hessian-vector products and never forms a matrix; "cauchy" takes the best point along
            the gradient. `None` is "exact" for up to 256 unknowns and "steihaug" for more,
            unless the Hessian is sparse: then it is shifted and factored as a sparse matrix.
        radius: A limit on the length of the first step. `None` takes it from the problem.
        scaled: Whether "exact" and "dogleg" take `D²` from the Hessian's diagonal, so that the
            units of the unknowns hardly matter. The other steps take it from the start, if that
            calls for it. `False` makes `D` the identity.

    Examples:
        >>> sol = jopt.minimize(lambda x: (x**2 - 4) ** 2, 0.0, solver=jopt.TrustRegion())
        >>> round(abs(float(sol.x)), 6)
        2.0
    """

    problem_types: ClassVar = (Minimization,)
    # Enough to shrink the radius by 1e30.
    max_trials: ClassVar[int] = 50

    step: Step | None = static(default=None)
    radius: Scalar | None = None
    scaled: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.step is not None:
            check_choice("step", self.step, Step)
        if self.radius is not None:
            check_between("radius", self.radius)

    def init(self, problem: Minimization, x0: Array) -> TrustState:
        return self._propose(problem, self._evaluate(problem, x0, None))

    def update(self, problem: Minimization, state: TrustState) -> TrustState:
        step, predicted, _ = state.proposal
        x = state.x + step
        value, gradient = problem.value_and_gradient(x)
        trapezoid = dot(state.gradient + gradient, x - state.x) / 2
        ratio = divide(denoise(value - state.value, trapezoid, state.value_noise), predicted)
        finite = jnp.isfinite(value) & jnp.isfinite(trapezoid)
        accepted = finite & (predicted < 0) & (ratio > radii.ACCEPTED)

        length = norm(state.weights * step)
        radius = jnp.where(ratio > radii.GOOD, jnp.maximum(state.radius, 2 * length), state.radius)
        trials = jnp.where(accepted, 0, state.trials + 1)
        spent = (trials >= self.max_trials) | jnp.all(x == state.x)
        moved = select(accepted, state.accept(problem, x, value, gradient), state)
        moved = moved.replace(
            radius=jnp.where(accepted & (ratio >= radii.POOR), radius, length / 4),
            trials=trials,
            status=jnp.where(spent, Status.STALLED, moved.status),
        )
        if state.hessian is not None:
            hessian = control.when(accepted, lambda _: hessian_at(problem, x), state.hessian)
            moved = moved.replace(hessian=hessian)
            if self.scaled:
                moved = select(accepted, _reweigh(moved, hessian, _DECAY), moved)
        return self._propose(problem, moved)

    def resume(self, problem: Minimization, earlier: Solution) -> TrustState:
        return self._propose(problem, self._evaluate(problem, earlier.x, earlier.state))

    def resume_rescaled(
        self, problem: Minimization, state: TrustState, correction: Correction
    ) -> TrustState:
        if not self.scaled:
            return state
        rescaled, differ = state.rescaled(problem, correction)
        rescaled = self._with_first_region(rescaled.replace(trials=jnp.zeros_like(state.trials)))
        return select(differ, self._propose(problem, rescaled), state)

    def default_max_steps(self, problem: Minimization) -> int:
        return 10_000

    def _kind(self, problem: Minimization) -> Step | Literal["sparse"]:
        if self.step is None and problem._patterns is not None:
            return "sparse"
        return self.step or ("exact" if problem.layout.size <= _DENSE_LIMIT else "steihaug")

    def _evaluate(self, problem: Minimization, x: Array, earlier: State | None) -> TrustState:
        """The state at a first point, without a proposal."""
        value, gradient = problem.value_and_gradient(x)
        units = jnp.ones_like(x)
        if self.scaled:
            units = (
                at_start(problem, x, gradient) if earlier is None else inherited_units(earlier, x)
            )
        state = TrustState.start(
            problem,
            x,
            value,
            gradient,
            units=units,
            radius=None,
            weights=None,
            proposal=None,
            trials=jnp.int32(0),
            hessian=hessian_at(problem, x) if self._kind(problem) in ("exact", "dogleg") else None,
            probe_below=jnp.asarray(_PROBE_RATIO, x.dtype),
        )
        state = self._with_first_region(state)
        if self.radius is not None:
            state = state.replace(radius=self.radius * jnp.min(state.weights))
        return state if earlier is None else state.with_scale_of(problem, earlier)

    def _with_first_region(self, state: TrustState) -> TrustState:
        state = state.replace(radius=state._magnitude, weights=1 / state.units)
        if not self.scaled or state.hessian is None:
            return state
        state = _reweigh(state, state.hessian, 0)
        # Newton's step for the diagonal alone, but at a saddle that is no step at all.
        least = 1e-3 * norm(state.weights * jnp.maximum(state.units, jnp.abs(state.x)))
        return state.replace(radius=jnp.maximum(norm(state.gradient / state.weights), least))

    def _propose(self, problem: Minimization, state: TrustState) -> TrustState:
        """Choose the next trial, and keep the optimality above the tolerance at a saddle."""
        if state.hessian is None:
            state = _from_products(self._kind(problem), problem, state)
        else:
            state = state.replace(proposal=_from_matrix(self._kind(problem), state.hessian, state))
        return state.replace(optimality=with_concavity(state.optimality, state.proposal.concavity))


def _reweigh(state: TrustState, hessian: Array, decay: float) -> TrustState:
    """Take the square roots of the diagonal as weights, raised where it is no guide."""
    units = state.units
    size = units[:, None] * jnp.abs(hessian) * units
    # If the Hessian is positive definite, the largest of these is the diagonal entry itself.
    coupled = jnp.max(size * divide(size, jnp.maximum(size, jnp.diagonal(size))), axis=1)
    sloped = jnp.abs(units * state.gradient) / jnp.maximum(1, jnp.abs(state.x / units))
    weights = jnp.maximum(sqrt(jnp.maximum(coupled, sloped)), decay * units * state.weights)
    # An unknown that has no effect yet is kept from wandering off.
    largest = jnp.max(weights)
    weights = jnp.where(weights > eps(weights) ** 2 * largest, weights, largest)
    return state.replace(weights=jnp.where(largest > 0, weights, 1) / units)


def _from_matrix(kind: str, hessian: Array, state: TrustState) -> Proposal:
    weights, radius, units = state.weights, state.radius, state.units
    gradient, matrix = state.gradient / weights, hessian / weights / weights[:, None]
    newton, definite = newton_step(matrix, gradient)

    def exact(_: tuple[Array, Array]) -> tuple[Array, Array]:
        spectrum = Spectrum.of(matrix)
        least = jnp.where(spectrum.values[0] < -spectrum.noise, spectrum.values[0], 0)
        vector = spectrum.vectors[:, 0] / weights / units
        negative = concavity(
            least / dot(vector, vector), max_norm(units[:, None] * hessian * units)
        )
        return trust_steps.exact(spectrum, gradient, radius), negative

    if kind == "exact":
        step, suffices = newton, definite & (norm(newton) <= radius)
    else:
        # The dogleg path exists only for a positive definite Hessian.
        corner = trust_steps.cauchy(matrix.dot, gradient, radius).step
        step, suffices = dogleg(corner, newton, radius), definite
    step, negative = control.when(~suffices, exact, (step, jnp.zeros_like(radius)))
    return Proposal(step / weights, dot(step, gradient + matrix @ step / 2), negative)


def _from_products(kind: str, problem: Minimization, state: TrustState) -> TrustState:
    units, radius = state.units, state.radius
    gradient = units * state.gradient
    _, linearized = jax.linearize(problem.gradient, state.x)

    def product(vector: Array) -> Array:
        return units * finite_part(linearized(units * vector))

    remaining = max_norm(gradient) / reference(state.scale, gradient)
    if kind == "sparse" and (hessian := problem.sparse_hessian(state.x)):
        plain = trust_steps.shifted(scale(hessian, units, units), gradient, radius)
    elif kind == "cauchy":
        plain = trust_steps.cauchy(product, gradient, radius)
    else:
        # This forcing term gives superlinear convergence, whatever the objective's scale.
        tol = lax.stop_gradient(jnp.clip(sqrt(remaining), eps(radius), 0.1))
        plain = trust_steps.steihaug(product, gradient, radius, tol)

    def probe(_: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
        escape = trust_steps.escape(product, gradient, radius)
        best = select(escape.predicted < plain.predicted, escape, plain)
        next_probe = _PROBE_RATIO * jnp.where(escape.concavity > 0, 1, remaining)
        return best._replace(concavity=escape.concavity), next_probe

    due = remaining <= state.probe_below
    proposal, probe_below = control.when(due, probe, (plain, state.probe_below))
    proposal = proposal._replace(step=units * proposal.step)
    return state.replace(proposal=proposal, probe_below=probe_below)

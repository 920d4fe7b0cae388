"""The interior-point method for cone programs."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jopt.core.record import static
from jopt.core.solution import Certificate, Duals, Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import eps, select
from jopt.linalg.sparse import scale
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Verdict
from jopt.problems.conic import conditions, system
from jopt.problems.conic.data import ConeData
from jopt.problems.conic.program import ConeProgram
from jopt.problems.conic.units import as_equalities, in_units, sizes_of
from jopt.problems.programs.data import MEMORY_LIMIT, is_convex, refuse_size
from jopt.solvers.conic import newton, termination
from jopt.solvers.conic.polish import polished
from jopt.solvers.conic.state import ConicState, as_given, cold_fields

# A failed step raises the regularization by the first factor; a good one lowers it.
_REGULARIZATION_UP, _REGULARIZATION_DOWN = 30, 3
# From this optimality on, the polish is likely to converge.
_NEAR = 1e-2


class ConicInteriorPoint(Solver[ConeData, ConicState]):
    """Path following on `Px + Aᵀz + cτ = 0`, `Ax + s = bτ`, `κ + cᵀx + bᵀz + xᵀPx/τ = 0`.

    The default for cone programs. This homogeneous embedding (Goulart and Chen, 2024) needs no
    feasible start, and ends at a solution with `τ > 0` or at a certificate with `κ > 0`. It takes 5
    to 50 steps of Mehrotra's predictor-corrector, each with one factorization, and then polishes
    the answer by Newton's method. It ignores `x0`; a `warm_start` is polished first, and if that
    succeeds no step is taken.

    Attributes:
        assume_convex: Whether to skip the test of `P` that gives `NONCONVEX`.
        memory_limit: The bytes of a factorization above which a problem is refused.

    Examples:
        >>> disc = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], [jopt.cones.SecondOrder(3)]
        >>> sol = jopt.coneprog([3, 4], *disc, solver=jopt.ConicInteriorPoint())
        >>> np.asarray(sol.x).round(6).tolist()
        [-0.6, -0.8]
    """

    problem_types: ClassVar = (ConeProgram,)
    handles: ClassVar = frozenset({"P", "smoothing"})
    _unrolls: ClassVar = False

    assume_convex: bool = static(default=False)
    memory_limit: float = static(default=MEMORY_LIMIT)

    def default_max_steps(self, problem: ConeData) -> int:
        return 200

    def check(self, problem: ConeData) -> None:
        super().check(problem)
        sparse, price = system.plan(problem)
        if price.memory > self.memory_limit:
            refuse_size(self, problem.A.shape, price.memory, self.memory_limit, sparse)

    def init(self, problem: ConeData, x0: Array) -> ConicState:
        sizes, status, zeros = sizes_of(problem), problem.status(), jnp.zeros_like(problem.b)
        convex = self.assume_convex or is_convex(as_equalities(problem, sizes.units))
        return ConicState(
            x=x0,
            value=problem.value(x0),
            optimality=jnp.asarray(jnp.inf, x0.dtype),
            status=jnp.where((status != Status.RUNNING) | convex, status, Status.NONCONVEX),
            steps=jnp.int32(0),
            duals=Duals(ineq=zeros),
            certificate=Certificate(Duals(ineq=zeros), jnp.zeros_like(x0)),
            slack=zeros,
            sizes=sizes,
            feasibility_phase=jnp.asarray(False),
            **cold_fields(problem, sizes.scaling),  # type: ignore[arg-type]
        )

    def resume(self, problem: ConeData, earlier: Solution) -> ConicState:
        state, z = self.init(problem, earlier.x), earlier.duals.ineq
        if z is None or z.shape != problem.b.shape:
            return state
        warm = polished(problem, state, earlier.x, z, state.status == Status.RUNNING)
        return select(warm.optimality <= default_tol(z.dtype), warm, state)

    def update(self, problem: ConeData, state: ConicState) -> ConicState:
        step = newton.step(
            _pursued(problem, state), state.iterate, state.regularization, state.step_size
        )
        x, s, z, tau, _ = step.iterate
        point = as_given(problem, state.sizes.scaling, x / tau, s / tau, z / tau)
        measured = conditions.measure(problem, state.sizes.units, point)
        new = _accept_or_regularize(state, step).with_best(
            problem, point, jnp.where(step.ok, measured.optimality, jnp.inf)
        )
        new = termination.record_progress(problem, state, new)
        return termination.check(
            problem, new, point, jnp.where(step.ok, measured.violation, jnp.inf)
        )

    def finish(self, problem: ConeData, state: ConicState) -> ConicState:
        near = (state.optimality <= _NEAR) & (state.status <= Status.STALLED) & (state.steps > 0)
        return polished(problem, state, state.x, state.duals.ineq, near)

    def judge(self, problem: ConeData, state: ConicState, tol: Array) -> Verdict:
        return conditions.judge(problem, state.sizes.units, state, tol, checked=True)


def _pursued(problem: ConeData, state: ConicState) -> ConeData:
    """The equilibrated program, which in the feasibility phase has no objective."""
    p, weight = (
        in_units(problem, state.sizes.scaling),
        (~state.feasibility_phase).astype(state.x.dtype),
    )
    return p.replace(
        c=weight * p.c,
        P=None if p.P is None else scale(p.P, jnp.full_like(p.c, weight)),
        smoothing=None if p.smoothing is None else weight * p.smoothing,
    )


def _accept_or_regularize(state: ConicState, step: newton.Step) -> ConicState:
    share = state.regularization
    lowered = jnp.maximum(share / _REGULARIZATION_DOWN, 4 * eps(share))
    return state.replace(
        iterate=select(step.ok, step.iterate, state.iterate),
        regularization=jnp.where(step.ok, lowered, _REGULARIZATION_UP * share),
        step_size=step.size,
        steps=state.steps + step.ok,
    )

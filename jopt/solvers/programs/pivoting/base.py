"""What the simplex and active-set methods share: their start, their restart and their answer."""

import abc
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jopt.core.solution import Certificate, Duals, Solution
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import same_shapes
from jopt.problems.programs.certificates import farkas_from, ray_from
from jopt.problems.programs.data import check_dense_size, shape_of
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.solvers.programs.pivoting.form import ScaledProgram, scale_program, tolerances
from jopt.solvers.programs.pivoting.iterate import SimplexIterate, multipliers, proof
from jopt.solvers.programs.state import ProgramState

# The data, its scaled form, the tableau and the copies that a rebuild and the result take.
TABLEAU_COPIES = 8


class PivotState(ProgramState):
    """The state of a pivoting method.

    Attributes:
        basis: The basic variable of each row. Numbers below n are entries of `x`; `n + i` is the
            slack of row `i`, counting the rows of `A_ub` and then those of `A_eq`.
        iterate: The tableau and its bounds.
    """

    basis: Array
    iterate: SimplexIterate

    # The name of release 0.1.
    walk = property(lambda self: self.iterate)


S = TypeVar("S", bound=PivotState)


class Pivoting(Solver[ScaledProgram, S]):
    """A method that keeps a basis, and can start from any set of variables as the basic ones."""

    problem_types: ClassVar = (QuadraticProgram,)
    _unrolls = False

    @abc.abstractmethod
    def _start(self, problem: ScaledProgram, basic: Array, values: Array) -> S:
        """The state for a choice of basic variables and of every variable's value."""

    def check(self, problem: QuadraticProgram) -> None:
        super().check(problem)
        n, eq, ub = shape_of(problem)
        check_dense_size(problem, self, TABLEAU_COPIES * n * (eq + ub + n * ("P" in self.handles)))

    def prepare(self, problem: QuadraticProgram) -> ScaledProgram:
        return scale_program(problem)

    def init(self, problem: ScaledProgram, x0: Array) -> S:
        form, x0 = problem.form, jnp.clip(x0, problem.bounds.lower, problem.bounds.upper)
        values = form.extend(problem.scaled(x0))
        # Another method's answer lies near its active bounds, not on them.
        near = tolerances(x0).feasible ** 0.5 * form.margin / tolerances(x0).feasible
        on_lower, on_upper = (jnp.abs(values - side) <= near for side in (form.lower, form.upper))
        basic = ~on_lower & ~on_upper & (form.lower != form.upper)
        return self._start(problem, basic, _snap(problem, values, on_lower, on_upper))

    def resume(self, problem: ScaledProgram, earlier: Solution) -> S:
        state, form = earlier.state, problem.form
        if not (isinstance(state, PivotState) and same_shapes(state.iterate.lower, form.lower)):
            return self.init(problem, earlier.x)
        iterate = state.iterate
        basic, then = iterate.tableau.place >= earlier.x.size, iterate.variables
        values = form.extend(problem.scaled(earlier.x))
        values = _snap(problem, values, then <= iterate.lower, then >= iterate.upper)
        return self._start(problem, basic, values)

    def default_max_steps(self, problem: QuadraticProgram) -> int:
        # A few steps per row and column are usual; a long run under Bland's rule takes more.
        return 1000 + 50 * sum(shape_of(problem))


def basis_of(problem: ScaledProgram, iterate: SimplexIterate) -> Array:
    """The basic variables of the problem's own rows."""
    return iterate.tableau.basic[: problem.b_ub.size + problem.b_eq.size]


def refined_point(problem: ScaledProgram, iterate: SimplexIterate) -> Array:
    """The user's `x`, accurate to rounding and within its bounds."""
    t = iterate.tableau
    return problem.unscaled(jnp.clip(t.follow(problem.form, t.point), iterate.lower, iterate.upper))


def refined_duals(problem: ScaledProgram, iterate: SimplexIterate, gradient: Array) -> Duals:
    """The multipliers of the nonbasic variables' bounds, for the objective's gradient."""
    form, t = problem.form, iterate.tableau
    cost = gradient * form.scale[: gradient.size] / form.cost_scale
    reduced = t.price(jnp.concatenate([cost, jnp.zeros_like(iterate.values)]))
    return problem.duals(multipliers(iterate, t.refine(form, cost, reduced)))


def certificate_of(
    problem: ScaledProgram, iterate: SimplexIterate, direction: Array
) -> Certificate:
    """The proof from the row that cannot be mended, and the ray along the nonbasic direction."""
    rows = problem.duals(proof(iterate))
    ray = problem.unscaled(iterate.tableau.follow(problem.form, direction))
    return Certificate(farkas_from(problem, rows.eq, rows.ineq), ray_from(problem, ray))


def _snap(problem: ScaledProgram, values: Array, on_lower: Array, on_upper: Array) -> Array:
    lower, upper = problem.form.lower, problem.form.upper
    values = jnp.where(on_upper & jnp.isfinite(upper), upper, values)
    return jnp.clip(jnp.where(on_lower & jnp.isfinite(lower), lower, values), lower, upper)

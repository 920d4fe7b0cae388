"""The best integer point so far: rounding to find one, and the last polish."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Scalar
from jopt.core.solution import Duals
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, max_norm, select
from jopt.problems.programs.integer import cutoff, fix_integers, infeasibility
from jopt.solvers.programs.integer import relaxation as relaxations
from jopt.solvers.programs.integer.branching import is_fractional
from jopt.solvers.programs.integer.lattice import IntegerProgram
from jopt.solvers.programs.integer.model import Model, model_of
from jopt.solvers.programs.pivoting.active_set import Face
from jopt.solvers.programs.pivoting.base import refined_duals, refined_point
from jopt.solvers.programs.pivoting.form import tolerances
from jopt.solvers.programs.pivoting.iterate import SimplexIterate

# A point is accepted at half the default `tol`, which is above the relaxation's own margins.
_ACCEPTED = 5

_Polishing: TypeAlias = tuple[SimplexIterate, Face | None, Array]


class Incumbent(NamedTuple):
    """A feasible point, its objective, and the bound at which a node cannot beat it.

    Both numbers are infinite until a point is found.
    """

    x: Array
    objective: Array
    cutoff: Array

    @property
    def found(self) -> Array:
        return self.objective < jnp.inf


def offer(
    problem: IntegerProgram, model: Model, best: Incumbent, x: Array, gap: Scalar
) -> Incumbent:
    """Round a point, and keep it if it is then feasible and better.

    A fractional entry goes the way that no row minds, or else to the nearest integer. So does
    one between zero and the bounds of a semi-continuous variable.
    """
    nearest, lattice = jnp.round(x), problem.lattice
    leaning = jnp.where(lattice.lean > 0, jnp.ceil(x), jnp.floor(x))
    whole = jnp.where(is_fractional(x - nearest) & (lattice.lean != 0), leaning, nearest)
    x = jnp.where(problem.integrality, whole, x)
    if (hole := problem._hole) is not None:
        rises = jnp.where(lattice.lean == 0, 2 * x > hole.lower + hole.upper, lattice.lean > 0)
        share = divide(x - hole.lower, hole.upper - hole.lower)
        rises = jnp.where(is_fractional(share) & is_fractional(1 - share), rises, share > 0.5)
        inside = (hole.lower < x) & (x < hole.upper)
        x = jnp.where(inside, jnp.where(rises, hole.upper, hole.lower), x)
    x = jnp.clip(x, problem.unscaled(lattice.lower), problem.unscaled(lattice.upper))
    # Rounding a small negative number gives a zero that prints with a sign.
    x = jnp.where(x == 0, 0, x)

    def consider(best: Incumbent) -> Incumbent:
        feasible = infeasibility(problem, problem.leeway, x) <= _ACCEPTED * tolerances(x).feasible
        return select(feasible, Incumbent(x, objective, cutoff(problem, x, gap)), best)

    objective = problem.objective(x)
    # Most roundings break a row by far, which one product shows.
    (rows,) = model.row_sums(lambda a, value: (a * value,), problem.scaled(x))
    allowed = tolerances(x).feasible ** 0.5 * (1 + max_norm(problem.scaled(x)))
    plausible = jnp.all(jnp.abs(rows - jnp.clip(rows, *model.limits)) <= allowed)
    return control.when(plausible & (objective < best.objective), consider, best)


def polish(problem: IntegerProgram, best: Incumbent, gap: Scalar) -> tuple[Incumbent, Duals]:
    """Solve the program that remains with the integers fixed, for its point and its multipliers."""
    form, x, model = problem.form, problem.scaled(best.x), model_of(problem)

    remaining = problem.replace(bounds=fix_integers(problem, best.x))
    lower = form.lower.at[: x.size].set(problem.scaled(remaining.bounds.lower))
    upper = form.upper.at[: x.size].set(problem.scaled(remaining.bounds.upper))

    def going(carry: _Polishing) -> Array:
        running = carry[0].outcome == Status.RUNNING
        return best.found & running & (carry[2] < relaxations.pivot_limit(model))

    def step(carry: _Polishing) -> _Polishing:
        return *relaxations.step(problem, model, *carry[:2]), carry[2] + 1

    first = relaxations.begin(problem, form, x, lower, upper)
    face = relaxations.first_face(problem, first)
    iterate, _, _ = control.while_loop(going, step, (first, face, jnp.int32(0)))
    solved = best.found & (iterate.outcome == Status.SUCCESS)
    # Its point replaces one that is as good but for rounding, since the duals belong to it.
    slack = 2 * best.objective - cutoff(problem, best.x, tolerances(x).feasible)
    point = refined_point(problem, iterate)
    polished = offer(problem, model, best._replace(objective=slack), point, gap)
    duals = refined_duals(remaining, iterate, jnp.where(solved, problem.gradient(point), 0))
    return select(solved & (polished.objective < slack), polished, best), duals

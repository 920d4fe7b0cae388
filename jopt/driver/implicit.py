"""The derivative of a solution, from the problem's optimality equation."""

import functools

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jopt.core import control
from jopt.core.modes import library_modes
from jopt.core.record import Record
from jopt.core.solution import Solution
from jopt.driver import dispatch
from jopt.driver.loop import Task, has_point
from jopt.driver.tangents import gate, mask, push
from jopt.linalg.arithmetic import is_float
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import solve_least_norm
from jopt.problems.base import Equation, Problem
from jopt.problems.correction import products_near


class Implicit(Record):
    """Differentiate the optimality equation `F(z, θ) = 0`: `dz = −(∂F/∂z)⁻¹ (∂F/∂θ) dθ`.

    The default. It costs one linear solve however many steps the solver took, works in both modes
    to any order, and gives zero in `x0`.
    """

    def _run(self, task: Task) -> Solution:
        return _solve(task)


@jax.custom_jvp
def _solve(task: Task) -> Solution:
    with library_modes():
        return dispatch.run(task)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
    (task,), (task_tangent,) = primals, tangents
    # Calling the differentiable solve again makes this rule differentiable in its turn.
    solution = _solve(task)
    still = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), solution)
    usable = has_point(solution.status)
    direction = {
        i: mask(usable, tangent)
        for i, tangent in enumerate(jax.tree.leaves(task_tangent.problem))
        if not isinstance(tangent, SymbolicZero) and is_float(tangent)
    }
    if not direction:
        return solution, still
    leaves, structure = jax.tree.flatten(task.problem)
    data = {i: gate(usable, leaves[i]) for i in direction}

    def problem(data: dict[int, Array]) -> Problem:
        return jax.tree.unflatten(structure, [data.get(i, leaf) for i, leaf in enumerate(leaves)])

    with library_modes():
        equation = problem(data).equation(solution)
        z = equation.unknowns
        change = push(lambda d: equation.residual(z, problem(d)), (data,), (direction,))
        dz = _solve_linearized(
            equation, problem(data), -control.vary_like(change, z), solution.success
        )
        changes = push(lambda z, d: equation.outputs(z, problem(d)), (z, data), (dz, direction))
        dvalue = push(lambda d: equation.envelope(problem(d)), (data,), (direction,))
    dx, dduals, daux, dvalue = jax.tree.map(functools.partial(mask, usable), (*changes, dvalue))
    return solution, still.replace(x=dx, value=dvalue, duals=dduals, aux=daux)


def _solve_linearized(equation: Equation, problem: Problem, rhs: Array, success: Array) -> Array:
    """Solve with the equation's Jacobian. Only a solve that has succeeded can get NaN from it."""
    z = equation.unknowns

    def linearize(problem: Problem, z: Array) -> Product:
        return jax.linearize(lambda z: equation.residual(z, problem), z)[1]

    product = linearize(problem, z)
    if equation.solve is not None:
        return equation.solve(product, rhs)
    fixed, point = lax.stop_gradient((problem, z))
    measure = products_near(functools.partial(linearize, fixed), point)
    return solve_least_norm(
        product,
        rhs,
        equation.semidefinite,
        sizes=z,
        measure=measure,
        strict=success,
        dense_limit=equation.dense_limit,
        direct=equation.direct and equation.direct(linearize(fixed, point)),
    )

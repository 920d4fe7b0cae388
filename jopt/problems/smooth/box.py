"""Optimality conditions of a smooth objective, free or within bounds."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite
from jopt.problems import stationarity
from jopt.problems.base import Equation, Problem, Verdict
from jopt.problems.bounds import Bounds


class SmoothProblem(Problem):
    """A problem with a smooth objective of a flat vector, and a field `bounds`."""

    @property
    def box(self) -> Bounds | None:
        """The bounds as flat vectors, or `None`."""
        return vars(self)["bounds"]

    @abc.abstractmethod
    def objective(self, x: Array) -> Array:
        """The smooth part of the objective."""

    @abc.abstractmethod
    def aux(self, x: Array) -> PyTree:
        """The function's extra output, or `None`."""

    def gradient(self, x: Array) -> Array:
        """The gradient of `objective`."""
        return jax.grad(self.objective)(x)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """`objective` and its gradient, in one pass."""
        return jax.value_and_grad(self.objective)(x)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        if self.box is None:
            return x
        lower, upper = self.box.lower, self.box.upper
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def unbalanced(self, x: Array, gradient: Array, scale: Array) -> Array:
        """The part of the gradient that the constraints do not balance."""
        if self.box is None:
            return gradient
        # The gradient mapping for step 1/rate, written without cancellation. Each entry has its own
        # rate, so that a large one does not bring the others' bounds closer.
        rate = stationarity.reference(scale, gradient) / jnp.maximum(1, jnp.abs(x))
        return jnp.clip(gradient, rate * (x - self.box.upper), rate * (x - self.box.lower))

    def optimality(self, x: Array, gradient: Array, scale: Array) -> Array:
        """The scaled first-order residual."""
        return stationarity.relative(self.unbalanced(x, gradient, scale), gradient, scale)

    def data_status(self) -> Array:
        """`INFEASIBLE` or `NONFINITE` if the bounds are, else `RUNNING`."""
        if self.box is None:
            return jnp.int32(Status.RUNNING)
        lower, upper = self.box.lower, self.box.upper
        empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
        status = jnp.where(empty, Status.INFEASIBLE, Status.RUNNING)
        broken = jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
        return jnp.where(broken, Status.NONFINITE, status).astype(jnp.int32)


def judge(problem: SmoothProblem, state: Any, tol: Array) -> Verdict:
    """Measure the gradient, less what the bounds hold back."""
    x, bounds = state.x, problem.box
    scale = getattr(state, "scale", jnp.zeros((), x.dtype))
    value, gradient = problem.value_and_gradient(x)
    residual = problem.unbalanced(x, gradient, scale)
    duals, room = Duals(), jnp.full_like(x, jnp.inf)
    if bounds is not None:
        held = jnp.where(residual == gradient, 0, gradient)
        duals = Duals(lower=jnp.maximum(held, 0), upper=jnp.maximum(-held, 0))
        room = jnp.minimum(x - bounds.lower, bounds.upper - x) / 2
    optimality = stationarity.measure(problem.gradient, x, gradient, residual, scale, tol, room)
    optimality = jnp.where(jnp.all(room >= 0), optimality, jnp.inf)
    status = jnp.where(all_finite(residual), state.status, Status.NONFINITE)
    status = jnp.where(state.status == Status.UNBOUNDED, state.status, status)
    data_status = problem.data_status()
    status = jnp.where(data_status == Status.RUNNING, status, data_status)
    return Verdict(value, optimality, status, duals, problem.aux(x))


def equation(problem: SmoothProblem, solution: Solution) -> Equation:
    """The gradient vanishes in the free entries; the others follow their bounds."""
    x, duals = solution.x, solution.duals
    if problem.box is None:
        return Equation(
            unknowns=x,
            residual=lambda z, p: p.gradient(z),
            outputs=lambda z, p: (z, duals, p.aux(z)),
            envelope=lambda p: p.objective(x),
            semidefinite=True,
        )

    pinned = problem.box.lower == problem.box.upper
    at_lower = (duals.lower > 0) | (pinned & (duals.upper == 0))
    at_upper = duals.upper > 0
    active = at_lower | at_upper

    def point(z: Array, p: Any) -> Array:
        return jnp.where(at_lower, p.box.lower, jnp.where(at_upper, p.box.upper, z))

    def residual(z: Array, p: Any) -> Array:
        # Active entries of z are unused; their rows keep the matrix regular and symmetric.
        return jnp.where(active, z, p.gradient(point(z, p)))

    def outputs(z: Array, p: Any) -> tuple[Array, Duals, PyTree]:
        x = point(z, p)
        gradient = p.gradient(x)
        lower, upper = jnp.where(at_lower, gradient, 0), jnp.where(at_upper, -gradient, 0)
        return x, Duals(lower=lower, upper=upper), p.aux(x)

    return Equation(
        unknowns=jnp.where(active, 0, x),
        residual=residual,
        outputs=outputs,
        envelope=lambda p: p.objective(point(x, p)),
        semidefinite=True,
    )

"""Optimality conditions of a smooth objective, free or within bounds."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree, Scalar
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.least_norm import Direct
from jopt.linalg.normal import direct_definite
from jopt.linalg.sparse import SparseMatrix
from jopt.problems import stationarity
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Iterate, Problem, Verdict
from jopt.problems.bounds import Bounds
from jopt.problems.correction import newton_correction
from jopt.problems.smooth import hessian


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

    def unbalanced(self, x: Array, gradient: Array, scale: Array, units: Scalar = 1.0) -> Array:
        """The part of the gradient that the constraints do not balance.

        `scale` is the size that gradients have near the point, with the unknowns in `units`.
        """
        if self.box is None:
            return gradient
        # The gradient mapping for step 1/rate, written without cancellation. Each entry has its own
        # rate, so that a large one does not bring the others' bounds closer.
        size = stationarity.reference(scale, units * gradient)
        rate = size / units / jnp.maximum(units, jnp.abs(x))
        return jnp.clip(gradient, rate * (x - self.box.upper), rate * (x - self.box.lower))

    def optimality(self, x: Array, gradient: Array, scale: Array) -> Array:
        """The scaled first-order residual."""
        return self.measures(x, gradient, scale, 1.0)[0]

    def measures(
        self, x: Array, gradient: Array, scale: Array, units: Scalar
    ) -> tuple[Array, Array]:
        """The scaled first-order residual with the unknowns in `units`, and the plain one."""
        residual = self.unbalanced(x, gradient, scale, units)
        return stationarity.relative(units * residual, units * gradient, scale), max_norm(residual)

    def hessian_product(self, x: Array, units: Scalar) -> Product:
        """Multiplication by the Hessian; by differences, over a share of `units`, if it must be."""
        if self._has_hessian(x):
            return jax.linearize(self.gradient, x)[1]
        return hessian.by_differences(lambda x: self.gradient(self.clip(x)), x, units)

    def sparse_hessian(self, x: Array) -> SparseMatrix | None:
        """The Hessian, if its pattern is known. An entry that is not finite counts as zero."""
        return None

    def _has_hessian(self, x: Array) -> bool:
        return hessian.has_tangent(self.gradient, x)

    def data_status(self) -> Array:
        """`INFEASIBLE` or `NONFINITE` if the bounds are, else `RUNNING`."""
        if self.box is None:
            return jnp.int32(Status.RUNNING)
        lower, upper = self.box.lower, self.box.upper
        empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
        status = jnp.where(empty, Status.INFEASIBLE, Status.RUNNING)
        broken = jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
        return jnp.where(broken, Status.NONFINITE, status).astype(jnp.int32)


def judge(problem: SmoothProblem, state: Iterate, tol: Array) -> Verdict:
    """Measure the gradient, less what the bounds hold back, and the step that it calls for."""
    x, bounds = state.x, problem.box
    scale, units = stationarity.scale_and_units(state)
    value, gradient = problem.value_and_gradient(x)
    residual = problem.unbalanced(x, gradient, scale, units)
    duals, free = Duals(), None
    if bounds is not None:
        ahead = jnp.where(gradient > 0, bounds.lower, bounds.upper)
        held = (jnp.abs(x - ahead) <= default_tol(x.dtype) * jnp.abs(x)) & (gradient != 0)
        pressure = jnp.where(held, gradient, 0)
        duals = Duals(lower=jnp.maximum(pressure, 0), upper=jnp.maximum(-pressure, 0))
        free = ~held & (bounds.lower < bounds.upper)
    correction = newton_correction(
        lambda x: problem.gradient(problem.clip(x)),
        x,
        gradient,
        semidefinite=True,
        free=free,
        linearize=lambda x: problem.hessian_product(problem.clip(x), units),
        units=units,
        steps=state.steps,
        value=value,
        stalled=state.status == Status.STALLED,
        matrix=problem.sparse_hessian(problem.clip(x)),
    )
    optimality = stationarity.relative(units * residual, units * gradient, scale)
    optimality = stationarity.allow_rounding(optimality, x, residual, correction, state.status)
    if bounds is not None:
        step = jnp.clip(correction.step, bounds.lower - x, bounds.upper - x)
        correction = correction._replace(step=step)
        optimality = jnp.where(jnp.all(problem.clip(x) == x), optimality, jnp.inf)
    status = jnp.where(all_finite(residual), state.status, Status.NONFINITE)
    status = jnp.where(state.status == Status.UNBOUNDED, state.status, status)
    data_status = problem.data_status()
    status = jnp.where(data_status == Status.RUNNING, status, data_status)
    return Verdict(value, optimality, status, duals, problem.aux(x), correction=correction)


def equation(problem: SmoothProblem, solution: Solution) -> Equation:
    """The gradient vanishes in the free entries; the others follow their bounds."""
    x, duals = solution.x, solution.duals
    fixed, there = lax.stop_gradient((problem, x))
    matrix = fixed.sparse_hessian(there)

    def direct(free: Array) -> Callable[[Product], Direct] | None:
        return None if matrix is None else functools.partial(direct_definite, matrix, None, free)

    if problem.box is None:
        return Equation(
            unknowns=x,
            residual=lambda z, p: p.gradient(z),
            outputs=lambda z, p: (z, duals, p.aux(z)),
            envelope=lambda p: p.objective(x),
            semidefinite=True,
            direct=direct(jnp.asarray(True)),
        )

    pinned = problem.box.lower == problem.box.upper
    at_lower = (duals.lower > 0) | (pinned & (duals.upper == 0))
    at_upper = duals.upper > 0
    active = at_lower | at_upper

    def point(z: Array, p: SmoothProblem) -> Array:
        assert p.box is not None
        return jnp.where(at_lower, p.box.lower, jnp.where(at_upper, p.box.upper, z))

    def residual(z: Array, p: SmoothProblem) -> Array:
        # Active entries of z are unused; their rows keep the matrix regular and symmetric.
        return jnp.where(active, z, p.gradient(point(z, p)))

    def outputs(z: Array, p: SmoothProblem) -> tuple[Array, Duals, PyTree]:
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
        direct=direct(~active),
    )

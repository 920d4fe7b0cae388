"""Powell's dogleg step on a linear model of the residual (Nocedal and Wright, section 11.2)."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jopt.core.status import Status
from jopt.linalg.arithmetic import (
    all_finite,
    divide,
    dot,
    finite_part,
    irregular,
    max_norm,
    norm,
    select,
)
from jopt.linalg.dogleg import dogleg
from jopt.problems.equations.roots import System
from jopt.solvers import radii
from jopt.solvers.roots.base import RootState
from jopt.solvers.roots.linear_model import LinearModel, Scaling

# Trials that may fail to reduce the squared residual by `_PROGRESS` of itself: enough to shrink
# the radius through every digit.
PATIENCE, _PROGRESS = 40, 1e-4
# The longest step, in units of the point and the residual, as in MINPACK.
_LEAP = 100


class Trial(NamedTuple):
    """A point that was tried, its residual, and the share of the predicted decrease achieved."""

    x: Array
    residual: Array
    ratio: Array


class DoglegState(RootState):
    """The state of a trust-region method for equations.

    Attributes:
        scaling: The sizes of the equations and of the Jacobian's columns.
        radius: The limit on the scaled step.
        failures: Trials since the last real progress.
    """

    scaling: Scaling
    radius: Array
    failures: Array

    @classmethod
    def start(cls, problem: System, x: Array, **fields: Any) -> Self:
        return super().start(problem, x, **_unscaled(x), **fields)

    def restart(self) -> Self:
        """The state with a new trust region."""
        return self.replace(**_unscaled(self.x))

    def attempt(self, problem: System, model: LinearModel) -> tuple[Self, Trial]:
        """Try one step, and take it if it is good."""
        weights, scale = model.weights, jnp.where(model.scale > 0, model.scale, 1)
        # In units of the residual no square can overflow or underflow.
        size = max_norm(weights * self.residual)
        unit = divide(weights * self.residual, size)
        radius = jnp.minimum(self.radius, _LEAP * (norm(scale * self.x) + size * norm(unit)))
        step = _step(model, unit, divide(radius, size, 1))
        image = model.product(step)
        predicted = -dot(image, 2 * unit + image)

        level = ~(predicted > 0)
        step = jnp.where(level, self._blind_step(model.inert, scale, radius), size * step)
        x = self.x + step / scale
        residual = problem.residual(x)
        found = divide(weights * residual, size)
        decrease = jnp.where(all_finite((x, found)), dot(unit - found, unit + found), -jnp.inf)
        ratio = divide(decrease, jnp.where(level, dot(unit, unit), predicted), -1)

        moved = select(ratio > radii.ACCEPTED, self.accept(x, residual), self)
        failures = jnp.where(decrease > _PROGRESS * dot(unit, unit), 0, self.failures + 1)
        seen = lax.stop_gradient(jnp.abs(finite_part(residual)))
        moved = moved.replace(
            scaling=model.scaling._replace(tried=jnp.where(ratio > radii.ACCEPTED, 0, seen)),
            radius=radii.revise(radius, norm(step), ratio),
            failures=failures,
            status=jnp.where(failures >= PATIENCE, Status.STALLED, moved.status),
        )
        return moved, Trial(x, residual, ratio)

    def _blind_step(self, inert: Array, scale: Array, radius: Array) -> Array:
        """A scaled step for where the model is level, as for `x² − 4` at 0."""
        signs = irregular(scale, 0) * (inert | ~jnp.any(inert)) * (-1) ** self.failures
        return signs * jnp.minimum(radius, scale * jnp.maximum(self.units, jnp.abs(self.x)))


def _unscaled(x: Array) -> dict[str, Any]:
    zero = jnp.zeros_like(x)
    radius = jnp.asarray(jnp.inf, x.dtype)
    return {"scaling": Scaling(zero, zero, zero), "radius": radius, "failures": jnp.int32(0)}


def _step(model: LinearModel, residual: Array, radius: Array) -> Array:
    """Go downhill to the model's least value, then toward its root, as far as the radius."""
    gradient = model.transposed(residual)
    downhill = -divide(gradient, norm(gradient))
    image = model.product(downhill)
    distance = divide(norm(gradient), dot(image, image))
    corner = jnp.minimum(distance, radius) * downhill
    newton = model.solve(-residual)
    # A truncated or inexact solve may do worse than the corner.
    left, plain = residual + model.product(newton), residual + distance * image
    onward = (distance < radius) & (norm(left) <= norm(plain))
    return dogleg(corner, jnp.where(onward, newton, corner), radius)

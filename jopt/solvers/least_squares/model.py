"""The Gauss-Newton model `g·s + ½‖Js‖²` of a fit, and its minimum within a trust region."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record
from jopt.linalg.arithmetic import divide, dot, eps, norm, sqrt
from jopt.problems.fitting.conditions import Sizes
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.solvers.damping import SLACK, Damped

# Rounds of fixing unknowns at the bounds that they cross. Later steps settle what is left.
_BOUND_ROUNDS = 4


class Region(NamedTuple):
    """The steps with `‖scale · s‖ ≤ radius`."""

    scale: Array
    radius: Array


class Proposal(NamedTuple):
    """A point to try, and the decrease that the model predicts there."""

    x: Array
    decrease: Array


class Model(Record, abc.ABC):
    """What is known of a fit at one point.

    Attributes:
        origin: The point.
        gradient: The gradient, with zeros for the unknowns that are held.
        held: Which unknowns lie on a bound that their gradient presses against.
        sizes: What the gradient is measured against.
    """

    origin: Array
    gradient: Array
    held: Array
    sizes: Sizes

    @classmethod
    @abc.abstractmethod
    def at(cls, problem: LeastSquares, x: Array, distance: Array) -> tuple[Array, Self]:
        """The objective and the model at `x`, whose optimality is about `distance`."""

    @classmethod
    @abc.abstractmethod
    def blank(cls, problem: LeastSquares, x: Array) -> Self:
        """A model of zeros, which proposes no step."""

    @abc.abstractmethod
    def reducible(self) -> Array:
        """The length of the part of the residual that a full step removes; 0 if unknown."""

    def correction(self) -> Array | None:
        """The step to the model's minimum, if that is known."""
        return None

    @abc.abstractmethod
    def product(self, problem: LeastSquares, x: Array) -> Callable[[Array], Array]:
        """Multiplication by `JᵀJ`."""

    @abc.abstractmethod
    def step(
        self, problem: LeastSquares, x: Array, region: Region, forced: Array | None, fixed: Array
    ) -> tuple[Array, Array]:
        """The best step in the unknowns that are not `fixed`, and the decrease that it predicts.

        `forced` is a step that the fixed unknowns have already taken.
        """

    def propose(self, problem: LeastSquares, x: Array, region: Region) -> Proposal:
        """The model's minimum within the region and the bounds, or a point near it."""
        step, decrease = self.step(problem, x, region, None, self.held)
        if problem.box is None:
            return Proposal(x + step, decrease)
        box, product = problem.box, self.product(problem, x)

        def clipped(point: Array) -> Proposal:
            point = problem.clip(point)
            return Proposal(point, -dot(point - x, self.gradient + product(point - x) / 2))

        def fix_more(carry: tuple) -> tuple:
            point, fixed, best, rounds = carry
            inside = problem.clip(point)
            fixed |= inside != point
            forced = jnp.where(fixed, inside - x, 0)
            point = jnp.where(fixed, inside, x + self.step(problem, x, region, forced, fixed)[0])
            found = clipped(point)
            better = found.decrease > best.decrease
            best = Proposal(*(jnp.where(better, *pair) for pair in zip(found, best, strict=True)))
            return point, fixed, best, rounds + 1

        def crosses(point: Array) -> Array:
            return jnp.any((point < box.lower) | (point > box.upper))

        first = clipped(x + step)
        first = first._replace(decrease=jnp.where(crosses(x + step), first.decrease, decrease))
        return control.while_loop(
            lambda carry: crosses(carry[0]) & (carry[3] < _BOUND_ROUNDS),
            fix_more,
            (x + step, self.held, first, jnp.int32(0)),
            _BOUND_ROUNDS,
        )[2]


class FactoredModel(Model):
    """A model whose matrix is factored, so that it knows its unconstrained minimum.

    Attributes:
        full_step: The Gauss-Newton step.
        unresolved: A further step, along directions that are too weak for the dtype.
        explained: `‖J · full_step‖²`, twice the decrease that it predicts.
    """

    full_step: Array
    unresolved: Array
    explained: Array

    @abc.abstractmethod
    def damped(self, inverse: Array, rhs: Array, radius: Array) -> Damped:
        """The damped step, for the Jacobian whose columns are multiplied by `inverse`."""

    def reducible(self) -> Array:
        return sqrt(self.explained)

    def correction(self) -> Array:
        return self.full_step + self.unresolved

    def step(
        self, problem: LeastSquares, x: Array, region: Region, forced: Array | None, fixed: Array
    ) -> tuple[Array, Array]:
        inverse = inverse_scale(region.scale, fixed)
        if forced is not None:
            gradient = self.gradient + self.product(problem, x)(forced)
            found = self.damped(inverse, -inverse * gradient, region.radius)
            return inverse * found.step, found.decrease

        full, most = region.scale * self.full_step, self.explained / 2

        def shorten(_: tuple[Array, Array]) -> tuple[Array, Array]:
            step, length, decrease = self.damped(inverse, -inverse * self.gradient, region.radius)
            # The normal matrix cannot see the weakest directions, and the full step can: a step
            # that ends short of the radius goes on toward that one.
            share = jnp.clip(divide(region.radius - length, norm(full - step)), 0, 1)
            gain = share * (2 - share) * jnp.maximum(most - decrease, 0)
            return inverse * (step + share * (full - step)), decrease + gain

        return control.when(norm(full) > SLACK * region.radius, shorten, (self.full_step, most))


def blank_fields(x: Array) -> tuple[Array, Array, Array, Sizes]:
    """The fields of `Model`, as zeros."""
    zero = jnp.zeros_like(x)
    return x, zero, jnp.zeros(x.shape, bool), Sizes(zero, zero, zero[0])


def row_curvature(problem: LeastSquares, residual: Array, distance: Array) -> Array:
    """The weight of each row in `JᵀJ`.

    Far from the answer it is the loss's weight, whose model lies above the loss and so is safe.
    Close by it is the true curvature, which converges much faster, wherever that is positive.
    """
    share = jnp.clip(jax.lax.stop_gradient(distance), eps(residual) ** 0.5, 1)
    return jnp.maximum(problem.curvature(residual), share * problem.weight(residual))


def inverse_scale(scale: Array, fixed: Array) -> Array:
    """What turns a scaled step into a step; zero for an unknown that cannot or need not move."""
    return divide(1, jnp.where(fixed, 0, scale))

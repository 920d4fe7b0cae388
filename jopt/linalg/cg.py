"""The linear conjugate gradient method (Nocedal and Wright, algorithm 5.3)."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import Record, Scalar
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, max_norm, norm, select, sqrt

Product: TypeAlias = Callable[[Array], Array]


class CGState(Record):
    """An iterate for `A x = b`: `residual = b − A x` and `alignment = residualᵀ M residual`."""

    x: Array
    residual: Array
    direction: Array
    alignment: Array
    steps: Array
    status: Array


def cg_start(x: Array, residual: Array, precondition: Product) -> CGState:
    """The state at a point whose residual is known."""
    direction = precondition(residual)
    running = jnp.int32(Status.RUNNING)
    return CGState(x, residual, direction, dot(residual, direction), jnp.int32(0), running)


def cg_step(product: Product, precondition: Product, state: CGState) -> CGState:
    """One step. A direction without positive curvature is not taken, and ends `NONCONVEX`."""
    image = product(state.direction)
    curvature = dot(state.direction, image)
    positive = curvature > 0
    step_size = jnp.where(positive, divide(state.alignment, curvature), 0)
    residual = state.residual - step_size * image
    preconditioned = precondition(residual)
    alignment = dot(residual, preconditioned)
    failure = jnp.where(jnp.isfinite(curvature), Status.NONCONVEX, Status.NONFINITE)
    return CGState(
        x=state.x + step_size * state.direction,
        residual=residual,
        direction=preconditioned + divide(alignment, state.alignment) * state.direction,
        alignment=alignment,
        steps=state.steps + positive,
        status=jnp.where(positive, Status.RUNNING, failure).astype(jnp.int32),
    )


def cg(
    product: Product,
    rhs: Array,
    tol: Scalar,
    max_steps: int | Array,
    precondition: Product = lambda r: r,
) -> CGState:
    """Solve from zero until the residual is `tol` times the right-hand side, in the 2-norm."""
    # Working at unit size keeps the squares inside the dtype's range.
    size = max_norm(rhs)
    unit = divide(rhs, size)
    target = tol * norm(unit)
    state = control.while_loop(
        lambda s: (
            (s.status == Status.RUNNING) & (norm(s.residual) > target) & (s.steps < max_steps)
        ),
        lambda s: cg_step(product, precondition, s),
        cg_start(jnp.zeros_like(rhs), unit, precondition),
    )
    failure = jnp.where(state.status == Status.RUNNING, Status.MAX_STEPS, state.status)
    status = jnp.where(norm(state.residual) <= target, Status.SUCCESS, failure).astype(jnp.int32)
    return state.replace(x=size * state.x, residual=size * state.residual, status=status)


class TruncatedCG(NamedTuple):
    """Conjugate gradients inside a ball.

    Attributes:
        last: The last iterate inside.
        tried: The one after it if the iterates leave, and otherwise the same.
        leaves: Whether the last direction leads out, or has no positive curvature.
        curvature: If so, the curvature along that direction.
        largest: The largest stretch by the matrix so far, a lower bound on its norm.
    """

    last: CGState
    tried: CGState
    leaves: Array
    curvature: Array
    largest: Array


def cg_within(
    product: Product, rhs: Array, radius: Scalar, tol: Scalar, max_steps: int
) -> TruncatedCG:
    """Like `cg`, but stop where the iterates, which grow in length, leave a ball (Steihaug)."""

    def going(run: TruncatedCG) -> Array:
        unsolved = norm(run.last.residual) > tol * norm(rhs)
        return ~run.leaves & unsolved & (run.last.steps < max_steps)

    def advance(run: TruncatedCG) -> TruncatedCG:
        direction = run.last.direction
        image = product(direction)
        tried = cg_step(lambda _: image, lambda r: r, run.last)
        leaves = (tried.status != Status.RUNNING) | ~(norm(tried.x) <= radius)
        return TruncatedCG(
            last=select(leaves, run.last, tried),
            tried=tried,
            leaves=leaves,
            curvature=divide(dot(direction, image), dot(direction, direction)),
            largest=jnp.maximum(run.largest, divide(max_norm(image), max_norm(direction))),
        )

    start, zero = cg_start(jnp.zeros_like(rhs), rhs, lambda r: r), jnp.zeros((), rhs.dtype)
    first = TruncatedCG(start, start, jnp.asarray(False), zero, zero)
    return control.while_loop(going, advance, first, max_steps)


def share_within(start: Array, move: Array, radius: Array) -> Array:
    """The largest `t ≤ 1` with `‖start + t·move‖ ≤ radius`, for a start inside the ball."""
    length = norm(move)
    reach = jnp.minimum(radius, norm(start) + length)
    inner = divide(start, reach)
    along, room = dot(inner, divide(move, length)), 1 - dot(inner, inner)
    share = divide(reach, length) * (sqrt(along**2 + room) - along)
    return jnp.where(norm(start + move) <= radius, 1, share)

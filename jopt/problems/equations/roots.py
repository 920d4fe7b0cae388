"""Square systems of equations: roots and fixed points.

The measure is that of `stationarity`, with the residual in the gradient's place: never looser
than `‖F‖∞ ≤ tol`, and tighter for a system, or a single equation in it, that is small throughout.
"""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree, foreign
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import all_finite, divide, dot, max_norm
from jopt.problems import stationarity
from jopt.problems.base import Equation, Problem, Verdict, layout_of_start
from jopt.tracing import vector_function

# Equations within this factor of the largest share its scale: an equation's own size is known
# only from a few directions, any of which may nearly cancel in it.
_SPREAD = 100
# The relative length of the moves that confirm a root, far above any default tolerance, and their
# number: three directions, both ways. The first direction nearly always suffices.
_REACH, _PROBES = 1e-3, 6


class System(Problem):
    """The equations `residual(x) = 0`, with `½‖residual‖²` as their value."""

    fun: Any = foreign()
    args: PyTree = ()

    @abc.abstractmethod
    def residual(self, x: Array) -> Array:
        """What vanishes at the answer."""

    @abc.abstractmethod
    def gain(self, x: Array) -> Array:
        """The factor that turns a residual near `x` into a plain step, `x − gain · residual`."""

    def judge(self, state: Any, tol: Array) -> Verdict:
        x = state.x
        residual = self.residual(x)
        scale = stationarity.reference(getattr(state, "scale", 0 * x[0]), residual)
        weights = emphasis(getattr(state, "row_sizes", jnp.zeros_like(x)), jnp.minimum(1, scale))
        weighted = weights * residual
        optimality = stationarity.measure(
            lambda x: weights * self.residual(x), x, weighted, weighted, scale, tol
        )
        passed = optimality <= tol
        optimality = jnp.where(passed & self._fades(x, residual, tol, passed), 1, optimality)
        status = jnp.where(all_finite(residual), state.status, Status.NONFINITE)
        return Verdict(dot(residual, residual) / 2, optimality, status)

    def _fades(self, x: Array, residual: Array, tol: Array, wanted: Array) -> Array:
        """Whether an equation is small only by fading away, as `1/x` and `exp(−x)` do.

        Near a root, a short move either way changes each residual by at least its own size.
        """
        reach = jnp.maximum(_REACH, _SPREAD * tol) * jnp.maximum(1, jnp.abs(x))

        def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            i, doubtful, last = carry
            move = jnp.where(i % 2 == 0, reach, -reach) * stationarity.irregular(x, i // 2)
            slight = jnp.abs(self.residual(x + move) - residual) < 0.99 * jnp.abs(residual)
            return i + 1, doubtful & ((i % 2 == 0) | slight | last), slight

        doubtful = wanted & (residual != 0)
        first = jnp.int32(0), doubtful, doubtful
        found = control.while_loop(
            lambda c: (c[0] < _PROBES) & jnp.any(c[1]), probe, first, _PROBES
        )
        return jnp.any(found[1])

    def equation(self, solution: Solution) -> Equation:
        x = solution.x
        return Equation(
            unknowns=x,
            residual=lambda z, p: p.residual(z),
            outputs=lambda z, p: (z, Duals(), None),
            # The value is zero at every root, and so are all its derivatives.
            envelope=lambda p: jnp.where(solution.success, 0, jnp.sum(p.residual(x) ** 2) / 2),
        )


class Root(System):
    """Solve `fun(x, *args) = 0`. The arguments are those of `jopt.root`.

    Examples:
        >>> round(float(jopt.solve(jopt.Root(lambda x, p: x**3 - p, args=8.0), 1.0).x), 4)
        2.0
    """

    def residual(self, x: Array) -> Array:
        """The value of `fun`."""
        return self.fun(x)

    def gain(self, x: Array) -> Array:
        """The inverse of the slope along the residual, held to a step of the point's own size."""
        residual, push = jax.linearize(self.residual, x)
        size = max_norm(residual)
        direction = divide(residual, size)
        image = push(direction)
        slope = jnp.maximum(max_norm(image), size / stationarity.magnitude(x))
        return divide(jnp.where(dot(direction, image) < 0, -1, 1), slope, 1)

    def trace(self, x0: PyTree) -> Self:
        fun = vector_function(self.fun, self.args, layout_of_start(x0, self), "fun")
        if fun.range.size != fun.domain.size:
            raise ValueError(
                f"fun returns {fun.range.size} equations for {fun.domain.size} unknowns, and root "
                "needs as many of each. Use jopt.least_squares for other systems."
            )
        return self.replace(fun=fun, args=(), _layout=fun.domain)


class FixedPoint(System):
    """Solve `x = fun(x, *args)`. The arguments are those of `jopt.fixed_point`.

    Examples:
        >>> round(float(jopt.solve(jopt.FixedPoint(jnp.cos), 1.0).x), 4)
        0.7391
    """

    def residual(self, x: Array) -> Array:
        """`x − fun(x)`."""
        return x - self.fun(x)

    def gain(self, x: Array) -> Array:
        """1, so that a plain step goes to `fun(x)`."""
        return jnp.ones((), x.dtype)

    def trace(self, x0: PyTree) -> Self:
        fun = vector_function(self.fun, self.args, layout_of_start(x0, self), "fun")
        given, wanted = fun.range, fun.domain
        if (given.structure, given.shapes) != (wanted.structure, wanted.shapes):
            shapes = jax.tree.map(jnp.shape, (given.abstract(), wanted.abstract()))
            raise ValueError(
                "fun returns shape {}, but x0 has {}. A fixed-point map must return the structure "
                "and shapes that it takes.".format(*shapes)
            )
        return self.replace(fun=fun, args=(), _layout=wanted)


def emphasis(row_sizes: Array, scale: Array) -> Array:
    """Weights of 1 or more that lift the equations that are far smaller than `scale`."""
    return jnp.maximum(1, divide(scale, _SPREAD * row_sizes, 1))

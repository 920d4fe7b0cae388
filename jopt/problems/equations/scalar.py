"""Problems in one unknown, within a bracket.

Their optimality is the width of the solver's last bracket, which holds the answer for certain.
The width must be small both absolutely and beside the answer, so that units do not matter.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import PyTree, UserInput, foreign
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg.arithmetic import eps, finite_part, max_norm
from jopt.linalg.layout import Layout
from jopt.problems.accuracy import default_tol
from jopt.problems.base import Equation, Iterate, Problem, Verdict
from jopt.tracing import vector_function

# A bracket this many rounding units wide passes the default tolerance.
_ULPS = 4
# The width is held to `tol` times this multiple of the answer. So for an answer of ordinary size
# the absolute test decides, and the step counts are the textbook's.
_RELATIVE = 16
# Over distances in the ratio 1 : 4 : 16 from a minimum, a function rises by much less on the
# inner stretch than on the outer (0.7 of it for a cusp like ∛|x|). At a pole it does not.
_DISTANCES, _PLUNGE = (2, 8, 32), 0.8


class Bracketed(Problem):
    """A function of one number, and an interval. The flat unknown is a vector of length 1."""

    fun: UserInput = foreign()
    bracket: UserInput
    args: PyTree = ()

    def at(self, point: Array) -> Array:
        """The function's value."""
        return self.fun(point[None])[0]

    def value_and_slope(self, point: Array) -> tuple[Array, Array]:
        """The function's value and derivative."""
        return jax.jvp(self.at, (point,), (jnp.ones_like(point),))

    def ends(self) -> tuple[Array, Array]:
        """The lower and the upper end."""
        one, other = self.bracket
        return jnp.where(one <= other, one, other), jnp.where(one <= other, other, one)

    def length(self, point: Array) -> Array:
        """What a bracket's width is divided by: it must be narrow by both measures."""
        return jnp.minimum(self.absolute_length(point), self.relative_length(point))

    def absolute_length(self, point: Array) -> Array:
        """1, or the first width if that is less; but no finer than the dtype resolves."""
        lower, upper = self.ends()
        coarse = _ULPS * eps(point) / default_tol(point.dtype) * jnp.abs(point)
        return jnp.maximum(jnp.minimum(1, upper - lower), coarse)

    def relative_length(self, point: Array) -> Array:
        """A multiple of the point's size, down to where differences of such points underflow."""
        smallest = float(jnp.finfo(point.dtype).tiny) / eps(point)
        return capped(_RELATIVE * jnp.maximum(jnp.abs(point), smallest))

    def data_status(self) -> Array:
        """`NONFINITE` for an end that is NaN, `BAD_BRACKET` for an infinite one."""
        lower, upper = self.ends()
        status = jnp.where(
            jnp.isfinite(lower) & jnp.isfinite(upper), Status.RUNNING, Status.BAD_BRACKET
        )
        return jnp.where(jnp.isnan(lower) | jnp.isnan(upper), Status.NONFINITE, status)

    def trace(self, x0: PyTree) -> Self:
        ends = _read_bracket(self.bracket)
        if x0 is not None and not (jax.tree.leaves(x0) == [x0] and np.ndim(x0) == 0):
            raise TypeError("x0 must be a number or None: a bracketed problem has one unknown.")
        given = Layout.of(ends, "bracket")
        layout = Layout.of(np.zeros((), given.dtype), "bracket")._replace(mesh_axes=given.mesh_axes)
        fun = vector_function(self.fun, self.args, layout, "fun")
        fun.require_real("For a complex root, use jopt.root with a complex x0.")
        if fun.range.size != 1:
            shape = jax.tree.map(jnp.shape, fun.range.abstract())
            raise TypeError(
                f"fun must return one number, but returns shape {shape}. Use jax.vmap for a batch."
            )
        return self.replace(fun=fun, bracket=ends, args=(), _layout=fun.domain)

    def flatten(self) -> Self:
        ends = jnp.asarray(self.bracket, self.layout.dtype)
        return self.replace(bracket=(ends[0], ends[1]))

    def start(self, x0: PyTree) -> Array:
        # An end is not within the bracket, so it stands for "no guess".
        return self.layout.flatten(lax.stop_gradient(self.ends()[0]) if x0 is None else x0)


class ScalarRoot(Bracketed):
    """Solve `fun(x, *args) = 0` in a bracket. The arguments are those of `jopt.root_scalar`.

    Examples:
        >>> round(float(jopt.solve(jopt.ScalarRoot(jnp.cos, (0, 3))).x), 4)
        1.5708
    """

    def judge(self, state: Iterate, tol: Array) -> Verdict:
        return Verdict(self.at(state.x[0]), state.optimality, state.status)

    def equation(self, solution: Solution) -> Equation:
        x = solution.x
        return Equation(
            unknowns=x,
            residual=lambda z, p: p.fun(z),
            outputs=lambda z, p: (z, Duals(), None),
            envelope=lambda p: jnp.zeros_like(x[0]),
        )


class ScalarMinimization(Bracketed):
    """Minimize `fun(x, *args)` in an interval. The arguments are those of `jopt.minimize_scalar`.

    Examples:
        >>> round(float(jopt.solve(jopt.ScalarMinimization(jnp.cos, (0, 6))).x), 4)
        3.1416
    """

    def judge(self, state: Iterate, tol: Array) -> Verdict:
        point, (lower, upper) = state.x[0], self.ends()
        value = self.at(point)
        narrow = state.optimality <= default_tol(point.dtype)
        unbounded = (value == -jnp.inf) | (narrow & self._plunges(point, state.optimality))
        status = jnp.where(state.status <= Status.STALLED, Status.UNBOUNDED, state.status)
        status = jnp.where(unbounded, status, state.status)
        slope = self.value_and_slope(point)[1] if getattr(state, "sloped", True) else 0 * point
        duals = Duals(
            lower=jnp.where((point <= lower) & (slope > 0), slope, 0)[None],
            upper=jnp.where((point >= upper) & (slope < 0), -slope, 0)[None],
        )
        return Verdict(value, state.optimality, status, duals)

    def _plunges(self, point: Array, optimality: Array) -> Array:
        """Whether the values on either side fall toward the point as they do toward a pole."""
        lower, upper = self.ends()
        tol = default_tol(point.dtype)
        width = jnp.clip(optimality, tol / _ULPS, tol) * self.length(point)
        points = point + width * np.outer(_DISTANCES, (-1, 1)).astype(point.dtype)
        inside = (lower <= points[-1]) & (points[-1] <= upper)
        afar = lower + difference(upper, lower) * np.array([[0.3, 0.6]], point.dtype)
        points = jnp.concatenate([jnp.where(inside, points, point), afar])
        near, middle, far, afar = jax.vmap(jax.vmap(self.at))(points)
        inner, outer = difference(middle, near), difference(far, middle)
        # Beside the function's values at large, a pole is steeper than rounding could feign.
        size = jnp.abs(near) + max_norm(finite_part(afar))
        steep = inner > eps(point) ** 0.25 * size
        return jnp.any(inside & steep & (outer > 0) & (inner > _PLUNGE * outer))

    def equation(self, solution: Solution) -> Equation:
        x, (lower, upper) = solution.x, self.ends()
        at_upper = (x >= upper) & ((x > lower) | (solution.duals.upper > 0))
        at_lower = (x <= lower) & ~at_upper

        def point(z: Array, p: ScalarMinimization) -> Array:
            lower, upper = p.ends()
            return jnp.where(at_lower, lower, jnp.where(at_upper, upper, z))

        def slope(z: Array, p: ScalarMinimization) -> Array:
            return p.value_and_slope(point(z, p)[0])[1]

        def outputs(z: Array, p: ScalarMinimization) -> tuple[Array, Duals, None]:
            rise = slope(z, p)
            duals = Duals(lower=jnp.where(at_lower, rise, 0), upper=jnp.where(at_upper, -rise, 0))
            return point(z, p), duals, None

        return Equation(
            unknowns=x,
            residual=lambda z, p: jnp.where(at_lower | at_upper, z, slope(z, p)),
            outputs=outputs,
            envelope=lambda p: p.at(point(x, p)[0]),
            semidefinite=True,
        )


def capped(number: Array) -> Array:
    """The number, or the largest finite one of its sign, from which no arithmetic makes a NaN."""
    largest = float(jnp.finfo(number.dtype).max)
    return jnp.where(jnp.isinf(number), jnp.sign(number) * largest, number)


def difference(one: Array, other: Array) -> Array:
    """`one − other`, finite even if they are not."""
    return capped(capped(one) - capped(other))


def _read_bracket(bracket: UserInput) -> UserInput:
    if isinstance(bracket, tuple | list):
        if len(bracket) == 2 and all(end is not None and np.ndim(end) == 0 for end in bracket):
            return tuple(bracket)
    elif getattr(bracket, "shape", None) == (2,):
        return bracket
    raise ValueError(
        f"bracket must be two numbers, (low, high); it is {bracket!r}. Use jax.vmap for a batch."
    )

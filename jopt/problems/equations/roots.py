"""Square systems of equations: roots and fixed points.

The measure is that of `stationarity`, with the residual in the gradient's place: never looser
than `‖F‖∞ ≤ tol`, and tighter for a system, or a single equation in it, that is small throughout.
Newton's correction then vouches for the unknowns, whatever their units.
"""

import abc
import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jopt.core import control
from jopt.core.record import PyTree, Scalar, UserInput, foreign, static
from jopt.core.solution import Duals, Solution
from jopt.core.status import Status
from jopt.linalg import scaling
from jopt.linalg.arithmetic import all_finite, divide, dot, eps, finite_part, irregular, max_norm
from jopt.linalg.cg import Product
from jopt.linalg.jacobian import columns_alike
from jopt.linalg.least_norm import solve_least_norm
from jopt.linalg.rank_revealing import ULPS
from jopt.linalg.sparse import SparseMatrix, entrywise
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.linalg.sparse.structure import Pattern
from jopt.linalg.square import factor_square, square_price
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction, default_tol, resolution
from jopt.problems.base import Equation, Iterate, Problem, Verdict, layout_of_start
from jopt.problems.correction import DENSE_LIMIT, newton_correction, products_near
from jopt.problems.smooth.hessian import by_differences, has_tangent
from jopt.problems.sparsity import LARGE, choose_pattern
from jopt.tracing import VectorFunction, vector_function
from jopt.tracing.program import operations

# Equations within this factor of the largest share its scale: an equation's own size is known
# only from a few directions, any of which may nearly cancel in it.
_SPREAD = 100
# A residual within this many rounding units of its terms is as small as the dtype allows.
_FLOOR = 64
# Points near the answer that show those terms: three directions, both ways.
_PROBES = 6
# Among more unknowns than this, a chain of them may decay to nothing. Their sizes are then no guide
# to their units.
FEW = 8
# With these inside, a derivative may not exist, or may cost a whole Jacobian.
_OPAQUE = frozenset({"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"})


class System(Problem):
    """The equations `residual(x) = 0`, with `½‖residual‖²` as their value."""

    corrects: ClassVar[bool] = True

    fun: UserInput = foreign()
    args: PyTree = ()
    _pattern: Pattern | None = static(default=None, kw_only=True)

    @abc.abstractmethod
    def residual(self, x: Array) -> Array:
        """What vanishes at the answer."""

    @abc.abstractmethod
    def gain(self, x: Array) -> Array:
        """The factor that turns a residual near `x` into a plain step, `x − gain · residual`."""

    def jacobian(self, x: Array) -> SparseMatrix:
        """The Jacobian of a system that has a pattern. An entry that is not finite counts as 0."""
        assert self._pattern is not None
        return entrywise(finite_part, sparse_jacobian(self.residual, x, self._pattern)[1])

    def slopes(self, x: Array, residual: Array, units: Scalar) -> Array:
        """How much each equation changes over a step as long as `x`, from one point close by."""
        share = eps(x) ** 0.5
        near = x + share * jnp.maximum(units, jnp.abs(x)) * irregular(x, 0)
        return finite_part(lax.stop_gradient(jnp.abs(self.residual(near) - residual) / share))

    def judge(self, state: Iterate, tol: Array, dense_limit: int = DENSE_LIMIT) -> Verdict:
        """Measure the point, with the whole Jacobian if it has at most `dense_limit` unknowns."""
        x, residual = state.x, self.residual(state.x)
        scale, units = stationarity.scale_and_units(state)
        row_sizes = getattr(state, "row_sizes", None)
        if row_sizes is None:  # A user's own solver need not keep them.
            row_sizes = jnp.maximum(self.slopes(x, residual, units), jnp.abs(residual))
            scale = max_norm(row_sizes)
        errors = relative_residuals(residual, row_sizes, scale)
        correction = self._correction(x, residual, units, state.steps, dense_limit)

        def allow_for_rounding(errors: Array) -> Array:
            floor = self._rounding(x, residual, correction, state.status == Status.STALLED)
            resolved = jnp.minimum(errors, default_tol(x.dtype) * divide(jnp.abs(residual), floor))
            return jnp.where(jnp.abs(residual) <= floor, resolved, errors)

        finite = all_finite(residual)
        errors = control.when(finite & (max_norm(errors) > tol), allow_for_rounding, errors)
        status = jnp.where(finite, state.status, Status.NONFINITE)
        return Verdict(dot(residual, residual) / 2, max_norm(errors), status, correction=correction)

    def _correction(
        self, x: Array, residual: Array, units: Scalar, steps: Array, dense_limit: int
    ) -> Correction:
        plain = _OPAQUE.isdisjoint(operations(jax.make_jaxpr(self.residual)(x).jaxpr))
        exact = plain and has_tangent(self.residual, x)
        one_by_one = sequential_vmap(lambda x: self.residual(x))
        extent = jnp.minimum(1, max_norm(x / units)) * units

        def linearize(x: Array) -> Product:
            if exact:
                return jax.linearize(self.residual, x)[1]
            return by_differences(one_by_one, x, jnp.where(extent > 0, extent, units))

        sizes = _natural_sizes(linearize(x), x, exact) if x.size > min(FEW, dense_limit) else None
        return newton_correction(
            self.residual,
            x,
            residual,
            semidefinite=False,
            linearize=linearize,
            units=units if sizes is None else sizes,
            seed=sizes,
            steps=steps,
            dense_limit=dense_limit,
            matrix=self.jacobian(x) if self._pattern is not None and x.size > dense_limit else None,
        )._replace(concave=False)

    def _rounding(self, x: Array, residual: Array, correction: Correction, stalled: Array) -> Array:
        """The residuals that rounding alone would cause, from points close by.

        A solver that has stalled has met the function's own noise, which may take half the digits.
        """
        share = eps(x) ** 0.5
        reach = share * jnp.abs(x) + correction.negligible

        def probe(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            last, response = carry
            move = jnp.where(i % 2 == 0, reach, -reach) * irregular(x, i // 2)
            change = jnp.abs(finite_part(self.residual(x + move) - residual))
            # The smaller side counts: a jump shows on one side only.
            paired = jnp.where(i % 2 == 1, jnp.minimum(change, last), 0)
            return change, jnp.maximum(response, paired)

        response = control.fori_loop(0, _PROBES, probe, (0 * reach, 0 * reach))[1]
        return response * jnp.where(stalled, 1 / 8, _FLOOR * share).astype(x.dtype)

    def equation(self, solution: Solution) -> Equation:
        x = solution.x

        def solve(product: Product, rhs: Array) -> Array:
            fixed, point = lax.stop_gradient((self, x))
            sizes = _natural_sizes(jax.linearize(fixed.residual, point)[1], point, True)
            measure = products_near(lambda z: jax.linearize(self.residual, z)[1], x)
            direct = None
            if self._pattern is not None:
                direct = factor_square(
                    fixed.jacobian(point), jax.linearize(fixed.residual, point)[1]
                )
            return solve_least_norm(
                product,
                rhs,
                False,
                sizes=sizes,
                measure=measure,
                strict=solution.success,
                direct=direct,
            )

        return Equation(
            unknowns=x,
            residual=lambda z, p: p.residual(z),
            outputs=lambda z, p: (z, Duals(), None),
            # The value is zero at every root, and so are all its derivatives.
            envelope=lambda p: jnp.where(solution.success, 0, jnp.sum(p.residual(x) ** 2) / 2),
            solve=solve if x.size > FEW else None,
        )


class Root(System):
    """Solve `fun(x, *args) = 0`. The arguments are those of `jopt.root`.

    Examples:
        >>> round(float(jopt.solve(jopt.Root(lambda x, p: x**3 - p, args=8.0), 1.0).x), 4)
        2.0
    """

    sparsity: UserInput = foreign(default=None, kw_only=True)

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
            hint = " A complex number counts as two, and a complex root needs a complex x0."
            raise ValueError(
                f"fun returns {fun.range.size} equations for {fun.domain.size} unknowns, and root "
                "needs as many of each. Use jopt.least_squares for other systems."
                + hint
                * (fun.range.is_complex or fun.domain.is_complex)
            )
        n, price = (
            fun.domain.size,
            functools.partial(square_price, itemsize=fun.domain.dtype.itemsize),
        )
        pattern = choose_pattern(
            self.sparsity, VectorFunction.__call__, fun, fun.domain, n, price, n > LARGE
        )
        return self.replace(fun=fun, args=(), sparsity=None, _layout=fun.domain, _pattern=pattern)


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
        return self.replace(fun=fun.as_point(), args=(), _layout=wanted)


def relative_residuals(residual: Array, row_sizes: Array, scale: Array) -> Array:
    """Each residual beside its equation's size, if that is below 1."""
    scale = stationarity.reference(scale, residual)
    weighted = emphasis(row_sizes, jnp.minimum(1, scale)) * residual
    return jnp.abs(weighted) / jnp.minimum(1, stationarity.reference(scale, weighted))


def emphasis(row_sizes: Array, scale: Array) -> Array:
    """Weights of 1 or more that lift the equations that are far smaller than `scale`."""
    return jnp.maximum(1, divide(scale, _SPREAD * row_sizes, 1))


def _natural_sizes(product: Product, x: Array, transposable: bool) -> Array:
    """Each unknown's size, or that of the others in its equation if that is greater.

    Where the unknowns share a unit, one that is far below the largest has decayed to nothing.
    """
    sizes, ones = jnp.abs(x), jnp.ones_like(x)
    around = divide(scaling.row_lengths(product, sizes)[0], scaling.row_lengths(product, ones)[0])
    sizes = jnp.maximum(sizes, jnp.minimum(around, max_norm(x)))
    alike = columns_alike(product, x) if transposable else True
    # Such an entry is resolved to `tol` of this share, which must stay above rounding.
    share = max(resolution(x), ULPS * eps(x) / default_tol(x.dtype))
    sizes = jnp.where(alike, jnp.maximum(sizes, share * max_norm(x)), sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(jnp.any(x != 0), eps(x) * max_norm(x), 1))

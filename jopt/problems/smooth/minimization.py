"""Minimization of a function, with optional bounds, a set, a penalty or constraints."""

from dataclasses import field
from types import ModuleType
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree, Scalar, UserInput, foreign, static
from jopt.core.solution import Duals, Solution
from jopt.linalg.arithmetic import finite_part
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import SparseMatrix, entrywise
from jopt.linalg.sparse.colouring import sparse_jacobian
from jopt.problems.base import Equation, Iterate, Verdict, layout_of_start
from jopt.problems.bounds import flatten_bounds, read_bounds
from jopt.problems.correction import DENSE_LIMIT
from jopt.problems.smooth import box, composite, constrained, patterns
from jopt.problems.smooth.patterns import Patterns
from jopt.problems.smooth.terms import Term, read_penalty, read_set
from jopt.tracing import vector_function
from jopt.tracing.modes import may_lack_a_mode


class Minimization(box.SmoothProblem):
    """Minimize `fun(x, *args)`. The arguments are those of `jopt.minimize`.

    Examples:
        >>> problem = jopt.Minimization(lambda x, c: jnp.sum((x - c) ** 2), args=(3.0,))
        >>> solver = jopt.BFGS()
        >>> state = solver.init(problem, jnp.zeros(2))
        >>> while state.optimality > 1e-5:
        ...     state = solver.update(problem, state)
        >>> state.x.round(4).tolist()
        [3.0, 3.0]
    """

    corrects: ClassVar[bool] = True

    fun: UserInput = foreign()
    args: PyTree = ()
    bounds: UserInput = field(default=None, kw_only=True)
    within: UserInput = foreign(default=None, kw_only=True)
    penalty: UserInput = foreign(default=None, kw_only=True)
    eq: UserInput = foreign(default=None, kw_only=True)
    ineq: UserInput = foreign(default=None, kw_only=True)
    has_aux: bool = static(default=False, kw_only=True)
    sparsity: UserInput = foreign(default=None, kw_only=True)
    _patterns: Patterns | None = static(default=None, kw_only=True)
    _step_size: Array | None = field(default=None, kw_only=True, repr=False)

    @property
    def term(self) -> Term | None:
        """The set or the penalty, if there is one."""
        return self.penalty if self.within is None else self.within

    def objective(self, x: Array) -> Array:
        """The value of `fun`, without the penalty."""
        return self.fun(x)[0]

    def aux(self, x: Array) -> PyTree:
        """The function's extra output, or `None`."""
        return self.fun.aux(x)

    def penalty_value(self, x: Array) -> Array:
        """The value of the penalty, or zero."""
        return jnp.zeros((), x.dtype) if self.penalty is None else self.penalty._value(x)

    @property
    def takes_metric(self) -> bool:
        """Whether `project` and `prox` can weigh each unknown differently."""
        term = self.term
        return term is None or term._takes_metric or getattr(term, "_separable", False)

    def project(self, x: Array, metric: Array | None = None) -> Array:
        """The nearest point within the set or the bounds, by `Σ (z − x)² / metric` if given."""
        if self.within is None:
            return self.clip(x)
        return self.within._project(x) if metric is None else self.within._project_in(x, metric)

    def prox(self, x: Array, step: Array, metric: Array | None = None) -> Array:
        """The joint proximal operator of the penalty and the set or the bounds."""
        if self.penalty is not None:
            steps = step * metric if metric is not None and self.takes_metric else step
            x = self.penalty._prox(x, steps)
        return self.project(x, metric)

    def measured_at(self, step_size: Array | None) -> Self:
        """The problem whose `optimality` uses this step, if its term may be nonconvex."""
        return self.replace(_step_size=step_size)

    def unbalanced(self, x: Array, gradient: Array, scale: Array, units: Scalar = 1.0) -> Array:
        """The part of the gradient that the bounds, the set or the penalty do not balance."""
        if self.term is None:
            return super().unbalanced(x, gradient, scale, units)
        return composite.gradient_mapping(self, x, gradient, scale, units)

    def measures(
        self, x: Array, gradient: Array, scale: Array, units: Scalar
    ) -> tuple[Array, Array]:
        return super().measures(x, gradient, composite.known_scale(self, gradient, scale), units)

    def _has_hessian(self, x: Array) -> bool:
        # The mode that such a function lacks is built from its dense Jacobian.
        lifted = getattr(self.fun, "lifted", None)
        costly = (
            x.size > DENSE_LIMIT and lifted is not None and may_lack_a_mode(lifted.program.jaxpr)
        )
        return not costly and super()._has_hessian(x)

    def data_status(self) -> Array:
        """The failure that the bounds, the set or the penalty imply, or `RUNNING`."""
        status = super().data_status()
        return status if self.term is None else composite.data_status(self, status)

    def parts(self) -> frozenset[str]:
        names = ("bounds", "within", "penalty", "eq", "ineq")
        return frozenset(name for name in names if getattr(self, name) is not None)

    def trace(self, x0: PyTree) -> Self:
        return self._trace_for(layout_of_start(x0, self))

    def _trace_for(self, layout: Layout) -> Self:
        fun = vector_function(self.fun, self.args, layout, "fun", self.has_aux)
        if fun.range.shapes != ((),):
            raise TypeError(_not_a_scalar(fun.range.abstract()))
        fun.require_real("Take its .real, or write a squared norm as jnp.vdot(r, r).real.")
        bounds, within = read_bounds(self.bounds, layout), read_set(self.within, layout)
        if bounds is None and within is not None and (sides := within._as_bounds()):
            bounds, within = read_bounds(sides, layout), None
        penalty = read_penalty(self.penalty, layout)
        traced = self.replace(bounds=bounds, within=within, penalty=penalty)
        if traced._conditions() is constrained:
            fun, eq, ineq = constrained.trace(traced, fun)
            traced = traced.replace(eq=eq, ineq=ineq)
        # Where any part differs by device, each device needs a point of its own.
        mesh_axes = fun.domain.mesh_axes | control.varying_axes((bounds, within, penalty))
        if mesh_axes != layout.mesh_axes:
            return self._trace_for(layout._replace(mesh_axes=mesh_axes))
        composite.check_parts(traced)
        traced = traced.replace(fun=fun, args=(), _layout=layout)
        return traced if self.sparsity is None else traced.with_patterns()

    def with_patterns(self) -> Self:
        """The traced problem with the patterns of its derivatives, for a method that forms them.

        Other methods do not ask, so that new indices in the function cost them no compilation.
        """
        if self._patterns is not None or self.sparsity is False:
            return self
        return self.replace(sparsity=None, _patterns=patterns.find(self))

    def sparse_hessian(self, x: Array) -> SparseMatrix | None:
        if self._patterns is None:
            return None
        found = sparse_jacobian(self.gradient, x, self._patterns.hessian)[1]
        return entrywise(finite_part, found)

    def flatten(self) -> Self:
        return self.replace(
            bounds=self.bounds and flatten_bounds(self.bounds, self.layout),
            within=self.within and self.within._bind(self.layout),
            penalty=self.penalty and self.penalty._bind(self.layout),
        )

    def judge(self, state: Iterate, tol: Array) -> Verdict:
        return self._conditions().judge(self, state, tol)

    def equation(self, solution: Solution) -> Equation:
        return self._conditions().equation(self, solution)

    def unflatten_duals(self, duals: Duals) -> Duals:
        return constrained.unflatten_duals(self, super().unflatten_duals(duals))

    def _conditions(self) -> ModuleType:
        """The module with the optimality conditions for this problem's parts."""
        if self.eq is not None or self.ineq is not None:
            return constrained
        return box if self.term is None else composite


def _not_a_scalar(result: PyTree) -> str:
    shape = jax.tree.map(lambda leaf: leaf.shape, result)
    if result is None:
        return "fun must return a scalar, but returns None. Is its `return` missing?"
    if isinstance(result, tuple) and len(result) == 2:
        return "fun must return a scalar, but returns a pair. For (value, aux), pass has_aux=True."
    return (
        f"fun must return a scalar, but returns shape {shape}. Reduce it with jnp.sum, or use "
        "jopt.least_squares for residuals and jax.vmap for a batch of problems."
    )

"""The patterns of a minimization's derivatives."""

import functools
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.record import UserInput
from jopt.linalg.layout import Layout
from jopt.linalg.normal import normal_price
from jopt.linalg.sparse.structure import Pattern, saddle_triangle
from jopt.problems.sparsity import LARGE, choose_pattern
from jopt.tracing import VectorFunction

_Functions: TypeAlias = tuple[VectorFunction, ...]


class Patterns(NamedTuple):
    """Those of the Lagrangian's Hessian, and of the constraints' Jacobian if there are any."""

    hessian: Pattern
    jacobian: Pattern | None

    def kkt(self) -> Pattern:
        """That of `[H Jᵀ; J 0]`, with a full diagonal."""
        blocks = () if self.jacobian is None else (self.jacobian,)
        return saddle_triangle(self.hessian.shape[0], self.hessian, blocks).pattern.symmetric


class _Traced(Protocol):
    @property
    def fun(self) -> UserInput: ...
    @property
    def eq(self) -> UserInput: ...
    @property
    def ineq(self) -> UserInput: ...
    @property
    def sparsity(self) -> UserInput: ...
    @property
    def layout(self) -> Layout: ...


def find(problem: _Traced) -> Patterns | None:
    """The patterns, if all are sparse. One that the user gave is the Hessian's."""
    layout, given = problem.layout, problem.sparsity
    n, constraints = layout.size, tuple(f for f in (problem.eq, problem.ineq) if f is not None)
    price = functools.partial(normal_price, n, itemsize=layout.dtype.itemsize)
    jacobian, rows = None, sum(f.range.size for f in constraints)
    if rows:
        wanted = None if given is None else True
        jacobian = choose_pattern(
            wanted, _stacked, constraints, layout, rows, lambda A: price(None, A), n > LARGE
        )
        if jacobian is None:
            return None
    functions = problem.fun, *constraints
    hessian = choose_pattern(
        given, _slope, functions, layout, n, lambda P: price(P, jacobian), n > LARGE, symmetric=True
    )
    return None if hessian is None else Patterns(hessian, jacobian)


def _stacked(functions: _Functions, x: Array) -> Array:
    return jnp.concatenate([function(x) for function in functions])


def _slope(functions: _Functions, x: Array) -> Array:
    """A Lagrangian's gradient. No value decides a pattern, so any multipliers will do."""
    return jax.grad(lambda x: jnp.sum(_stacked(functions, x)))(x)

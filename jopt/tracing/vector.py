"""A user's function of a pytree, as a function from a flat vector to a flat vector."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree, Record, UserFunction, UserInput, static
from jopt.linalg.layout import Layout
from jopt.tracing.lift import Lifted, lift
from jopt.tracing.modes import may_lack_a_mode, with_both_modes
from jopt.tracing.program import Program


class VectorFunction(Record):
    """Maps a flat vector to a flat vector of the same dtype, differentiably in both modes.

    Attributes:
        domain: The layout of the user's unknowns.
        range: The layout of the user's result, without `aux`.
    """

    lifted: Lifted
    name: str = static()
    domain: Layout = static()
    range: Layout = static()
    has_aux: bool = static()

    def __call__(self, x: Array) -> Array:
        evaluate = _without_aux(self.lifted.program, self.has_aux, self.name)
        return self.range.flatten(evaluate(*self._inputs(x)))

    def aux(self, x: Array) -> PyTree:
        """The function's extra output, or `None`."""
        return self.lifted.program(*self._inputs(x))[1] if self.has_aux else None

    def _inputs(self, x: Array) -> tuple[Array, ...]:
        unknowns = self.domain.unflatten(control.vary(x, self.domain.mesh_axes))
        return *self.lifted.inputs, *jax.tree.leaves(unknowns)


def vector_function(
    fun: UserFunction, args: UserInput, layout: Layout, name: str, has_aux: bool = False
) -> VectorFunction:
    """Trace `fun(x, *args)` for unknowns with the given layout."""
    lifted = lift(fun, (layout.abstract(),), args, name)
    mesh_axes = layout.mesh_axes | control.varying_axes(lifted.output)
    if mesh_axes != layout.mesh_axes:
        # The gradient at a point that all devices share would be summed over them. Where the
        # result differs by device, each device has its own problem and needs its own point.
        return vector_function(fun, args, layout._replace(mesh_axes=mesh_axes), name, has_aux)
    result = _result_layout(lifted.program, has_aux, name, layout.dtype)
    return VectorFunction(lifted, name, layout, result, has_aux)


@functools.lru_cache(maxsize=64)
def _result_layout(program: Program, has_aux: bool, name: str, dtype: np.dtype) -> Layout:
    output = program.output
    if has_aux:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(f"With has_aux=True, {name} must return a pair (result, aux).")
        output = output[0]
    return Layout.of(output, f"The result of {name}").astype(dtype)


@functools.lru_cache(maxsize=64)
def _without_aux(program: Program, has_aux: bool, name: str) -> Callable[..., PyTree]:
    def evaluate(*inputs: Array) -> PyTree:
        return program(*inputs)[0] if has_aux else program(*inputs)

    # Under `jit` the derivative is traced once, however many places call it.
    return jax.jit(with_both_modes(evaluate, name) if may_lack_a_mode(program.jaxpr) else evaluate)

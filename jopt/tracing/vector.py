"""A user's function of a pytree, as a function from a flat vector to a flat vector."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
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

    def require_real(self, advice: str) -> None:
        """Raise if the result is complex."""
        if self.range.is_complex:
            raise TypeError(f"The result of {self.name} is complex, but must be real. {advice}")

    def as_point(self) -> Self:
        """The function, for a result with the shapes of `x`: complex in the same leaves."""
        pairs = zip(self.range.dtypes, self.domain.dtypes, strict=False)
        if any(given.kind == "c" and wanted.kind != "c" for given, wanted in pairs):
            raise TypeError(
                f"The result of {self.name} is complex where x0 is real. Start from a complex x0, "
                "such as x0 + 0j."
            )
        dtypes = self.domain.astype(self.range.dtype).dtypes[: len(self.range.dtypes)]
        return self.replace(range=self.range._replace(dtypes=dtypes))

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
    return Layout.of(output, f"The result of {name}", allow_complex=True).astype(dtype)


@functools.lru_cache(maxsize=64)
def _without_aux(program: Program, has_aux: bool, name: str) -> Callable[..., PyTree]:
    def evaluate(*inputs: Array) -> PyTree:
        return program(*inputs)[0] if has_aux else program(*inputs)

    def in_both_modes(*inputs: Array) -> PyTree:
        # The missing mode is built from a Jacobian, which must be that of a real function.
        given = [Layout.of(v, name, True) if jnp.iscomplexobj(v) else None for v in inputs]
        result = Layout.of(program.output[0] if has_aux else program.output, name, True)

        def on_pairs(*flat: Array) -> Array:
            pairs = zip(given, flat, strict=True)
            return result.flatten(evaluate(*(own.unflatten(v) if own else v for own, v in pairs)))

        if not (any(given) or result.is_complex):
            return with_both_modes(evaluate, name)(*inputs)
        flat = (own.flatten(v) if own else v for own, v in zip(given, inputs, strict=True))
        return result.unflatten(with_both_modes(on_pairs, name)(*flat))

    # Under `jit` the derivative is traced once, however many places call it.
    return jax.jit(in_both_modes if may_lack_a_mode(program.jaxpr) else evaluate)

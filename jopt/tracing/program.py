"""A traced function, of which there is one for each computation.

A fresh closure over new arrays and numbers gives the same program, so it reuses the compiled solve.
"""

import weakref
from collections.abc import Container, Hashable, Iterator, Sequence

import jax
from jax import Array
from jax.extend import core
from jax.sharding import get_abstract_mesh

from jopt.core.mesh import explicit_mesh
from jopt.core.modes import library_modes
from jopt.core.record import PyTree
from jopt.tracing import constants
from jopt.tracing.resharding import evaluate_automatically
from jopt.tracing.structure import structure


class Program:
    """A jaxpr without constants, and the shapes and dtypes of its output."""

    def __init__(self, jaxpr: core.Jaxpr, output: PyTree) -> None:
        self.jaxpr = jaxpr
        self.output = output
        self._structure = jax.tree.structure(output)
        self._mesh = explicit_mesh(var.aval for var in jaxpr.invars)

    def __call__(self, *inputs: Array) -> PyTree:
        mesh = self._mesh
        if mesh is not None and set(mesh.explicit_axes) <= set(get_abstract_mesh().auto_axes):
            return self._structure.unflatten(evaluate_automatically(mesh, self.jaxpr, *inputs))
        return self._structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, (), *inputs))

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} operations)"


# A program lives for as long as a compiled solve or a problem refers to it.
_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def program_of(
    traced: core.ClosedJaxpr, output: PyTree, given: Sequence[Array], numbers: bool
) -> tuple[Program, tuple[Array, ...]]:
    """The program for a trace, and its leading inputs: the trace's constants, and then `given`.

    Args:
        traced: The trace.
        output: The shapes and dtypes of its result.
        given: The values of its first arguments.
        numbers: Whether Python numbers become inputs too, and not only arrays.
    """
    numbers = numbers or any(isinstance(value, jax.Ref) for value in traced.consts)
    own = [constants.Constant(array, None) for array in traced.consts]
    found = constants.constants(traced) if numbers else own
    packed = constants.pack(found)
    # A reference is read now, as an array in its place would be.
    inputs = *[v[...] if isinstance(v, jax.Ref) else v for v in packed], *given
    key = structure(traced.jaxpr, numbers), jax.tree.structure(output), numbers, get_abstract_mesh()
    if (program := _programs.get(key)) is not None:
        return program, inputs

    def evaluate(*values: Array) -> list[Array]:
        fixed, rest = constants.unpack(found, values[: len(packed)]), values[len(packed) :]
        if numbers:
            return constants.evaluate(traced, fixed, *rest)
        return jax.core.eval_jaxpr(traced.jaxpr, fixed, *rest)

    jaxpr = traced.jaxpr
    if packed:
        with library_modes():
            jaxpr = jax.make_jaxpr(evaluate)(*inputs, *traced.in_avals[len(given) :]).jaxpr
    return _programs.setdefault(key, Program(jaxpr, output)), inputs


def operations(jaxpr: core.Jaxpr, sealed: Container[str] = ()) -> Iterator[str]:
    """The names of the program's primitives, nested ones too, but none inside a sealed one."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        if eqn.primitive.name not in sealed:
            for inner in core.jaxprs_in_params(eqn.params):
                yield from operations(inner, sealed)

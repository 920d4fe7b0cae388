"""Running a function that was traced on a mesh with explicit axes, once they are automatic.

Its operations are applied anew to arrays without explicit shardings. One that names a mesh axis,
or that hides code of its own, gets back the types that it was traced with.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, get_abstract_mesh

from jopt.tracing.constants import Atom, Body, bind, parts


def evaluate_automatically(mesh: AbstractMesh, body: Body, *operands: Array) -> list[Array]:
    """Run a jaxpr that was traced on `mesh`, within `jopt.core.mesh.automatically`."""
    jaxpr, arrays = parts(body)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*arrays, *operands), strict=True))

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        results = _apply(mesh, eqn, list(map(read, eqn.invars)))
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(mesh: AbstractMesh, eqn: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    if eqn.primitive.name == "jit":
        return evaluate_automatically(mesh, eqn.params["jaxpr"], *operands)
    if any(map(_needs_types, jax.tree.leaves(list(eqn.params.values())))):
        specs = tuple(var.aval.sharding.spec for var in eqn.invars)  # type: ignore[attr-defined]
        apply = functools.partial(bind, eqn)
        return jax.sharding.explicit_axes(apply, axes=mesh.explicit_axes, in_sharding=specs)(
            *operands
        )
    params = {name: _moved(mesh, value) for name, value in eqn.params.items()}
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return result if eqn.primitive.multiple_results else [result]


def _needs_types(value: object) -> bool:
    if isinstance(value, NamedSharding):
        return any(value.spec)
    is_rule = callable(value) or hasattr(value, "call_wrapped")
    return is_rule or isinstance(value, AbstractMesh | jax.sharding.Mesh)


def _moved(mesh: AbstractMesh, value: Any) -> Any:
    """A parameter of an operation, for the current mesh."""
    if isinstance(value, NamedSharding):
        return NamedSharding(get_abstract_mesh(), value.spec)
    if isinstance(value, tuple) and any(isinstance(item, Body) for item in value):
        items = [_moved(mesh, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if not isinstance(value, Body):
        return value
    whole = NamedSharding(get_abstract_mesh(), jax.P())
    types = [var.aval.update(sharding=whole) for var in parts(value)[0].invars]  # type: ignore[attr-defined]
    moved = jax.make_jaxpr(functools.partial(evaluate_automatically, mesh, value))(*types)
    return moved if isinstance(value, core.ClosedJaxpr) else moved.jaxpr

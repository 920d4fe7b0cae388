"""Running a function that was traced on a mesh with explicit axes, once they are automatic.

Its operations are applied anew to arrays without explicit shardings. One that names a mesh axis,
or that calls Python, gets back the types that it was traced with.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, get_abstract_mesh

from jopt.core.flags import split
from jopt.core.record import PyTree, UserFunction
from jopt.tracing import rules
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
    if eqn.primitive.name == "custom_jvp_call":
        return _with_forward_rule(mesh, eqn)(*operands)
    if eqn.primitive.name == "custom_vjp_call" and "call_jaxpr" in eqn.params:
        return _with_reverse_rule(mesh, eqn)(*operands)
    if any(map(_needs_types, jax.tree.leaves(list(eqn.params.values())))):
        specs = tuple(var.aval.sharding.spec for var in eqn.invars)  # type: ignore[attr-defined]
        apply = functools.partial(bind, eqn)
        return jax.sharding.explicit_axes(apply, axes=mesh.explicit_axes, in_sharding=specs)(
            *operands
        )
    params = {name: _moved(mesh, value) for name, value in eqn.params.items()}
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return result if eqn.primitive.multiple_results else [result]


def _with_forward_rule(mesh: AbstractMesh, eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    function: jax.custom_jvp[list[Array]] = jax.custom_jvp(_call(mesh, eqn))

    def rule(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[PyTree, PyTree]:
        pairs = zip(rules.differentiable(eqn), tangents, strict=True)
        moving = [flag and not isinstance(tangent, SymbolicZero) for flag, tangent in pairs]
        push = functools.partial(rules.push_forward, eqn, moving)
        changes = _derivative(mesh, eqn, push, split(eqn.invars, moving)[0])
        results = function(*operands)
        zeros = [zero_from_primal(y, symbolic_zeros=True) for y in results]
        rejoin = split(zeros, map(rules.is_inexact, results))[1]
        return results, rejoin(changes(*operands, *split(tangents, moving)[0]))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_reverse_rule(mesh: AbstractMesh, eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    function: jax.custom_vjp[list[Array]] = jax.custom_vjp(_call(mesh, eqn))
    moving, inexact = rules.differentiable(eqn), [rules.is_inexact(v.aval) for v in eqn.outvars]

    def backward(operands: Sequence[Array], cotangents: Sequence[Array]) -> tuple[PyTree, ...]:
        pull = functools.partial(rules.pull_back, eqn, moving)
        changes = _derivative(mesh, eqn, pull, split(eqn.outvars, inexact)[0])
        absent: list[PyTree] = [None] * len(moving)
        return tuple(split(absent, moving)[1](changes(*operands, *split(cotangents, inexact)[0])))

    function.defvjp(lambda *operands: (function(*operands), operands), backward)
    return function


def _call(mesh: AbstractMesh, eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    return lambda *operands: evaluate_automatically(mesh, eqn.params["call_jaxpr"], *operands)


def _derivative(
    mesh: AbstractMesh, eqn: core.JaxprEqn, use_rule: UserFunction, seeds: Sequence[Atom]
) -> Callable[..., list[Array]]:
    """Trace the equation's rule on the mesh that it knows, to be run on the current one."""
    with eqn.ctx.manager:
        traced = jax.make_jaxpr(use_rule)([v.aval for v in eqn.invars], [v.aval for v in seeds])
    return functools.partial(evaluate_automatically, mesh, traced)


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

"""A key for a traced computation: two traces with equal keys may share a compilation.

Whatever cannot be looked into equals only itself, so a doubt costs a compilation and never gives a
stale answer.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jopt.core.flags import split
from jopt.tracing import rules
from jopt.tracing.constants import Atom, Body, bind, is_replaceable, open_bodies, parts

# For a function with a custom rule, the parameter that holds the function, and those that hold the
# rule, which JAX traces only when it is needed.
_RULES = {
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun"),
    "custom_vjp_call": ("call_jaxpr", "fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("call", "rule"),
}
# A rule may call functions with rules of their own without end, as a Bessel function's does.
# Newton's method takes two orders, and the second derivative of its solution a third.
_ORDERS = 3


class Key:
    """A value that is hashed once, however large."""

    __slots__ = ("_content", "_hash")

    def __init__(self, content: Hashable) -> None:
        self._content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Key) and self._content == other._content)


class _Identity:
    """Equals only a stand-in for the very same object."""

    __slots__ = ("content",)

    def __init__(self, content: object) -> None:
        self.content = content

    def __hash__(self) -> int:
        return id(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.content is self.content


class _Place(NamedTuple):
    """Where a jaxpr stands.

    Attributes:
        replaced: Whether its constants become inputs, so that their values do not count.
        within: The custom rules in which it lies. `None` inside a user's `jit`, where
            JAX itself traces each rule only once.
    """

    replaced: bool
    within: tuple[Hashable, ...] | None


_of_jit: weakref.WeakKeyDictionary[Body, dict[bool, Key]] = weakref.WeakKeyDictionary()


def structure(jaxpr: core.Jaxpr, replaced: bool) -> Key:
    """The key of a jaxpr, without the arrays it closes over and, if `replaced`, its numbers."""
    return Key(_equations(jaxpr, _Place(replaced, ())))


def _equations(jaxpr: core.Jaxpr, place: _Place) -> Hashable:
    numbers: dict[Atom, int] = {}

    def atom(var: Atom, eqn: core.JaxprEqn | None = None) -> Hashable:
        if not isinstance(var, core.Literal):
            return numbers.setdefault(var, len(numbers))
        return (
            var.aval if place.replaced and is_replaceable(var, eqn) else (_array(var.val), var.aval)
        )

    inputs = tuple([(atom(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars)])
    operations = tuple(
        [
            (
                eqn.primitive,
                *[atom(v, eqn) for v in (*eqn.invars, *eqn.outvars)],
                _params(eqn, place),
            )
            for eqn in jaxpr.eqns
        ]
    )
    return inputs, operations, tuple(map(atom, jaxpr.outvars))


def _body(body: Body, place: _Place) -> Hashable:
    jaxpr, arrays = parts(body)
    return _equations(jaxpr, place), () if place.replaced else tuple(map(_array, arrays))


def _params(eqn: core.JaxprEqn, place: _Place) -> Hashable:
    params, name = dict(eqn.params), eqn.primitive.name
    if place.replaced and not open_bodies(eqn):
        place = place._replace(replaced=False)
    special: Hashable = None
    if name == "jit":
        body = params.pop("jaxpr")
        keys = _of_jit.setdefault(body, {})
        if place.replaced not in keys:
            keys[place.replaced] = Key(_body(body, place._replace(within=None)))
        special = keys[place.replaced]
    elif place.within is not None and name in _RULES and params.keys() >= set(_RULES[name]):
        function, rule, *_ = [params.pop(part) for part in _RULES[name]]
        function = _body(function, place)
        special = function, _rule(eqn, function, rule, place.within)
    elif "callback" in params and name.endswith("_callback"):
        special = _callback(params.pop("callback"))
    return special, *[(name, _value(value, place)) for name, value in params.items()]


def _rule(
    eqn: core.JaxprEqn, function: Hashable, rule: Any, within: tuple[Hashable, ...]
) -> Hashable:
    """What a custom rule computes now, for it may read Python state that has changed."""
    name = function, (rule.debug_info if hasattr(rule, "debug_info") else rule.debug).func_src_info
    if name in within:  # Most rules call their own function for its value.
        return within.index(name)
    if len(within) == _ORDERS:
        return None
    try:
        traced = jax.make_jaxpr(functools.partial(_use_rule, eqn))(*(v.aval for v in eqn.invars))
    except Exception:  # The solve may never need this rule. If it does, it raises the error itself.
        return _Identity(rule)
    return _body(traced, _Place(False, (*within, name)))


def _use_rule(eqn: core.JaxprEqn, *operands: Array) -> object:
    """Apply the transformation that the equation has a rule for."""
    if eqn.primitive.name == "custom_vmap_call":
        first = eqn.params["in_tree"].children()[0].num_leaves
        pairs = [lax.broadcast(operand, (2,)) for operand in operands[first:]]
        return jax.vmap(functools.partial(bind, eqn, *operands[:first]))(*pairs)
    moving = rules.differentiable(eqn)
    if eqn.primitive.name == "custom_jvp_call":
        return rules.push_forward(eqn, moving, operands, split(operands, moving)[0])
    cotangents = list(filter(rules.is_inexact, bind(eqn, *operands)))
    return rules.pull_back(eqn, moving, operands, cotangents)


def _array(array: object) -> Hashable:
    """NumPy's arrays can be changed in place, so their content counts."""
    if isinstance(array, np.ndarray | np.generic | int | float | complex):
        array = np.asarray(array)
        return array.dtype, array.shape, array.tobytes()
    return _Identity(array)


def _value(value: object, place: _Place) -> Hashable:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple([_value(item, place) for item in value])
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _body(value, place)
    if isinstance(value, np.ndarray):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return _Identity(value) if hasattr(value, "call_wrapped") else value


def _callback(function: Any) -> Hashable:
    """A callback reads its variables when it runs, so the same code on the same variables will do.

    That matches a `lambda` in the user's function, and JAX's wrappers, which each trace makes anew.
    """
    if isinstance(function, tuple | list):
        return tuple(map(_callback, function))
    if isinstance(function, jax.tree_util.PyTreeDef | int | str | types.MethodType):
        return function
    if isinstance(function, functools.partial):
        return _callback((function.func, function.args, *function.keywords.items()))
    if type(function).__name__ == "_FlatCallback":
        return _callback([getattr(function, part.name) for part in dataclasses.fields(function)])
    if not isinstance(function, types.FunctionType) or function.__kwdefaults__:
        return _Identity(function)
    cells = function.__closure__ or ()
    if function.__name__ == "_flat_callback" and function.__module__.startswith("jax."):
        contents = [cell.cell_contents for cell in cells]
        return _callback([[*c.items()] if isinstance(c, dict) else c for c in contents])
    variables = function.__globals__, *cells, *(function.__defaults__ or ())
    return function.__code__, *map(_Identity, variables)

"""The constants of a traced function, and the function with other constants in their place.

A Python number that a function uses is a literal of its jaxpr, perhaps deep in a loop's body. Made
an input instead, it can change from call to call without a new compilation.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jopt.core.record import PyTree

Body: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = Any
"""A variable or a literal of a jaxpr, whose array type JAX does not declare."""


class Constant(NamedTuple):
    """A value in a jaxpr. A number has its dtype here, and an array `None`."""

    value: PyTree
    dtype: np.dtype | None


_of_jit: weakref.WeakKeyDictionary[Body, list[Constant]] = weakref.WeakKeyDictionary()


def parts(body: Body) -> tuple[core.Jaxpr, Sequence[Array]]:
    """The equations, and the arrays that they close over."""
    return (body.jaxpr, body.consts) if isinstance(body, core.ClosedJaxpr) else (body, ())


def bind(eqn: core.JaxprEqn, *operands: ArrayLike) -> list[Array]:
    """Apply an equation to other operands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def is_replaceable(atom: Atom, eqn: core.JaxprEqn | None = None) -> bool:
    """Whether this operand of the equation, or this result, is a literal that becomes an input."""
    if not isinstance(atom, core.Literal):
        return False
    dtype = atom.aval.dtype  # type: ignore[attr-defined]
    if getattr(dtype, "kind", "?") not in "fiuc" or dtype != jax.dtypes.canonicalize_dtype(dtype):
        return False
    # `x ** 2.0` is common, and many times as fast when the compiler sees the exponent.
    is_exponent = eqn is not None and eqn.primitive is lax.pow_p and atom is eqn.invars[1]
    return not (is_exponent and np.all(atom.val == 2))


def open_bodies(eqn: core.JaxprEqn) -> Sequence[Body]:
    """The inner jaxprs whose constants can be replaced: those of calls and control flow."""
    params = eqn.params
    match eqn.primitive.name:
        case "jit":
            placed = (*params["in_shardings"], *params["out_shardings"])
            plain = not any(isinstance(s, jax.sharding.Sharding) for s in placed)
            return (params["jaxpr"],) if plain else ()
        case "scan":
            return (params["jaxpr"],)
        case "remat2" if not params["differentiated"] and isinstance(params["prevent_cse"], bool):
            return (params["jaxpr"],)
        case "while":
            return params["cond_jaxpr"], params["body_jaxpr"]
        case "cond" if params.get("branches_platforms") is None:
            return params["branches"]
    return ()


def constants(body: Body) -> list[Constant]:
    """What can be replaced in a jaxpr, in the order in which `evaluate` takes it."""
    jaxpr, arrays = parts(body)
    found = [Constant(array, None) for array in arrays]
    for eqn in jaxpr.eqns:
        found += [_literal(atom) for atom in eqn.invars if is_replaceable(atom, eqn)]
        for inner in open_bodies(eqn):
            found += _inner_constants(eqn, inner)
    return found + [_literal(atom) for atom in jaxpr.outvars if is_replaceable(atom)]


def pack(found: Iterable[Constant]) -> list[PyTree]:
    """The arrays, and then one vector of numbers for each dtype: a call pays for each input."""
    arrays: list[PyTree] = []
    numbers: dict[np.dtype, list[complex]] = {}
    for value, dtype in found:
        (arrays if dtype is None else numbers.setdefault(dtype, [])).append(value)
    with np.errstate(over="ignore"):  # JAX, too, rounds a float that is too large to infinity.
        return arrays + [np.array(values, dtype) for dtype, values in numbers.items()]


def unpack(found: Sequence[Constant], packed: Sequence[Array]) -> list[Array]:
    """Undo `pack`, for inputs that stand in for its result."""
    inputs = iter(packed)
    arrays = iter([next(inputs) for constant in found if constant.dtype is None])
    dtypes = dict.fromkeys(dtype for _, dtype in found if dtype is not None)
    numbers = {dtype: iter(next(inputs)) for dtype in dtypes}
    return [next(arrays if dtype is None else numbers[dtype]) for _, dtype in found]


def evaluate(body: Body, values: Sequence[Array], *operands: Array) -> list[Array]:
    """Run a jaxpr with these values in place of its `constants`; an array for a reference."""
    jaxpr, arrays = parts(body)
    inputs = *values[: len(arrays)], *operands
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    rest = iter(values[len(arrays) :])

    def read(atom: Atom, eqn: core.JaxprEqn | None = None) -> Array:
        if not is_replaceable(atom, eqn):
            return atom.val if isinstance(atom, core.Literal) else known[atom]
        return lax.full_like(atom.val, next(rest)) if atom.aval.weak_type else next(rest)

    for eqn in jaxpr.eqns:
        results = _apply(eqn, [read(atom, eqn) for atom in eqn.invars], rest)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def unscanned(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
    """How many of a scan's operands or results are not scanned, given those of its body."""
    # JAX's versions describe the operands differently, but what is scanned has one more axis.
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _literal(atom: Atom) -> Constant:
    return Constant(atom.val, None if atom.aval.shape else atom.aval.dtype)


def _inner_constants(eqn: core.JaxprEqn, body: Body) -> list[Constant]:
    """A function under `jit` gives the same jaxpr each time, which need be searched only once."""
    if eqn.primitive.name != "jit":
        return constants(body)
    if body not in _of_jit:
        _of_jit[body] = constants(body)
    return _of_jit[body]


def _apply(eqn: core.JaxprEqn, operands: list[Array], values: Iterator[Array]) -> list[Array]:
    """Apply the equation, with the next values in place of the constants in its bodies."""
    bodies, params = open_bodies(eqn), eqn.params
    if eqn.primitive.name == "get":
        array, *indices = operands
        for indexer in params["tree"].unflatten(indices):
            array = array[indexer.indices]
        return [array]
    reads = any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars)
    if reads and not bodies:
        raise TypeError(
            f"The function reads a jax.new_ref inside {eqn.primitive.name}. Read it beforehand, "
            "with ref[...], and pass the array."
        )
    shares = [list(itertools.islice(values, len(_inner_constants(eqn, b)))) for b in bodies]
    if not (reads or any(shares)):
        return bind(eqn, *operands)
    functions = [functools.partial(evaluate, *pair) for pair in zip(bodies, shares, strict=True)]
    with eqn.ctx.manager:
        match eqn.primitive.name:
            case "scan":
                return _scan(eqn, functions[0], operands)
            case "while":
                return _while(eqn, functions, operands)
            case "cond":
                return lax.switch(operands[0], functions, *operands[1:])
            case "remat2":
                options = {name: params[name] for name in ("prevent_cse", "policy")}
                return jax.checkpoint(functions[0], **options)(*operands)
        return functions[0](*operands)


def _while(
    eqn: core.JaxprEqn, functions: Sequence[Callable[..., list[Array]]], operands: list[Array]
) -> list[Array]:
    test, step = functions
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: test(*operands[:middle], *carry)[0],
        lambda carry: step(*operands[middle:end], *carry),
        operands[end:],
    )


def _scan(
    eqn: core.JaxprEqn, step: Callable[..., list[Array]], operands: list[Array]
) -> list[Array]:
    body = eqn.params["jaxpr"].jaxpr
    end, carried = unscanned(eqn.invars, body.invars), unscanned(eqn.outvars, body.outvars)

    def advance(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        results = step(*operands[: end - carried], *carry, *slices)
        return results[:carried], results[carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(advance, operands[end - carried : end], operands[end:], **options)
    return [*last, *stacked]

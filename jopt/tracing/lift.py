"""Trace a user's function once, and lift its `args` and what it captures into inputs."""

import collections
import inspect
import sys
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jopt.core.record import PyTree, Record, static
from jopt.tracing.fingerprint import fingerprint
from jopt.tracing.program import Identity, Program

# Enough for every function of a large program; an entry holds a trace, not a compilation.
_CACHE_SIZE = 256


class Lifted(Record):
    """A pure function whose data are the leaves `inputs`."""

    program: Program = static()
    inputs: tuple[Any, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.program(*self.inputs, *jax.tree.leaves(arguments))

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.output


class _Trace(NamedTuple):
    program: Program
    captured: tuple[Any, ...]
    dynamic: tuple[int, ...]
    """Which leaves of `args` are inputs; the others are fixed in the program."""


class _Entry(NamedTuple):
    trace: _Trace
    state: list[Hashable] | None
    """The fingerprint of the function and of the fixed leaves of `args`."""
    watcher: weakref.ref[Any]


_cache: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()


def lift(fun: Callable[..., Any], arguments: tuple[PyTree, ...], args: Any, name: str) -> Lifted:
    """Trace `fun(*arguments, *args)`.

    Args:
        fun: The user's function.
        arguments: Pytrees of `jax.ShapeDtypeStruct`, for what each call will pass.
        args: The user's extra arguments; anything but a tuple is one argument.
        name: What error messages call the function.
    """
    if not callable(fun):
        raise TypeError(f"{name} must be a function, but is a {type(fun).__name__}.")
    leaves, structure = jax.tree.flatten(args if isinstance(args, tuple) else (args,))
    shapes, nesting = jax.tree.flatten(arguments)
    # A bound method is a new object on each access, so its instance stands for it.
    owner, code = (fun.__self__, fun.__func__) if inspect.ismethod(fun) else (fun, None)
    types = tuple(jax.typeof(leaf) if _is_data(leaf) else None for leaf in leaves)
    mode = jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()
    key = (id(owner), code, structure, types, nesting, tuple(shapes), mode)

    def state(trace: _Trace) -> list[Hashable] | None:
        inputs = set(trace.dynamic)
        marks = fingerprint((owner, code, *(v for i, v in enumerate(leaves) if i not in inputs)))
        # The cache must not keep the function, and with it its arrays, alive.
        return marks and [m for m in marks[1:] if getattr(m, "content", None) is not owner]

    entry = _cache.get(key)
    if entry is not None and entry.state is not None and entry.state == state(entry.trace):
        trace = entry.trace
    else:
        trace = _trace(fun, arguments, leaves, structure, name)
        _remember(key, owner, trace, state(trace))
    return Lifted(trace.program, (*trace.captured, *[leaves[i] for i in trace.dynamic]))


def _remember(key: Hashable, owner: Any, trace: _Trace, state: list[Hashable] | None) -> None:
    held = [*trace.captured, *(mark.content for mark in state or () if isinstance(mark, Identity))]
    if any(isinstance(item, jax.core.Tracer) for item in held):
        return
    try:
        watcher = weakref.ref(owner, lambda _: _forget(key))
    except TypeError:
        return
    _cache[key] = _Entry(trace, state, watcher)
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)


def _forget(key: Hashable, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
    if not exiting():  # By then the modules that hashing the key needs may be gone.
        _cache.pop(key, None)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | float) or (type(leaf) is int and abs(leaf) < 2**31)


def _trace(
    fun: Callable[..., Any], arguments: tuple[PyTree, ...], leaves: list[Any], tree: Any, name: str
) -> _Trace:
    """Make every number an input; if the function needs their values, fix the Python ones."""
    data = tuple(i for i, leaf in enumerate(leaves) if _is_data(leaf))
    no_ints = tuple(i for i in data if type(leaves[i]) is not int)
    arrays = tuple(i for i in no_ints if type(leaves[i]) is not float)
    *hopeful, last = dict.fromkeys([data, no_ints, arrays])
    for dynamic in hopeful:
        try:
            return _trace_with(fun, arguments, leaves, tree, dynamic)
        except (TypeError, ValueError, IndexError):
            continue
    try:
        return _trace_with(fun, arguments, leaves, tree, last)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy or SciPy, or indexes a NumPy array with one. "
            "Use jax.numpy in its place (jnp.sin for np.sin)."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} needs the Python value of a traced array, as `if`, `float` and `math` do. "
            "Use jnp.where or jax.lax.cond to branch, and jax.numpy for functions."
        ) from error
    except (TypeError, AttributeError) as error:
        if arguments and isinstance(arguments[0], list) and "list" in str(error):
            hint = f"x0 is a list, so {name} is given a list. For an array, pass jnp.array(x0)."
            raise TypeError(f"{hint} ({error})") from error
        raise


def _trace_with(
    fun: Callable[..., Any],
    arguments: tuple[PyTree, ...],
    leaves: list[Any],
    tree: Any,
    dynamic: tuple[int, ...],
) -> _Trace:
    def call(inputs: list[Any], arguments: tuple[PyTree, ...]) -> PyTree:
        given = dict(zip(dynamic, inputs, strict=True))
        return fun(*arguments, *tree.unflatten(given.get(i, v) for i, v in enumerate(leaves)))

    inputs = [leaves[i] for i in dynamic]
    closed, output = jax.make_jaxpr(call, return_shape=True)(inputs, arguments)
    captured = tuple(closed.consts)
    jaxpr = closed.jaxpr
    if captured:
        jaxpr = jax.make_jaxpr(
            lambda *all_inputs: jax.core.eval_jaxpr(
                closed.jaxpr, all_inputs[: len(captured)], *all_inputs[len(captured) :]
            )
        )(*captured, *inputs, *jax.tree.leaves(arguments)).jaxpr
    return _Trace(Program(jaxpr, output), captured, dynamic)

"""Trace a user's function, and lift its `args` and what it captures into inputs.

Every call traces again, as `jax.grad` does: only running a function shows what Python state it
reads. What is reused is the compilation.
"""

import contextvars
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jopt.core.flags import split
from jopt.core.record import PyTree, Record, UserFunction, UserInput, static
from jopt.tracing.program import Program, program_of

# Whether a function is being traced whose numbers become inputs. A solve inside it follows suit.
_lifting_numbers = contextvars.ContextVar("lifting_numbers", default=False)
_WRITES = ("WriteEffect", "AccumEffect", "InternalMutableArrayEffect")
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_IN_PLACE = "Write y = jnp.zeros(n) and y = y.at[i].set(v) for y[i] = v, or jnp.array([a, b])."


class UntraceableError(TypeError):
    """A user's function does something that JAX cannot trace."""


class Lifted(Record):
    """A pure function whose data are the leaves `inputs`."""

    program: Program = static()
    inputs: tuple[Array, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.program(*self.inputs, *jax.tree.leaves(arguments))

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.output


def lift(fun: UserFunction, arguments: tuple[PyTree, ...], args: UserInput, name: str) -> Lifted:
    """Trace `fun(*arguments, *args)`. The arrays in `args` are traced, and all else is left as is.

    Args:
        fun: The user's function.
        arguments: Pytrees of `jax.ShapeDtypeStruct`, for what each call will pass.
        args: The user's extra arguments; anything but a tuple is one argument.
        name: What error messages call the function.
    """
    if not callable(fun):
        raise TypeError(f"{name} must be a function, but is a {type(fun).__name__}.")
    leaves, unflatten = _flatten(args if isinstance(args, tuple) else (args,))
    arrays, rejoin = split(leaves, map(is_array, leaves))

    def call(tracers: list[Array], arguments: tuple[PyTree, ...]) -> PyTree:
        try:
            return fun(*arguments, *unflatten(iter(rejoin(tracers))))
        except _NEEDS_VALUES:
            if all(isinstance(array, jax.core.Tracer) for array in arrays):
                raise
        # The function may want the values of its data, for a mask or for NumPy.
        return fun(*arguments, *unflatten(iter(leaves)))

    # Under a user's `jit` the numbers cannot change, and the compiler does better for knowing them.
    numbers = _lifting_numbers.get() or not under_jit()
    outer = _lifting_numbers.set(numbers)
    try:
        traced, output = _trace(call, arrays, arguments, name)
    finally:
        _lifting_numbers.reset(outer)
    if any(type(effect).__name__ in _WRITES for effect in traced.effects):
        raise TypeError(
            f"{name} writes to a jax.new_ref, or creates one. A solver evaluates it at points and "
            "in an order of its own, so it may only read one. Use array.at[...].set for scratch "
            "space, and has_aux=True for extra results."
        )
    return Lifted(*program_of(traced, output, arrays, numbers))


def is_array(leaf: UserInput) -> bool:
    """Whether a leaf is an array that JAX can take. NumPy's scalars count as Python numbers."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.Ref)


def _flatten(tree: PyTree) -> tuple[list[UserInput], Callable[[Iterator[UserInput]], PyTree]]:
    """The leaves, and the way back. Unlike `jax.tree.flatten`, it keeps a dictionary's order."""
    if type(tree) is dict:
        leaves, values = _flatten(list(tree.values()))
        return leaves, lambda rest: dict(zip(tree, values(rest), strict=True))
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: type(node) is dict)
    parts = [_flatten(node) if type(node) is dict else ([node], next) for node in nodes]
    leaves = [leaf for part, _ in parts for leaf in part]
    return leaves, lambda rest: structure.unflatten([build(rest) for _, build in parts])


def under_jit() -> bool:
    """Whether the caller is being staged, so that even a constant has no value yet."""
    return isinstance(lax.stop_gradient(0.0), jax.core.Tracer)


def _trace(
    call: UserFunction, arrays: list[Array], arguments: tuple[PyTree, ...], name: str
) -> tuple[core.ClosedJaxpr, PyTree]:
    try:
        return jax.make_jaxpr(call, return_shape=True)(arrays, arguments)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if (remedy := _remedy(error)) is not None:
            raise UntraceableError(f"{name} {remedy}") from error
        if isinstance(error, ValueError | IndexError):
            raise
        if arguments and isinstance(arguments[0], list) and "list" in str(error):
            hint = f"x0 is a list, so {name} is given a list. For an array, pass jnp.array(x0)."
            raise TypeError(f"{hint} ({error})") from error
        raise


def _remedy(error: Exception) -> str | None:
    """What a function that JAX cannot trace has done, and what to write instead."""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "passes a traced value to NumPy or SciPy, or indexes a NumPy array with one. Use "
            "jax.numpy in its place (jnp.sin for np.sin, and jnp.array([a, b]) for np.array)."
        )
    if isinstance(error, _NEEDS_VALUES):
        return (
            "needs the Python value of a traced array, as `if`, `float` and `math` do. Use "
            "jnp.where or jax.lax.cond to branch (jnp.where(x > 0, a, b) for `a if x > 0 else b`), "
            "and jax.numpy for functions."
        )
    # NumPy wraps JAX's error in one of its own when a traced value is stored in an array.
    if isinstance(error, ValueError) and isinstance(error.__cause__, _NEEDS_VALUES):
        return f"stores a traced value in a NumPy array. {_IN_PLACE}"
    if type(error) is TypeError and "JAX arrays are immutable" in str(error):
        return f"changes a JAX array in place. {_IN_PLACE}"
    return None

"""Trace a user's function, and lift its `args` and what it captures into inputs.

Every call traces again, as `jax.grad` does: only running a function shows what Python state it
reads. What is reused is the compilation.
"""

import contextvars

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
    leaves, structure = jax.tree.flatten(args if isinstance(args, tuple) else (args,))
    arrays, rejoin = split(leaves, map(is_array, leaves))

    def call(arrays: list[Array], arguments: tuple[PyTree, ...]) -> PyTree:
        return fun(*arguments, *structure.unflatten(rejoin(arrays)))

    # Under a user's `jit` the numbers cannot change, and the compiler does better for knowing them.
    numbers = _lifting_numbers.get() or not _under_jit()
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


def _under_jit() -> bool:
    return isinstance(lax.stop_gradient(0.0), jax.core.Tracer)


def _trace(
    call: UserFunction, arrays: list[Array], arguments: tuple[PyTree, ...], name: str
) -> tuple[core.ClosedJaxpr, PyTree]:
    try:
        return jax.make_jaxpr(call, return_shape=True)(arrays, arguments)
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

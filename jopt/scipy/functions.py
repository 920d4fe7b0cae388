"""A SciPy user's function and its `jac`, as one function that JAX can differentiate."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.custom_derivatives import SymbolicZero
from scipy.optimize import OptimizeWarning

from jopt.api.checks import warn
from jopt.core.flags import split
from jopt.core.modes import entry_point, library_modes
from jopt.core.record import PyTree, UserFunction, UserInput
from jopt.linalg.arithmetic import is_float
from jopt.linalg.jacobian import jacobian_columns
from jopt.linalg.layout import Layout
from jopt.linalg.sparse import to_dense
from jopt.problems.programs.input import Data
from jopt.scipy.inputs import is_sparse, matrix
from jopt.scipy.result import as_numpy
from jopt.tracing import VectorFunction, vector_function
from jopt.tracing.lift import Lifted, UntraceableError, lift
from jopt.tracing.program import Program

_DIFFERENCES = ("2-point", "3-point", "cs")


def with_arguments(fun: UserInput, args: UserInput, kwargs: UserInput = None) -> UserInput:
    """`fun` as a function of `x` alone. NumPy data among the arguments stays NumPy's."""
    extra = args if isinstance(args, tuple) else (args,)
    return (lambda x: fun(x, *extra, **(kwargs or {}))) if callable(fun) else fun


def traced(fun: UserInput, jac: UserInput, x0: Data, name: str, jac_name: str = "jac") -> Lifted:
    """Trace a function of one array into one that returns an array.

    Args:
        fun: The function.
        jac: Its derivative, as a function; or true if `fun` returns that second. Any other of
            SciPy's values leaves the derivative to JAX.
        x0: A point with the argument's shape and dtype.
        name: What messages call the function.
        jac_name: What they call its derivative.
    """
    if not callable(fun):
        raise TypeError(f"{name} must be a function, but is a {type(fun).__name__}.")
    if isinstance(jac, str) and jac not in _DIFFERENCES:
        raise ValueError(f"{jac_name} must be a function or one of {_DIFFERENCES}, not {jac!r}.")
    paired = not (isinstance(jac, str) or callable(jac)) and bool(jac)
    point = (Layout.of(x0, "x0", allow_complex=True).abstract(),)

    def part(index: int, x: Array) -> UserInput:
        output = fun(x)
        if not isinstance(output, tuple | list) or len(output) < 2:
            raise TypeError(f"With {jac_name}=True, {name} must return (value, derivative).")
        return output[index]

    if paired:
        value, derivative = functools.partial(part, 0), functools.partial(part, 1)
    else:
        value, derivative = fun, jac
    function = lift(lambda x: _array(value(x), x, name), point, (), name)
    if not callable(derivative):
        return function
    try:
        jacobian = lift(lambda x: _array(derivative(x), x, jac_name), point, (), jac_name)
    except UntraceableError as error:
        warn(f"{jac_name} is ignored, and JAX differentiates {name}: {error}", OptimizeWarning)
        return function
    _check_jacobian(jacobian.output.shape, function.output.size, x0.size, jac_name)
    joined = _with_jacobian(function.program, jacobian.program)
    return lift(lambda x: joined(function.inputs, jacobian.inputs, x), point, (), name)


def _array(output: UserInput, x: Array, name: str) -> Array:
    if output is None:
        raise TypeError(f"{name} returns None. Is its `return` missing?")
    if is_sparse(output) or hasattr(output, "matvec"):
        output = (
            output.toarray() if scipy.sparse.issparse(output) else to_dense(matrix(output, name))
        )
    array = jnp.asarray(output)
    return array if is_float(array) else array.astype(x.dtype)


def _check_jacobian(shape: tuple[int, ...], rows: int, columns: int, name: str) -> None:
    if [n for n in shape if n != 1] != [n for n in (rows, columns) if n != 1]:
        wanted = (columns,) if rows == 1 else (rows, columns)
        raise ValueError(f"{name} returns shape {shape}, but must return {wanted}.")


@functools.lru_cache(maxsize=64)
def _with_jacobian(function: Program, jacobian: Program) -> Callable[..., Array]:
    """The function, whose derivative in `x` is the given one and in its data is JAX's."""

    @jax.custom_jvp
    def joined(data: PyTree, jacobian_data: PyTree, x: Array) -> Array:
        return function(*data, x)

    @functools.partial(joined.defjvp, symbolic_zeros=True)
    @library_modes()
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        (data, jacobian_data, x), (data_change, _, step) = primals, tangents
        value = joined(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(step, SymbolicZero):
            slopes = jacobian(*jacobian_data, x).reshape(value.size, x.size)
            change += (slopes @ step.ravel()).reshape(value.shape).astype(value.dtype)
        moving = [not isinstance(t, SymbolicZero) and is_float(t) for t in data_change]
        if any(moving):
            (some, rejoin), changes = split(data, moving), split(data_change, moving)[0]
            change += jax.jvp(lambda *some: function(*rejoin(some), x), some, changes)[1]
        return value, change

    return joined


def value_at(fun: UserFunction, x: Data) -> Data:
    """The function's value, as a vector."""
    return as_numpy(_value(_flat(fun, x), x))


def jacobian_at(fun: UserFunction, x: Data) -> tuple[Data, Data]:
    """The value of a function of a real vector, as a vector, and its Jacobian."""
    return as_numpy(_jacobian(_flat(fun, x), x))


def _flat(fun: UserFunction, x: Data) -> VectorFunction:
    return vector_function(fun, (), Layout.of(x, "x", allow_complex=True), "fun")


@entry_point
def _value(function: VectorFunction, x: Data) -> Array:
    return function.range.unflatten(function(function.domain.flatten(x))).ravel()


@entry_point
def _jacobian(function: VectorFunction, x: Data) -> tuple[Array, Array]:
    value, columns = jacobian_columns(function, jnp.asarray(x))
    return value, columns.T

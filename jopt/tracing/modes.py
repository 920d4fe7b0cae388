"""Give a function the mode of differentiation that it lacks.

A `custom_vjp` allows only reverse mode and a `while_loop` only forward mode. Solvers and the
implicit derivative use both, so such a function gets a rule built from its Jacobian.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core

from jopt.core.flags import split
from jopt.core.modes import library_modes
from jopt.core.record import PyTree, UserFunction
from jopt.linalg.arithmetic import is_float
from jopt.tracing.program import operations

# These bring their own derivative, whatever is inside them.
_SEALED = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve")
_FOREIGN = {"pure_callback", "io_callback", "ffi_call"}


def may_lack_a_mode(jaxpr: core.Jaxpr) -> bool:
    """Whether the program holds an operation that one mode cannot pass."""
    return not {"custom_vjp_call", "while", *_FOREIGN}.isdisjoint(operations(jaxpr, _SEALED))


def with_both_modes(fun: UserFunction, name: str) -> UserFunction:
    """Wrap a function of arrays so that it can be differentiated in any mode, to any order."""
    wrapped = jax.custom_jvp(fun)

    @library_modes()
    def rule(inputs: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        pairs = zip(inputs, tangents, strict=True)
        moving = [is_float(x) and not isinstance(t, SymbolicZero) for x, t in pairs]
        part, primals = _of_some_inputs(fun, inputs, moving)
        directions = split(tangents, moving)[0]
        differentiate = _only_mode(part, primals, name)
        output = wrapped(*inputs)
        if differentiate is None:
            changes = jax.jvp(part, primals, directions)[1]
        else:

            def jacobian(*inputs: Array) -> PyTree:
                part, primals = _of_some_inputs(fun, inputs, moving)
                return differentiate(part, range(len(primals)))(*primals)

            changes = [
                sum(jnp.tensordot(b, t, t.ndim) for b, t in zip(row, directions, strict=True))
                for row in with_both_modes(jacobian, name)(*inputs)
            ]
        rest = iter(changes)
        return output, jax.tree.map(
            lambda y: next(rest).astype(y.dtype) if is_float(y) else zero_from_primal(y), output
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _of_some_inputs(
    fun: UserFunction, inputs: tuple[Array, ...], moving: list[bool]
) -> tuple[Callable[..., list[Array]], list[Array]]:
    """The float outputs as a function of the moving inputs, and those inputs."""
    primals, rejoin = split(inputs, moving)
    return lambda *values: list(filter(is_float, jax.tree.leaves(fun(*rejoin(values))))), primals


def _only_mode(
    fun: UserFunction, primals: list[Array], name: str
) -> Callable[..., UserFunction] | None:
    """`jax.jacrev` or `jax.jacfwd` if only that one works; `None` if both do."""
    try:
        tangent_program = jax.make_jaxpr(lambda *p: jax.jvp(fun, p, p))(*primals)
    except ValueError as error:
        if _FOREIGN.isdisjoint(operations(jax.make_jaxpr(fun)(*primals).jaxpr, _SEALED)):
            raise
        raise TypeError(
            f"{name} has a callback, which JAX cannot differentiate. Give it a jax.custom_jvp, or "
            "use a method that needs only values: for minimize, solver=jopt.NelderMead()."
        ) from error
    forward = "custom_lin" not in operations(tangent_program.jaxpr, _SEALED)
    try:
        jax.eval_shape(jax.grad(lambda p: sum(jnp.sum(y) for y in fun(*p))), primals)
    except ValueError as error:
        if forward:
            return jax.jacfwd
        raise TypeError(
            f"{name} can be differentiated in neither mode: it has both a custom_vjp and a "
            "while_loop. Give it a jax.custom_jvp, or pass solver=jopt.NelderMead()."
        ) from error
    return None if forward else jax.jacrev

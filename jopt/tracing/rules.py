"""The derivative of one equation of a jaxpr, which for a custom derivative runs its rule."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jopt.core.flags import split
from jopt.tracing.constants import bind


def is_inexact(array: Array | jax.core.AbstractValue) -> bool:
    """Whether an array, or its type, is real or complex: only those have tangents."""
    kind = array if isinstance(array, jax.core.AbstractValue) else jax.typeof(array)
    return jax.dtypes.issubdtype(kind.dtype, np.inexact)  # type: ignore[union-attr]


def differentiable(eqn: core.JaxprEqn) -> list[bool]:
    """Which operands a custom derivative has a rule for."""
    return [i >= eqn.params["num_consts"] and is_inexact(v.aval) for i, v in enumerate(eqn.invars)]


def push_forward(
    eqn: core.JaxprEqn, moving: Sequence[bool], operands: Sequence[Array], tangents: list[Array]
) -> list[Array]:
    """The tangents of the inexact results, from those of the moving operands."""
    function, primals = _of_moving(eqn, moving, operands)
    return jax.jvp(function, primals, tangents)[1]


def pull_back(
    eqn: core.JaxprEqn, moving: Sequence[bool], operands: Sequence[Array], cotangents: list[Array]
) -> list[Array]:
    """The cotangents of the moving operands, from those of the inexact results."""
    function, primals = _of_moving(eqn, moving, operands)
    return list(jax.vjp(function, *primals)[1](cotangents))


def _of_moving(
    eqn: core.JaxprEqn, moving: Sequence[bool], operands: Sequence[Array]
) -> tuple[Callable[..., list[Array]], list[Array]]:
    primals, rejoin = split(operands, moving)
    return lambda *values: list(filter(is_inexact, bind(eqn, *rejoin(values)))), primals

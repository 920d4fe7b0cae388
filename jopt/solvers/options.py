"""A solver's options: the checks for `__post_init__`, and calls to those that are functions."""

import math
import numbers
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np

from jopt.core.record import PyTree, UserInput
from jopt.tracing import Lifted


def check_between(name: str, value: UserInput, low: float = 0, high: float = math.inf) -> None:
    """Raise unless the option is a scalar strictly between the limits, or a traced scalar."""
    is_number = isinstance(value, numbers.Real | jax.Array | np.ndarray)
    is_scalar = is_number and getattr(value, "shape", ()) == ()
    if not (is_scalar and (isinstance(value, jax.core.Tracer) or low < value < high)):
        wanted = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be a number {wanted}; it is {value!r}.")


def check_count(name: str, value: UserInput) -> None:
    """Raise unless the option is a positive integer that is known at trace time."""
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; it is {value!r}.")


def check_choice(name: str, value: UserInput, choices: object) -> None:
    """Raise unless the option is one of the strings of a `Literal` type."""
    if not (isinstance(value, str) and value in get_args(choices)):
        listed = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"{name} must be one of {listed}; it is {value!r}.")


def check_switch(name: str, value: UserInput) -> None:
    """Raise unless the option is on, off, or left to the solver."""
    if value not in (None, True, False):
        raise ValueError(f"{name} must be True, False or None; it is {value!r}.")


def call_as_traced(function: Lifted, *arguments: PyTree) -> PyTree:
    """Call a lifted option, undoing the driver's cast of its numbers to the problem's dtype."""
    pairs = zip(function.inputs, function.program.jaxpr.invars, strict=False)
    inputs = tuple(jnp.asarray(value, variable.aval.dtype) for value, variable in pairs)  # type: ignore[attr-defined]
    return function.replace(inputs=inputs)(*arguments)

"""Asking which route a solve takes, and choosing it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jopt.core.record import PyTree
from jopt.native import call
from jopt.native.build import analyse
from jopt.native.graph import UnsupportedError


class Route(NamedTuple):
    """How a CPU runs one solve, or the linear solve of one derivative.

    Attributes:
        name: The solver's class, or the name of the linear solve.
        native: Whether it is one native kernel. If not, XLA runs it, with the same answers.
        lanes: How many instances the kernel runs side by side; 0 on XLA's route.
        reason: Why it takes this route.
    """

    name: str
    native: bool
    lanes: int
    reason: str


def use_native(allow: bool) -> contextlib.AbstractContextManager[None]:
    """A context in which solves may, or may not, be compiled to native kernels.

    They may by default, unless the environment variable `JOPT_NATIVE` is `0` when jopt is imported.

    Examples:
        >>> with jopt.use_native(False):
        ...     jopt.routes(lambda: jopt.minimize(jnp.cos, 3.0))[0].reason
        'the native route is turned off'
    """
    if not isinstance(allow, bool):
        raise TypeError(f"use_native takes True or False, not {allow!r}.")
    return call.allowed(allow)


def routes(fun: Callable[..., PyTree], *args: PyTree, **kwargs: PyTree) -> list[Route]:
    """The route of each solve in `fun(*args, **kwargs)` on a CPU. It is traced, and not run.

    Examples:
        >>> solve = lambda c: jopt.minimize(lambda x: (x - c) ** 2, 0.0).x
        >>> [(route.name, route.native) for route in jopt.routes(jax.vmap(solve), jnp.ones(100))]
        [('BFGS', True)]
    """
    return list(_within(jax.make_jaxpr(fun)(*args, **kwargs).jaxpr))


def _within(jaxpr: Any) -> Iterator[Route]:
    for eqn in jaxpr.eqns:
        if eqn.primitive is call.primitive:
            yield from _of_call(eqn)
        elif eqn.primitive.name == "custom_linear_solve":
            yield from _within(eqn.params["jaxprs"].solve.jaxpr)
        else:
            for inner in core.jaxprs_in_params(eqn.params):
                yield from _within(inner)


def _of_call(eqn: Any) -> Iterator[Route]:
    batch = eqn.params["batch"]
    try:
        width = analyse(batch, [var.aval for var in eqn.invars]).width
    except UnsupportedError as error:
        yield Route(batch.name, False, 0, str(error))
        yield from _within(batch.plain.jaxpr)
        return
    reason = "one instance fills the vector unit" if batch.depth else "it is one problem"
    yield Route(
        batch.name, True, width, reason if width == 1 else "it is a batch of small problems"
    )

"""Run a jaxpr on lanes: calls are inlined, and each lane takes its own way through control flow."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jopt.lanes import kernels
from jopt.lanes.graph import Node, several, source
from jopt.lanes.reuse import Results
from jopt.lanes.values import Value, pointwise, spread

# Derivative rules can be dropped because nothing differentiates a program on lanes.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


def run(closed: Any, inputs: Sequence[Any], live: Any) -> list[Any]:
    """Evaluate a closed jaxpr; every result has the lanes on its last axis.

    Args:
        closed: One instance's program.
        inputs: Its arguments, with the lanes on their last axis. All lanes share its constants.
        live: The lanes whose results matter. The others keep no inner loop running.
    """
    values = [source(array) for array in _tied(inputs, live)]
    return _issue(_evaluate(closed, values, source(live), live.size), live.size)


def _tied(arrays: Sequence[Any], changing: Any) -> Sequence[Any]:
    """The arrays, made to look as if they changed on each pass of a loop.

    Otherwise XLA moves every slice of them out of the loop and into a kernel of its own.
    """
    return lax.optimization_barrier((arrays, changing))[0]


def _issue(values: Sequence[Value], width: int) -> list[Any]:
    return kernels.issue([spread(value, width) for value in values])


def _evaluate(
    closed: Any, inputs: Sequence[Value], live: Node, width: int, known: Results | None = None
) -> list[Value]:
    jaxpr, known = closed.jaxpr, known or Results(width)
    env = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))
    env = {var: _shared_if_empty(value, var) for var, value in env.items()}

    def read(var: Any) -> Value:
        return var.val if isinstance(var, core.Literal) else env[var]

    for eqn in jaxpr.eqns:
        operands, name, params = [read(var) for var in eqn.invars], eqn.primitive.name, eqn.params
        if name == "jit" and params["name"] == "on_lanes" and not operands:  # `control`'s flag.
            results: Sequence[Value] = [np.True_]
        elif name == "convert_element_type" and operands[0] is np.True_:
            results = [params["new_dtype"].type(1)]
        elif name == "cond" and isinstance(operands[0], np.generic):
            results = _evaluate(params["branches"][operands[0]], operands[1:], live, width, known)
        elif not any(isinstance(value, Node) for value in operands):
            results = known.of(eqn, operands)
        elif name in _CALLS:
            callee = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            results = _evaluate(callee, operands, live, width, known)
        elif name == "cond" and isinstance(operands[0], Node):
            results = _cond(params["branches"], operands, live, width)
        elif name == "while" and not params["cond_jaxpr"].jaxpr.outvars[0].aval.shape:
            results = _while(params, operands, live, width)
        elif name == "scan" and _is_plain_loop(eqn):
            results = _scan(params, operands, live, width)
        else:
            results = known.of(eqn, operands)
        env.update(zip(eqn.outvars, map(_shared_if_empty, results, eqn.outvars), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _shared_if_empty(value: Value, var: Any) -> Value:
    empty = isinstance(value, Node) and 0 in value.shape
    return jnp.zeros(value.shape, var.aval.dtype) if empty else value


def _choose(which: Node, options: Sequence[Value], width: int) -> Node:
    nodes = [spread(option, width) for option in options]
    return pointwise(lax.select_n, spread(which, width, nodes[0].shape), *nodes)


def _cond(branches: Any, operands: Sequence[Value], live: Node, width: int) -> list[Value]:
    index, *inputs = operands
    taken = [pointwise(lambda a, b, i=i: a & (b == i), live, index) for i in range(len(branches))]
    if len(branches) == 2 and not branches[0].jaxpr.eqns:
        return _rarely(
            branches[1], inputs, taken[1], _evaluate(branches[0], inputs, live, width), width
        )
    results = [_evaluate(b, inputs, lanes, width) for b, lanes in zip(branches, taken, strict=True)]
    return [_choose(index, options, width) for options in zip(*results, strict=True)]


def _rarely(
    branch: Any, inputs: Sequence[Value], taken: Node, otherwise: Sequence[Value], width: int
) -> list[Value]:
    """A branch whose other side does nothing, skipped unless some lane takes it."""
    kept = [spread(value, width) for value in otherwise]

    def guarded(lanes: Any, *arrays: Any) -> list[Any]:
        def run() -> list[Any]:
            live, old = source(lanes), map(source, arrays[: len(kept)])
            new = _evaluate(branch, _rebind(inputs, arrays[len(kept) :]), live, width)
            return _issue(
                [_choose(live, pair, width) for pair in zip(old, new, strict=True)], width
            )

        return lax.cond(jnp.any(lanes), run, lambda: list(arrays[: len(kept)]))

    varying = [value for value in inputs if isinstance(value, Node)]
    return several([node.shape for node in kept], [taken, *kept, *varying], guarded)


def _rebind(values: Sequence[Value], arrays: Sequence[Any]) -> list[Value]:
    """The values, with each node replaced by a source for the next array."""
    rest = iter(arrays)
    return [source(next(rest)) if isinstance(value, Node) else value for value in values]


def _while(params: Any, operands: Sequence[Value], live: Node, width: int) -> list[Value]:
    split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    constants, first = operands[:end], [spread(value, width) for value in operands[end:]]

    def test(constants: Sequence[Value], carry: Sequence[Value], live: Node) -> Node:
        (more,) = _evaluate(params["cond_jaxpr"], [*constants[:split], *carry], live, width)
        return pointwise(lax.bitwise_and, live, spread(more, width))

    def loop(*arrays: Any) -> list[Any]:
        def body(carry: list[Any]) -> list[Any]:
            fixed = _rebind(constants, _tied(arrays[1 + len(first) :], carry))
            live, *old = map(source, carry)
            new = _evaluate(params["body_jaxpr"], [*fixed[split:], *old], live, width)
            new = [_choose(live, pair, width) for pair in zip(old, new, strict=True)]
            return _issue([test(fixed, new, live), *new], width)

        return lax.while_loop(lambda c: jnp.any(c[0]), body, list(arrays[: 1 + len(first)]))[1:]

    varying = [value for value in constants if isinstance(value, Node)]
    return several([n.shape for n in first], [test(constants, first, live), *first, *varying], loop)


def _is_plain_loop(eqn: Any) -> bool:
    """Whether a scan only updates a carry, with no array scanned over or stacked."""
    body = eqn.params["jaxpr"].jaxpr
    outer, inner = (*eqn.invars, *eqn.outvars), (*body.invars, *body.outvars)
    return len(outer) == len(inner) and all(
        a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True)
    )


def _scan(params: Any, operands: Sequence[Value], live: Node, width: int) -> list[Value]:
    step = params["jaxpr"]
    end = len(operands) - len(step.jaxpr.outvars)
    # A counter that no lane influences stays shared, so that it can index without a gather.
    varies = [isinstance(value, Node) for value in operands]
    while True:
        after = _varying_outputs(step.jaxpr, varies)
        if all(old or not new for old, new in zip(varies[end:], after, strict=True)):
            break
        varies[end:] = [old or new for old, new in zip(varies[end:], after, strict=True)]
    operands = [spread(v, width) if flag else v for v, flag in zip(operands, varies, strict=True)]

    def loop(lanes: Any, *arrays: Any) -> list[Any]:
        count = sum(varies[:end])
        rest = iter(arrays[count:])
        first = [next(rest) if f else v for v, f in zip(operands[end:], varies[end:], strict=True)]

        def body(carry: list[Any], _: None) -> tuple[list[Any], None]:
            fixed = _rebind(operands[:end], _tied(arrays[:count], carry))
            old = [source(a) if f else a for a, f in zip(carry, varies[end:], strict=True)]
            new = _evaluate(step, [*fixed, *old], source(lanes), width)
            issued = iter(_issue([v for v, f in zip(new, varies[end:], strict=True) if f], width))
            return [next(issued) if f else v for v, f in zip(new, varies[end:], strict=True)], None

        last = lax.scan(body, first, length=params["length"])[0]
        pairs = zip(last, varies[end:], strict=True)
        return [a if f else jnp.broadcast_to(a[..., None], (*a.shape, width)) for a, f in pairs]

    shapes = [var.aval.shape for var in step.jaxpr.outvars]
    return several(shapes, [live, *(v for v in operands if isinstance(v, Node))], loop)


def _varying_outputs(jaxpr: Any, varies: Sequence[bool]) -> list[bool]:
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def is_varying(var: Any) -> bool:
        return not isinstance(var, core.Literal) and var in varying

    for eqn in jaxpr.eqns:
        if any(map(is_varying, eqn.invars)):
            varying.update(eqn.outvars)
    return [is_varying(var) for var in jaxpr.outvars]

"""A jaxpr as a graph: calls are inlined, and control flow becomes regions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jopt.core.modes import library_modes
from jopt.native import arithmetic, control, expansions, gamma, indexing, lapack
from jopt.native.affine import Coordinate
from jopt.native.graph import BOOL, INDEX, Graph, Node, UnsupportedError
from jopt.native.indexing import Params

TYPES = frozenset(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))
BASIS = "jopt_basis"
"""The name that `call.basis` gives its matrix."""

# A basis becomes a table, so one with more entries than this is left to be computed.
_LARGEST_BASIS = 2**12
_RULES = arithmetic.RULES | indexing.RULES
_EXPANSIONS = expansions.RULES | gamma.RULES | lapack.RULES
_IDENTITIES = (
    *("copy", "device_put", "mesh_cast", "name", "optimization_barrier", "pvary", "reshard"),
    *("sharding_constraint", "stop_gradient"),
)
# Primitives that call a jaxpr on their operands, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "pjit", "checkpoint", "remat", "remat2", "eval_jaxpr"), "jaxpr"),
    **dict.fromkeys(("closed_call", "core_call", "custom_jvp_call"), "call_jaxpr"),
    **{"custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"},
}


def translate(graph: Graph, program: Any, args: Sequence[Node]) -> list[Node]:
    """Add a jaxpr, open or closed, to the graph. What has no rule matters only if it is used."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, args, strict=True))
    for var, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[var] = _constant(graph, array, var.aval)

    def read(var: Any) -> Node:
        return _constant(graph, var.val, var.aval) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        try:
            results = _equation(graph, eqn, operands)
        except UnsupportedError as error:
            results = [_unsupported(graph, var.aval, str(error)) for var in eqn.outvars]
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _equation(graph: Graph, eqn: Any, args: list[Node]) -> Sequence[Node]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS and _CALLS[name] in params:
        return translate(graph, params[_CALLS[name]], args)
    if name == "name" and params["name"] == BASIS and _is_small_matrix(args[0]):
        return [graph.basis(args[0].shape[0], args[0].dtype)]
    if name in _IDENTITIES:
        return args
    if name in _CONTROL:
        return _CONTROL[name](graph, args, params)
    types = [var.aval for var in eqn.outvars]
    for dtype in (getattr(x, "dtype", "of a token") for x in (*args, *types)):
        if dtype not in TYPES:
            raise UnsupportedError(f"the type {dtype}")
    if all(0 in t.shape for t in types):
        return [graph.pure("undefined", (), t.shape, t.dtype) for t in types]
    if name in _RULES:
        result = _RULES[name](graph, args, types[0].shape, params)
        return _checked(name, result if isinstance(result, list) else [result], types)
    if name == "polygamma" and args[0].op == "constant" and args[0].number == 1:
        name, args = (
            "trigamma",
            [graph.broadcast(args[1], types[0].shape, range(len(args[1].shape)))],
        )
    if name in _EXPANSIONS:
        return _checked(name, _expand(graph, _EXPANSIONS[name], args, params), types)
    raise UnsupportedError(f"`{name}`")


def _is_small_matrix(node: Node) -> bool:
    return len(node.shape) == 2 and 0 < node.size <= _LARGEST_BASIS and node.dtype in TYPES


def _checked(name: str, results: list[Node], types: Sequence[Any]) -> list[Node]:
    """A rule's results, unless a parameter that it does not know has changed their types."""
    if [(x.shape, x.dtype) for x in results] != [(t.shape, t.dtype) for t in types]:
        raise UnsupportedError(f"`{name}` with these parameters")
    return results


def _constant(graph: Graph, value: Any, aval: Any) -> Node:
    if aval.dtype not in TYPES:
        return _unsupported(graph, aval, f"the type {aval.dtype}")
    return graph.table(np.asarray(value, aval.dtype))


def _unsupported(graph: Graph, aval: Any, what: str) -> Node:
    shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", BOOL)
    return graph.place("unsupported", (), shape, dtype, what)


def _expand(graph: Graph, rule: Callable[..., Any], args: list[Node], params: Params) -> list[Node]:
    types = tuple(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args)
    return translate(graph, _traced(rule, types, tuple(params.items())), args)


@functools.lru_cache(maxsize=256)
def _traced(rule: Callable[..., Any], types: tuple[Any, ...], params: tuple[Any, ...]) -> Any:
    with library_modes(), jax.enable_x64(True):
        return jax.make_jaxpr(functools.partial(rule, **dict(params)))(*types)


def _while(graph: Graph, args: list[Node], params: Params) -> list[Node]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carries: list[Node]) -> Node:
        return translate(graph, params["cond_jaxpr"], args[:first] + carries)[0]

    def test(carries: list[Node]) -> Node:
        flags = going(carries)
        return graph.reduce("or", range(len(flags.shape)), flags) if flags.shape else flags

    def body(carries: list[Node]) -> list[Node]:
        results = translate(graph, params["body_jaxpr"], args[first:second] + carries)
        if not params["cond_jaxpr"].out_avals[0].shape:
            return results
        flags = going(carries)  # `vmap` has given the test some leading axes of the carries.
        return [
            graph.apply(
                "select", graph.broadcast(flags, old.shape, range(len(flags.shape))), new, old
            )
            for new, old in zip(results, carries, strict=True)
        ]

    return control.loop(graph, test, body, args[second:])


def _scan(graph: Graph, args: list[Node], params: Params) -> list[Node]:
    fixed, carried = _scan_counts(params)
    length, program = params["length"], params["jaxpr"]
    inputs = args[fixed + carried :]
    outputs = [
        graph.pure("undefined", (), (length, *aval.shape), aval.dtype)
        for aval in program.out_avals[carried:]
    ]
    if length == 0:
        return args[fixed : fixed + carried] + outputs

    def layer(position: Node, shape: tuple[int, ...], first: int) -> Any:
        index = [Coordinate(start=first), *map(Coordinate, range(len(shape)))]
        return index, [graph.broadcast(position, shape, ())]

    def body(carries: list[Node]) -> list[Node]:
        count, state, stacks = carries[0], carries[1 : 1 + carried], carries[1 + carried :]
        k = graph.apply("sub", graph.full(length - 1, INDEX), count) if params["reverse"] else count
        layers = [graph.view(x, x.shape[1:], *layer(k, x.shape[1:], 1)) for x in inputs]
        results = translate(graph, program, args[:fixed] + state + layers)
        pairs = zip(stacks, results[carried:], strict=True)
        stacks = [graph.update(stack, y, *layer(k, y.shape, 3)) for stack, y in pairs]
        return [graph.apply("add", count, graph.full(1, INDEX)), *results[:carried], *stacks]

    def test(carries: list[Node]) -> Node:
        return graph.apply("lt", carries[0], graph.full(length, INDEX))

    first = [graph.full(0, INDEX), *args[fixed : fixed + carried], *outputs]
    return control.loop(graph, test, body, first, length)[1:]


def _scan_counts(params: Params) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _cond(graph: Graph, args: list[Node], params: Params) -> list[Node]:
    which, branches = args[0], params["branches"]

    def among(first: int, last: int) -> list[Node]:
        if first == last:
            return translate(graph, branches[first], args[1:])
        middle = (first + last) // 2
        # The test between two branches simplifies to the flag that `lax.cond` was given.
        pivot = graph.full(middle, which.dtype)
        later = graph.apply("ne", which, pivot) if last == 1 else graph.apply("lt", pivot, which)
        upper, lower = (
            functools.partial(among, *ends) for ends in ((middle + 1, last), (first, middle))
        )
        return control.branch(graph, later, upper, lower)

    return among(0, len(branches) - 1)


def _linear_solve(graph: Graph, args: list[Node], params: Params) -> list[Node]:
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    operands = args[first : first + counts.solve] + args[sum(counts) :]
    return translate(graph, params["jaxprs"].solve, operands)


def _platform(graph: Graph, _: list[Node], params: Params) -> list[Node]:
    serves = [names is None or "cpu" in names for names in params["platforms"]]
    return [graph.full(serves.index(True), INDEX)]


def _kernel(graph: Graph, args: list[Node], params: Params) -> list[Node]:
    graph.sequential |= params["batch"].loops is not params["batch"].plain
    return translate(graph, params["batch"].serial(args), args)


_CONTROL: dict[str, Callable[[Graph, list[Node], Params], list[Node]]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "jopt_kernel": _kernel,
    "jopt_routine": lambda graph, args, params: control.call(graph, params["name"], args),
    "platform_index": _platform,
    "scan": _scan,
    "while": _while,
}

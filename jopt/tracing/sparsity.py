"""The pattern of a function's Jacobian, read from the jaxpr of its derivative.

No value of the unknowns or of the data is looked at, except for indices that are concrete.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jopt.core.modes import library_modes
from jopt.core.record import PyTree
from jopt.linalg.layout import Layout
from jopt.linalg.sparse.structure import Pattern
from jopt.tracing import dependence
from jopt.tracing.constants import Atom, Body, bind, parts, unscanned
from jopt.tracing.dependence import Dependence, Operands, TooDense

Value: TypeAlias = Callable[[], ArrayLike | None]
"""Works out an array when it is needed as an index; `None` if it depends on something traced."""

# A scan is followed pass by pass, up to about this many operations: a few seconds.
_MOST_OPERATIONS = 30_000
# Patterns that are kept for one function, each for other indices.
_KEPT = 8
_CALLS = {"jit", "closed_call", "core_call", "remat2", "custom_jvp_call"}


def jacobian_pattern(
    function: Callable[[PyTree, Array], Array], data: PyTree, layout: Layout, share: float = 1
) -> Pattern | None:
    """A pattern that holds the Jacobian of `function(data, x)` at every `x`.

    It is `None` if it has more than the `share` of all positions, or is too large to list.
    """
    leaves, structure = jax.tree.flatten(data)
    earlier = _found(function, structure, tuple(map(jax.typeof, leaves)), layout, share)
    for digests, pattern in earlier:
        if all(_digest(leaves[i]) == digest for i, digest in digests.items()):
            return pattern
    digests = {}

    def read(i: int) -> np.ndarray | None:
        digests[i] = _digest(leaves[i])
        return None if digests[i] is None else leaves[i]

    def derivative(data: PyTree, x: Array, direction: Array) -> Array:
        return jax.jvp(functools.partial(function, data), (x,), (direction,))[1]

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    try:
        with library_modes():
            traced = jax.make_jaxpr(derivative)(data, x, x)
    except (TypeError, ValueError, RuntimeError):  # The solver will say so, if it needs one.
        return None
    identity = scipy.sparse.eye_array(layout.size, dtype=bool, format="csr")
    operands = [*[None] * (len(leaves) + 1), dependence.from_matrix(identity, x.shape)]
    values: list[Value] = [
        *(functools.partial(read, i) for i in range(len(leaves))),
        _unknown,
        _unknown,
    ]
    try:
        with jax.core.eval_context(), library_modes():
            (result,), _ = _follow(traced, operands, values)
        shape = (traced.out_avals[0].size, layout.size)  # type: ignore[attr-defined]
        if result is not None and result.entries > share * shape[0] * shape[1]:
            raise TooDense
        pattern = (
            Pattern([], [], shape) if result is None else Pattern.of(result.matrix()).merged[0]
        )
    except (TooDense, RecursionError):
        pattern = None
    earlier[:] = [(digests, pattern), *earlier[: _KEPT - 1]]
    return pattern


@functools.lru_cache(maxsize=32)
def _found(*key: Hashable) -> list[tuple[dict[int, bytes | None], Pattern | None]]:
    """The patterns found for a function, each with the digests of the inputs that it rests on."""
    return []


def _digest(leaf: PyTree) -> bytes | None:
    if isinstance(leaf, jax.core.Tracer) or jax.dtypes.issubdtype(
        jax.typeof(leaf).dtype, jax.dtypes.extended
    ):
        return None
    return hashlib.sha256(np.asarray(leaf).tobytes()).digest()


def _unknown() -> None:
    return None


def _constant(value: PyTree) -> Value:
    return lambda: None if isinstance(value, jax.core.Tracer) else value


def _follow(
    body: Body, operands: Operands, values: Sequence[Value]
) -> tuple[Operands, list[Value]]:
    """The dependence and the value of each result of a jaxpr."""
    jaxpr, arrays = parts(body)
    depends: dict[Atom, Dependence | None] = dict(zip(jaxpr.invars, operands, strict=True))
    inputs = *map(_constant, arrays), *values
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> tuple[Operands, list[Value]]:
        pairs = [
            (None, _constant(a.val)) if isinstance(a, core.Literal) else (depends.get(a), known[a])
            for a in atoms
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    for eqn in jaxpr.eqns:
        operands, values = read(eqn.invars)
        if eqn.primitive.name in _CALLS:
            results, later = _follow(
                eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, values
            )
        else:
            results, later = [None] * len(eqn.outvars), _evaluated(eqn, values)
            if any(operands):
                rule = _CONTROL.get(eqn.primitive.name)
                found = rule and rule(eqn, operands, values)
                results = found or dependence.apply(eqn, operands, lambda a: read([a])[1][0]())
        depends.update(zip(eqn.outvars, results, strict=True))
        known.update(zip(eqn.outvars, later, strict=True))
    return read(jaxpr.outvars)


def _evaluated(eqn: core.JaxprEqn, values: Sequence[Value]) -> list[Value]:
    @functools.cache
    def results() -> Sequence[Array | None]:
        found = (value() for value in values)
        operands: PyTree = list(itertools.takewhile(lambda array: array is not None, found))
        missing = eqn.effects or len(operands) < len(values)
        return [None] * len(eqn.outvars) if missing else bind(eqn, *operands)

    return [functools.partial(lambda i: results()[i], i) for i in range(len(eqn.outvars))]


def _branches(eqn: core.JaxprEqn, operands: Operands, values: Sequence[Value]) -> Operands:
    each = [_follow(branch, operands[1:], values[1:])[0] for branch in eqn.params["branches"]]
    results = zip(eqn.outvars, *each, strict=True)
    return [dependence.union(found, var.aval.shape) for var, *found in results]


def _linear_solve(
    eqn: core.JaxprEqn, operands: Operands, values: Sequence[Value]
) -> Operands | None:
    """A derivative enters only through the right-hand side, and so passes through `solve`."""
    lengths = eqn.params["const_lengths"]
    start, end = lengths.matvec + lengths.vecmat, sum(lengths)
    used = [*range(start, start + lengths.solve), *range(end, len(operands))]
    if any(operands[:end]):
        return None
    given = [operands[i] for i in used], [values[i] for i in used]
    return _follow(eqn.params["jaxprs"].solve, *given)[0]


def _scan(eqn: core.JaxprEqn, operands: Operands, values: Sequence[Value]) -> Operands | None:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    jaxpr = parts(body)[0]
    if not 0 < length * len(jaxpr.eqns) <= _MOST_OPERATIONS:
        return None
    end, carried = unscanned(eqn.invars, jaxpr.invars), unscanned(eqn.outvars, jaxpr.outvars)
    start, stacked = end - carried, []
    carried_vars: Sequence[Atom] = eqn.outvars[:carried]
    carry, numbers = operands[start:end], values[start:end]

    def row(value: Value, i: int) -> np.ndarray | None:
        return None if (array := value()) is None else np.asarray(array)[i, ...]

    for i in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        slices = [part and part._replace(labels=part.labels[i, ...]) for part in operands[end:]]
        rows: list[Value] = [functools.partial(row, value, i) for value in values[end:]]
        given = [*operands[:start], *carry, *slices], [*values[:start], *numbers, *rows]
        results, later = _follow(body, *given)
        # A counter is worked out now, or each pass would ask the one before.
        counts = [np.issubdtype(var.aval.dtype, np.integer) for var in carried_vars]
        numbers = [_constant(v()) if c else _unknown for c, v in zip(counts, later, strict=False)]
        carry = results[:carried]
        stacked.append([part and part.compact() for part in results[carried:]])
    stacked = stacked[:: -1 if eqn.params["reverse"] else 1]

    def stack(var: Atom, *slices: Dependence | None) -> Dependence | None:
        if not any(slices):
            return None
        labels, sets = dependence.common_labels(slices, [var.aval.shape[1:]] * length)
        return Dependence(np.stack(labels), sets)

    return [*carry, *map(stack, eqn.outvars[carried:], *stacked)]


_CONTROL = {"cond": _branches, "custom_linear_solve": _linear_solve, "scan": _scan}

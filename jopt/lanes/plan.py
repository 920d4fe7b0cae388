"""Whether a function suits lanes, and how many."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from jopt.core import control
from jopt.core.record import PyTree
from jopt.lanes.batch import FUSES_LOOPS, instance_of

# LLVM unrolls a loop over 32 lanes or fewer instead of vectorizing it, and with a power of two the
# rows of a matrix would evict one another from the cache. More lanes than these gain nothing.
_NARROW, _WIDE = 40, 72
# The last few slow instances pay for a whole set of lanes. That is a small share of this many sets.
_MANY_SETS = 50
# Lanes take two to three times as long to compile, which a smaller batch would never repay.
_SMALLEST_BATCH = 64
# An instance with a larger array than this fills the vector unit by itself.
_LARGEST_ARRAY = 2048
# So does LAPACK on a matrix of a higher order than this.
_LARGEST_FACTORED = 24
# The entries in the largest array of all lanes together: a few such arrays fit a level-2 cache.
_CACHE_ENTRIES = 2**15
# A shared matrix this much larger than an instance's own arrays dominates the work, and on lanes
# it is read once for all of them.
_SHARED_RATIO = 16


def width_for(fun: Callable[..., PyTree], batch: tuple[PyTree, ...]) -> int | None:
    """The number of lanes for `fun`, or `None` if one instance at a time is better."""
    size = len(jax.tree.leaves(batch)[0])
    if size < _SMALLEST_BATCH or control.varying_axes(batch):
        return None
    closed = jax.make_jaxpr(fun)(*instance_of(batch))
    if closed.effects or control.varying_axes(closed.consts):
        return None
    # One kernel runs as fast as lanes do, but a matrix product or a factorization breaks it up.
    own, shared, factored, one_kernel = 1, 0, 0, FUSES_LOOPS
    for eqn, varies in _varying(closed.jaxpr, [True] * len(closed.jaxpr.invars)):
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.invars, *eqn.outvars)]
        flags = [*varies, *[True] * len(eqn.outvars)]
        own = max([own, *(n for n, flag in zip(sizes, flags, strict=True) if flag)])
        if eqn.primitive.name == "cholesky":
            one_kernel, factored = False, max(factored, eqn.outvars[0].aval.shape[-1])
        if eqn.primitive.name == "dot_general":
            one_kernel &= len(eqn.outvars[0].aval.shape) < 2
            shared = max([shared, *(n for n, flag in zip(sizes, flags, strict=True) if not flag)])
    # A batch that would not fill two sets of lanes runs as one, of an odd number of eights.
    wide = _WIDE if size >= 2 * _WIDE else (size + -size % 8) | 8
    if shared >= _SHARED_RATIO * own:
        return wide
    if own > _LARGEST_ARRAY or factored > _LARGEST_FACTORED or one_kernel:
        return None
    few_sets = 2 * _WIDE <= size < _MANY_SETS * _WIDE
    return _NARROW if few_sets or own * wide > _CACHE_ENTRIES else wide


def _varying(jaxpr: Any, varies: Sequence[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """The equations, nested ones too, with the operands of each that differ by instance."""
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for eqn in jaxpr.eqns:
        flags = [not isinstance(var, core.Literal) and var in varying for var in eqn.invars]
        if not any(flags):
            continue
        varying.update(eqn.outvars)
        yield eqn, flags
        if eqn.primitive.name == "while":
            carried = len(eqn.outvars)
            fixed = flags[eqn.params["cond_nconsts"] : len(flags) - carried]
            yield from _varying(eqn.params["body_jaxpr"].jaxpr, [*fixed, *[True] * carried])
            continue
        for inner in core.jaxprs_in_params(eqn.params):
            # Calls, branches and scans all take their last operands as the inner arguments.
            if len(inner.invars) <= len(flags):
                yield from _varying(inner, flags[len(flags) - len(inner.invars) :])

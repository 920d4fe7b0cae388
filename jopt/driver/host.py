"""Reporting to Python from a compiled program. No solver's work goes through here."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike


def call_with_batch(callback: Callable[..., None], *scalars: ArrayLike) -> None:
    """Call the host once with whole batches, where `jax.debug.callback` would go one by one."""

    @custom_vmap
    def call(*arrays: Array) -> tuple[()]:
        jax.debug.callback(callback, *arrays)
        return ()

    @call.def_vmap
    def call_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[tuple[()], tuple[()]]:
        pairs = zip(arrays, batched, strict=True)
        return call(*(a if flag else lax.broadcast(a, (size,)) for a, flag in pairs)), ()

    call(*scalars)

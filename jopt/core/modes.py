"""The JAX settings under which the library's own code is traced, whatever the user's are.

A user's function is traced beforehand, under the user's settings. Every entry point and every rule
that JAX runs later, for a derivative or a batch, sets these.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jopt.core import mesh

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def library_modes() -> Iterator[None]:
    """NumPy's broadcasting, standard promotion, compiled loops, and full-precision products.

    Solvers try points that give NaN and then reject them, so JAX's checks for that are off.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` for a function that users' code calls: in these modes, and on any kind of mesh."""
    compiled = jax.jit(functools.wraps(function)(functools.partial(mesh.automatically, function)))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with library_modes():
            return compiled(*args, **kwargs)

    return call

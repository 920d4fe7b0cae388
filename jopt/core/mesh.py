"""Meshes with explicit axes.

There a sharding is part of an array's type, and JAX refuses an index, a loop or a branch whose
sharding it cannot infer. So the library's code runs with those axes made automatic, which leaves
the choice to the compiler. `tracing/resharding.py` does the same for a user's function.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, auto_axes, get_abstract_mesh, use_abstract_mesh

from jopt.core.record import PyTree

T = TypeVar("T")


def explicit_mesh(types: Iterable[Any]) -> AbstractMesh | None:
    """The mesh with explicit axes that is set, or that one of these types refers to."""
    if not (current := get_abstract_mesh()).empty:
        return current if current.explicit_axes else None
    return next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)


def automatically(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` with no explicit axis. Only a batch's axis of the result is sharded."""
    mesh = explicit_mesh(map(jax.typeof, jax.tree.leaves(args)))
    if mesh is None:
        return function(*args)
    with use_abstract_mesh(mesh):
        return auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)

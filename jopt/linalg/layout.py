"""The map between a user's pytree and the flat vector that solvers work on."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jopt.core import control
from jopt.core.record import PyTree, UserInput


class Layout(NamedTuple):
    """The structure, shapes and floating-point dtypes of a pytree.

    The flat vector takes the narrowest of the dtypes, since that leaf limits the accuracy of all.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    mesh_axes: frozenset[Any]
    """The `shard_map` axes over which the pytree varies."""

    @staticmethod
    def of(tree: PyTree, name: str) -> "Layout":
        """Describe a pytree. Integers and Python numbers take the dtype of the other leaves."""
        leaves, structure = jax.tree.flatten(tree)
        types = [_real_type(leaf, name) for leaf in leaves]
        own = [t.dtype if t.dtype.kind == "f" and not t.weak_type else None for t in types]
        given = [dtype for dtype in own if dtype is not None]
        dtype = min(given, key=lambda d: d.itemsize, default=jax.dtypes.canonicalize_dtype(float))
        dtypes = tuple(dtype if d is None else d for d in own)
        shapes = tuple(t.shape for t in types)
        return Layout(structure, shapes, dtypes, dtype, control.varying_axes(leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(shape) for shape in self.shapes)

    def flatten(self, tree: PyTree, dtype: DTypeLike | None = None) -> Array:
        """Concatenate the leaves."""
        dtype = self.dtype if dtype is None else dtype
        parts = [jnp.asarray(leaf, dtype).ravel() for leaf in self.structure.flatten_up_to(tree)]
        vector = jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)
        return control.vary(vector, self.mesh_axes)

    def unflatten(self, vector: Array) -> PyTree:
        """Split the last axis into the leaves; leading axes are kept."""
        ends = list(itertools.accumulate(math.prod(shape) for shape in self.shapes))
        parts = jnp.split(vector, ends[:-1], axis=-1) if len(ends) > 1 else [vector] * len(ends)
        return self.structure.unflatten(
            part.reshape(vector.shape[:-1] + shape).astype(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        )

    def abstract(self) -> PyTree:
        """The pytree with a `jax.ShapeDtypeStruct` for each leaf."""
        return self.structure.unflatten(_abstract_leaves(self))

    def astype(self, dtype: DTypeLike) -> "Layout":
        """The same structure and shapes with one dtype throughout."""
        return self._replace(dtypes=(np.dtype(dtype),) * len(self.shapes), dtype=np.dtype(dtype))


_abstract = functools.lru_cache(maxsize=256)(jax.ShapeDtypeStruct)


def _abstract_leaves(layout: Layout) -> list[Any]:
    leaves = list(map(_abstract, layout.shapes, layout.dtypes))
    if not layout.mesh_axes:
        return leaves
    return jax.eval_shape(
        lambda: [control.vary(jnp.zeros_like(x), layout.mesh_axes) for x in leaves]
    )


def _real_type(leaf: UserInput, name: str) -> Any:
    try:
        kind = jax.typeof(leaf)
    except TypeError:
        raise TypeError(
            f"{name} must be a pytree of arrays or numbers, but holds a {type(leaf).__name__}. "
            "Keep such parts out of it: close over them, or pass them in args."
        ) from None
    if kind.dtype in (np.float64, np.float32):
        return kind
    if jnp.issubdtype(kind.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, and jopt solves real problems. Split it into its real and "
            "imaginary parts."
        )
    if not (jnp.issubdtype(kind.dtype, jnp.integer) or kind.dtype == np.bool_):
        raise TypeError(f"{name} has dtype {kind.dtype}. Convert it to float32 or float64.")
    return kind

"""The map between a user's pytree and the flat vector that solvers work on."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jopt.core import control
from jopt.core.record import PyTree, UserInput


class Layout(NamedTuple):
    """The structure, shapes and floating-point dtypes of a pytree.

    The flat vector takes the narrowest of the dtypes, since that leaf limits the accuracy of all.
    It is real: a complex entry is two neighbours in it, its real and then its imaginary part.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    mesh_axes: frozenset[Any]
    """The `shard_map` axes over which the pytree varies."""

    @staticmethod
    def of(tree: PyTree, name: str, allow_complex: bool = False) -> "Layout":
        """Describe a pytree. Integers and Python numbers take the precision of the other leaves."""
        leaves, structure = jax.tree.flatten(tree)
        types = [_number_type(leaf, name, allow_complex) for leaf in leaves]
        own = [t.dtype if t.dtype.kind in "fc" and not t.weak_type else None for t in types]
        given = [np.finfo(dtype).dtype for dtype in own if dtype is not None]
        dtype = min(given, key=lambda d: d.itemsize, default=jax.dtypes.canonicalize_dtype(float))
        pairs = zip(types, own, strict=True)
        dtypes = tuple(_of_precision(t.dtype, dtype) if d is None else d for t, d in pairs)
        shapes = tuple(t.shape for t in types)
        return Layout(structure, shapes, dtypes, dtype, control.varying_axes(leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(self._lengths())

    @property
    def is_complex(self) -> bool:
        """Whether any leaf is complex."""
        return any(dtype.kind == "c" for dtype in self.dtypes)

    def flatten(self, tree: PyTree, dtype: DTypeLike | None = None) -> Array:
        """Concatenate the leaves."""
        dtype = self.dtype if dtype is None else dtype
        parts = [
            jnp.asarray(_in_pairs(leaf) if own.kind == "c" else leaf, dtype).ravel()
            for leaf, own in zip(self.structure.flatten_up_to(tree), self.dtypes, strict=True)
        ]
        vector = jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)
        return control.vary(vector, self.mesh_axes)

    def unflatten(self, vector: Array) -> PyTree:
        """Split the last axis into the leaves; leading axes are kept."""
        ends = list(itertools.accumulate(self._lengths()))
        parts = jnp.split(vector, ends[:-1], axis=-1) if len(ends) > 1 else [vector] * len(ends)
        return self.structure.unflatten(
            (_from_pairs(part) if dtype.kind == "c" else part)
            .reshape(vector.shape[:-1] + shape)
            .astype(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        )

    def abstract(self) -> PyTree:
        """The pytree with a `jax.ShapeDtypeStruct` for each leaf."""
        return self.structure.unflatten(_abstract_leaves(self))

    def astype(self, dtype: DTypeLike) -> "Layout":
        """The same structure and shapes with one precision throughout."""
        dtypes = tuple(_of_precision(own, dtype) for own in self.dtypes)
        return self._replace(dtypes=dtypes, dtype=np.dtype(dtype))

    def real(self) -> "Layout":
        """The same structure and shapes with real leaves: one flat entry for each of theirs."""
        return self._replace(dtypes=(self.dtype,) * len(self.shapes))

    def owners(self) -> np.ndarray:
        """For each entry of the flat vector, its index in that of `real()`."""
        widths = [2 if dtype.kind == "c" else 1 for dtype in self.dtypes]
        widths_by_entry = np.repeat(widths, [math.prod(shape) for shape in self.shapes])
        return np.repeat(np.arange(widths_by_entry.size), widths_by_entry)

    def _lengths(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs]


def _in_pairs(leaf: PyTree) -> Array:
    array = jnp.asarray(leaf)
    return jnp.stack([array.real, array.imag], axis=-1)


def _from_pairs(vector: Array) -> Array:
    pairs = vector.reshape(*vector.shape[:-1], vector.shape[-1] // 2, 2)
    return lax.complex(pairs[..., 0], pairs[..., 1])


def _of_precision(dtype: np.dtype, real: DTypeLike) -> np.dtype:
    """`real`, or its complex counterpart if `dtype` is complex."""
    return np.promote_types(real, np.complex64) if dtype.kind == "c" else np.dtype(real)


_abstract = functools.lru_cache(maxsize=256)(jax.ShapeDtypeStruct)


def _abstract_leaves(layout: Layout) -> list[Any]:
    leaves = list(map(_abstract, layout.shapes, layout.dtypes))
    if not layout.mesh_axes:
        return leaves
    return jax.eval_shape(
        lambda: [control.vary(jnp.zeros_like(x), layout.mesh_axes) for x in leaves]
    )


def _number_type(leaf: UserInput, name: str, allow_complex: bool) -> Any:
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
        if allow_complex:
            return kind
        raise TypeError(
            f"{name} is complex, but must be real. Complex numbers are for minimize, "
            "least_squares, lstsq, root and fixed_point."
        )
    if not (jnp.issubdtype(kind.dtype, jnp.integer) or kind.dtype == np.bool_):
        raise TypeError(f"{name} has dtype {kind.dtype}. Convert it to float32 or float64.")
    return kind

"""A pytree as one vector per dtype, so that moving it takes a kernel or two, not dozens."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.core.record import PyTree


class Packing:
    """The map between pytrees like the model and their vectors."""

    def __init__(self, model: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(model)
        self._groups: dict[Any, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            if leaf.size:
                self._groups.setdefault(
                    np.dtype("int32") if leaf.dtype == bool else leaf.dtype, []
                ).append(i)

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            lax.concatenate([_cast(leaves[i], dtype).reshape(-1) for i in members], 0)
            for dtype, members in self._groups.items()
        ]

    def unpack(self, vectors: list[Array]) -> PyTree:
        leaves = [None if leaf.size else jnp.zeros_like(leaf) for leaf in self._leaves]
        for vector, members in zip(vectors, self._groups.values(), strict=True):
            ends = itertools.accumulate(math.prod(self._leaves[i].shape) for i in members)
            for i, end in zip(members, ends, strict=True):
                model = self._leaves[i]
                leaves[i] = _cast(vector[end - model.size : end].reshape(model.shape), model.dtype)
        return jax.tree.unflatten(self._structure, leaves)


def _cast(array: Array, dtype: Any) -> Array:
    """`array.astype(dtype)`, which a random key would refuse even for its own dtype."""
    return array.astype(dtype) if array.dtype != dtype else array

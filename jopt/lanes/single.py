"""Run one instance's loop with few kernels.

A solver's state holds some twenty scalars. XLA would give each a kernel and a copy on every pass,
and in a small solve their launches take longer than the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree
from jopt.lanes.kernels import in_one_kernel
from jopt.lanes.packing import Packing


def while_loop(
    condition: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    """`control.while_loop`, with the carry's scalars computed in one kernel and kept together."""
    if control.varying_axes((carry, jax.eval_shape(body, carry))):  # They may vary differently.
        return control.while_loop(condition, body, carry)
    leaves, structure = jax.tree.flatten(carry)
    is_scalar = [leaf.ndim == 0 and isinstance(leaf.dtype, np.dtype) for leaf in leaves]

    def split(carry: PyTree) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(jax.tree.leaves(carry), is_scalar, strict=True))
        return [leaf for leaf, flag in pairs if flag], [leaf for leaf, flag in pairs if not flag]

    def join(packed: Any) -> PyTree:
        scalars, others = iter(packing.unpack(packed[0])), iter(packed[1])
        return structure.unflatten(next(scalars if flag else others) for flag in is_scalar)

    def step(packed: Any) -> Any:
        scalars, others = split(body(join(packed)))
        return packing.pack(in_one_kernel(scalars)), others

    scalars, others = split(carry)
    packing = Packing(scalars)
    first = packing.pack(scalars), others
    return join(control.while_loop(lambda packed: condition(join(packed)), step, first))

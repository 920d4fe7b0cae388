"""What the derivative rules share: shielding failed instances, and pushing tangents forward.

A failed instance may hold NaN, and 0 · NaN is NaN. Selecting its tangents away on the way in keeps
that out of reverse mode, and on the way out, out of forward mode.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core.record import PyTree
from jopt.linalg.arithmetic import is_float
from jopt.tracing.program import operations


def mask(usable: Array, tangent: Array) -> Array:
    """The tangent, or zero for a failed instance."""
    return jnp.where(usable, tangent, 0) if is_float(tangent) else tangent


def gate(usable: Array, value: Array) -> Array:
    """The value, with any tangent that it comes to have masked."""
    return jnp.where(usable, value, lax.stop_gradient(value)) if is_float(value) else value


def push(
    fun: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> PyTree:
    """The tangent of `jax.jvp`, in a form that can be batched first and transposed afterwards.

    JAX cannot transpose a `cond` that was batched after it was differentiated. A batch of one
    turns each into a selection beforehand.
    """
    closed, result = jax.make_jaxpr(fun, return_shape=True)(*primals)

    def evaluate(constants: PyTree, primals: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(primals))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    def unbranched(*primals: PyTree) -> PyTree:
        if "cond" not in operations(closed.jaxpr):
            return evaluate(closed.consts, primals)
        batch = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), (closed.consts, primals))
        return jax.tree.map(lambda leaf: leaf[0], jax.vmap(evaluate)(*batch))

    return jax.jvp(unbranched, primals, tangents)[1]

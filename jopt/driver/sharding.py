"""A batch spread over devices."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jopt.core.record import PyTree, UserInput

Leaves: TypeAlias = list[Array | None]
"""The leaves of the arguments, with `None` for those of another kind."""


def sharded_vmap(
    fn: Callable[..., PyTree], in_axes: UserInput = 0, mesh: Mesh | None = None
) -> Callable[..., PyTree]:
    """`jax.vmap`, with the batch split over the devices of a mesh.

    Each device solves its own share, with no communication until the end. Any batch size works:
    the last instance is repeated to fill the shares. The result is compiled as by `jax.jit`, and
    can be differentiated. On a CPU, `jax.config.update("jax_num_cpu_devices", cores)` at start-up
    makes each core a device.

    Args:
        fn: A function of positional arguments.
        in_axes: As for `jax.vmap`. Every device gets a whole copy of an argument marked `None`.
        mesh: The batch is split over all of its axes. The default is the mesh set by
            `jax.set_mesh`, or else every device of every process.

    Examples:
        >>> solve = lambda c: jopt.minimize(lambda x: (x - c) ** 2, 0.0).x
        >>> jopt.sharded_vmap(solve)(jnp.arange(3.0)).round(4).tolist()
        [0.0, 1.0, 2.0]
    """
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not a {type(mesh).__name__}.")

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def compiled(
        structure: PyTreeDef, fixed: tuple[object, ...], batch: Leaves, shared: Leaves
    ) -> PyTree:
        def one(batch: Leaves, shared: Leaves) -> PyTree:
            choices = zip(batch, shared, fixed, strict=True)
            leaves = (next((v for v in choice if v is not None), None) for choice in choices)
            return fn(*structure.unflatten(leaves))

        return _spread(jax.vmap(one, (0, None)), batch, shared, mesh or _default_mesh())

    @functools.wraps(fn)
    def mapped(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        pairs = list(zip(leaves, _axis_of_each_leaf(in_axes, args), strict=True))
        batch = [None if axis is None else _to_front(leaf, axis) for leaf, axis in pairs]
        shared = [leaf if axis is None and _is_data(leaf) else None for leaf, axis in pairs]
        fixed = tuple(None if axis is not None or _is_data(leaf) else leaf for leaf, axis in pairs)
        return compiled(structure, fixed, batch, shared)

    return mapped


def _spread(
    batched: Callable[..., PyTree], batch: Leaves, shared: Leaves, mesh: Mesh | AbstractMesh
) -> PyTree:
    sizes = {leaf.shape[0] for leaf in jax.tree.leaves(batch)}
    if len(sizes) != 1:
        raise ValueError(f"in_axes must pick axes of one size; it picks sizes {sorted(sizes)}.")
    (size,) = sizes
    if size == 0:
        return batched(batch, shared)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    extra = -size % mesh.size

    def place(tree: PyTree, spec: PartitionSpec) -> PyTree:
        explicit = AxisType.Explicit in mesh.axis_types
        return jax.reshard(tree, NamedSharding(mesh, spec)) if explicit else tree

    if extra:
        fill = lambda leaf: jnp.concatenate([leaf, *[leaf[-1:]] * extra])  # noqa: E731
        batch = jax.tree.map(fill, place(batch, whole))
    # Instances are independent, so `fn` needs no record of what varies by device.
    run = jax.shard_map(
        batched, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    result = run(place(batch, split), place(shared, whole))
    return jax.tree.map(lambda leaf: leaf[:size], place(result, whole)) if extra else result


def _default_mesh() -> Mesh | AbstractMesh:
    current = jax.sharding.get_abstract_mesh()
    return Mesh(np.array(jax.devices()), ("batch",), (AxisType.Auto,)) if current.empty else current


def _axis_of_each_leaf(in_axes: UserInput, args: tuple[PyTree, ...]) -> list[int | None]:
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            tuple(in_axes) if isinstance(in_axes, list) else in_axes,
            args,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not match the {len(args)} arguments."
        ) from error
    return axes


def _to_front(leaf: Array, axis: int) -> Array:
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(f"in_axes picks axis {axis} of an argument with shape {np.shape(leaf)}.")
    return leaf if axis == 0 else jnp.moveaxis(leaf, axis, 0)


def _is_data(leaf: UserInput) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)

"""The JAX primitive for a kernel's call. `vmap` only notes its axes; a CPU compiles it last."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import AbstractMesh
from jax.typing import DTypeLike

from jopt.core.flags import split
from jopt.native.batch import Batch, shared_mesh
from jopt.native.build import build, without_collection
from jopt.native.graph import UnsupportedError
from jopt.native.translation import BASIS

P = ParamSpec("P")
T = TypeVar("T")

# A larger constant is an operand: the compiler would copy and hash it, and learn little.
_LARGEST_INSIDE = 2**10

allowed = jax.make_user_context(default_value=os.environ.get("JOPT_NATIVE", "1") != "0")

primitive = core.Primitive("jopt_kernel")
primitive.multiple_results = True


def kernel(
    loops: Callable[P, T], plain: Callable[P, T] | None = None, *, name: str | None = None
) -> Callable[P, T]:
    """A function that runs as one native kernel on a CPU, alone or under `vmap`.

    Args:
        loops: A JAX function of pytrees of arrays. Inside another kernel it is inlined.
        plain: The same function in a form that suits XLA, for accelerators, `jax.export` and
            derivatives. With it, `loops` is compiled at any size. Without it, `loops` serves for
            both, and is left to XLA where its arrays are large.
        name: What `routes` calls it.
    """

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))

        def trace(function: Callable[P, T]) -> tuple[Any, Any]:
            def flat(*leaves: Array) -> T:
                args, kwargs = structure.unflatten(leaves)
                return function(*args, **kwargs)

            with without_collection():
                return jax.make_jaxpr(flat, return_shape=True)(*leaves)

        first, shapes = trace(loops)
        programs = [first] if plain is None else [first, trace(plain)[0]]
        if any(program.effects for program in programs):
            results = core.jaxpr_as_fun(programs[-1])(*leaves)
        else:
            label, (opened, captured) = (
                name or getattr(loops, "__name__", "kernel"),
                _opened(programs),
            )
            operands = [*captured, *leaves]
            wanted, levels = tuple(range(len(first.out_avals))), ((),) * len(operands)
            batch = Batch(label, opened[0], opened[-1], levels, 0, wanted, allowed.value)
            results = primitive.bind(*operands, batch=batch)
        return jax.tree.structure(shapes).unflatten(results)

    return run


def basis(order: int, dtype: DTypeLike) -> Array:
    """The identity matrix, as the tangents that give a Jacobian. A kernel skips its zeros."""
    return checkpoint_name(jnp.eye(order, dtype=dtype), BASIS)


def _opened(programs: Sequence[Any]) -> tuple[list[Any], list[Array]]:
    """Each program as a function of what they all capture and then of its arguments; and that.

    Small NumPy arrays, such as masks, stay inside, where the compiler can see their entries.
    """
    pairs = [zip(program.jaxpr.constvars, program.consts, strict=True) for program in programs]
    constants = [dict(own) for own in pairs]
    captured = {var: x for own in constants for var, x in own.items() if not _stays_inside(x)}
    opened = []
    for program, own in zip(programs, constants, strict=True):
        jaxpr, inside = program.jaxpr, {var: x for var, x in own.items() if var not in captured}
        invars, names = [*captured, *jaxpr.invars], jaxpr.debug_info._replace(arg_names=None)
        jaxpr = core.Jaxpr(list(inside), invars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        opened.append(core.ClosedJaxpr(jaxpr, list(inside.values())))
    return opened, list(captured.values())


def _stays_inside(constant: Any) -> bool:
    return not isinstance(constant, Array) and getattr(constant, "size", np.inf) <= _LARGEST_INSIDE


@primitive.def_impl
def _eagerly(*args: Array, batch: Batch) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(primitive.bind, batch=batch))(*args)


@primitive.def_abstract_eval
def _types(*args: Any, batch: Batch) -> list[Any]:
    extents = batch.extents(args)

    def stacked(aval: Any) -> Any:
        sharding = aval.sharding.update(spec=jax.P(*[None] * len(extents), *aval.sharding.spec))
        return aval.update(shape=(*extents, *aval.shape), sharding=sharding)

    return [stacked(batch.loops.out_avals[k]) for k in batch.wanted]


def _batched(
    args: Sequence[Array], axes: Sequence[int | None], *, batch: Batch
) -> tuple[list[Array], list[int]]:
    pairs = zip(args, axes, strict=True)
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    results = primitive.bind(*args, batch=batch.inside([axis is not None for axis in axes]))
    return results, [0] * len(results)


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Any], *, batch: Batch
) -> tuple[list[Array], list[Array]]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    (point, merge), (direction, _) = split(primals, moving), split(tangents, moving)
    return jax.jvp(lambda *point: batch.whole(*merge(point)), point, direction)


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # JAX's versions pass different things before it.
    if not any(used):
        return [False] * len(eqn.invars), None
    batch = eqn.params["batch"]
    batch = dataclasses.replace(batch, wanted=tuple(split(batch.wanted, used)[0]))
    outvars = split(eqn.outvars, used)[0]
    return [True] * len(eqn.invars), eqn.replace(params={"batch": batch}, outvars=outvars)


def _on_cpu(context: Any, *args: Any, batch: Batch) -> Sequence[Any]:
    mesh = shared_mesh(context.avals_in)
    try:
        if context.module_context.lowering_parameters.for_export:
            raise UnsupportedError("an exported program must run without jopt")
        code = build(batch, context.avals_in)
    except UnsupportedError:
        return mlir.lower_fun(batch.in_chunks if mesh is None else batch.whole)(context, *args)
    if mesh is not None and batch.extents(context.avals_in)[0] % mesh.size == 0:
        return mlir.lower_fun(functools.partial(_on_each_device, batch, mesh))(context, *args)
    header = code.header(batch.extents(context.avals_in), _local_devices(context.avals_in))
    # As bytes, so that XLA does not find a pattern in them and compute it again in each call.
    constants = [np.frombuffer(x.tobytes(), np.uint8) for x in (*code.tables, header)]
    size = code.scratch_size(len(batch.wanted), int(header[0]))
    types = [context.avals_in[k] for k in code.positions]
    types += [jax.core.ShapedArray(array.shape, array.dtype) for array in constants]
    scratch = jax.core.ShapedArray((size,), np.uint8)
    context = context.replace(avals_in=types, avals_out=[*context.avals_out, scratch])
    operands = [args[k] for k in code.positions] + [mlir.ir_constant(c) for c in constants]
    return jax.ffi.ffi_lowering(code.name)(context, *operands)[:-1]


def _local_devices(types: Sequence[Any]) -> int:
    """How many devices of this process make a call with operands of these types."""
    devices = max((t.sharding.mesh.size for t in types), default=1)
    return min(devices, jax.local_device_count(backend="cpu")) if devices > 1 else 1


def _on_each_device(batch: Batch, mesh: AbstractMesh, *args: Array) -> list[Array]:
    """XLA cannot divide a foreign call among devices, so each is given its share of the batch."""
    share = jax.P(mesh.axis_names)
    specs = tuple(share if 0 in levels else jax.P() for levels in batch.levels)
    bind = functools.partial(primitive.bind, batch=batch)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(bind, in_specs=specs, out_specs=share, check_vma=False)(*args)


def _elsewhere(context: Any, *args: Any, batch: Batch) -> Sequence[Any]:
    return mlir.lower_fun(batch.whole)(context, *args)


batching.primitive_batchers[primitive] = _batched
ad.primitive_jvps[primitive] = _differentiated
partial_eval.dce_rules[primitive] = _without_unused
mlir.register_lowering(primitive, _on_cpu, platform="cpu")
mlir.register_lowering(primitive, _elsewhere)

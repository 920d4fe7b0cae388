"""Frozen dataclasses that are pytrees: the base of every problem, solver, state and result."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax

PyTree: TypeAlias = Any
"""A user's nest of arrays, which has no narrower type."""
UserFunction: TypeAlias = Callable[..., Any]
"""A function that a user wrote, with whatever arguments and result they gave it."""
UserInput: TypeAlias = Any
"""An argument that may come in many forms, before it has been checked."""
Scalar: TypeAlias = float | jax.Array


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the pytree's structure: changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"kind": "static"})


def foreign(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a field for a user's own object: a subtree if it is a `Record`, static otherwise."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"kind": "foreign"})


@dataclass_transform(frozen_default=True, field_specifiers=(static, foreign, dataclasses.field))
class Record:
    """Subclasses are frozen dataclasses, registered as pytrees.

    `__post_init__` runs only when the class is called, so it may check its input: JAX rebuilds
    records around tracers and placeholders without it.
    """

    _keyword_only: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, kw_only=cls._keyword_only)(cls)
        _register(cls)

    def replace(self, **changes: object) -> Self:
        """Return a copy with the given fields changed."""
        if unknown := changes.keys() - self.__dict__.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}")
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Opaque:
    """Carries an object through pytree operations, compared by identity."""

    content: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.content is self.content

    def __hash__(self) -> int:
        return id(self.content)


def _register(cls: Any) -> None:
    kinds = {field.name: field.metadata.get("kind") for field in dataclasses.fields(cls)}
    fixed = [name for name, kind in kinds.items() if kind == "static"]
    dynamic = [name for name, kind in kinds.items() if kind != "static"]
    foreigners = [(i, name) for i, name in enumerate(dynamic) if kinds[name] == "foreign"]
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def flatten(record: Record) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        fields = record.__dict__
        children = [fields[name] for name in dynamic]
        for i, _ in foreigners:
            if children[i] is not None and not isinstance(children[i], Record):
                children[i] = _Opaque(children[i])
        return children, tuple([fields[name] for name in fixed])

    def flatten_with_keys(record: Record) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        children, structure = flatten(record)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Record:
        record = object.__new__(cls)
        fields = record.__dict__
        fields.update(zip(dynamic, children, strict=True))
        fields.update(zip(fixed, structure, strict=True))
        for _, name in foreigners:
            if isinstance(fields[name], _Opaque):
                fields[name] = fields[name].content
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

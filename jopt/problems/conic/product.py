"""A product of cones. Blocks of one kind and size form a group, which compiles like one block."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jopt.core.record import PyTree, Record, UserInput, static
from jopt.problems.conic.cone import Cone
from jopt.problems.conic.scalings import ConeScaling

T = TypeVar("T")
Scalings: TypeAlias = list[ConeScaling]
"""Each group's scalings, stacked."""


class Run(NamedTuple):
    """Consecutive blocks of one group."""

    group: int
    size: int
    blocks: int


class Product(Record):
    """The cone of a whole program.

    Attributes:
        cones: For each group its block's cone, with the blocks' parameters stacked.
        runs: The blocks, from the top row down.
    """

    cones: tuple[Cone, ...]
    runs: tuple[Run, ...] = static()

    @classmethod
    def of(cls, cones: UserInput) -> "Product":
        """Check and group a user's list."""
        if isinstance(cones, Product):
            return cones
        cones = [cones] if isinstance(cones, Cone) else cones
        if not isinstance(cones, list | tuple):
            raise TypeError(
                "cones must be a list such as [jopt.cones.Zero(2), jopt.cones.SecondOrder(3)], "
                f"not a {type(cones).__name__}."
            )
        groups: dict[PyTreeDef, tuple[int, list[list[PyTree]]]] = {}
        runs: list[Run] = []
        for index, cone in enumerate(cones):
            if not isinstance(cone, Cone):
                raise TypeError(_not_a_cone(index, cone))
            block, count = cone._blocks()
            if count:
                leaves, kind = jax.tree.flatten(block)
                group, parameters = groups.setdefault(kind, (len(groups), []))
                parameters.append(leaves)
                if runs and runs[-1].group == group:
                    count += runs.pop().blocks
                runs.append(Run(group, block.size, int(count)))
        stacked = (
            kind.unflatten(map(_stack, zip(*parameters, strict=True)))
            for kind, (_, parameters) in groups.items()
        )
        return cls(tuple(stacked), tuple(runs))

    @property
    def size(self) -> int:
        return sum(run.size * run.blocks for run in self.runs)

    @property
    def degree(self) -> int:
        return sum(self.cones[run.group]._degree * run.blocks for run in self.runs)

    @property
    def rows(self) -> list[np.ndarray]:
        """For each group, the rows of each block."""
        return rows_of(self.runs)

    @property
    def owners(self) -> np.ndarray:
        """Each row's block, counted group by group."""
        return _owners(self.runs)

    def marks(self, condition: Callable[[Cone], bool]) -> np.ndarray:
        """For each row, whether its kind of cone meets the condition."""
        marked = np.zeros(self.size, bool)
        for cone, rows in zip(self.cones, self.rows, strict=True):
            marked[rows] = condition(cone)
        return marked

    def split(self, array: Array) -> list[Array]:
        """For each group, an array's rows by block."""

        def take(rows: np.ndarray) -> Array:
            first, last = int(rows[0, 0]), int(rows[-1, -1])
            if last - first >= rows.size:
                return array.at[rows].get(mode="clip", wrap_negative_indices=False)
            return array[first : last + 1].reshape(*rows.shape, *array.shape[1:])

        return [take(rows) for rows in self.rows]

    def join(self, parts: Sequence[Array]) -> Array:
        """The inverse of `split`, for a vector."""
        joined = jnp.concatenate([part.ravel() for part in parts])
        if len(self.runs) == len(self.cones):
            return joined
        places = np.argsort(np.concatenate([rows.ravel() for rows in self.rows])).astype(np.int32)
        return joined.at[places].get(mode="clip", wrap_negative_indices=False)

    def each(self, function: Callable[..., T], *arguments: PyTree) -> list[T]:
        """For each group, `function(cone, *arguments)` of every block, stacked.

        An argument is a list with an item for each group, or holds vectors of all the rows.
        """

        def by_group(argument: PyTree) -> list[PyTree]:
            if isinstance(argument, list):
                return argument
            leaves, structure = jax.tree.flatten(argument)
            return [structure.unflatten(own) for own in zip(*map(self.split, leaves), strict=True)]

        groups = zip(self.cones, *map(by_group, arguments), strict=True)
        return [jax.vmap(function)(*group) for group in groups]

    def map(self, function: Callable[..., T], *arguments: PyTree) -> T:
        """`each`, for a function whose results have an entry for each row, with those joined."""
        return jax.tree.map(lambda *parts: self.join(parts), *self.each(function, *arguments))

    def per_block(self, function: Callable[..., Array], *arguments: PyTree) -> Array:
        """`each`, for a function with a scalar result, as one vector in the order of `owners`."""
        return jnp.concatenate(self.each(function, *arguments))

    def tie(self, sizes: Array) -> Array:
        """For each row, the largest of the sizes in its block."""
        return self.map(lambda _, own: jnp.full_like(own, jnp.max(own)), sizes)

    def center(self, like: Array) -> Array:
        """The point that is its own shadow, with zeros for the equalities."""
        return self.map(lambda cone, _: cone._center(like.dtype), like)

    def decompose(self, vector: Array) -> tuple[Array, Array]:
        """Moreau's decomposition: the orthogonal `s ∈ K` and `z ∈ K*` with `s − z = vector`."""
        return self.map(lambda cone, own: cone._split(own), vector)

    def scale(self, scalings: Scalings, vector: Array) -> Array:
        """`B v`."""
        return self.map(lambda _, scaling, own: scaling.apply(own), scalings, vector)

    def scale_transposed(self, scalings: Scalings, vector: Array) -> Array:
        """`Bᵀ v`."""
        return self.map(lambda _, scaling, own: scaling.transposed(own), scalings, vector)


@functools.lru_cache(maxsize=32)
def rows_of(runs: tuple[Run, ...]) -> list[np.ndarray]:
    """For each group, the rows of each block."""
    groups: dict[int, list[np.ndarray]] = {}
    tops = itertools.accumulate((run.size * run.blocks for run in runs), initial=0)
    for run, (top, bottom) in zip(runs, itertools.pairwise(tops), strict=True):
        rows = np.arange(top, bottom, dtype=np.int32).reshape(-1, run.size)
        groups.setdefault(run.group, []).append(rows)
    return [np.concatenate(parts) for parts in groups.values()]


@functools.lru_cache(maxsize=32)
def _owners(runs: tuple[Run, ...]) -> np.ndarray:
    owners, first = np.zeros(sum(run.size * run.blocks for run in runs), np.int32), 0
    for rows in rows_of(runs):
        owners[rows] = first + np.arange(len(rows))[:, None]
        first += len(rows)
    return owners


def _stack(values: Sequence[UserInput]) -> UserInput:
    traced = any(isinstance(value, jax.core.Tracer) for value in values)
    return jnp.stack(values) if traced else np.array(values, float)


def _not_a_cone(index: int, given: UserInput) -> str:
    if isinstance(given, type) and issubclass(given, Cone):
        return f"cones[{index}] is the class {given.__name__}. Pass an instance of it."
    return f"cones[{index}] is {given!r}, which is no cone of jopt.cones."

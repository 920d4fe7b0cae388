"""What a cone program and its solver need from one cone."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.modes import library_modes
from jopt.core.record import Record, UserInput
from jopt.linalg.arithmetic import cast_floats
from jopt.problems.conic.scalings import ConeScaling


class Pair(NamedTuple):
    """A slack and its multiplier, or changes of them; and the same as `B s` and `B⁻ᵀ z`."""

    s: Array
    z: Array
    scaled_s: Array
    scaled_z: Array


class Cone(Record, abc.ABC):
    """A closed convex cone `K` with the dual `K*`. The private methods take one block's rows.

    Attributes:
        _equality: Whether it is the origin alone, so that its multipliers are free.
        _entrywise: Whether each of its rows is a cone by itself.
        _symmetric: Whether `_rate` gives the step to its boundary. If not, a search finds it.
        _axial: Whether its scalings are `Axial`, so that a sparse system need not fill in.
    """

    _equality: ClassVar[bool] = False
    _entrywise: ClassVar[bool] = False
    _symmetric: ClassVar[bool] = True
    _axial: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows that it covers."""

    def project(self, vector: UserInput) -> Array:
        """The nearest point of the cone. It has derivatives of any order."""
        vector = jnp.asarray(vector)
        vector = vector.astype(jnp.result_type(vector, float))
        if vector.shape != (self.size,):
            raise ValueError(
                f"{self} holds vectors of shape {(self.size,)}, not {vector.shape}. For a batch, "
                "use jax.vmap."
            )
        with library_modes():
            return cast_floats(self, vector.dtype)._split(vector)[0]

    def _blocks(self) -> tuple[Self, int]:
        """The cone of one block, and how many of those make up this one."""
        return self, 1

    @property
    @abc.abstractmethod
    def _degree(self) -> int:
        """The barrier's parameter: `s·z / μ` on the central path."""

    @abc.abstractmethod
    def _center(self, dtype: np.dtype) -> Array:
        """The point that is its own shadow."""

    @abc.abstractmethod
    def _split(self, vector: Array) -> tuple[Array, Array]:
        """Moreau's decomposition: the orthogonal `s ∈ K` and `z ∈ K*` with `s − z = vector`."""

    @abc.abstractmethod
    def _is_interior(self, s: Array) -> Array:
        """Whether the point lies strictly within `K`."""

    def _are_central(self, s: Array, z: Array, least: Array) -> Array:
        """Whether both are interior; and if the cone asks for it, `s − least · shadow(z)` too."""
        return self._is_interior(s) & self._is_interior(z)

    @abc.abstractmethod
    def _shadow(self, z: Array) -> Array:
        """The negated gradient of the dual barrier. The central path has `s = μ · shadow(z)`."""

    @abc.abstractmethod
    def _scaling(self, s: Array, z: Array) -> tuple[ConeScaling, Array]:
        """For an interior pair, `B` and `λ` with `B s = λ` and `Bᵀλ = z`."""

    @abc.abstractmethod
    def _target(self, scaling: ConeScaling, point: Pair, predictor: Pair, mu: Array) -> Array:
        """What a step toward the central path at `mu` makes of `−(B ds + B⁻ᵀ dz)`."""

    def _rate(self, point: Pair, step: Pair) -> Array:
        """The inverse of the step length at which `s` or `z` would meet the boundary."""
        return jnp.zeros((), point.s.dtype)

    @abc.abstractmethod
    def _active_scaling(self, vector: Array, regularization: float) -> ConeScaling:
        """`B` with `BᵀB = D (1 + regularization − D)⁻¹`, where `−D` is the Jacobian of `z`.

        That `z` is the second part of `_split`.
        """


def check_count(cone: Cone, name: str, count: UserInput, least: int) -> None:
    """Raise unless a cone's size is a whole number that is known while tracing."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < least:
        raise ValueError(
            f"{type(cone).__name__} takes {name}, a Python integer of at least {least}; it got "
            f"{count!r}."
        )

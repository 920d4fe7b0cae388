"""Penalties for `jopt.minimize(..., penalty=)`, each callable and with `prox(x, step)`.

A penalty is a pytree, and its weights can be traced, batched and differentiated. A negative weight
ends a solve `NONCONVEX`. The operators are those of Parikh and Boyd, Proximal Algorithms (2014).
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.record import PyTree, Record, UserInput
from jopt.core.status import Status
from jopt.linalg.arithmetic import divide, dot, norm, sqrt
from jopt.linalg.layout import Layout
from jopt.linalg.spectral import nuclear_norm, shrink_singular_values
from jopt.problems.smooth.terms import Penalty, failure_if

__all__ = ["L1", "L2", "ElasticNet", "GroupLasso", "Nuclear", "SquaredL2"]


class _Weighted(Penalty):
    """A penalty with a weight in front."""

    weight: PyTree = 1.0

    def _flatten(self) -> Self:
        return self.replace(weight=(self._like_x if self._separable else self._scalar)("weight"))

    def _status(self) -> Array:
        return failure_if(self.weight < 0, Status.NONCONVEX)


class L1(_Weighted):
    """`Σ weight·|x|`, the lasso's penalty. Its operator is soft thresholding: zeros are exact.

    Attributes:
        weight: A scalar, or an array or pytree like `x`; zero leaves an entry unpenalized.

    Examples:
        >>> jopt.penalties.L1(2.0).prox(jnp.array([3.0, -0.5]), 0.5).tolist()
        [2.0, 0.0]
    """

    _separable: ClassVar[bool] = True
    _takes_complex: ClassVar[bool] = True

    def _bind(self, layout: Layout) -> Penalty:  # type: ignore[override]
        bound = super()._bind(layout)
        if not layout.is_complex:
            return bound
        # A modulus is the norm of a group of two.
        groups = jnp.asarray(layout.owners() + 1)
        return GroupLasso(1.0, 0, _layout=layout).replace(weight=bound.weight, groups=groups)

    def _value(self, x: Array) -> Array:
        return dot(self.weight, jnp.abs(x))

    def _prox(self, x: Array, step: Array) -> Array:
        return _soft_threshold(x, step * self.weight)


class SquaredL2(_Weighted):
    """`½ Σ weight·x²`, the ridge penalty.

    Attributes:
        weight: A scalar, or an array or pytree like `x`.

    Examples:
        >>> jopt.penalties.SquaredL2(2.0).prox(jnp.array([3.0, -1.0]), 0.5).tolist()
        [1.5, -0.5]
    """

    _separable: ClassVar[bool] = True
    _takes_complex: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return dot(self.weight, x * x) / 2

    def _prox(self, x: Array, step: Array) -> Array:
        return x / (1 + step * self.weight)


class ElasticNet(Penalty):
    """`Σ l1·|x| + ½ Σ l2·x²`.

    scikit-learn's model has `l1 = alpha·l1_ratio` and `l2 = alpha·(1 − l1_ratio)`.

    Attributes:
        l1: A scalar, or an array or pytree like `x`.
        l2: Likewise.

    Examples:
        >>> jopt.penalties.ElasticNet(1.0, 1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
        [1.0, 0.0]
    """

    _separable: ClassVar[bool] = True

    l1: PyTree = 1.0
    l2: PyTree = 1.0

    def _flatten(self) -> Self:
        return self.replace(l1=self._like_x("l1"), l2=self._like_x("l2"))

    def _status(self) -> Array:
        return failure_if((self.l1 < 0) | (self.l2 < 0), Status.NONCONVEX)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.l2 * x * x / 2)

    def _prox(self, x: Array, step: Array) -> Array:
        return _soft_threshold(x, step * self.l1) / (1 + step * self.l2)


class L2(_Weighted):
    """`weight·‖x‖₂`, not squared, over all the entries of `x`. A large weight makes `x` zero.

    Attributes:
        weight: A scalar.

    Examples:
        >>> jopt.penalties.L2(5.0).prox(jnp.array([6.0, 8.0]), 1.0).tolist()
        [3.0, 4.0]
    """

    _takes_complex: ClassVar[bool] = True

    def _value(self, x: Array) -> Array:
        return self.weight * norm(x)

    def _prox(self, x: Array, step: Array) -> Array:
        return _shrinkage(norm(x), step * self.weight) * x


class GroupLasso(Penalty):
    """`Σ weight·‖x[group]‖₂` over disjoint groups, which become zero as wholes.

    Attributes:
        weight: A scalar, or a vector with one entry for each group, by increasing label.
        groups: An integer label for each entry, as an array or pytree like `x`; or a list of
            lists of indices into the flattened `x`. An entry with a negative label, or in no
            list, is unpenalized.

    Examples:
        >>> penalty = jopt.penalties.GroupLasso(5.0, jnp.array([0, 0, 1]))
        >>> penalty.prox(jnp.array([6.0, 8.0, 1.0]), 1.0).tolist()
        [3.0, 4.0, 0.0]
    """

    _takes_complex: ClassVar[bool] = True

    weight: UserInput
    groups: UserInput

    def __post_init__(self) -> None:
        if _lists_indices(self.groups):
            object.__setattr__(self, "groups", _Members.of(self.groups))
        leaves = jax.tree.leaves(self.groups)
        if any(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves):
            raise TypeError("The groups of GroupLasso must be integers: labels, or index lists.")
        if np.ndim(self.weight) and not any(isinstance(v, jax.core.Tracer) for v in leaves):
            labels = np.concatenate([np.ravel(leaf) for leaf in leaves])
            count = len(np.unique(labels[labels >= 0]))
            if np.shape(self.weight) != (count,):
                raise ValueError(
                    f"The weight of GroupLasso has shape {np.shape(self.weight)}, but there are "
                    f"{count} groups. Pass a scalar, or one weight for each group."
                )

    def _flatten(self) -> Self:
        """Number the groups from 1, with 0 for the unpenalized entries."""
        size, dtype = self._layout.size, self._layout.dtype
        if isinstance(self.groups, _Members):
            labels = self.groups.padded(self._layout.real().size)[self._layout.owners()]
        else:
            labels = self._like_x("groups", -1, np.int32)
        labels = jnp.append(jnp.maximum(labels, -1), -1)
        _, numbers = jnp.unique(labels, return_inverse=True, size=size + 1)
        weight = jnp.asarray(self.weight, dtype)
        if weight.ndim:
            weight = weight.at[numbers[:-1] - 1].get(mode="fill", fill_value=np.nan)
        entries = jnp.where(numbers[:-1] == 0, 0, weight)
        return self.replace(weight=entries, groups=numbers[:-1])

    def _status(self) -> Array:
        return failure_if(self.weight < 0, Status.NONCONVEX)

    def _value(self, x: Array) -> Array:
        # Each entry carries its share of its group's norm, since the weights are by entry.
        return dot(self.weight, divide(x * x, self._norms(x)[self.groups]))

    def _prox(self, x: Array, step: Array) -> Array:
        return _shrinkage(self._norms(x)[self.groups], step * self.weight) * x

    def _norms(self, x: Array) -> Array:
        return sqrt(jax.ops.segment_sum(x * x, self.groups, x.size + 1))


class Nuclear(_Weighted):
    """`weight` times the sum of the singular values, which favours a low rank.

    Each leaf of `x` is a matrix, or a stack of them. The operator soft-thresholds the singular
    values.

    Attributes:
        weight: A scalar.

    Examples:
        >>> matrix = jnp.array([[3.0, 0.0], [0.0, 0.5]])
        >>> jopt.penalties.Nuclear(1.0).prox(matrix, 1.0).round(6).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    def _flatten(self) -> Self:
        for shape in self._layout.shapes:
            if len(shape) < 2:
                raise ValueError(f"Nuclear needs matrices, but x has shape {shape}.")
        return super()._flatten()

    def _value(self, x: Array) -> Array:
        norms = jnp.vectorize(nuclear_norm, signature="(m,n)->()")
        matrices = jax.tree.leaves(self._layout.unflatten(x))
        return self.weight * sum(jnp.sum(norms(stack)).astype(x.dtype) for stack in matrices)

    def _prox(self, x: Array, step: Array) -> Array:
        shrink = jnp.vectorize(shrink_singular_values, signature="(m,n),()->(m,n)")
        layout = self._layout.astype(x.dtype)
        matrices = layout.unflatten(x)
        return layout.flatten(jax.tree.map(lambda m: shrink(m, step * self.weight), matrices))


class _Members(Record):
    """Labels for the leading entries of the flattened unknowns."""

    labels: UserInput

    @staticmethod
    def of(groups: UserInput) -> "_Members":
        members = [np.asarray(group) for group in groups]
        indices = np.concatenate(members)
        if indices.dtype.kind not in "iu" or indices.min() < 0:
            raise ValueError("Each list in the groups of GroupLasso must hold indices from 0 up.")
        if len(np.unique(indices)) < len(indices):
            raise ValueError(
                "The groups of GroupLasso overlap, and then no proximal operator is known. Give "
                "each group its own copy of the entries that it shares."
            )
        labels = np.full(indices.max() + 1, -1)
        labels[indices] = np.repeat(np.arange(len(members)), [len(group) for group in members])
        return _Members(labels)

    def padded(self, size: int) -> Array:
        if len(self.labels) > size:
            raise ValueError(
                f"The groups of GroupLasso hold the index {len(self.labels) - 1}, but x has only "
                f"{size} entries."
            )
        return jnp.pad(self.labels, (0, size - len(self.labels)), constant_values=-1)


def _lists_indices(groups: UserInput) -> bool:
    return isinstance(groups, list | tuple) and all(np.ndim(group) == 1 for group in groups)


def _soft_threshold(x: Array, amount: Array) -> Array:
    # The strict test leaves an unpenalized entry its derivative at zero.
    return jnp.where(jnp.abs(x) < amount, 0, x - jnp.sign(x) * amount)


def _shrinkage(length: Array, amount: Array) -> Array:
    """The factor that shortens a vector of this length by `amount`, but not past zero."""
    vanishes = length < amount
    return jnp.where(vanishes, 0, 1 - divide(amount, jnp.where(vanishes, 1, length)))

"""Which unknowns each entry of an array depends on, and how primitives pass that on.

The rules serve the linear part of a derivative. Each may report too much, and never too little.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jax import lax
from jax.extend import core
from jax.typing import ArrayLike

from jopt.tracing.constants import Atom, bind

# Sets of unknowns with more members than this in all are not sparse: that bounds time and memory.
MOST_ENTRIES = 2**25


class TooDense(Exception):
    """The pattern is too large to be of use."""


class Dependence(NamedTuple):
    """An array of labels, each the number of a row of `sets`. Row 0 is empty."""

    labels: np.ndarray
    sets: scipy.sparse.csr_array

    @property
    def entries(self) -> int:
        """The summed sizes of the entries' sets."""
        return int(np.diff(self.sets.indptr)[self.labels].sum(dtype=np.int64))

    def matrix(self) -> scipy.sparse.csr_array:
        """The unknowns of each entry, in one row each."""
        if self.entries > MOST_ENTRIES:
            raise TooDense
        return self.sets[self.labels.ravel()]

    def compact(self) -> "Dependence":
        """The same without the sets that no label names."""
        return from_matrix(self.matrix(), self.labels.shape)


Operands: TypeAlias = Sequence[Dependence | None]
Known: TypeAlias = Callable[[Atom], ArrayLike | None]
"""From an operand to its value, if that depends on nothing traced."""


def from_matrix(matrix: scipy.sparse.csr_array, shape: Sequence[int]) -> Dependence:
    """The inverse of `Dependence.matrix`."""
    parts = matrix.data, matrix.indices, np.append(0, matrix.indptr)
    sets = scipy.sparse.csr_array(parts, (matrix.shape[0] + 1, matrix.shape[1]))
    return Dependence(np.arange(1, sets.shape[0], dtype=np.int32).reshape(shape), sets)


def union(parts: Operands, shape: Sequence[int]) -> Dependence | None:
    """Entry by entry, after broadcasting."""
    wide = [p._replace(labels=np.broadcast_to(p.labels, shape)) for p in parts if p is not None]
    if len(wide) < 2:
        return wide[0] if wide else None
    return from_matrix(sum((part.matrix() for part in wide[1:]), wide[0].matrix()), shape)


def apply(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    """The results of a primitive. Without a rule, each depends on all that any operand does."""
    name = eqn.primitive.name
    if name in _ELEMENTWISE:
        return [union(operands, _shape(eqn.outvars[0]))]
    if name == "optimization_barrier":
        return operands
    rule = _moved if name in _MOVES else _RULES.get(name)
    return (rule and rule(eqn, operands, known)) or everything(eqn, operands)


def everything(eqn: core.JaxprEqn, operands: Operands) -> Operands:
    """Results that each depend on all that any operand does."""
    whole = [_over(p, range(p.labels.ndim)) for p in operands if p is not None]
    whole = [p._replace(labels=p.labels.reshape(())) for p in whole]
    return [union([union(whole, ())], _shape(var)) for var in eqn.outvars]


def common_labels(
    parts: Operands, shapes: Sequence[Sequence[int]]
) -> tuple[list[np.ndarray], scipy.sparse.csr_array]:
    """Each part's labels in one table of sets."""
    tables = {id(part.sets): part.sets for part in parts if part is not None}
    sizes = [table.shape[0] for table in tables.values()]
    offsets = dict(zip(tables, np.cumsum([0, *sizes]).tolist(), strict=False))
    labels = [
        np.zeros(shape, np.int32) if part is None else part.labels + offsets[id(part.sets)]
        for part, shape in zip(parts, shapes, strict=True)
    ]
    first, *rest = tables.values()
    sets = scipy.sparse.vstack([first, *rest], format="csr") if rest else first
    if sets.nnz > MOST_ENTRIES:
        raise TooDense
    return labels, sets


def _shape(atom: Atom) -> tuple[int, ...]:
    return tuple(atom.aval.shape)


def _collected(part: Dependence, targets: np.ndarray, shape: Sequence[int]) -> Dependence:
    """Each entry joins the one whose flat position it is given; if that is negative, none."""
    targets = np.broadcast_to(targets, part.labels.shape).ravel()
    kept = targets >= 0
    links = np.ones(kept.sum(), bool), (targets[kept], part.labels.ravel()[kept])
    choice = scipy.sparse.csr_array(links, (math.prod(shape), part.sets.shape[0]))
    if np.diff(part.sets.indptr)[choice.indices].sum(dtype=np.int64) > MOST_ENTRIES:
        raise TooDense
    return from_matrix(choice @ part.sets, shape)


def _over(part: Dependence, axes: Sequence[int]) -> Dependence:
    """The union along some axes, which are kept with length 1."""
    shape = [1 if axis in axes else size for axis, size in enumerate(part.labels.shape)]
    return _collected(part, np.arange(math.prod(shape)).reshape(shape), shape)


def _broadcast(array: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> object:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _sliced(
    array: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple
) -> object:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# JAX would compile a program for each use of these.
_IN_NUMPY: dict[str, Callable[..., object]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _sliced,
    "squeeze": lambda a, dimensions: np.squeeze(a, dimensions),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        range(a.ndim) if dimensions is None else dimensions
    ).reshape(new_sizes),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
}
_MOVES = {*_IN_NUMPY, "pad", "split", "stack", "unstack", "tile"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "select_n", "real", "imag", "complex", "conj"),
    *("convert_element_type", "copy", "reduce_precision", "name", "pvary", "sharding_constraint"),
}


def _moved(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    """A primitive that only rearranges entries does the same to their labels."""
    labels, sets = common_labels(operands, list(map(_shape, eqn.invars)))
    quick = _IN_NUMPY.get(eqn.primitive.name)
    results = [quick(*labels, **eqn.params)] if quick else bind(eqn, *labels)
    return [Dependence(np.asarray(result), sets) for result in results]


def _reduced(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    total = _over(_first(operands), eqn.params["axes"])
    return [total._replace(labels=total.labels.reshape(_shape(eqn.outvars[0])))]


def _mixed(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    """A primitive that mixes the entries along one axis or the last few, and no others."""
    last = len(eqn.params["fft_lengths"]) if eqn.primitive.name == "fft" else 2
    axes = [eqn.params["axis"]] if "axis" in eqn.params else range(-last, 0)
    mixed = [p and _over(p, [axis % p.labels.ndim for axis in axes]) for p in operands]
    return [union(mixed, _shape(eqn.outvars[0]))]


def _product(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    summed, shared = eqn.params["dimension_numbers"]
    shape, parts = _shape(eqn.outvars[0]), []
    start = len(shared[0])
    for side, (part, atom) in enumerate(zip(operands, eqn.invars, strict=True)):
        free = [a for a in range(len(_shape(atom))) if a not in (*summed[side], *shared[side])]
        if part is not None:
            total = _over(part, summed[side])
            labels = total.labels.transpose(*shared[side], *free, *summed[side])
            labels = labels.reshape(labels.shape[: labels.ndim - len(summed[side])])
            axes = *range(len(shared[side])), *range(start, start + len(free))
            parts.append(total._replace(labels=np.asarray(_broadcast(labels, shape, axes))))
        start += len(free)
    return [union(parts, shape)]


def _convolved(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands | None:
    """Each result depends on its window in all the features, and on the whole filter."""
    (image, kernel), p = operands, eqn.params
    if image is None or p["batch_group_count"] != 1:
        return None
    (given, taps, result), shape = p["dimension_numbers"], _shape(eqn.outvars[0])
    part = _over(image, given[1:2])
    part = part._replace(labels=part.labels.transpose(given))
    for d, (low, _) in enumerate(p["padding"]):
        starts = np.arange(shape[result[2 + d]]) * p["window_strides"][d] - low
        offsets = np.arange(_shape(eqn.invars[1])[taps[2 + d]]) * p["rhs_dilation"][d]
        if offsets.size * part.labels.size > MOST_ENTRIES:
            raise TooDense
        at, between = np.divmod(starts[:, None] + offsets, p["lhs_dilation"][d])
        labels = np.moveaxis(part.labels, 2 + d, -1)
        inside = (between == 0) & (at >= 0) & (at < labels.shape[-1])
        windows = np.where(inside, labels[..., np.where(inside, at, 0)], 0)
        part = _over(part._replace(labels=windows), [windows.ndim - 1])
        part = part._replace(labels=np.moveaxis(part.labels[..., 0], -1, 2 + d))
    parts = [part._replace(labels=part.labels.transpose(np.argsort(result)))]
    return [union(parts if kernel is None else [*parts, *everything(eqn, [kernel])], shape)]


def _indices(atoms: Sequence[Atom], known: Known) -> tuple[list[np.ndarray], bool]:
    """The values of index operands, and whether they are known. If not they are zeros."""
    values = [known(atom) for atom in atoms]
    if all(value is not None for value in values):
        return [np.asarray(value) for value in values], True
    return [np.zeros(_shape(atom), atom.aval.dtype) for atom in atoms], False


def _gathered(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands:
    """Where an index is unknown, a result depends on all that it could pick."""
    part, (indices, exact) = _first(operands), _indices(eqn.invars[1:], known)
    gathers = eqn.primitive.name == "gather"
    if not exact:
        shape = part.labels.shape
        partial = [a for a, size in enumerate(eqn.params["slice_sizes"]) if size < shape[a]]
        part = _over(part, eqn.params["dimension_numbers"].start_index_map if gathers else partial)
        part = part._replace(labels=np.broadcast_to(part.labels, shape))
    eqn = eqn.replace(params=eqn.params | {"fill_value": 0}) if gathers else eqn
    return [part._replace(labels=np.asarray(bind(eqn, part.labels, *indices)[0]))]


def _updated(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands | None:
    indices, exact = _indices(eqn.invars[2:], known)
    if not exact:
        return None
    labels, sets = common_labels(operands[:2], list(map(_shape, eqn.invars[:2])))
    return [Dependence(np.asarray(bind(eqn, *labels, *indices)[0]), sets)]


def _scattered(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands | None:
    """The transposed gather tells where each update goes."""
    (before, _, updates), numbers = operands, eqn.params["dimension_numbers"]
    (indices,), exact = _indices(eqn.invars[1:2], known)
    shape, flat = (
        _shape(eqn.invars[0]),
        numbers.inserted_window_dims + numbers.operand_batching_dims,
    )
    if updates is None and not (exact and eqn.primitive.name == "scatter"):
        return [before]
    if not exact:
        return None
    window = (_shape(eqn.invars[2])[axis] for axis in numbers.update_window_dims)
    picked = lax.gather(
        np.arange(math.prod(shape), dtype=np.int32).reshape(shape),
        indices,
        lax.GatherDimensionNumbers(*numbers),
        [1 if axis in flat else next(window) for axis in range(len(shape))],
        mode="clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    )
    targets = np.asarray(picked)
    if before is not None and eqn.primitive.name == "scatter":
        written = np.isin(np.arange(math.prod(shape)).reshape(shape), targets)
        before = before._replace(labels=np.where(written, 0, before.labels))
    return [union([before, updates and _collected(updates, targets, shape)], shape)]


def _sparse_product(eqn: core.JaxprEqn, operands: Operands, known: Known) -> Operands | None:
    """A `BCOO` matrix without batch axes, times an array."""
    (values, _, part), (indices,), exact = operands, *_indices(eqn.invars[1:2], known)
    (summed, shared), shape = eqn.params["dimension_numbers"], _shape(eqn.outvars[0])
    sizes = eqn.params["lhs_spinfo"].shape
    if values or not (part and exact) or shared[0] or len(summed[0]) != 1 or len(sizes) != 2:
        return None
    if indices.shape[1:] != (2,) or indices.ndim != 2:
        return None
    indices = indices[np.all(indices < sizes, axis=1)]
    picked = np.moveaxis(part.labels, summed[1][0], 0)[indices[:, summed[0][0]]]
    targets = np.arange(math.prod(shape)).reshape(shape)[indices[:, 1 - summed[0][0]]]
    return [_collected(part._replace(labels=picked), targets, shape)]


def _first(operands: Operands) -> Dependence:
    assert operands[0] is not None
    return operands[0]


_RULES: dict[str, Callable[[core.JaxprEqn, Operands, Known], Operands | None]] = {
    "reduce_sum": _reduced,
    "dot_general": _product,
    "conv_general_dilated": _convolved,
    "bcoo_dot_general": _sparse_product,
    "gather": _gathered,
    "dynamic_slice": _gathered,
    "dynamic_update_slice": _updated,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scattered),
    **dict.fromkeys(("cumsum", "fft", "triangular_solve"), _mixed),
}

"""SciPy's result, as a pytree."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from jopt.core.record import PyTree, UserInput
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.problems.accuracy import default_tol

# How a solve ends is a `Status`, or this when a callback has stopped it.
STOPPED = -1
MESSAGES = {
    Status.SUCCESS: "Optimization terminated successfully.",
    Status.MAX_STEPS: "The limit on iterations, function evaluations or time was reached.",
    Status.STALLED: (
        "No more progress could be made, and the point is no solution. Check that the function is "
        "smooth and that any jac is right, or try another start or 64-bit mode."
    ),
    Status.NONFINITE: "The data, the function or its derivative is NaN or infinite.",
    Status.INFEASIBLE: "The problem is infeasible.",
    Status.UNBOUNDED: "The problem is unbounded.",
    Status.NONCONVEX: "The problem is not convex.",
    Status.BAD_BRACKET: "No valid bracket was found.",
    STOPPED: "`callback` raised `StopIteration`.",
}
_FLAGS = {Status.SUCCESS: "converged", Status.BAD_BRACKET: "sign error"}


class Codes(NamedTuple):
    """SciPy's `status` for each way in which a method ends."""

    success: int
    limit: int
    other: int
    nonfinite: int | None = None
    infeasible: int | None = None
    unbounded: int | None = None
    stopped: int = 99

    def of(self, ending: UserInput) -> UserInput:
        endings = Status.SUCCESS, Status.MAX_STEPS, Status.STALLED, Status.NONFINITE
        pairs = zip((*endings, Status.INFEASIBLE, Status.UNBOUNDED, STOPPED), self, strict=True)
        code = self.other
        for status, own in pairs:
            code = code if own is None else where(ending == int(status), own, code)
        return code


class OptimizeResult(scipy.optimize.OptimizeResult):
    """SciPy's result: a `dict` that also reads by attribute. This one is a pytree.

    A call outside any transformation fills it with NumPy arrays and Python numbers. `message` is
    no leaf: it is worded from the outcome when it is read, with one string for each instance of a
    batch.

    Examples:
        >>> result = jax.jit(lambda c: jopt.scipy.minimize_scalar(jnp.cos, bounds=(0, c)))(2.0)
        >>> float(result["x"]), result.message
        (2.0, 'Optimization terminated successfully.')
    """

    def _text(self) -> str | None:
        """The key whose value is worded from the outcome, if it is yet to be."""
        return vars(self).get("worded")

    def __missing__(self, key: str) -> UserInput:
        if key != self._text():
            raise KeyError(key)
        ending = vars(self)["ending"]
        if is_traced(ending):
            return "Not known inside a transformation: read it from the returned result."
        words, other = (_FLAGS, "convergence error") if key == "flag" else (MESSAGES, "")
        texts = [words.get(code, other) for code in np.ravel(ending).tolist()]
        return np.reshape(texts, np.shape(ending)) if np.ndim(ending) else texts[0]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or (key is not None and key == self._text())

    def get(self, key: str, default: UserInput = None) -> UserInput:
        return self[key] if key in self else default  # noqa: SIM401

    def __repr__(self) -> str:
        ending, text = vars(self).get("ending"), self._text()
        known = isinstance(ending, int | np.ndarray | Array)
        fields = {**({text: self[text]} if text and known else {}), **self}
        if is_traced(self) or not isinstance(ending, int):
            return "\n".join(f"{key:>12}: {value}" for key, value in fields.items())
        return repr(scipy.optimize.OptimizeResult(fields))


def _flatten(result: OptimizeResult) -> tuple[list[PyTree], Hashable]:
    text = result._text()
    fields = {key: value for key, value in result.items() if key != text}
    strings = tuple((key, value) for key, value in fields.items() if isinstance(value, str))
    keys = tuple(key for key, value in fields.items() if not isinstance(value, str))
    children = [(jax.tree_util.DictKey(key), fields[key]) for key in keys]
    ending = jax.tree_util.GetAttrKey("ending"), vars(result).get("ending")
    return [*children, ending], (keys, strings, text)


def _unflatten(structure: UserInput, children: Iterable[PyTree]) -> OptimizeResult:
    (keys, strings, text), (*values, ending) = structure, children
    result = OptimizeResult([*zip(keys, values, strict=True), *strings])
    result.__dict__.update(ending=ending, worded=text)
    return result


jax.tree_util.register_pytree_with_keys(OptimizeResult, _flatten, _unflatten)


def result_of(ending: UserInput, text: str = "message", /, **fields: PyTree) -> OptimizeResult:
    """A result with these fields, and one more that says in words how the solve ended."""
    result = OptimizeResult(fields)
    result.__dict__.update(ending=ending, worded=text)
    result = as_numpy(result)
    if not is_traced(ending):
        result[text] = result[text]
    return result


def ending_of(solution: Solution, enough: float | None = None) -> UserInput:
    """The status. A tolerance beyond what rounding allows is no failure, as it is none in SciPy.

    Args:
        solution: The solve's.
        enough: An optimality that passes if the solver can get no further, or runs out of steps.
    """
    status, optimality = as_numpy((solution.status, solution.optimality))
    resolved = (status == int(Status.STALLED)) & (optimality <= default_tol(optimality.dtype))
    if enough is not None:
        resolved |= (status <= int(Status.STALLED)) & (optimality <= enough)
    return where(resolved, int(Status.SUCCESS), status)


def succeeded(ending: UserInput) -> UserInput:
    return ending == int(Status.SUCCESS)


def known(ending: UserInput, *statuses: int) -> bool:
    """Whether the solve is known by now to have ended in one of these ways."""
    return not is_traced(ending) and int(ending) in statuses


def or_raise(value: PyTree, ending: UserInput, what: str) -> PyTree:
    """The value of a solve that succeeded. A failure raises, or under a transformation is NaN."""
    if is_traced(ending):
        return jax.tree.map(lambda leaf: jnp.where(succeeded(ending), leaf, jnp.nan), value)
    if not succeeded(ending):
        raise RuntimeError(f"{what}: {MESSAGES[int(ending)]}")
    return as_numpy(value)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library(*trees: PyTree) -> UserInput:
    """NumPy where the values are known, which compiles nothing; otherwise `jax.numpy`."""
    return jnp if is_traced(trees) else np


def where(condition: UserInput, one: UserInput, other: UserInput) -> UserInput:
    return library(condition, one, other).where(condition, one, other)


def as_numpy(tree: PyTree) -> PyTree:
    """Each leaf whose value is known as SciPy gives it: a writable array, or a plain number."""

    def convert(leaf: UserInput) -> UserInput:
        if is_traced(leaf) or not isinstance(leaf, Array | np.ndarray | np.generic):
            return leaf
        array = np.array(leaf)
        return array.item() if array.ndim == 0 and array.dtype.kind in "biu" else array[()]

    return jax.tree.map(convert, tree)

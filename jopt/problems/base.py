"""What the driver needs from a problem."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree, Record, static
from jopt.core.solution import Certificate, Duals, Solution
from jopt.linalg.layout import Layout
from jopt.linalg.least_norm import DENSE_LIMIT, Direct
from jopt.problems.accuracy import Correction


class Iterate(Protocol):
    """What a problem may read of any solver's state."""

    @property
    def x(self) -> Array: ...
    @property
    def optimality(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def steps(self) -> Array: ...


class Verdict(NamedTuple):
    """What a problem measures at a solver's last point.

    Attributes:
        status: A failure that the problem has found or confirmed; otherwise the state's status.
        correction: How far the point still is from the answer, where `optimality` alone does not
            say. The driver holds it to the rule of `accuracy`.
    """

    value: Array
    optimality: Array
    status: Array
    duals: Duals = Duals()
    aux: PyTree = None
    certificate: Certificate | None = None
    correction: Correction | None = None


class Equation(NamedTuple):
    """The optimality conditions near a solution, as a square system `residual(z, problem) = 0`.

    The functions take the problem as an argument so that the driver can perturb it. Whatever
    they close over, such as the active set, is held fixed.

    Attributes:
        unknowns: The flat vector `z` at the solution.
        residual: The system.
        outputs: `(x, duals, aux)` from `z` and the problem.
        envelope: A function of the problem with the same derivative as the optimal value.
        semidefinite: Whether the Jacobian in `z` is symmetric and positive semidefinite.
        solve: Replaces the general linear solve, to use the Jacobian's structure. It is called
            with the Jacobian as a product function and a right-hand side, must be built on
            `lax.custom_linear_solve`, and must return a finite answer if the system is singular.
        dense_limit: The most unknowns for which the general solve forms the Jacobian.
        direct: From the Jacobian's product, to what `solve_least_norm` is to try first.
    """

    unknowns: Array
    residual: Callable[[Array, Any], Array]
    outputs: Callable[[Array, Any], tuple[Array, Duals, PyTree]]
    envelope: Callable[[Any], Array]
    semidefinite: bool = False
    solve: Callable[[Callable[[Array], Array], Array], Array] | None = None
    dense_limit: int = DENSE_LIMIT
    direct: Callable[[Callable[[Array], Array]], Direct] | None = None


class Problem(Record, abc.ABC):
    """What is asked, with its own optimality measure and optimality equation.

    The methods here are all that the driver calls. A problem as the user built it becomes the form
    that solvers see in two stages: `trace`, in plain Python, and `flatten`, in the compiled
    program. From then on `x` is one flat vector.

    Attributes:
        corrects: Whether its verdicts carry a `correction`, so that the driver may send a solver
            back to work.
    """

    corrects: ClassVar[bool] = False

    _layout: Layout | None = static(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass written for release 0.1 gives these methods a leading underscore.
        for name in ("trace", "flatten", "start", "judge", "equation", "unflatten_duals", "parts"):
            if f"_{name}" in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])
            elif name in vars(cls):
                setattr(cls, f"_{name}", vars(cls)[name])

    @property
    def layout(self) -> Layout:
        """The structure and dtype of the unknowns."""
        if self._layout is None:
            raise TypeError(
                f"This {type(self).__name__} has not met its x0 yet. Its methods are for the "
                "problem that a solver's init and update receive."
            )
        return self._layout

    @abc.abstractmethod
    def trace(self, x0: PyTree) -> Self:
        """Check the input, trace the user's functions and set `_layout`.

        This runs on every call, so it performs no array operation.
        """

    def flatten(self) -> Self:
        """Turn bounds and other data into arrays that match the flat unknowns."""
        return self

    def start(self, x0: PyTree) -> Array:
        """The flat starting point."""
        layout = self.layout
        return jnp.zeros(layout.size, layout.dtype) if x0 is None else layout.flatten(x0)

    @abc.abstractmethod
    def judge(self, state: Any, tol: Array) -> Verdict:
        """Measure the state's point afresh."""

    @abc.abstractmethod
    def equation(self, solution: Solution) -> Equation:
        """The optimality equation at a solution."""

    def unflatten_duals(self, duals: Duals) -> Duals:
        """Give the multipliers the structure that the user gave the constraints."""
        if duals.lower is None:
            return duals
        unflatten = self.layout.unflatten
        return duals.replace(lower=unflatten(duals.lower), upper=unflatten(duals.upper))

    def parts(self) -> frozenset[str]:
        """The optional parts that this problem has, by their argument names."""
        return frozenset()

    _flatten, _start, _unflatten_duals, _parts = flatten, start, unflatten_duals, parts


def layout_of_start(x0: PyTree, problem: Problem) -> Layout:
    """The layout of a starting point that the problem cannot do without."""
    if x0 is None:
        raise TypeError(f"A {type(problem).__name__} problem needs a starting point: pass x0.")
    layout = Layout.of(x0, "x0", allow_complex=True)
    if layout.size == 0:
        raise ValueError("x0 is empty: there is nothing to solve for.")
    return layout

"""What a solve returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jopt.core import summary
from jopt.core.record import PyTree, Record
from jopt.core.status import Status

_SCIPY_FIELDS = {
    "fun": "value",
    "cost": "value",
    "nit": "steps",
    "root": "x",
    "converged": "success",
}


class Duals(Record):
    """Multipliers for `L = f + eq·h + ineq·g + lower·(l − x) + upper·(x − u)`.

    All but `eq` are nonnegative. Each has the structure of its constraint; `lower` and `upper`
    have that of `x`. A kind of constraint that a nonlinear problem lacks has `None`.
    """

    eq: PyTree = None
    ineq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None


class Certificate(Record):
    """Proof that an LP or QP has no solution. The part that does not apply is zero.

    Attributes:
        farkas: For `INFEASIBLE`, multipliers with `A_eqᵀeq + A_ubᵀineq − lower + upper = 0` and
            `b_eq·eq + b_ub·ineq − l·lower + u·upper < 0`.
        ray: For `UNBOUNDED`, a direction that keeps every constraint and improves the objective
            without limit.
    """

    farkas: Duals
    ray: jax.Array


class History(Record):
    """The run, step by step: entry 0 is the start, and entries after `steps` are NaN.

    Attributes:
        value: The objective, of length `max_steps + 1`.
        optimality: The optimality measure, of the same length.
        x: With `history="iterates"`, the points, stacked on a leading axis; otherwise `None`.
    """

    value: jax.Array
    optimality: jax.Array
    x: PyTree = None


class Solution(Record):
    """The result of a solve: a pytree of arrays, so it passes through `jit`, `vmap` and `scan`.

    Attributes:
        x: The point, with the structure and dtype of `x0`.
        value: The objective at `x`, with penalty, constant and sense as given.
        status: An integer array to compare with `jopt.Status`.
        optimality: The scaled first-order residual at `x`.
        tol: The threshold that `optimality` was held to.
        steps: The number of accepted steps.
        duals: The constraints' multipliers.
        certificate: For an LP or QP, the proof of infeasibility or unboundedness.
        aux: The function's extra output at `x`, with `has_aux=True`.
        history: The record of the run, with `history=True`.
        state: The solver's last state.
    """

    x: PyTree
    value: jax.Array
    status: jax.Array
    optimality: jax.Array
    tol: jax.Array
    steps: jax.Array
    duals: Duals
    certificate: Certificate | None
    aux: PyTree
    history: History | None
    state: Any

    @property
    def success(self) -> jax.Array:
        """Whether `status` is `SUCCESS`."""
        return self.status == Status.SUCCESS

    @property
    def message(self) -> str:
        """Which test fired, by how much, and what to try. Available outside `jit`."""
        if not summary.is_concrete(self.status):
            raise TypeError(
                "Solution.message needs concrete values. Return the Solution from the transformed "
                "function and read it there; inside, use `status` or `success`."
            )
        return summary.message(*report(self))

    if not TYPE_CHECKING:  # A type checker should go on flagging unknown attributes.

        def __getattr__(self, name: str) -> Any:
            hint = (
                f" SciPy's {name} is {_SCIPY_FIELDS[name]} here." if name in _SCIPY_FIELDS else ""
            )
            raise AttributeError(f"A Solution has no attribute {name!r}.{hint}")

    def __repr__(self) -> str:
        if not summary.is_concrete(self.status):
            return f"Solution(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        return summary.table(self.message, x=self.x, value=self.value)


def report(solution: Solution) -> summary.Report:
    """What a solution's message needs, inside a transformation too."""

    def finite(tree: PyTree) -> np.bool_ | jax.Array:
        verdict = np.True_
        for leaf in jax.tree.leaves(tree):
            library = np if summary.is_concrete(leaf) else jnp
            own_axes = tuple(range(np.ndim(solution.status), np.ndim(leaf)))
            verdict = verdict & library.isfinite(leaf).all(axis=own_axes)
        return verdict

    is_program = solution.certificate is not None
    finite_value = np.False_ if is_program else finite((solution.x, solution.value))
    nan_gradient = ~finite(getattr(solution.state, "gradient", None))
    facts = solution.status, solution.optimality, solution.tol, solution.steps
    return summary.Report(*facts, finite_value, nan_gradient)


class SolveError(RuntimeError):
    """Raised by `throw=True` for any status but `SUCCESS`."""

"""SciPy's constraints as `eq` and `ineq`, and their multipliers in SciPy's order and signs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeWarning

from jopt.api.checks import warn
from jopt.core.record import UserInput
from jopt.core.solution import Duals
from jopt.problems.programs.input import Data
from jopt.scipy.functions import jacobian_at, traced, value_at, with_arguments
from jopt.scipy.inputs import Limits, ever, matrix
from jopt.scipy.result import library


class Constraint(NamedTuple):
    """`limits.lower ≤ fun(x) ≤ limits.upper`."""

    fun: Callable[[Array], Array]
    limits: Limits


def read_constraints(constraints: UserInput, x0: Data) -> list[Constraint]:
    """From dicts, `LinearConstraint`s and `NonlinearConstraint`s, or one of these."""
    if isinstance(constraints, Mapping) or hasattr(constraints, "lb"):
        constraints = [constraints]
    listed = () if constraints is None else constraints
    return [_read(given, x0, f"constraints[{i}]") for i, given in enumerate(listed)]


def _read(given: UserInput, x0: Data, name: str) -> Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} needs a 'fun', and a 'type' that is 'eq' or 'ineq'.")
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list) else args
        fun, jac = (with_arguments(given.get(key), args) for key in ("fun", "jac"))
        sides = 0, (0 if kind == "eq" else np.inf)
    elif hasattr(given, "A"):
        A = matrix(given.A, f"The matrix of {name}")
        if A.shape[1:] != x0.shape:
            raise ValueError(f"The matrix of {name} has shape {A.shape}, but x0 has {x0.shape}.")
        fun, jac, sides = (lambda x: A @ x), None, (given.lb, given.ub)
    elif hasattr(given, "fun") and hasattr(given, "lb"):
        fun, jac, sides = given.fun, given.jac, (given.lb, given.ub)
    else:
        raise TypeError(
            f"{name} is a {type(given).__name__}. Pass a dict, a LinearConstraint or a "
            "NonlinearConstraint."
        )
    if ever(getattr(given, "keep_feasible", False)):
        warn(f"jopt cannot honour keep_feasible in {name}, but only in bounds.", OptimizeWarning)
    function = traced(fun, jac, x0, name, f"the jac of {name}")
    limits = Limits.of(*sides, function.output.size, name, x0.dtype)
    return Constraint(lambda x: function(x).ravel(), limits)


def as_functions(constraints: list[Constraint]) -> dict[str, UserInput]:
    """`eq` and `ineq`, each with a vector for every constraint: its lower rows, then its upper."""
    rows = [constraint.limits.rows() for constraint in constraints]
    listed = list(zip(constraints, rows, strict=True))

    def eq(x: Array) -> list[Array]:
        return [fun(x)[equal] - limits.lower[equal] for (fun, limits), (equal, _, _) in listed]

    def ineq(x: Array) -> list[Array]:
        parts = []
        for (fun, (lower, upper)), (_, low, high) in listed:
            value = fun(x)
            parts.append(jnp.concatenate([lower[low] - value[low], value[high] - upper[high]]))
        return parts

    return {
        "eq": eq if any(equal.size for equal, _, _ in rows) else None,
        "ineq": ineq if any(low.size + high.size for _, low, high in rows) else None,
    }


def slsqp_multipliers(duals: Duals, x: Data) -> Data:
    """Those of `L = f − λ·c`: the equalities, then the inequalities `c ≥ 0`."""
    parts = [*(-part for part in duals.eq or ()), *(duals.ineq or ())]
    return library(parts).concatenate([np.zeros(0, x.dtype), *parts])


def largest_violation(constraints: list[Constraint], x: Data) -> Data:
    excess: list[Data] = [np.zeros(1, x.dtype)]
    for fun, limits in constraints:
        value = value_at(fun, x)
        excess += [limits.lower - value, value - limits.upper]
    return library(excess).concatenate(excess).max()


def trust_constr_fields(
    constraints: list[Constraint], bounds: Limits | None, duals: Duals, x: Data, gradient: Data
) -> dict[str, UserInput]:
    """Values, Jacobians and the multipliers of `L = f + v·c`, with the bounds last."""
    blocks: list[tuple[Data, Data, Data]] = []
    for i, (fun, limits) in enumerate(constraints):
        value, jacobian = jacobian_at(fun, x)
        equal, low, high = limits.rows()
        signed = jnp.zeros_like(value)
        if equal.size:
            signed = signed.at[equal].set(duals.eq[i])
        if low.size + high.size:
            signed = signed.at[low].add(-duals.ineq[i][: low.size])
            signed = signed.at[high].add(duals.ineq[i][low.size :])
        blocks.append((value, jacobian, signed))
    if bounds is not None:
        held = 0 * x if duals.lower is None else duals.upper - duals.lower
        blocks.append((x, np.eye(x.size, dtype=x.dtype), held))
    values, jacobians, multipliers = ([block[i] for block in blocks] for i in range(3))
    balance: UserInput = gradient + sum(v @ jacobian for _, jacobian, v in blocks)
    return {
        "grad": gradient,
        "lagrangian_grad": balance,
        "optimality": abs(balance).max(),
        "constr": values,
        "jac": jacobians,
        "v": multipliers,
        "constr_violation": largest_violation(constraints, x),
    }

"""What every solver of linear and quadratic programs keeps."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jopt.core.record import PyTree
from jopt.core.solution import Certificate, Duals
from jopt.core.status import Status
from jopt.driver.protocol import State
from jopt.problems.programs.certificates import no_certificate, no_duals
from jopt.problems.programs.data import data_status
from jopt.problems.programs.program import Program

Fields: TypeAlias = dict[str, PyTree]
"""Some of a state's fields, by name."""


class ProgramState(State):
    """A state with the evidence that the problem judges.

    Attributes:
        duals: The multipliers that go with `x`.
        certificate: The proof, when the status is `INFEASIBLE` or `UNBOUNDED`.
    """

    duals: Duals
    certificate: Certificate


def first_fields(problem: Program, x: Array, convex: Array | bool = True) -> Fields:
    """The fields of a `ProgramState` at a point that has not been measured yet."""
    status = data_status(problem)
    status = jnp.where((status != Status.RUNNING) | convex, status, Status.NONCONVEX)
    return {
        "x": x,
        "value": problem.value(x),
        "optimality": jnp.asarray(jnp.inf, x.dtype),
        "status": status.astype(jnp.int32),
        "steps": jnp.asarray(0, jnp.int32),
        "duals": no_duals(problem),
        "certificate": no_certificate(problem),
    }

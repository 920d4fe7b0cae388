"""All that is read from the parts of CVXPY that its documentation does not promise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import numpy as np
import scipy.sparse as sparse
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jopt import cones
from jopt.problems.conic.cone import Cone


class Tensors(NamedTuple):
    """The canonical program, linear in the vector of all parameters with a 1 at its end.

    It minimizes `½xᵀPx + cᵀx + offset` with `Fx + b` in the cones and `x` within the bounds. Each
    tensor has a row for each entry of the data, which is flattened by columns.

    Attributes:
        objective: `c`, and then the offset.
        constraints: `F`, and then `b`.
        integers: Marks the integer variables.
        booleans: Marks those that are 0 or 1.
        starts: Where each parameter begins in the vector; and then where the 1 is.
    """

    objective: sparse.coo_array
    constraints: sparse.coo_array
    P: sparse.coo_array | None
    lower: sparse.coo_array | None
    upper: sparse.coo_array | None
    cones: list[Cone]
    integers: np.ndarray
    booleans: np.ndarray
    starts: list[int]


class Answer(NamedTuple):
    """A solve in CVXPY's terms. If it is infeasible, `z` is the certificate."""

    status: str
    value: float
    x: np.ndarray
    z: np.ndarray | None
    seconds: float
    steps: int
    extra: object


class Interface(ConicSolver):
    """The reduction between CVXPY's canonical program and `Tensors`."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]  # type: ignore[list-item]  # noqa: RUF012
    MI_SUPPORTED_CONSTRAINTS = [Zero, NonNeg]  # noqa: RUF012
    EXP_CONE_ORDER = [0, 1, 2]  # type: ignore[assignment]  # noqa: RUF012
    PSD_TRIANGLE_KIND = TriangleKind.UPPER  # type: ignore[assignment]
    PSD_SQRT2_SCALING = True  # type: ignore[assignment]

    def name(self) -> str:
        return "JOPT"

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: object) -> str:
        return "@misc{jopt, title = {jopt: optimization solvers in {JAX}}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        program, data, inverse = self._prepare_data_and_inv_data(problem)
        data[settings.LOWER_BOUNDS] = program.lower_bounds
        data[settings.UPPER_BOUNDS] = program.upper_bounds
        data["tensors"] = _tensors(program)
        data["values"] = [p.value for p in _in_order(program)]
        return data, inverse

    def invert(self, solution: Answer, inverse_data: Any) -> Solution:
        duals: dict[int, np.ndarray] = {}
        split = inverse_data[self.DIMS].zero
        if solution.z is not None:
            kinds = (self.EQ_CONSTR, self.NEQ_CONSTR)
            for kind, part in zip(kinds, np.split(solution.z, [split]), strict=True):
                duals |= utilities.get_dual_values(
                    part, utilities.extract_dual_value, inverse_data[kind]
                )
        statistics = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.steps,
            settings.EXTRA_STATS: solution.extra,
        }
        if solution.status not in settings.SOLUTION_PRESENT:
            return failure_solution(solution.status, statistics, duals)
        primal = {inverse_data[self.VAR_ID]: solution.x}
        return Solution(solution.status, solution.value, primal, duals, statistics)


class Selections(NamedTuple):
    """How a user's leaves and the canonical program's pick their entries from each other.

    Attributes:
        parameters: For each canonical parameter, the user's that it comes from, and the places
            of its entries among the real parts and then the imaginary parts of that one.
        variables: For each wanted variable, an array of its shape. A real or imaginary part `±k`
            stands for `±x[k − 1]`, and 0 for zero.
    """

    parameters: list[tuple[int, np.ndarray]]
    variables: list[np.ndarray]


def canonicalize(
    problem: cvxpy.Problem,
    solver: Interface,
    parameters: Sequence[cvxpy.Parameter],
    variables: Sequence[cvxpy.Variable],
) -> tuple[Tensors, Selections]:
    """Reduce a DPP problem. The reductions only select entries, so numbering those reveals how."""
    data, chain, _ = problem.get_problem_data(solver, enforce_dpp=True)  # type: ignore[arg-type]
    program, reductions = data[settings.PARAM_PROB], chain.reductions

    sources: dict[int, tuple[int, np.ndarray]] = {}
    for index, parameter in enumerate(parameters):
        numbers = np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        imaginary = 1j * (parameter.size + numbers) if parameter.is_complex() else 0
        probe = {parameter.id: numbers + imaginary}
        for reduction in reductions:
            probe = reduction.param_forward(probe)
        sources |= {
            key: (index, np.ravel(v, "F").real.astype(np.int32)) for key, v in probe.items()
        }

    found = program.split_solution(1.0 + np.arange(program.x.size))
    for reduction in reversed(reductions):
        found = reduction.var_forward(found)
    picked = [found.get(variable.id, np.zeros(variable.shape)) for variable in variables]
    picked = [value.toarray() if sparse.issparse(value) else value for value in picked]
    shaped = [
        np.reshape(value, v.shape, order="F") for value, v in zip(picked, variables, strict=True)
    ]
    return data["tensors"], Selections([sources[p.id] for p in _in_order(program)], shaped)


def _in_order(program: Any) -> list[cvxpy.Parameter]:
    return sorted(program.parameters, key=lambda p: program.param_id_to_col[p.id])


def _tensors(program: Any) -> Tensors:
    n, width, dims = program.x.size, program.total_param_size + 1, program.cone_dims

    def bound(tensor: Any, fixed: np.ndarray | None) -> sparse.coo_array | None:
        if tensor is not None:
            return sparse.coo_array(tensor)
        if fixed is None:
            return None
        return sparse.coo_array((fixed, (np.arange(n), np.full(n, width - 1))), (n, width))

    def marks(kind: str) -> np.ndarray:
        marked = np.zeros(n, bool)
        marked[[int(index[0]) for index in getattr(program.x, f"{kind}_idx")]] = True
        return marked

    return Tensors(
        sparse.coo_array(program.q),
        sparse.coo_array((0, width) if program.A is None else program.A),
        None if program.P is None else sparse.coo_array(program.P),
        bound(program.lb_tensor, program.lower_bounds),
        bound(program.ub_tensor, program.upper_bounds),
        [
            cones.Zero(int(dims.zero)),
            cones.NonNegative(int(dims.nonneg)),
            *(cones.SecondOrder(int(m)) for m in dims.soc),
            *(cones.PSD(int(k)) for k in dims.psd),
            *[cones.Exponential()] * dims.exp,
            *(cones.Power(float(alpha)) for alpha in dims.p3d),
        ],
        marks("integer") | marks("boolean"),
        marks("boolean"),
        [*(program.param_id_to_col[p.id] for p in _in_order(program)), width - 1],
    )

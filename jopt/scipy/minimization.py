"""`jopt.scipy.minimize`."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np

from jopt.api import minimize as front
from jopt.api.checks import warn
from jopt.core.record import Record, UserFunction, UserInput
from jopt.core.solution import History
from jopt.driver.protocol import Solver
from jopt.linesearch import Wolfe
from jopt.problems.programs.input import Data
from jopt.scipy import constraints as scipy_constraints
from jopt.scipy.folding import folding_around
from jopt.scipy.functions import jacobian_at, traced, with_arguments
from jopt.scipy.inputs import Limits, ever, start
from jopt.scipy.options import Options, call_back, method_in, observed, parameters_of
from jopt.scipy.result import (
    Codes,
    OptimizeResult,
    as_numpy,
    is_traced,
    library,
    result_of,
    succeeded,
)
from jopt.solvers.smooth import BFGS, LBFGSB, NelderMead, NonlinearCG, TrustRegion
from jopt.solvers.smooth.pairs import Pairs


def _wolfe(options: Options, like: UserInput) -> Wolfe:
    search = like.line_search
    decrease, curvature = options.take("c1", search.decrease), options.take("c2", search.curvature)
    return Wolfe(decrease=decrease, curvature=curvature)


def _trust_region(step: Literal["dogleg", "exact", "steihaug"]) -> Callable[[Options], Solver]:
    return lambda options: TrustRegion(step=step, radius=options.take("initial_trust_radius"))


def _nelder_mead(options: Options) -> Solver:
    options.take("adaptive")  # The coefficients always adapt to the size.
    return NelderMead()


class _Method(NamedTuple):
    """`solver` is for a problem without constraints; with them it is jopt's default."""

    solver: Callable[[Options], Solver | None]
    codes: Codes
    takes: tuple[str, ...] = ()
    fields: tuple[str, ...] = ("jac",)


# SciPy's default tolerances. A solve aims for jopt's, but its limit on steps was set for these.
_SIMPLEX_TOL, _GRADIENT_TOL, _KKT_TOL = 1e-4, 1e-5, 1e-6
_DESCENT, _TRUST = Codes(0, 1, 2, 3), Codes(0, 1, 2)
_BOUNDS, _BOTH, _HESSIAN = ("bounds",), ("bounds", "constraints"), ("jac", "hess")
_METHODS = {
    "Nelder-Mead": _Method(_nelder_mead, Codes(0, 2, 3), _BOUNDS, ("final_simplex",)),
    "Powell": _Method(_nelder_mead, Codes(0, 2, 3), _BOUNDS, ()),
    "CG": _Method(lambda o: NonlinearCG(line_search=_wolfe(o, NonlinearCG())), _DESCENT),
    "BFGS": _Method(
        lambda o: BFGS(line_search=_wolfe(o, BFGS())), _DESCENT, (), ("jac", "inverse")
    ),
    "Newton-CG": _Method(_trust_region("steihaug"), _DESCENT),
    "L-BFGS-B": _Method(
        lambda o: LBFGSB(memory=o.take("maxcor")), _TRUST, _BOUNDS, ("jac", "operator")
    ),
    "TNC": _Method(lambda _: LBFGSB(), Codes(0, 3, 4, infeasible=-1), _BOUNDS),
    "COBYLA": _Method(_nelder_mead, Codes(0, 3, 7, -2), _BOTH, ("maxcv",)),
    "COBYQA": _Method(_nelder_mead, Codes(0, 6, -2, infeasible=-1), _BOTH, ("maxcv",)),
    "SLSQP": _Method(lambda _: None, Codes(0, 9, 8, infeasible=4), _BOTH, ("jac", "multipliers")),
    "trust-constr": _Method(lambda _: None, Codes(1, 0, 4, stopped=3), _BOTH, ("jac", "v")),
    "dogleg": _Method(_trust_region("dogleg"), _TRUST, (), _HESSIAN),
    "trust-ncg": _Method(_trust_region("steihaug"), _TRUST),
    "trust-exact": _Method(_trust_region("exact"), _TRUST, (), _HESSIAN),
    "trust-krylov": _Method(_trust_region("steihaug"), _TRUST),
}


def minimize(
    fun: UserFunction,
    x0: UserInput,
    args: UserInput = (),
    method: str | Solver | None = None,
    jac: UserInput = None,
    hess: UserInput = None,
    hessp: UserInput = None,
    bounds: UserInput = None,
    constraints: UserInput = (),
    tol: UserInput = None,
    callback: UserInput = None,
    options: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`. `method` may also be one of jopt's solvers.

    JAX supplies the exact Hessian, so `hess` and `hessp` are never called.

    Examples:
        >>> result = jopt.scipy.minimize(lambda x: (x[0] - 3) ** 2, [0], bounds=[(None, 2)])
        >>> result.x.tolist(), result.success
        ([2.0], True)
    """
    x0 = start(x0)
    if x0.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension, but has shape {x0.shape}.")
    listed = scipy_constraints.read_constraints(constraints, x0)
    limits = None if bounds is None else Limits.of_pairs(bounds, x0.size, x0.dtype)
    chosen = _method(method, limits is not None, bool(listed))
    for part, given in (("bounds", limits), ("constraints", listed)):
        if given and part not in chosen.takes:
            warn(f"Method {method} cannot handle {part}.", RuntimeWarning)
    limits = limits if "bounds" in chosen.takes else None
    listed = listed if "constraints" in chosen.takes else []
    if limits is not None and ever(limits.lower > limits.upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")

    function = traced(with_arguments(fun, args), with_arguments(jac, args), x0, "fun")
    if function.output.size != 1:
        raise ValueError(f"fun must return a scalar value, but has shape {function.output.shape}.")
    rest, parts = Options(options, tol=tol), scipy_constraints.as_functions(listed)
    solver = chosen.solver(rest)
    if any(parts.values()) and not isinstance(method, Solver):
        solver = None
    box, to_point = limits and limits.as_bounds(), lambda z: z
    if limits and box and isinstance(solver, NelderMead):
        box, (to_point, x0) = None, folding_around(limits, x0)
    points = [as_numpy(to_point(x0))] if rest.take("return_all") else None

    def observer(record: History, step: int) -> None:
        x, value = as_numpy(to_point(record.x[step])), record.value[step]
        if points is not None:
            points.append(x)
        if callback is not None:
            _show(callback, x, value, step, with_state="v" in chosen.fields)

    solve = functools.partial(
        front.minimize, lambda z: function(to_point(z)).reshape(()), x0, solver=solver, bounds=box
    )
    keywords = rest.finish("catol", "feasibility_tol")
    enough = (
        _SIMPLEX_TOL if isinstance(solver, NelderMead) else _KKT_TOL if listed else _GRADIENT_TOL
    )
    solution, ending = observed(
        functools.partial(solve, **parts, **keywords),
        observer if callback or points else None,
        "callback" if callback else "return_all",
        enough if keywords["tol"] is None else None,
    )
    x, steps = as_numpy((to_point(solution.x), solution.steps))
    fields = {"x": x, "fun": solution.value, "nit": steps, "nfev": steps + 1}
    if "jac" in chosen.fields:
        fields |= {"jac": jacobian_at(function, x)[1][0], "njev": steps + 1}
    if "hess" in chosen.fields:
        fields["hess"] = jacobian_at(lambda x: jacobian_at(function, x)[1], x)[1]
    if isinstance(solver, TrustRegion):
        fields["nhev"] = steps + 1
    if "inverse" in chosen.fields:
        fields["hess_inv"] = solution.state.memory
    if "operator" in chosen.fields:
        fields["hess_inv"] = InverseHessian(solution.state.memory, solution.state.units + 0 * x)
    if "final_simplex" in chosen.fields:
        vertices, values = as_numpy((to_point(solution.state.vertices), solution.state.values))
        order = values.argsort()
        fields["final_simplex"] = library(order, vertices).asarray(vertices)[order], values[order]
    if "maxcv" in chosen.fields:
        fields["maxcv"] = scipy_constraints.largest_violation(listed, x)
    duals = as_numpy(solution.duals)
    if "multipliers" in chosen.fields:
        fields["multipliers"] = scipy_constraints.slsqp_multipliers(duals, x)
    if "v" in chosen.fields:
        fields |= scipy_constraints.trust_constr_fields(listed, limits, duals, x, fields["jac"])
        fields["niter"] = steps
    if points is not None and not is_traced(x):
        fields["allvecs"] = points
    return result_of(ending, success=succeeded(ending), status=chosen.codes.of(ending), **fields)


def _method(method: UserInput, has_bounds: bool, has_constraints: bool) -> _Method:
    if isinstance(method, Solver):
        return _Method(lambda _: method, _DESCENT, _BOTH, ())
    default = "SLSQP" if has_constraints else "L-BFGS-B" if has_bounds else "BFGS"
    return method_in(_METHODS, default if method is None else method)


def _show(callback: UserFunction, x: np.ndarray, value: Data, step: int, with_state: bool) -> None:
    """trust-constr alone may pass a second argument, and stops if the callback returns true."""
    if not (with_state and len(parameters_of(callback)) == 2):
        call_back(callback, x, fun=value, nit=step)
    elif callback(x, OptimizeResult(x=x, fun=value, nit=step)):
        raise StopIteration


class InverseHessian(Record):
    """The `hess_inv` of L-BFGS-B: an operator, of which `todense()` gives the matrix."""

    memory: UserInput
    units: Data

    @property
    def shape(self) -> tuple[int, int]:
        return self.units.size, self.units.size

    def dot(self, vectors: UserInput) -> Data:
        """The product with a vector or a matrix."""
        vectors = library(vectors).asarray(vectors, self.units.dtype)
        if not isinstance(self.memory, Pairs):
            return self.memory @ vectors
        pairs, free = jax.tree.map(jax.numpy.asarray, self.memory), np.ones(self.units.shape, bool)
        apply = functools.partial(pairs.apply_within, free=free, units=self.units)
        return as_numpy(apply(vectors) if vectors.ndim == 1 else jax.vmap(apply, 1, 1)(vectors))

    __matmul__ = matvec = dot

    def todense(self) -> Data:
        return self.dot(np.eye(self.units.size))

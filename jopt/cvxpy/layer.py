"""A parametrized CVXPY problem as a JAX function."""

from collections.abc import Sequence

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.api import checks
from jopt.api.solve import solve
from jopt.core.modes import library_modes
from jopt.core.record import Scalar, UserInput
from jopt.core.solution import Solution
from jopt.cvxpy import internals
from jopt.cvxpy.programs import Family
from jopt.cvxpy.solver import Solver
from jopt.linalg.layout import Layout

# CVXPY lets a value miss its parameter's sign by this much.
_SIGN_TOLERANCE = 1e-10


class Layer:
    """The function from a problem's parameters to its optimal variables.

    It is traced like any other JAX function, with no callback, so it works under `jit`, `vmap`,
    `grad`, `jacfwd` and `hessian`. It takes one instance: for a batch, use `jax.vmap`.

    Args:
        problem: A problem that follows CVXPY's rules for parameters (DPP).
        parameters: All of its parameters, in the order in which their values will be passed.
        variables: The variables to return.

    Examples:
        >>> import cvxpy as cp
        >>> x, point = cp.Variable(2), cp.Parameter(2)
        >>> nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
        >>> layer = jopt.cvxpy.Layer(nearest, [point], [x])
        >>> np.asarray(layer(jnp.array([3.0, 4.0]))[0]).round(6).tolist()
        [0.6, 0.8]
    """

    def __init__(
        self,
        problem: cvxpy.Problem,
        parameters: Sequence[cvxpy.Parameter],
        variables: Sequence[cvxpy.Variable],
    ) -> None:
        if not isinstance(problem, cvxpy.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}.")
        self.parameters = _leaves(parameters, problem.parameters(), cvxpy.Parameter)
        self.variables = _leaves(variables, problem.variables(), cvxpy.Variable)
        _check_complete(problem, self.parameters, self.variables)
        try:
            tensors, self._selections = internals.canonicalize(
                problem, Solver(), self.parameters, self.variables
            )
        except (cvxpy.error.DPPError, cvxpy.error.DCPError):
            raise ValueError(_broken_rule(problem)) from None
        self._family = Family(tensors)
        self._sense = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1

    def __call__(self, *values: UserInput, **options: UserInput) -> tuple[Array, ...]:
        """The variables' values. Whether they are optimal, only `solve` or `throw=True` tells."""
        return self.solve(*values, **options)[0]

    def solve(
        self, *values: UserInput, smoothing: Scalar = 0.0, **options: UserInput
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables' values, and the `Solution` with the status.

        Its `value` is that of the problem as written; its `x` and `duals` are those of CVXPY's
        canonical program.

        Args:
            *values: One array for each parameter, of that parameter's shape.
            smoothing: As for `jopt.coneprog`.
            **options: Those of `jopt.solve`.
        """
        if len(values) != len(self.parameters):
            names = ", ".join(parameter.name() for parameter in self.parameters)
            raise TypeError(
                f"The layer takes {len(self.parameters)} values, for {names}; it got {len(values)}."
            )
        checks.warn_if_cut(values)
        arrays = [_checked(p, value) for p, value in zip(self.parameters, values, strict=True)]
        dtype = Layout.of([0.0, *arrays], "The parameters", allow_complex=True).dtype
        with library_modes():
            parts = [_real_parts(p, a, dtype) for p, a in zip(self.parameters, arrays, strict=True)]
            flat = [_take(parts[k], places) for k, places in self._selections.parameters]
            program = self._family(flat, dtype).replace(smoothing=smoothing)
            found = solve(program, **options)
            value = self._sense * (found.value + self._family.offset(flat, dtype)[0])
            variables = tuple(_variable(found.x, code) for code in self._selections.variables)
        return variables, found.replace(value=value)


def _leaves(given: UserInput, known: Sequence[UserInput], kind: type) -> tuple[UserInput, ...]:
    noun, ids = kind.__name__.lower(), {leaf.id for leaf in known}
    if not isinstance(given, list | tuple):
        raise TypeError(f"{noun}s must be a list of cvxpy.{kind.__name__}, not {given!r}.")
    for leaf in given:
        if not isinstance(leaf, kind):
            raise TypeError(f"{noun}s holds {leaf!r}, which is no cvxpy.{kind.__name__}.")
        if leaf.id not in ids:  # type: ignore[attr-defined]
            raise ValueError(f"The {noun} {leaf} does not occur in the problem.")
    return tuple(given)


def _check_complete(
    problem: cvxpy.Problem, parameters: Sequence[cvxpy.Parameter], variables: Sequence[object]
) -> None:
    ids = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if parameter.id not in ids:
            raise ValueError(
                f"The problem's parameter {parameter.name()} is missing from parameters. List it, "
                "or put a constant in its place."
            )
        if ids.count(parameter.id) > 1:
            raise ValueError(f"The parameter {parameter.name()} is listed twice.")
    if not variables:
        raise ValueError("variables is empty. List those whose values the layer is to return.")


def _broken_rule(problem: cvxpy.Problem) -> str:
    """Name the smallest part of the problem that breaks the rules."""
    dpp, part = problem.is_dcp(), None
    parts = [problem.objective, *problem.constraints]
    while (broken := next((p for p in parts if not p.is_dcp(dpp=dpp)), None)) is not None:
        part, parts = broken, broken.args
    if not dpp:
        return f"The problem is not DCP, and so not DPP: CVXPY cannot show that {part} is convex."
    return (
        f"The problem is not DPP, because of {part}. The data must be affine in the parameters: "
        "give a product or a function of parameters a parameter of its own, and compute it in JAX."
    )


def _checked(parameter: cvxpy.Parameter, value: UserInput) -> Array:
    name, array = parameter.name(), jnp.asarray(value)
    if array.shape != parameter.shape:
        raise ValueError(
            f"The value of the parameter {name} has shape {array.shape}, but must have "
            f"{parameter.shape}. For a batch, use jax.vmap."
        )
    if jnp.iscomplexobj(array) and not parameter.is_complex():
        raise TypeError(f"The parameter {name} is real, but its value is complex.")
    sign, concrete = _sign(parameter), not isinstance(array, jax.core.Tracer)
    if sign and concrete and np.any(sign * np.asarray(array, float) < -_SIGN_TOLERANCE):
        word = "nonnegative" if sign > 0 else "nonpositive"
        raise ValueError(f"The parameter {name} is declared {word}, but its value is not.")
    return array


def _sign(parameter: cvxpy.Parameter) -> int:
    return int(parameter.is_nonneg()) - int(parameter.is_nonpos())


def _real_parts(parameter: cvxpy.Parameter, array: Array, dtype: np.dtype) -> Array:
    if array.ndim > 1 and any(
        parameter.attributes[k] for k in ("symmetric", "hermitian", "PSD", "NSD")
    ):
        array = (array + array.conj().mT) / 2
    parts = (array.real, array.imag) if parameter.is_complex() else (array,)
    flat = jnp.concatenate([part.astype(dtype).ravel() for part in parts])
    # The proof of convexity rests on the sign, so a traced value that breaks it spoils the data.
    sign = _sign(parameter)
    return jnp.where(sign * flat < -_SIGN_TOLERANCE, jnp.nan, flat) if sign else flat


def _take(vector: Array, places: np.ndarray) -> Array:
    if places.size and np.all(np.diff(places) == 1):
        return vector[places[0] : places[-1] + 1]
    return vector.at[places].get(mode="clip", wrap_negative_indices=False)


def _variable(x: Array, code: np.ndarray) -> Array:
    if np.iscomplexobj(code):
        return jax.lax.complex(_variable(x, code.real), _variable(x, code.imag))
    entries = _take(x, np.maximum(np.abs(code.ravel()).astype(np.int32) - 1, 0)).reshape(code.shape)
    return entries if np.all(code > 0) else np.sign(code).astype(x.dtype) * entries

"""`jopt.scipy.root_scalar`, `brentq` and `minimize_scalar`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jopt.api import roots
from jopt.api.solve import solve
from jopt.core import control
from jopt.core.modes import entry_point
from jopt.core.record import UserFunction, UserInput
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import select
from jopt.problems.accuracy import default_tol
from jopt.problems.equations.scalar import ScalarMinimization, ScalarRoot
from jopt.problems.programs.input import Data
from jopt.scipy.functions import traced, with_arguments
from jopt.scipy.inputs import ever, numbers, require_finite, start
from jopt.scipy.options import Options, method_in
from jopt.scipy.result import (
    Codes,
    OptimizeResult,
    as_numpy,
    ending_of,
    is_traced,
    known,
    library,
    or_raise,
    result_of,
    succeeded,
    where,
)
from jopt.solvers.scalar import Bisection, Brent, GoldenSection
from jopt.tracing.lift import Lifted

_ROOT_METHODS: dict[str, Solver | None] = {
    "bisect": Bisection(),
    **dict.fromkeys(("brentq", "brenth", "ridder", "toms748"), Brent()),
    **dict.fromkeys(("newton", "secant", "halley")),
}
_MINIMUM_METHODS: dict[str, Solver] = {
    "brent": Brent(),
    "bounded": Brent(),
    "golden": GoldenSection(),
}
_CODES = Codes(0, 1, 2)
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def root_scalar(
    f: UserFunction,
    args: UserInput = (),
    method: str | None = None,
    bracket: UserInput = None,
    fprime: UserInput = None,
    fprime2: UserInput = None,
    x0: UserInput = None,
    x1: UserInput = None,
    xtol: UserInput = None,
    rtol: UserInput = None,
    maxiter: int | None = None,
    options: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.root_scalar`. A method without a bracket is Newton's, in a trust region.

    Examples:
        >>> result = jopt.scipy.root_scalar(lambda x: x**3 - 8, bracket=[0, 5])
        >>> round(float(result.root), 4), result.flag
        (2.0, 'converged')
    """
    if method is None and bracket is None and x0 is None:
        raise ValueError("Unable to select a solver: pass a bracket or a starting point x0.")
    from_start = "halley" if fprime and fprime2 else "newton" if fprime or x1 is None else "secant"
    method = method or (from_start if bracket is None else "brentq")
    solver = method_in(_ROOT_METHODS, method)
    if (x0 if solver is None else bracket) is None:
        raise ValueError(f"{'x0' if solver is None else 'A bracket'} is needed for {method}.")
    points = start(x0, allow_complex=True) if solver is None else _points(bracket, "bracket", 2, 3)
    fprime = True if fprime2 and not callable(fprime2) else with_arguments(fprime, args)
    function = _of_one_number(with_arguments(f, args), fprime, points, "f")
    keywords = _keywords(Options(options, xtol=xtol, rtol=rtol, maxiter=maxiter), points)
    if solver is None:
        solution = roots.root(function, points.reshape(()), **keywords)
    else:
        solution = solve(ScalarRoot(function, (points[0], points[1])), solver=solver, **keywords)
    ending, steps = ending_of(solution), as_numpy(solution.steps)
    if known(ending, Status.BAD_BRACKET):
        raise ValueError(
            "f(a) and f(b) must have different signs, with a root between them and not a pole."
        )
    return result_of(
        ending,
        "flag",
        root=solution.x,
        iterations=steps,
        function_calls=steps + (1 if solver is None else 2),
        converged=succeeded(ending),
        method=method,
    )


def brentq(
    f: UserFunction,
    a: UserInput,
    b: UserInput,
    args: UserInput = (),
    xtol: UserInput = 2e-12,
    rtol: UserInput = 4 * 2.0**-52,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> UserInput:
    """`scipy.optimize.brentq`. Where that raises, a call under a transformation returns NaN.

    Examples:
        >>> round(float(jax.grad(lambda p: jopt.scipy.brentq(lambda x: x**2 - p, 0, 9))(4.0)), 4)
        0.25
    """
    if ever(xtol <= 0):
        raise ValueError(f"xtol too small ({xtol:g} <= 0)")
    result = root_scalar(f, args, "brentq", (a, b), xtol=xtol, maxiter=maxiter)
    x, ending = result.root, vars(result)["ending"]
    if known(ending, Status.NONFINITE):
        raise ValueError("A function value is NaN; solver cannot continue.")
    if disp:
        x = or_raise(x, ending, "Failed to converge")
    elif is_traced(ending):
        x = jnp.where((ending == Status.BAD_BRACKET) | (ending == Status.NONFINITE), jnp.nan, x)
    return (x, result) if full_output else x


def minimize_scalar(
    fun: UserFunction,
    bracket: UserInput = None,
    bounds: UserInput = None,
    args: UserInput = (),
    method: str | None = None,
    tol: UserInput = None,
    options: UserInput = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize_scalar`. Two points in `bracket` only start a search downhill.

    Examples:
        >>> round(float(jopt.scipy.minimize_scalar(lambda x: (x - 30) ** 2).x), 4)
        30.0
    """
    method = method or ("brent" if bounds is None else "bounded")
    solver = method_in(_MINIMUM_METHODS, method)
    if (method.lower() == "bounded") != (bounds is not None):
        raise ValueError("Method 'bounded' needs bounds, and the other methods take none.")
    if bounds is None:
        points = _points((0, 1) if bracket is None else bracket, "bracket", 2, 3)
    else:
        points = _points(bounds, "bounds", 2)
        require_finite(bounds=points)
        if ever(points[0] > points[1]):
            raise ValueError("The lower bound exceeds the upper bound.")
    function = _of_one_number(with_arguments(fun, args), None, points, "fun")
    guess, valid = None, True
    if bounds is None:
        triple, valid = as_numpy(_bracket_a_minimum(function, points))
        if points.size == 3 and ever(library(valid).logical_not(valid)):
            raise ValueError("The middle of a bracket must lie between its ends, and be lower.")
        points, guess = triple[::2], triple[1]
    problem = ScalarMinimization(function, (points[0], points[1]))
    solution = solve(problem, guess, solver=solver, **_keywords(Options(options, tol=tol), points))
    ending = where(valid, ending_of(solution), int(Status.BAD_BRACKET))
    return result_of(
        ending,
        success=succeeded(ending),
        status=_CODES.of(ending),
        x=solution.x,
        fun=solution.value,
        nit=solution.steps,
        nfev=as_numpy(solution.steps) + 1,
    )


def _points(given: UserInput, name: str, *sizes: int) -> Data:
    if not hasattr(given, "__len__") or len(given) not in sizes:
        raise ValueError(f"{name} must hold {' or '.join(map(str, sizes))} numbers.")
    return numbers([v.reshape(()) if isinstance(v, Array | np.ndarray) else v for v in given], name)


def _of_one_number(fun: UserInput, derivative: UserInput, points: Data, name: str) -> Lifted:
    function = traced(fun, derivative, points.ravel()[0], name, "fprime")
    if function.output.size != 1:
        raise ValueError(f"{name} must return a scalar, but has shape {function.output.shape}.")
    return function


def _keywords(options: Options, points: Data) -> dict[str, UserInput]:
    """SciPy's tolerances are absolute, and a looser `tol` would not promise them for a large x."""
    keywords, default = options.finish("rtol"), default_tol(np.finfo(points.dtype).dtype)
    if (tol := keywords["tol"]) is not None:
        keywords["tol"] = library(tol).minimum(tol, default)
    return keywords


@entry_point
def _bracket_a_minimum(function: Lifted, given: Data) -> tuple[Array, Array]:
    """Three points, and whether the middle one is lowest. From two, step downhill until it is."""
    function, points = lax.stop_gradient((function, jnp.asarray(given)))

    def sample(x: Array) -> Array:
        value = function(x).reshape(()).astype(x.dtype)
        return jnp.stack([x, jnp.where(jnp.isnan(value), jnp.inf, value)])

    def advance(samples: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b = samples[-2:]
        return a, b, sample(b[0] + _GOLDEN_RATIO * (b[0] - a[0]))

    def falls(samples: tuple[Array, ...]) -> Array:
        return (samples[2][1] < samples[1][1]) & jnp.isfinite(samples[2]).all()

    samples = tuple(map(sample, points))
    if len(samples) == 2:
        downhill = select(samples[0][1] < samples[1][1], samples[::-1], samples)
        samples = control.while_loop(falls, advance, advance(downhill))
    (a, left), (b, middle), (c, right) = samples
    between = ((a < b) & (b < c)) | ((c < b) & (b < a))
    lowest = (middle <= jnp.minimum(left, right)) & (middle < jnp.maximum(left, right))
    return jnp.stack([a, b, c]), between & lowest & jnp.isfinite(c)

"""Checks of the options that every front door shares."""

import inspect
import itertools
import numbers
import traceback
import warnings

import jax
import numpy as np

from jopt.core.record import UserInput
from jopt.core.solution import Solution
from jopt.driver.implicit import Implicit
from jopt.driver.protocol import Solver
from jopt.driver.unrolled import Unrolled
from jopt.linalg.layout import Layout
from jopt.problems.base import Problem


def check_options(
    problem: UserInput,
    solver: UserInput,
    tol: UserInput,
    max_steps: UserInput,
    derivative: UserInput,
    history: UserInput,
) -> None:
    """Raise for an option of the wrong type or range."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Pass a problem such as jopt.Minimization(fun) "
            "or jopt.read_mps(path), or call a front door such as jopt.minimize."
        )
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(_not_a_solver(solver))
    if tol is not None and not (_is_scalar(tol, "fiu") and (_is_traced(tol) or tol >= 0)):
        raise ValueError(f"tol must be a number that is not negative, or None; it is {tol!r}.")
    if max_steps is not None and not (
        _is_scalar(max_steps, "iu") and (_is_traced(max_steps) or 0 <= max_steps < 2**31)
    ):
        raise ValueError(f"max_steps must be an integer from 0 to 2**31 - 1; it is {max_steps!r}.")
    if not isinstance(derivative, Implicit | Unrolled):
        raise TypeError(
            f"derivative must be jopt.Implicit() or jopt.Unrolled(), not {derivative!r}."
        )
    if history not in (False, True, "iterates"):
        raise ValueError(f'history must be False, True or "iterates", not {history!r}.')
    if _is_traced(max_steps) and (history or isinstance(derivative, Unrolled)):
        raise TypeError(
            "With history or Unrolled, max_steps sets the size of arrays and cannot be traced: "
            "pass a Python integer."
        )


def warn_if_cut(*inputs: UserInput) -> None:
    """Warn if JAX is about to round float64 arrays to float32."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    wide = np.float64, np.complex128
    if any(isinstance(v, np.ndarray) and v.dtype in wide for v in jax.tree.leaves(inputs)):
        warn(
            "The float64 input is cut to float32, because JAX's 64-bit mode is off. Call "
            'jax.config.update("jax_enable_x64", True) at start-up, or pass float32 arrays.'
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the library."""
    frames = itertools.takewhile(
        lambda entry: entry[0].f_globals.get("__name__", "").startswith("jopt."),
        traceback.walk_stack(inspect.currentframe()),
    )
    warnings.warn(message, category, stacklevel=1 + len(list(frames)))


def check_warm_start(warm_start: UserInput, problem: Problem) -> None:
    """Raise unless the warm start is a solution with the problem's unknowns."""
    if warm_start is None:
        return
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution, not a {type(warm_start).__name__}. To start "
            "from a point, pass it as x0."
        )
    given, wanted = Layout.of(warm_start.x, "warm_start.x", allow_complex=True), problem.layout
    if (given.structure, given.shapes) != (wanted.structure, wanted.shapes):
        shapes = jax.tree.map(np.shape, (given.abstract(), wanted.abstract()))
        raise ValueError(
            "warm_start.x has shape {}, but this problem's x has {}. Pass the Solution of a "
            "problem of the same shape; map a batched one with jax.vmap.".format(*shapes)
        )
    if given.size != wanted.size:
        raise TypeError("warm_start.x and this problem's x must be complex in the same leaves.")


def _is_traced(value: UserInput) -> bool:
    return isinstance(value, jax.core.Tracer)


def _is_scalar(value: UserInput, kinds: str) -> bool:
    if not isinstance(value, numbers.Real | jax.Array | np.ndarray):
        return False
    return (
        getattr(value, "shape", ()) == ()
        and np.dtype(getattr(value, "dtype", type(value))).kind in kinds
    )


def _not_a_solver(solver: UserInput) -> str:
    if isinstance(solver, type) and issubclass(solver, Solver):
        return f"solver is the class {solver.__name__}. Pass an instance: {solver.__name__}()."
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return (
            "solver is no jopt.Solver. Wrap an optax optimizer as jopt.Optax(optimizer), and "
            "derive a solver of your own from jopt.Solver."
        )
    return f"solver must be a solver object such as jopt.BFGS(), or None; it is {solver!r}."

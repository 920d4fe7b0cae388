"""Easy problems with known answers, each rewritten in random systems of units."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

DECADES = {np.float64: 9, np.float32: 5}
SOLVED, WRONG = 0.01, 0.05


class Units(NamedTuple):
    """The factors on each unknown, on each equation or constraint, and on the objective."""

    x: np.ndarray
    rows: np.ndarray
    objective: np.ndarray


class Case(NamedTuple):
    """A problem with a parameter `p` between 1 and 2, whose natural unknowns are of order 1.

    Attributes:
        solve: From `p` and `Units` to jopt's `Solution`, whose `x` is `units.x * answer(p)`.
        answer: The closed form in natural units, written in JAX so that it has a derivative.
        scipy: From `p` and `Units` to SciPy's `x` and whether it claims success; or `None`.
        rows: The number of equations and constraints that take a unit.
        one_unit: Whether the unknowns must share a unit, as within a ball.
    """

    name: str
    solve: Callable
    answer: Callable
    scipy: Callable | None = None
    rows: int = 0
    one_unit: bool = False


class Counts(NamedTuple):
    tried: int
    solved: int
    false_successes: int
    wrong_derivatives: int


def all_cases():
    names = sorted(path.stem for path in (Path(__file__).parent / "cases").glob("[!_]*.py"))
    return [c for name in names for c in importlib.import_module(f"tests.units.cases.{name}").CASES]


def draw(case, dtype, count, seed):
    """Parameters and systems of units."""
    rng, size = np.random.default_rng(seed), np.size(case.answer(1.5))

    def factors(*shape):
        return (10 ** (DECADES[dtype] * rng.uniform(-1, 1, (count, *shape)))).astype(dtype)

    x = np.repeat(factors(1), size, axis=1) if case.one_unit else factors(size)
    return rng.uniform(1, 2, count).astype(dtype), Units(x, factors(case.rows), factors())


def exact(case, p):
    """The answers and their derivatives, in natural units."""
    both = jax.jit(jax.vmap(lambda p: jax.jvp(case.answer, (p,), (1.0,))))(p.astype(float))
    return (np.reshape(part, (len(p), -1)) for part in both)


def with_jopt(case, p, units):
    """For each draw: `x` and its reverse-mode derivative in natural units, and the success."""

    def point(p, units):
        solution = case.solve(p, units)
        x = solution.x.ravel() / units.x
        return x, (x, solution.success)

    solve = jax.jit(jax.jacrev(point, has_aux=True))
    runs = jax.device_get([solve(*one) for one in _each(p, units)])
    slopes, (x, success) = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    return x, slopes, success


def with_scipy(case, p, units):
    """The same, without a derivative. SciPy works in float64 whatever the draw's dtype."""
    runs = [case.scipy(*one) for one in _each(*jax.tree.map(np.float64, (p, units)))]
    x = np.reshape([x for x, _ in runs], units.x.shape) / units.x
    return x, None, np.array([success for _, success in runs], bool)


def count(case, p, x, slopes, success):
    """Judge each unknown beside itself, or beside its natural unit if it is zero."""
    answers, exact_slopes = exact(case, p)
    sizes = np.where(answers == 0, 1, np.abs(answers))
    error = _worst(np.abs(x - answers) / sizes)
    solved, wrong = success & (error <= SOLVED), np.zeros_like(success)
    if slopes is not None:
        slope_sizes = np.maximum(np.abs(exact_slopes), SOLVED * sizes)
        wrong = solved & (_worst(np.abs(slopes - exact_slopes) / slope_sizes) > WRONG)
    return Counts(
        len(p), int(solved.sum()), int(np.sum(success & (error > WRONG))), int(wrong.sum())
    )


def _each(p, units):
    return [(p[i], Units(*(part[i] for part in units))) for i in range(len(p))]


def _worst(errors):
    return np.max(np.nan_to_num(errors, nan=np.inf), axis=1)

"""What the methods for constraints share: their start, and their work in scaled unknowns."""

import abc
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jopt.core.solution import Solution
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import cast_like, select
from jopt.problems import stationarity
from jopt.problems.accuracy import Correction
from jopt.problems.smooth import constrained, kkt
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.constrained import units as unit_rules
from jopt.solvers.constrained.state import ConstrainedState

S = TypeVar("S", bound=ConstrainedState)

# How far inside its bound a start is put, relative to its size or to the width of its range.
_INSET = 1e-3


class ConstrainedSolver(Solver[Minimization, S]):
    """A method whose `_begin` and `_step` see the problem in the unknowns `x / units`."""

    problem_types: ClassVar = (Minimization,)
    handles: ClassVar = frozenset({"eq", "ineq", "bounds"})
    _unrolls = False

    def init(self, problem: Minimization, x0: Array) -> S:
        units = unit_rules.at_start(problem, x0)
        x = units * _move_inside(kkt.in_units(problem, units), x0 / units)
        multipliers = jnp.zeros(sum(kkt.counts(problem)), x0.dtype)
        return self._start(problem, x, multipliers, jnp.zeros((), x0.dtype), units)

    def update(self, problem: Minimization, state: S) -> S:
        units = state.units
        return self._step(kkt.in_units(problem, units), state.times(1 / units)).times(units)

    def resume(self, problem: Minimization, earlier: Solution) -> S:
        # The earlier constraints may have been others.
        counts = tuple(0 if y is None else y.size for y in (earlier.duals.eq, earlier.duals.ineq))
        multipliers = jnp.zeros(sum(kkt.counts(problem)), earlier.x.dtype)
        if counts == kkt.counts(problem) and multipliers.size:
            multipliers = constrained.join_duals(earlier.duals)
        x = problem.clip(earlier.x)
        if hasattr(earlier.state, "units"):
            scale, units = stationarity.scale_and_units(earlier.state)
        else:
            scale, units = jnp.zeros((), x.dtype), unit_rules.at_start(problem, x)
        return self._start(problem, x, multipliers, scale, units * jnp.ones_like(x))

    def resume_rescaled(self, problem: Minimization, state: S, correction: Correction) -> S:
        units, differ = unit_rules.revised(state.x, correction, state.units)
        rescaled = self._start(problem, state.x, state.multipliers, 0 * state.scale, units)
        # The first measure in new units knows no scale yet, and must not pass for an answer.
        rescaled = rescaled.replace(
            steps=state.steps, optimality=jnp.maximum(rescaled.optimality, state.optimality)
        )
        return select(differ, cast_like(rescaled, state), state)

    @abc.abstractmethod
    def _begin(self, problem: Minimization, x: Array, multipliers: Array, scale: Array) -> S:
        """The first state."""

    @abc.abstractmethod
    def _step(self, problem: Minimization, state: S) -> S:
        """The next state."""

    def _start(self, problem: Minimization, x: Array, y: Array, scale: Array, units: Array) -> S:
        state = self._begin(kkt.in_units(problem, units), x / units, y, scale)
        return state.times(units).replace(units=units)


def _move_inside(problem: Minimization, x: Array) -> Array:
    """Put the entries that are on or beyond a bound a little inside it.

    On a bound, logarithms and roots have no derivative, and products have a gradient of zero
    that would keep a method on a saddle.
    """
    if problem.box is None:
        return x
    lower, upper, x = problem.box.lower, problem.box.upper, problem.clip(x)
    inset = _INSET * jnp.minimum(kkt.lengths(x), upper - lower)
    return jnp.where(x == lower, x + inset, jnp.where(x == upper, x - inset, x))

"""A problem's functions and derivatives near one point, as NumPy arrays in float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.driver.protocol import full_precision
from jopt.problems import stationarity
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth import kkt

# Decomposing a larger Hessian takes more than some seconds.
HESSIAN_LIMIT = 3000
# A function's size is judged over this share of x's. At the point itself, all derivatives of a
# function such as x⁴ may vanish.
_PROBE = 0.01


class Sample(NamedTuple):
    """The objective and the constraints, equalities first, with their first derivatives."""

    value: Any
    gradient: Any
    constraints: Any
    jacobian: Any


class Local:
    """A flat problem at the point `x`.

    Attributes:
        here: The functions at `x`.
        lengths: The length against which a change of each unknown is measured.
        scale: The size that the objective's gradients have near `x`.
        widths: How much each constraint changes over a step of `lengths`.
        linear: Which constraints have the same gradient nearby.
    """

    def __init__(self, problem: Any, x: Array, tol: float) -> None:
        self.problem, self.tol, self.dtype = problem, tol, x.dtype
        self.eps = float(np.finfo(x.dtype).eps)
        self.x = to_numpy(x)
        self.lengths = np.maximum(1, np.abs(self.x))
        self.counts = counts(problem)
        box = problem.bounds
        infinite = np.full(x.size, np.inf)
        self.lower: np.ndarray = to_numpy(box.lower) if box else -infinite
        self.upper: np.ndarray = to_numpy(box.upper) if box else infinite
        self.here = here = self.sample(self.x)

        self.scale = largest(here.gradient)
        self.widths = largest(here.jacobian * self.lengths, axis=1)
        self.linear = np.ones(here.constraints.size, bool)
        move = _PROBE * self.lengths * to_numpy(stationarity.irregular(x, 0))
        for near in (self.sample(self.x + move), self.sample(self.x - move)):
            self.scale = max(self.scale, largest(_finite(near.gradient - here.gradient)) / _PROBE)
            change = _finite(np.abs(near.constraints - here.constraints))
            self.widths = np.maximum(self.widths, change / _PROBE / np.sqrt(x.size))
            self.linear &= np.all(near.jacobian == here.jacobian, axis=1)
        self.scale = self.scale or 1.0
        self.widths = np.where(self.widths > 0, self.widths, np.finfo(float).tiny ** 0.5)

    def sample(self, x: np.ndarray) -> Sample:
        """The functions at another point."""
        return to_numpy(_sample(self.problem, self._inside(x)))

    def hessian(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray | None:
        """The Lagrangian's Hessian; `None` if it is too large or not finite."""
        if x.size > HESSIAN_LIMIT:
            return None
        matrix = to_numpy(_hessian(self.problem, self._inside(x), multipliers.astype(self.dtype)))
        return (matrix + matrix.T) / 2 if np.isfinite(matrix).all() else None

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """A function need not be defined any further outside its bounds than the point is."""
        lower, upper = np.minimum(self.lower, self.x), np.maximum(self.upper, self.x)
        return np.clip(x, lower, upper).astype(self.dtype)


def counts(problem: Any) -> tuple[int, int]:
    """The numbers of equalities and inequalities of any kind of problem."""
    if isinstance(problem, QuadraticProgram):
        return problem.b_eq.size, problem.b_ub.size
    return kkt.counts(problem) if hasattr(problem, "eq") else (0, 0)


def largest(array: np.ndarray, axis: int | None = None) -> Any:
    """The largest magnitude; 0 for none."""
    return np.max(np.abs(array), axis=axis, initial=0.0)


def to_numpy(tree: Any) -> Any:
    """Every leaf as a float64 array."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _constraints(problem: Any, x: Array) -> Array:
    if isinstance(problem, QuadraticProgram):
        excess = jnp.where(problem.b_ub == jnp.inf, -1, problem.A_ub @ x - problem.b_ub)
        return jnp.concatenate([problem.A_eq @ x - problem.b_eq, excess])
    return kkt.constraints(problem, x) if hasattr(problem, "eq") else x[:0]


@jax.jit
def _sample(problem: Any, x: Array) -> Sample:
    with full_precision():
        values = _constraints(problem, x)
        mode = jax.jacrev if values.size < x.size else jax.jacfwd
        jacobian = mode(lambda x: _constraints(problem, x))(x)
        return Sample(*jax.value_and_grad(problem.objective)(x), values, jacobian)


@jax.jit
def _hessian(problem: Any, x: Array, multipliers: Array) -> Array:
    with full_precision():
        return jax.hessian(lambda x: problem.objective(x) + multipliers @ _constraints(problem, x))(
            x
        )

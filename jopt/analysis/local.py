"""A problem's functions and derivatives near one point, as NumPy arrays in float64."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.core.modes import entry_point
from jopt.core.record import PyTree
from jopt.linalg.arithmetic import irregular
from jopt.problems.fitting.least_squares import LeastSquares
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth import kkt
from jopt.problems.smooth.minimization import Minimization

# Decomposing a larger Hessian takes more than some seconds.
HESSIAN_LIMIT = 3000
# A function's size is judged over this share of x's. At the point itself, all derivatives of a
# function such as x⁴ may vanish.
_PROBE = 0.01

Checked: TypeAlias = Minimization | LeastSquares | QuadraticProgram
Fields: TypeAlias = dict[str, PyTree]
"""Some fields of an `OptimalityReport`, by name."""


class Sample(NamedTuple):
    """The objective and the constraints, equalities first, with their first derivatives."""

    value: np.ndarray
    gradient: np.ndarray
    constraints: np.ndarray
    jacobian: np.ndarray


class Local:
    """A flat problem at a point, in the unknowns `x / units`.

    Attributes:
        here: The functions at `x`.
        lengths: The length against which a change of each unknown is measured.
        scale: The size that the objective's gradients have near `x`.
        widths: How much each constraint changes over a step of `lengths`.
        linear: Which constraints have the same gradient nearby.
    """

    def __init__(
        self, problem: Checked, x: Array | np.ndarray, tol: float, units: np.ndarray | float = 1.0
    ) -> None:
        self.problem, self.tol, self.dtype = problem, tol, x.dtype
        self.eps = float(np.finfo(x.dtype).eps)
        self.units = units * np.ones(x.size)
        self.x = to_numpy(x) / units
        self.lengths = np.maximum(1, np.abs(self.x))
        self.counts = counts(problem)
        box = problem.bounds
        infinite = np.full(x.size, np.inf)
        self.lower: np.ndarray = to_numpy(box.lower) / units if box else -infinite
        self.upper: np.ndarray = to_numpy(box.upper) / units if box else infinite
        self.here = here = self.sample(self.x)

        self.scale = largest(here.gradient)
        self.widths = largest(here.jacobian * self.lengths, axis=1)
        self.linear = np.ones(here.constraints.size, bool)
        move = _PROBE * self.lengths * to_numpy(irregular(jnp.asarray(x), 0))
        for near in (self.sample(self.x + move), self.sample(self.x - move)):
            self.scale = max(self.scale, largest(_finite(near.gradient - here.gradient)) / _PROBE)
            change = _finite(np.abs(near.constraints - here.constraints))
            self.widths = np.maximum(self.widths, change / _PROBE / np.sqrt(x.size))
            self.linear &= np.all(near.jacobian == here.jacobian, axis=1)
        self.scale = self.scale or 1.0
        self.widths = np.where(self.widths > 0, self.widths, np.finfo(float).tiny ** 0.5)

    def sample(self, x: np.ndarray) -> Sample:
        """The functions at another point."""
        value, gradient, values, jacobian = to_numpy(_sample(self.problem, self._inside(x)))
        return Sample(value, gradient * self.units, values, jacobian * self.units)

    def rows(self, sample: Sample, places: np.ndarray) -> np.ndarray:
        """The gradients at rising places among all constraints, lower and upper bounds."""
        m, n = sample.jacobian.shape
        sides = places[places >= m] - m
        bounds = np.zeros((sides.size, n))
        bounds[np.arange(sides.size), sides % n] = np.where(sides < n, -1, 1)
        return np.concatenate([sample.jacobian[places[places < m]], bounds])

    def own_units(self) -> np.ndarray | None:
        """Each unknown's own size as a power of two; `None` if all are of ordinary size."""
        sizes, here = np.abs(self.x), self.here
        if not np.any(np.abs(np.log(sizes[sizes > 0])) > -np.log(self.eps) / 5):
            return None
        # An entry at zero takes the size at which it starts to matter.
        matrix = np.vstack([here.jacobian, here.gradient])
        guess = least_ratio(np.abs(here.jacobian) @ sizes, here.jacobian)
        if (hessian := self.hessian(self.x, np.zeros(len(here.jacobian)))) is not None:
            change = sizes @ np.abs(hessian) @ sizes + np.abs(here.gradient) @ sizes
            guess = np.fmin(guess, np.sqrt((change or np.nan) / np.abs(np.diag(hessian))))
        guess = np.where(np.isinf(guess), least_ratio(np.abs(matrix) @ sizes, matrix), guess)
        sizes = np.where(sizes > 0, sizes, guess)
        return 2 ** np.floor(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)))

    def hessian(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray | None:
        """The Lagrangian's Hessian; `None` if it is too large or not finite."""
        if x.size > HESSIAN_LIMIT:
            return None
        weights = jnp.asarray(multipliers, self.dtype)
        matrix = to_numpy(_hessian(self.problem, self._inside(x), weights))
        matrix = self.units[:, None] * matrix * self.units
        return (matrix + matrix.T) / 2 if np.isfinite(matrix).all() else None

    def _inside(self, x: np.ndarray) -> Array:
        """A function need not be defined any further outside its bounds than the point is."""
        lower, upper = np.minimum(self.lower, self.x), np.maximum(self.upper, self.x)
        return jnp.asarray(self.units * np.clip(x, lower, upper), self.dtype)


def counts(problem: Checked) -> tuple[int, int]:
    """The numbers of equalities and inequalities of any kind of problem."""
    if isinstance(problem, QuadraticProgram):
        return problem.b_eq.size, problem.b_ub.size
    return kkt.counts(problem) if isinstance(problem, Minimization) else (0, 0)


def largest(array: np.ndarray, axis: int | None = None) -> PyTree:
    """The largest magnitude; 0 for none."""
    return np.max(np.abs(array), axis=axis, initial=0.0)


def least_ratio(terms: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each column, the least multiple at which it rivals a row's terms; infinite if none."""
    ratios = np.where(terms[:, None] > 0, terms[:, None] / np.abs(matrix), np.inf)
    return np.min(ratios, axis=0, initial=np.inf)


def to_numpy(tree: PyTree) -> PyTree:
    """Every leaf as a float64 array."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _constraints(problem: Checked, x: Array) -> Array:
    if isinstance(problem, QuadraticProgram):
        excess = jnp.where(problem.b_ub == jnp.inf, -1, problem.A_ub @ x - problem.b_ub)
        return jnp.concatenate([problem.A_eq @ x - problem.b_eq, excess])
    return kkt.constraints(problem, x) if isinstance(problem, Minimization) else x[:0]


@entry_point
def _sample(problem: Checked, x: Array) -> tuple[Array, ...]:
    values = _constraints(problem, x)
    mode = jax.jacrev if values.size < x.size else jax.jacfwd
    jacobian = mode(lambda x: _constraints(problem, x))(x)
    return *jax.value_and_grad(problem.objective)(x), values, jacobian


@entry_point
def _hessian(problem: Checked, x: Array, multipliers: Array) -> Array:
    return jax.hessian(lambda x: problem.objective(x) + multipliers @ _constraints(problem, x))(x)

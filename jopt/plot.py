"""Pictures of a solve. They need matplotlib: the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. Where a function takes
solutions, pass one, or a dict from labels to several.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jopt.api.solve import solve
from jopt.core.modes import library_modes
from jopt.core.record import UserFunction
from jopt.core.solution import History, Solution
from jopt.problems.programs.quadratic import QuadraticProgram
from jopt.problems.smooth.minimization import Minimization

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "iterates", "polygon"]

Solutions: TypeAlias = Solution | Mapping[str, Solution]
Label: TypeAlias = Any
"""A key of the user's dict of solutions, or `None` for a single one."""
Limits: TypeAlias = tuple[tuple[float, float], tuple[float, float]]

# Points along each side of the grid: enough for smooth contours at the default figure size.
_GRID = 201
_SHADE, _EDGE = "#dcebf7", "#3b6f9c"


def convergence(
    solutions: Solutions,
    quantity: Literal["optimality", "value"] = "optimality",
    *,
    optimal_value: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the optimality or the value against the step. A batch gives one curve per instance.

    Args:
        solutions: Solved with `history=True`.
        quantity: What to draw.
        optimal_value: If given, the value is drawn as its distance from this, on a log scale.
        ax: The matplotlib axes.

    Examples:
        >>> sol = jopt.minimize(lambda x: jnp.cosh(x - 3), 0.0, history=True)
        >>> jopt.plot.convergence({"BFGS": sol}).get_ylabel()
        'optimality'
    """
    if quantity not in ("optimality", "value"):
        raise ValueError(f'quantity must be "optimality" or "value", not {quantity!r}.')
    gap = quantity == "value" and optimal_value is not None
    curves = {k: getattr(_history(s, "True"), quantity) for k, s in _labelled(solutions).items()}
    ax = _axes(ax)
    for label, batch in curves.items():
        values = np.abs(np.asarray(batch) - optimal_value) if gap else np.asarray(batch)
        first, *others = values.reshape(-1, values.shape[-1])
        (line,) = ax.plot(first[: _length(first)], label=label)
        for curve in others:
            ax.plot(curve[: _length(curve)], color=line.get_color(), alpha=0.4, linewidth=0.8)
    if gap or quantity == "optimality":
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="|value − optimal value|" if gap else quantity)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    return _with_legend(ax)


def iterates(
    problem: Minimization | UserFunction,
    solutions: Solutions,
    *,
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the path of the iterates over the contours and the feasible set, for two unknowns.

    Args:
        problem: A `Minimization`, whose bounds, set, constraints and penalty are drawn too; or
            just the objective.
        solutions: Solved with `history="iterates"`.
        limits: `((left, right), (bottom, top))`; by default a margin around the paths.
        ax: The matplotlib axes.

    Examples:
        >>> problem = jopt.Minimization(lambda x: x[0] + x[1] ** 2, within=jopt.sets.Ball(1.0))
        >>> sol = jopt.solve(problem, jnp.array([0.5, 0.5]), history="iterates")
        >>> jopt.plot.iterates(problem, sol).get_xlabel()
        '$x_0$'
    """
    paths = {label: _path(solution) for label, solution in _labelled(solutions).items()}
    problem = problem if isinstance(problem, Minimization) else Minimization(problem)
    flat = problem.trace(next(iter(_labelled(solutions).values())).x).flatten()
    limits = limits or _around(np.concatenate(list(paths.values())))
    grid = np.meshgrid(*(np.linspace(*side, _GRID) for side in limits))

    @library_modes()
    def on_grid(function: Callable[[Array], Array]) -> np.ndarray:
        points = np.stack(grid, axis=-1).reshape(-1, 2).astype(flat.layout.dtype)
        values = np.asarray(jax.jit(jax.vmap(function))(points))
        return values.T.reshape(-1, _GRID, _GRID)

    ax = _axes(ax)
    _contours(ax, grid, on_grid(lambda x: flat.objective(x) + flat.penalty_value(x))[0])
    # A set is drawn a little thick, so that one without interior shows as a line.
    width = max(abs(high - low) for low, high in limits) / _GRID / 2

    def violation(x: Array) -> Array:
        parts = [] if flat.ineq is None else [flat.ineq(x)]
        if flat.within is not None:
            parts.append(jnp.linalg.norm(x - flat.project(x))[None] - width)
        if flat.box is not None:
            parts += [flat.box.lower - x, x - flat.box.upper]
        return jnp.max(jnp.concatenate(parts))

    if flat.parts() & {"ineq", "within", "bounds"}:
        (outside,) = on_grid(violation)
        if np.nanmin(outside) < 0:
            ax.contourf(*grid, outside, [np.nanmin(outside), 0], colors=[_SHADE], zorder=0)
        _zero_line(ax, grid, outside)
    for residual in () if flat.eq is None else on_grid(flat.eq):
        _zero_line(ax, grid, residual)
    return _finish(ax, paths, limits)


@library_modes()
def polygon(
    problem: QuadraticProgram,
    solutions: Solutions | None = None,
    *,
    central_path: bool = True,
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the feasible polygon of an LP or QP in two unknowns, its contours and central path.

    Args:
        problem: The program; an LP has `P=None`. Integrality is not drawn.
        solutions: Their points are marked, and with `history="iterates"` their paths.
        central_path: Whether to draw the points that `smoothing=μ` gives as `μ` falls to zero.
        limits: `((left, right), (bottom, top))`; by default a margin around the vertices.
        ax: The matplotlib axes.

    Examples:
        >>> lp = jopt.QuadraticProgram(None, [-1.0, -2.0], [[1.0, 1.0]], [3.0], bounds=(0, 2))
        >>> len(jopt.plot.polygon(lp, central_path=False).patches)
        1
    """
    if not isinstance(problem, QuadraticProgram):
        raise TypeError(f"problem must be a QuadraticProgram, not a {type(problem).__name__}.")
    flat = problem.trace(None).flatten().dense()
    _require_two(flat.layout.size)
    A = np.concatenate([flat.A_ub, flat.A_eq, -flat.A_eq, -np.eye(2), np.eye(2)])
    b = np.concatenate([flat.b_ub, flat.b_eq, -flat.b_eq, -flat.bounds.lower, flat.bounds.upper])
    A, b = A[np.isfinite(b)].astype(float), b[np.isfinite(b)].astype(float)
    paths = {
        label: np.asarray(s.x)[None] if s.history is None or s.history.x is None else _path(s)
        for label, s in _labelled(solutions or {}).items()
    }
    limits = limits or _around(np.concatenate([_vertices(A, b), *paths.values()]))
    (left, right), (bottom, top) = np.sort(limits)
    # Sides beyond the frame close an unbounded polygon.
    beyond = max(right - left, top - bottom) + np.array([-left, -bottom, right, top])
    corners = _vertices(np.vstack([A, -np.eye(2), np.eye(2)]), np.append(b, beyond))

    ax = _axes(ax)
    grid = np.meshgrid(*(np.linspace(*side, _GRID) for side in limits))
    points = np.stack(grid, axis=-1).astype(flat.layout.dtype)
    values = np.asarray(jax.vmap(jax.vmap(flat.objective))(jnp.asarray(points)))
    _contours(ax, grid, values)
    if len(corners):
        offsets = corners - corners.mean(axis=0)
        ring = corners[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]
        ax.fill(*ring.T, facecolor=_SHADE, edgecolor=_EDGE, linewidth=1.5, zorder=0)
    if central_path and len(corners):
        relaxed = problem.replace(integrality=None)
        # From where the barrier outweighs the objective, to where it no longer shows.
        weights = ((np.ptp(values) or 1) * np.geomspace(10, 1e-4, 60)).astype(points.dtype)
        path = jax.vmap(lambda weight: solve(relaxed.replace(smoothing=weight)))(weights)
        if np.any(path.success):
            ax.plot(*np.asarray(path.x)[path.success].T, "k--", linewidth=1.2, label="central path")
    return _finish(ax, paths, limits)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jopt.plot needs matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]


def _labelled(solutions: Solutions) -> Mapping[Label, Solution]:
    labelled = solutions if isinstance(solutions, Mapping) else {None: solutions}
    if not all(isinstance(solution, Solution) for solution in labelled.values()):
        raise TypeError("solutions must be a Solution, or a dict from labels to Solutions.")
    return labelled


def _history(solution: Solution, option: str) -> History:
    if solution.history is None or (option != "True" and solution.history.x is None):
        raise ValueError(f"The solution lacks the history to draw. Solve with history={option}.")
    return solution.history


def _length(curve: np.ndarray) -> int:
    """The length without the NaN entries that follow the last step."""
    return int(np.max(np.flatnonzero(~np.isnan(curve)), initial=0)) + 1


def _path(solution: Solution) -> np.ndarray:
    if np.ndim(solution.steps):
        raise ValueError("solutions holds a batch. Pick one instance with jax.tree.map.")
    leaves = jax.tree.leaves(_history(solution, '"iterates"').x)
    path = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves])
    _require_two(path.shape[1])
    return path[: int(solution.steps) + 1]


def _require_two(size: int) -> None:
    if size != 2:
        raise ValueError(f"The picture needs a problem with two unknowns; this one has {size}.")


def _around(points: np.ndarray) -> Limits:
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    margin = 0.2 * np.where(high > low, high - low, np.max(high - low) or 5)
    return (low[0] - margin[0], high[0] + margin[0]), (low[1] - margin[1], high[1] + margin[1])


def _vertices(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The crossings of two rows that satisfy all the others."""
    pairs = np.array(list(itertools.combinations(range(len(A)), 2)), int).reshape(-1, 2)
    lengths = np.linalg.norm(A, axis=1)
    pairs = pairs[np.abs(np.linalg.det(A[pairs])) > 1e-9 * lengths[pairs].prod(axis=1)]
    points = np.linalg.solve(A[pairs], b[pairs][..., None])[..., 0]
    # The allowance covers data that were rounded to float32.
    return points[(points @ A.T - b <= 1e-6 * (np.abs(points) @ np.abs(A.T) + abs(b))).all(axis=1)]


def _contours(ax: Axes, grid: Sequence[np.ndarray], values: np.ndarray) -> None:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    # Levels at quantiles stay evenly spread however steep the function is.
    levels = np.unique(np.quantile(finite, np.linspace(0.03, 0.99, 16) ** 2))
    if len(levels) > 1:
        ax.contour(*grid, values, levels, colors="0.65", linewidths=0.6, linestyles="solid")


def _zero_line(ax: Axes, grid: Sequence[np.ndarray], values: np.ndarray) -> None:
    if np.nanmin(values) < 0 < np.nanmax(values):
        ax.contour(*grid, values, [0], colors=_EDGE, linewidths=1.5)


def _finish(ax: Axes, paths: Mapping[Label, np.ndarray], limits: Limits) -> Axes:
    for label, path in paths.items():
        (line,) = ax.plot(*path.T, ".-", markersize=5, linewidth=1.1, label=label)
        ax.plot(*path[-1], "*", color=line.get_color(), markersize=13, markeredgecolor="k")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="$x_0$", ylabel="$x_1$")
    return _with_legend(ax)


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax

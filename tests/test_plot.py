"""The pictures hold the right geometry."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jopt

pytestmark = pytest.mark.slow

Figure = pytest.importorskip("matplotlib.figure").Figure
PROBLEM = jopt.Minimization(
    lambda x: (x["a"] - 2) ** 2 + 5 * (x["b"] - 1) ** 2, within=jopt.sets.Ball(1.0)
)
SQUARE = ((-2, 2), (-2, 2))


@pytest.fixture(scope="module")
def solution():
    return jopt.solve(PROBLEM, {"a": -0.5, "b": -0.5}, history="iterates", max_steps=100)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_draws_the_steps_taken(solution, ax):
    jopt.plot.convergence({"FISTA": solution}, ax=ax)
    jopt.plot.convergence(solution, "value", optimal_value=1.0, ax=ax)
    taken = int(solution.steps) + 1
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), solution.history.optimality[:taken])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), solution.history.value[:taken] - 1)
    assert (ax.get_yscale(), ax.get_legend_handles_labels()[1]) == ("log", ["FISTA"])


def test_iterates_draws_the_path_and_the_edge_of_the_set(solution, ax):
    jopt.plot.iterates(PROBLEM, solution, limits=SQUARE, ax=ax)
    ends = ax.lines[0].get_xydata()[[0, -1]]
    np.testing.assert_allclose(ends, [[-0.5, -0.5], [solution.x["a"], solution.x["b"]]])
    edge = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(np.hypot(*edge.T), 1, atol=0.02)


def test_iterates_draws_an_equation_as_a_curve(solution, ax):
    problem = jopt.Minimization(PROBLEM.fun, eq=lambda x: x["b"] - x["a"] ** 2, bounds=(-1, 1))
    jopt.plot.iterates(problem, solution, ax=ax)
    a, b = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(b, a**2, atol=1e-3)


def test_polygon_has_the_vertices_and_a_path_from_the_centre_to_the_answer(ax):
    lp = jopt.QuadraticProgram(None, [-1.0, -2.0], [[1.0, 1.0]], [3.0], bounds=(0, None))
    jopt.plot.polygon(lp, ax=ax)
    assert {tuple(corner) for corner in ax.patches[0].get_xy().round(9)} == {(0, 0), (3, 0), (0, 3)}
    np.testing.assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[1, 1], [0, 3]], atol=0.02)


def test_what_cannot_be_drawn_is_explained(solution):
    with pytest.raises(ValueError, match="history=True"):
        jopt.plot.convergence(solution.replace(history=None))
    with pytest.raises(ValueError, match="quantity must be"):
        jopt.plot.convergence(solution, "gap")
    with pytest.raises(TypeError, match="dict from labels"):
        jopt.plot.iterates(PROBLEM, [solution])
    with pytest.raises(ValueError, match="two unknowns"):
        jopt.plot.polygon(jopt.QuadraticProgram(None, jnp.ones(3)))


def test_a_missing_matplotlib_is_explained(solution, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jopt.plot.convergence(solution)

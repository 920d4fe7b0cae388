"""An empty polyhedron."""

import numpy as np

import jopt


def test_the_first_state_is_infeasible_and_the_projection_nan():
    empty = jopt.sets.Polyhedron(np.array([[1, 1], [-2, -2]]), np.array([1, -3]))
    problem = jopt.Minimization(lambda x: x @ x, within=empty)
    assert jopt.ProjectedGradient().init(problem, np.ones(2)).status == jopt.Status.INFEASIBLE
    assert np.isnan(empty.project(np.ones(2))).all()

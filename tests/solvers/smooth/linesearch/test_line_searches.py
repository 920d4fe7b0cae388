import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jopt
from jopt.linesearch import Armijo, Wolfe


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def accepted_steps(solver, seed):
    """Each step with its change of value and its slopes at both ends, measured by SciPy."""
    x0 = np.random.default_rng(seed).uniform(-2, 2, 3)
    solution = jopt.minimize(rosenbrock, x0, solver=solver, history="iterates", max_steps=200)
    path = np.asarray(solution.history.x)[: int(solution.steps) + 1]
    assert len(path) > 5
    steps, gradients = np.diff(path, axis=0), rosen_der(path.T).T
    before, after = np.sum(gradients[:-1] * steps, axis=1), np.sum(gradients[1:] * steps, axis=1)
    return steps, gradients[:-1], np.diff(rosen(path.T)), before, after


@pytest.mark.slow
@pytest.mark.parametrize("strong", [True, False])
def test_every_accepted_wolfe_step_meets_its_conditions(strong):
    for seed, (decrease, curvature) in enumerate(5 * [(1e-4, 0.9), (1e-4, 0.1), (0.3, 0.5)]):
        search = Wolfe(decrease=decrease, curvature=curvature, strong=strong)
        _, _, change, before, after = accepted_steps(jopt.BFGS(line_search=search), seed)
        assert np.all(before < 0)
        assert np.all(change <= decrease * before + 1e-20)
        assert np.all((np.abs(after) if strong else -after) <= -curvature * before + 1e-20)


def test_armijo_takes_the_first_step_of_its_sequence_that_decreases_enough():
    solver = jopt.GradientDescent(line_search=Armijo(decrease=0.3, shrink=0.5, initial=1.0))
    steps, gradients, change, before, _ = accepted_steps(solver, 0)
    assert np.all(change <= 0.3 * before)
    halvings = -np.log2(np.linalg.norm(steps, axis=1) / np.linalg.norm(gradients, axis=1))
    np.testing.assert_allclose(halvings, np.round(halvings), atol=1e-9)
    starts = np.random.default_rng(0).uniform(-2, 2, 3) + np.cumsum(steps, axis=0) - steps
    assert np.all(rosen((starts + 2 * steps).T) - rosen(starts.T) > 0.3 * 2 * before)

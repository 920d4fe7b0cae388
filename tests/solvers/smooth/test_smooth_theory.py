"""What the textbooks prove about each method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jopt
from jopt.linesearch import Constant, Exact

pytestmark = pytest.mark.slow

N = 5


def quadratic(x, A, b):
    return x @ A @ x / 2 - b @ x


def draw(seed, eigenvalues):
    rng = np.random.default_rng(seed)
    Q = ortho_group.rvs(len(eigenvalues), random_state=rng)
    return Q * eigenvalues @ Q.T, rng.normal(size=len(eigenvalues))


def iterates(fun, x0, args, solver, max_steps=30):
    solution = jopt.minimize(fun, x0, args, solver=solver, history="iterates", max_steps=max_steps)
    return np.asarray(solution.history.x)[: int(solution.steps) + 1]


def tilted(x, A, b, weight):
    """A quadratic plus a multiple of a function whose minimum is at 0."""
    return quadratic(x, A, b) + weight * jnp.sum(jnp.exp(x) - x)


def test_newton_takes_one_step_on_a_quadratic():
    for seed in range(5):
        A, b = draw(seed, np.geomspace(1e-2, 1e2, N))
        path = iterates(tilted, np.zeros(N), (A, b, 0.0), jopt.Newton())
        assert len(path) == 2
        np.testing.assert_allclose(path[1], np.linalg.solve(A, b), rtol=1e-9)


def test_newton_converges_quadratically():
    A, _ = draw(0, np.linspace(0.1, 1, N))
    path = iterates(tilted, np.linspace(0.5, 1, N), (A, np.zeros(N), 1.0), jopt.Newton())
    errors = np.linalg.norm(path, axis=1)
    assert len(errors) >= 4 and errors[-1] < 1e-8
    assert np.all(errors[1:] <= errors[:-1] ** 2 + 1e-15)


@pytest.mark.parametrize(
    ("indefinite", "divisors"),
    [("flip", [1, 2, 3]), ("shift", [1, 4, 5]), ("clip", [0.5, 2, 3]), ("pure", [-1, 2, 3])],
)
def test_newton_mends_an_indefinite_hessian_as_asked(indefinite, divisors):
    A, b = np.diag([-1.0, 2, 3]), np.array([0.5, 1, 1])
    solver = jopt.Newton(indefinite=indefinite)
    state = solver.init(jopt.Minimization(quadratic, (A, b)), np.zeros(3))
    np.testing.assert_allclose(state.direction, b / divisors)


def test_newton_falls_back_to_the_gradient_only_if_its_step_ascends():
    A, solver = np.diag([-1.0, 2, 3]), jopt.Newton(indefinite="gradient")

    def direction(b):
        return solver.init(jopt.Minimization(quadratic, (A, np.array(b))), np.zeros(3)).direction

    np.testing.assert_allclose(direction([0.5, 1, 1]), [-0.5, 1 / 2, 1 / 3])
    np.testing.assert_allclose(direction([4.0, 1, 1]), [1, 1 / 4, 1 / 4])


def test_pure_newton_goes_to_the_saddle():
    A, b = draw(0, np.array([-2.0, -1, 1, 2, 3]))
    path = iterates(quadratic, np.zeros(N), (A, b), jopt.Newton(indefinite="pure"))
    np.testing.assert_allclose(path[1:], [np.linalg.solve(A, b)])


def test_gradient_descent_contracts_at_the_promised_rate():
    for seed, (mu, L) in enumerate([(1.0, 10.0), (0.5, 100.0), (3.0, 4.0)]):
        A, b = draw(seed, np.linspace(mu, L, N))
        solver = jopt.GradientDescent(line_search=Constant(1 / L))
        path = iterates(quadratic, np.zeros(N), (A, b), solver)
        errors = np.linalg.norm(path - np.linalg.solve(A, b), axis=1)
        np.testing.assert_allclose(path[1], b / L)
        assert len(errors) > 10 and np.all(errors[1:] <= (1 - mu / L) * errors[:-1] + 1e-15)


def test_exact_search_directions_are_orthogonal():
    for seed, weight in enumerate([0.0, 1.0, 3.0]):
        A, b = draw(seed, np.geomspace(1, 100, N))
        solver = jopt.GradientDescent(line_search=Exact())
        steps = np.diff(iterates(tilted, np.ones(N), (A, b, weight), solver, 12), axis=0)
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        assert len(steps) == 12
        np.testing.assert_allclose(np.sum(steps[1:] * steps[:-1], axis=1), 0, atol=1e-8)


@pytest.mark.parametrize("method", [jopt.NonlinearCG, jopt.BFGS])
def test_exact_searches_finish_a_quadratic_in_n_steps(method):
    A, b = draw(0, np.linspace(1, 20, N))
    path = iterates(quadratic, np.zeros(N), (A, b), method(line_search=Exact()))
    assert len(path) == N + 1
    np.testing.assert_allclose(path[-1], np.linalg.solve(A, b), atol=1e-8)


@pytest.mark.parametrize("solver", [jopt.BFGS(), jopt.LBFGSB(memory=10)], ids=["dense", "limited"])
def test_warm_start_through_scan_reuses_the_curvature(solver):
    A, b = draw(0, np.geomspace(1, 300, N))
    drifting = b + 0.05 * np.random.default_rng(1).normal(size=(12, N))

    def solve(b, earlier):
        return jopt.minimize(tilted, np.zeros(N), (A, b, 1.0), solver=solver, warm_start=earlier)

    @jax.jit
    def steps(keep):
        def advance(earlier, b):
            # A state that took no steps and knows nothing leaves only the point to start from.
            state = earlier.state.replace(
                fresh=earlier.state.fresh | ~keep, steps=earlier.state.steps * keep
            )
            solution = solve(b, earlier.replace(state=state))
            return solution, (solution.steps, solution.success)

        shapes = jax.eval_shape(solve, b, None)
        blank = jax.tree.map(jnp.zeros_like, shapes)
        return jax.lax.scan(advance, blank, drifting)[1]

    (warm, success), (point_only, _) = jax.device_get((steps(True), steps(False)))
    assert success.all()
    assert warm[1:].sum() < 0.85 * point_only[1:].sum()

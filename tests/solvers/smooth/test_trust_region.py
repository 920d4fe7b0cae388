import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jopt

pytestmark = pytest.mark.slow

N = 6


def first_step(kind):
    def propose(H, g, radius):
        problem = jopt.Minimization(lambda x: g @ x + x @ H @ x / 2)
        solver = jopt.TrustRegion(step=kind, radius=radius, scaled=False)
        return solver.init(problem, jnp.zeros(N)).proposal

    return jax.jit(propose)


def models():
    """Definite, indefinite and singular Hessians; the last kinds are at or near the hard case."""
    rng = np.random.default_rng(0)
    for kind in range(120):
        values, slopes = np.sort(rng.normal(size=N)), rng.normal(size=N)
        match kind % 6:
            case 0:
                values = np.sort(np.abs(values)) + 0.01
            case 1:
                values = np.maximum(values, 0)
            case 3:
                slopes[0] = 0
            case 4:
                values[1], slopes[:2] = values[0], 0
            case 5:
                slopes[0] = 1e-12
        Q = ortho_group.rvs(N, random_state=rng) if kind % 12 < 6 else np.eye(N)
        yield Q * values @ Q.T, Q @ slopes, 10 ** rng.uniform(-2, 2)


def test_exact_step_meets_the_global_optimality_conditions():
    propose = first_step("exact")
    for H, g, radius in models():
        p = np.asarray(propose(H, g, radius).step)
        shift = -p @ (H @ p + g) / (p @ p)
        assert np.linalg.norm(p) <= radius * (1 + 1e-12)
        np.testing.assert_allclose(H @ p + shift * p, -g, atol=1e-9)
        assert shift >= max(0, -np.linalg.eigvalsh(H)[0]) - 1e-9
        assert abs(shift * (radius - np.linalg.norm(p))) <= 1e-9


@pytest.mark.parametrize("kind", ["cauchy", "dogleg", "steihaug"])
def test_cheaper_steps_gain_at_least_as_much_as_the_cauchy_point(kind):
    propose = first_step(kind)
    for H, g, radius in models():
        p, predicted, _ = jax.device_get(propose(H, g, radius))
        longest = radius / np.linalg.norm(g)
        cauchy = -g * (min(longest, g @ g / (g @ H @ g)) if g @ H @ g > 0 else longest)
        assert np.linalg.norm(p) <= radius * (1 + 1e-12)
        np.testing.assert_allclose(predicted, g @ p + p @ H @ p / 2)
        assert predicted <= (g @ cauchy + cauchy @ H @ cauchy / 2) * (1 - 1e-12)
        if kind == "cauchy":
            np.testing.assert_allclose(p, cauchy, atol=1e-12)


def test_units_of_the_unknowns_hardly_matter():
    def valley(x, units):
        a, b = x / units
        return 100 * (b - a**2) ** 2 + (1 - a) ** 2

    for units in np.array([[1, 1], [1e-6, 1e4], [1e4, 1e-6]]):
        solution = jopt.minimize(valley, units * [-1.2, 1], units, solver=jopt.TrustRegion())
        assert solution.success and solution.steps < 40
        np.testing.assert_allclose(solution.x, units, rtol=1e-4)


@pytest.mark.parametrize("sparsity", [pytest.param(None, marks=pytest.mark.slow), False])
def test_large_problems_form_no_dense_matrix(sparsity):
    # A Hessian of this size would take 20 GB.
    def chain(x):
        return jnp.sum((x**2 - 1) ** 2) + jnp.sum(jnp.diff(x) ** 2) / 10

    solution = jopt.minimize(
        chain, np.linspace(0.1, 2, 50_000), solver=jopt.TrustRegion(), sparsity=sparsity
    )
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x, 1, atol=1e-7)

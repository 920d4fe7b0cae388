"""Roots and fixed points in awkward units, and with entries that vanish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt

slow = pytest.mark.slow
SOLVERS = [
    pytest.param(jopt.NewtonRoot(), id="Newton"),
    pytest.param(jopt.Broyden(), id="Broyden", marks=slow),
    pytest.param(jopt.NewtonRoot(matrix_free=True), id="Krylov", marks=slow),
    pytest.param(jopt.Anderson(), id="Anderson", marks=slow),
    pytest.param(jopt.FixedPointIteration(), id="iteration", marks=slow),
]


def check(solution, answer, solver):
    """The methods on the Jacobian must solve it, and no other may claim a wrong point."""
    if solution.success or isinstance(solver, jopt.NewtonRoot | jopt.Broyden):
        assert solution.success, solution
        np.testing.assert_allclose(solution.x, answer, rtol=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_small_square_root(solver):
    root = jax.jit(lambda x0, square: jopt.root(lambda x: x**2 - square, x0, solver=solver))
    for x0, square in [(1e-3, 1e-12), (1.0, 1e-40), (1e12, 2e18), (1.0, 0.0)]:
        solution = root(x0, square)
        check(solution.replace(x=abs(solution.x)), square**0.5, solver)


@pytest.mark.parametrize("dtype", ["f", pytest.param("d", marks=slow)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_an_acid_in_water(solver, dtype):
    def balance(x):
        h, o, a, u = x
        return jnp.stack([h * o - 1e-14, h * a - 5e-10 * u, a + u - 1e-4, h - o - a])

    def anion(h):
        return 1e-4 * 5e-10 / (h + 5e-10)

    solution = jopt.root(balance, np.array([1e-3, 1e-7, 1e-3, 1e-4], dtype), solver=solver)
    # There is a root with negative concentrations too. Rounding decides which one Anderson's finds.
    side = -1 if isinstance(solver, jopt.Anderson) and solution.x[0] < 0 else 1
    ends = side * 1e-8, side * 1e-5
    h = scipy.optimize.brentq(lambda h: h - 1e-14 / h - anion(h), *ends, xtol=1e-20)
    check(solution, [h, 1e-14 / h, anion(h), 1e-4 - anion(h)], solver)


@slow
@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_powells_singular_root(solver):
    def powell(x):
        a, b, c, d = x
        return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    solution = jopt.root(powell, np.array([3.0, -1, 0, 1]), solver=solver)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, 0, atol=1e-6)


@slow
@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize(
    ("size", "is_map", "sparsity"),
    [(200, False, None), (2000, True, None), (100_000, False, False), (100_000, False, None)],
)
def test_a_solution_that_decays_to_nothing(size, is_map, sparsity, dtype):
    def total(source):
        def heat(u):
            return jnp.diff(jnp.pad(u, 1), 2) - u / 5 + source * (jnp.arange(size) == 80)

        x0 = np.zeros(size, dtype)
        found = (
            jopt.fixed_point(lambda u: u + heat(u) / 5, x0)
            if is_map
            else jopt.root(heat, x0, sparsity=sparsity)
        )
        return found.x.sum(), found

    slope, solution = jax.jit(jax.grad(total, has_aux=True))(np.ones((), dtype))
    assert solution.success, solution
    assert solution.steps < (150 if is_map else 10)
    np.testing.assert_allclose([solution.x.sum(), slope], 5, rtol=1e-3)


@slow
@pytest.mark.parametrize("solver", SOLVERS[3:])
def test_the_stationary_distribution_of_a_queue(solver):
    def step(p):
        up, down = p.at[-1].set(0) / 4, p.at[0].set(0) / 2
        return p - up - down + jnp.roll(up, 1) + jnp.roll(down, -1)

    solution = jopt.fixed_point(step, np.eye(100)[0], solver=solver)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, 0.5 ** np.arange(1, 101), atol=1e-6)


@slow
@pytest.mark.parametrize("solver", SOLVERS[3:])
def test_a_map_without_a_derivative_in_small_units(solver):
    def on_host(x):
        return jax.pure_callback(lambda v: 1e-12 * np.cos(1e12 * np.asarray(v)), x, x)

    solution = jopt.fixed_point(on_host, np.zeros(2), solver=solver)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, 0.7390851e-12, rtol=1e-3)

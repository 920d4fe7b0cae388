"""Solvers that use only what the manual describes get the verdict, batches and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

slow = pytest.mark.slow


class HalfNewton(jopt.Solver):
    """Half of Newton's step. It converges linearly, so it stops well short of rounding."""

    problem_types = (jopt.Root, jopt.FixedPoint, jopt.LeastSquares, jopt.Minimization)

    def init(self, problem, x0):
        return jopt.State(x=x0, value=0, optimality=1, status=jopt.Status.RUNNING, steps=0)

    def update(self, problem, state):
        is_system = isinstance(problem, jopt.Root | jopt.FixedPoint)
        function = problem.residual if is_system else problem.gradient
        x = state.x - jnp.linalg.solve(jax.jacfwd(function)(state.x), function(state.x)) / 2
        return state.replace(x=x, optimality=jnp.abs(function(x)).max(), steps=state.steps + 1)


def cubes(x, p):
    return jnp.stack([x["a"] ** 3 - p**3, x["b"] - p * x["a"]])


def averaged(x, p):
    return {"a": (x["a"] + p**2 / x["a"]) / 2, "b": (x["b"] + p * x["a"]) / 2}


def bowl(x, p):
    return jnp.cosh(x["a"] - p) + (x["b"] - p * x["a"]) ** 2


@pytest.mark.parametrize(
    ("door", "function"),
    [
        (jopt.root, cubes),
        pytest.param(jopt.fixed_point, averaged, marks=slow),
        pytest.param(jopt.least_squares, cubes, marks=slow),
        pytest.param(jopt.minimize, bowl, marks=slow),
    ],
)
@pytest.mark.parametrize("dtype", ["f", pytest.param("d", marks=slow)])
def test_a_solver_with_a_plain_state(door, function, dtype):
    def answer(p):
        solution = door(function, {"a": 1.1 * p, "b": 1.2 * p**2}, p, solver=HalfNewton())
        return solution.x["b"], solution

    p = np.array([1, 1.3, 2], dtype)
    (b, solution), slope = jax.jit(jax.vmap(jax.value_and_grad(answer, has_aux=True)))(p)
    assert solution.success.all(), solution
    np.testing.assert_allclose([b, slope], [p**2, 2 * p], rtol=1e-3)


def test_a_measure_that_depends_on_units_brings_no_false_success():
    solve = jax.jit(lambda c: jopt.root(lambda x: x**2 - c, 1.0, solver=HalfNewton()))
    for square in 10.0 ** np.arange(-30, 1, 3):
        solution = solve(square)
        assert solution.success or square < 1e-12, solution
        assert not solution.success or solution.x == pytest.approx(square**0.5, rel=1e-3)

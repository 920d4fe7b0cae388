"""Derivatives, statuses and refusals of problems with a set or a penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jopt
from jopt import penalties, sets

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(8, 4))


class Sphere:
    """A plain object that closes over a tracer, for a set that is not convex."""

    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return self.radius * x / jnp.linalg.norm(x)


class CappedL1(NamedTuple):
    """A pytree, whose operator holds a constraint that its value does not show."""

    weight: float

    def __call__(self, x):
        return self.weight * jnp.sum(jnp.abs(x))

    def prox(self, x, step):
        shrunk = jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.weight, 0)
        return jnp.minimum(shrunk, self.weight)


# The shape of the unknowns, and the set or the penalty as a function of a parameter.
FAMILIES = {
    "polyhedron": ((4,), lambda p: {"within": sets.Polyhedron(ROWS + p / 9, p / 2)}),
    "nuclear": ((4, 3), lambda p: {"penalty": penalties.Nuclear(4 * p)}),
    "sphere": ((4,), lambda p: {"within": Sphere(p)}),
    "own penalty": ((6,), lambda p: {"penalty": CappedL1(p / 2)}),
    "large groups": (
        (300,),
        lambda p: {"penalty": penalties.GroupLasso(5 * p, np.arange(300) // 3)},
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_match_differences(name):
    shape, parts = FAMILIES[name]
    target, probe = 2 * np.random.default_rng(1).normal(size=(2, *shape))
    curvature = np.linspace(1, 3, target.size).reshape(shape)

    def outputs(p):
        def fun(x):
            return jnp.sum(curvature * (x - target - p / 5) ** 2) / 2 + jnp.sum(x) ** 2 / x.size

        solution = jopt.minimize(fun, np.ones(shape), tol=1e-11, **parts(p))
        both = jnp.stack([jnp.sum(probe * solution.x), solution.value])
        return both, (both, solution.success)

    solve = jax.jit(jax.jacrev(outputs, has_aux=True))
    slopes, (_, success) = solve(1.0)
    assert success
    differences = (solve(1 + 1e-5)[1][0] - solve(1 - 1e-5)[1][0]) / 2e-5
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-5)


def test_second_derivatives_on_a_ball_without_a_matrix():
    size = 300

    def exact(p):
        return jnp.stack([p / jnp.hypot(p, 2), (jnp.hypot(p, 2) - 1) ** 2])

    def solved(p):
        target = jnp.zeros(size).at[:2].set([p, 2])
        solution = jopt.minimize(
            lambda x: jnp.sum((x - target) ** 2), np.zeros(size), within=sets.Ball(1.0)
        )
        return jnp.stack([solution.x[0], solution.value])

    found, expected = (jax.jit(jax.hessian(f))(1.5) for f in (solved, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_infinite_curvature_on_the_edge_leaves_the_derivative_finite():
    def first(p):
        def fun(x):
            return jnp.sum(x**1.5) + p * x[0] + 5 * x[2]

        return jopt.minimize(fun, np.ones(3), within=sets.Simplex()).x[0]

    # With x₂ = 0, the answer has 1.5·(√x₀ − √(1 − x₀)) = −p.
    np.testing.assert_allclose(jax.value_and_grad(first)(0.0), [0.5, -np.sqrt(2) / 3], rtol=1e-6)


def test_a_minimum_on_a_sphere_passes_though_a_long_step_would_leave_it():
    matrix = ROWS.T @ ROWS + 20 * np.eye(4)
    solution = jopt.minimize(lambda x: x @ matrix @ x, np.ones(4), within=Sphere(1.0))
    assert solution.success
    np.testing.assert_allclose(solution.value, np.linalg.eigvalsh(matrix)[0], rtol=1e-12)


def test_unrolled_derivative_agrees_at_convergence():
    def solve(weight):
        def fun(x):
            return jnp.sum(np.array([1, 4, 2]) * (x - np.array([3, -2, 0.1])) ** 2) / 2

        penalty = penalties.L1(weight)
        return jopt.minimize(
            fun, np.zeros(3), penalty=penalty, derivative=jopt.Unrolled(), max_steps=60
        ).x

    np.testing.assert_allclose(jax.jacrev(solve)(1.0), [-1, 0.25, 0], atol=1e-5)


def test_a_set_that_differs_by_device_gives_each_its_own_answer():
    def solve(radius):
        ball = sets.Ball(radius[0])
        return jopt.minimize(lambda x: jnp.sum((x - 9) ** 2), np.zeros(4), within=ball).x[:1]

    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:2]), "d"), PartitionSpec("d")
    spread = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
    value, gradient = jax.jit(jax.value_and_grad(lambda r: jnp.sum(spread(r) ** 2)))(
        np.array([1.0, 4])
    )
    np.testing.assert_allclose([value, *gradient], [4.25, 0.5, 2])


@pytest.mark.parametrize(
    "within",
    [
        sets.Ball(-1.0),
        sets.L1Ball(-1.0),
        sets.Simplex(-1.0),
        sets.Hyperplane(0.0, 1.0),
        sets.Halfspace(0.0, -1.0),
        sets.Affine(np.ones((2, 2)), np.array([1, 1.5])),
        sets.Polyhedron(np.array([[1, 1], [-2, -2]]), np.array([1, -3])),
    ],
    ids=lambda within: type(within).__name__,
)
def test_an_empty_set_is_infeasible(within):
    problem = jopt.Minimization(lambda x: x @ x, within=within)
    if isinstance(within, sets.Polyhedron):
        solution = jopt.solve(problem, np.ones(2), solver=jopt.ProjectedGradient())
        assert solution.status == jopt.Status.INFEASIBLE
    else:
        assert jopt.ProjectedGradient().init(problem, np.ones(2)).status == jopt.Status.INFEASIBLE


class Shapeless(Sphere):
    def project(self, x):
        return x[0]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"within": sets.Ball(), "bounds": (0, 1)}, "within and bounds"),
        ({"within": sets.Ball(), "penalty": penalties.L1()}, "cannot be combined with within"),
        ({"bounds": (0, 1), "penalty": penalties.L2()}, "cannot be combined with bounds"),
        ({"within": sets.Ball(), "eq": jnp.sum}, "cannot be combined with within"),
        ({"within": sets.Simplex}, "Pass an instance"),
        ({"within": (0, 1)}, "no method project"),
        ({"within": Shapeless(1.0)}, "must return a point like x"),
        ({"penalty": jnp.sum}, "no method prox"),
        ({"penalty": penalties.L1(), "solver": jopt.ProjectedGradient()}, "not handle penalty"),
        ({"within": sets.Ball(), "solver": jopt.IterativeHardThresholding()}, "Sparse"),
        ({"within": sets.Sparse(1), "solver": jopt.ProjectedGradient(rule="direction")}, "convex"),
    ],
)
def test_unsupported_input_is_refused(parts, message):
    with pytest.raises(TypeError, match=message):
        jopt.minimize(lambda x: x @ x, np.ones(2), **parts)

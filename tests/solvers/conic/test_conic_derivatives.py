"""Derivatives of cone programs against closed forms and differences, to second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import cones

pytestmark = pytest.mark.slow


def along(function):
    """A function's value and two derivatives in one direction, for a batch."""

    def orders(point, way):
        (value, first), (_, second) = jax.jvp(
            lambda v: jax.jvp(function, (v,), (way,)), (point,), (way,)
        )
        return value, first, second

    return jax.jit(jax.vmap(orders))


def assert_same_orders(function, exact, size, dtype=np.float64):
    points, ways = np.random.default_rng(0).normal(size=(2, 20, size))
    found = along(function)(points.astype(dtype), ways.astype(dtype))
    error = 1e-6 if dtype == np.float64 else 3e-3
    np.testing.assert_allclose(found, along(exact)(points, ways), rtol=error, atol=error)


@pytest.mark.parametrize(
    "cone", [cones.SecondOrder(4), cones.PSD(3), cones.Exponential(), cones.Power(0.3)], ids=repr
)
def test_projections(cone):
    def solved(v):
        identity = np.eye(cone.size)
        found = jopt.coneprog(-v, -identity, np.zeros(cone.size), [cone], P=identity)
        return jnp.concatenate([found.x, found.duals.ineq, found.value[None]])

    def exact(v):
        x = cone.project(v)
        return jnp.concatenate([x, x - v, -(x @ x)[None] / 2])

    assert_same_orders(solved, exact, cone.size)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_softmax_maximizes_entropy(dtype):
    # The rows are `Σx = 1`, and then `(t, x, 1)` for each entry: `t ≤ −x log x`.
    A = np.vstack([[1, 1, 1, 0, 0, 0], *(-np.eye(7, 6)[[3 + i, i, 6]] for i in range(3))])
    b, product = [1, *[0, 0, 1] * 3], [cones.Zero(1), *[cones.Exponential()] * 3]

    def solved(v):
        found = jopt.coneprog(-jnp.append(v, jnp.ones_like(v)), A, b, product)
        return jnp.append(found.x[:3], -found.value)

    def exact(v):
        return jnp.append(jax.nn.softmax(v), jax.nn.logsumexp(v))

    assert_same_orders(solved, exact, 3, dtype)


def test_the_largest_eigenvalue():
    cone = cones.PSD(3)

    def solved(v):
        found = jopt.coneprog([1], -cone.pack(np.eye(3))[:, None], -v, [cone])
        return jnp.append(found.duals.ineq, found.value)

    def exact(v):
        values, vectors = jnp.linalg.eigh(cone.unpack(v))
        return jnp.append(cone.pack(jnp.outer(vectors[:, -1], vectors[:, -1])), values[-1])

    assert_same_orders(solved, exact, cone.size)


def test_reverse_mode_in_all_the_data_and_in_an_exponent():
    rng = np.random.default_rng(0)
    data = np.eye(3), 9 * rng.normal(size=3), rng.normal(size=(6, 3)), np.tile([1.0, 1, 0], 2), 0.4
    data[3][3] = 2

    def loss(P, c, A, b, alpha):
        found = jopt.coneprog(c, A, b, [cones.Power(alpha), cones.SecondOrder(3)], P=P)
        return jnp.sin(found.x).sum() + jnp.sin(found.duals.ineq).sum() + found.value

    both = jax.jit(jax.value_and_grad(loss, range(5)))
    for i, slope in enumerate(both(*data)[1]):
        way = rng.normal(size=slope.shape)
        ends = [both(*data[:i], data[i] + h * way, *data[i + 1 :])[0] for h in (1e-6, -1e-6)]
        assert abs(np.sum(slope * way)) > 1e-3
        assert float(np.sum(slope * way)) == pytest.approx(
            float(ends[0] - ends[1]) / 2e-6, rel=1e-5
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_smoothing_gives_the_central_path(dtype):
    mu = 0.1

    def solved(c):
        A, b = [[0, 0, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]], [1, 0, 0, 1, 1]
        product = [cones.SecondOrder(3), cones.NonNegative(2)]
        found = jopt.coneprog(c, A, b, product, smoothing=mu)
        return jnp.append(found.x, found.value)

    def exact(c):
        # The barriers are `−½ log(1 − ‖x‖²)` on the disc, and `−log(1 − x²)` on the interval.
        disc = 2 * c[:2] / (mu + jnp.sqrt(mu**2 + 4 * c[:2] @ c[:2]))
        x = -jnp.append(disc, c[2] / (mu + jnp.sqrt(mu**2 + c[2] ** 2)))
        return jnp.append(x, c @ x)

    assert_same_orders(solved, exact, 3, dtype)

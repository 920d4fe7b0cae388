"""The cones by themselves: projections, their derivatives, and wrong arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jopt import cones
from tests.cones.reference import distance

CONES = [
    cones.Zero(2),
    cones.NonNegative(3),
    cones.SecondOrder(1),
    cones.SecondOrder(4),
    cones.PSD(3),
    cones.Exponential(),
    cones.Power(0.3),
]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_a_projection_is_moreaus_decomposition(cone, dtype):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(300, cone.size)) * 10 ** rng.uniform(-2, 2, (300, cone.size))
    points[:60] *= rng.random((60, cone.size)) < 0.6
    points = (points * 10 ** rng.uniform(-8, 8, (300, 1))).astype(dtype)
    nearest = np.asarray(jax.jit(jax.vmap(cone.project))(points))
    assert nearest.dtype == dtype
    for point, s in zip(points.astype(float), nearest.astype(float), strict=True):
        size, error = abs(point).max() or 1, 100 * np.finfo(dtype).eps
        s, z = s / size, (s - point) / size
        assert max(distance([cone], s), distance([cone], z, dual=True), abs(s @ z)) <= error, point


@pytest.mark.parametrize("cone", CONES[3:], ids=repr)
def test_a_projection_has_second_derivatives(cone):
    points, ways = np.random.default_rng(1).normal(size=(2, 40, cone.size))

    @jax.jit
    @jax.vmap
    def orders(point, way):
        return jax.jvp(lambda v: jax.jvp(cone.project, (v,), (way,)), (point,), (way,))

    ahead, behind = (np.array(orders(points + h * ways, ways)[0]) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(orders(points, ways)[1], (ahead - behind) / 2e-6, atol=1e-6)


def test_equal_eigenvalues_leave_the_derivative_finite():
    cone, matrix = cones.PSD(3), np.diag([2.0, 2.0, -2.0])
    slopes = jax.jacobian(cone.project)(cone.pack(matrix))
    np.testing.assert_allclose(slopes, np.diag([1, 1, 1, 0.5, 0.5, 0]), atol=1e-12)


def test_packing_is_by_columns_and_keeps_inner_products():
    matrix = np.array([[1.0, 2, 4], [2, 3, 5], [4, 5, 6]])
    packed = cones.PSD.pack(matrix)
    np.testing.assert_allclose(packed, np.arange(1, 7) * np.sqrt([1, 2, 1, 2, 2, 1]))
    np.testing.assert_allclose(cones.PSD.unpack(jnp.stack([packed] * 2)), [matrix] * 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cones.Zero(-1), "at least 0"),
        (lambda: cones.SecondOrder(0), "at least 1"),
        (lambda: cones.PSD(2.0), "Python integer"),
        (lambda: cones.Power(1), "strictly between 0 and 1"),
        (lambda: cones.Exponential().project([1, 2]), r"shape \(3,\), not \(2,\)"),
        (lambda: cones.PSD.pack(np.ones((2, 3))), "square matrix"),
        (lambda: cones.PSD.unpack(np.ones(4)), r"k\(k\+1\)/2"),
    ],
)
def test_wrong_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

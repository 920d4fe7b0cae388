"""Cone programs with planted answers, without any, and with wrong input."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse

import jopt
from jopt import Status, cones
from jopt.problems.conic import system
from tests.cones.reference import distance, read_cone_program

SIMPLE = [cones.SecondOrder(3), cones.NonNegative(2), cones.Zero(1), cones.SecondOrder(3)]
MIXED = [*SIMPLE, cones.Exponential(), cones.PSD(3), cones.Power(0.3), cones.Power(0.6)]
PRODUCTS = [
    pytest.param(SIMPLE, np.float32, id="second-order, float32"),
    pytest.param(SIMPLE, np.float64, id="second-order", marks=pytest.mark.slow),
    pytest.param(MIXED, np.float32, id="mixed, float32", marks=pytest.mark.slow),
    pytest.param(MIXED, np.float64, id="mixed", marks=pytest.mark.slow),
]
DISC = np.array([[0.0, 0], [-1, 0], [0, -1]]), np.array([1.0, 0, 0]), [cones.SecondOrder(3)]


def complementary(product, rng, count):
    """Orthogonal points of the cones and of their duals."""
    points = [rng.normal(size=(count, cone.size)) for cone in product]
    nearest = [jax.jit(jax.vmap(k.project))(v) for k, v in zip(product, points, strict=True)]
    return np.hstack(nearest), np.hstack(nearest) - np.hstack(points)


def planted(product, count, n=6):
    """Programs that are solvable, infeasible and unbounded by turns; and the optimal values."""
    rng = np.random.default_rng(0)
    for i, (s, z) in enumerate(zip(*complementary(product, rng, count), strict=True)):
        A, x = rng.normal(size=(s.size, n)), rng.normal(size=n)
        root = rng.normal(size=(2, n)) * (i % 2)
        if i % 3 == 1:
            A -= np.outer(z, z @ A) / (z @ z)
            A[abs(A) < 1e-14] = 0
        if i % 3 == 2:
            A, root = A - np.outer(A @ x + s, x) / (x @ x), root - np.outer(root @ x, x) / (x @ x)
        P = root.T @ root
        c, b = -P @ x - z @ A, A @ x + s
        if i % 3 == 1:
            b -= z / np.linalg.norm(z)
        if i % 3 == 2:
            c, b = c - x, A @ rng.normal(size=n) + inside(product)
        yield P, c, A, b, x @ (c + P @ x / 2)


def inside(product):
    return np.concatenate([cone._center(float) * np.ones(cone.size) for cone in product])


@pytest.mark.parametrize(("product", "dtype"), PRODUCTS)
def test_planted_answers_and_certificates(product, dtype):
    *data, values = map(np.array, zip(*planted(product, 150), strict=True))
    solve = jax.jit(jax.vmap(lambda P, c, A, b: jopt.coneprog(c, A, b, product, P=P)))
    found = jax.device_get(solve(*(part.astype(dtype) for part in data)))
    wanted = np.resize([Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED], values.size)
    # `P` annuls the iterates only to the root of the gap, which may be too little to prove a ray.
    undecided = (found.status == Status.STALLED) & (np.arange(values.size) % 6 == 5)
    assert np.all((found.status == wanted) | undecided)
    assert undecided.sum() <= values.size / 6 / 3
    error = 1e-6 if dtype == np.float64 else 3e-3
    for i, (P, c, A, b) in enumerate(zip(*data, strict=True)):
        x, z, farkas = found.x[i], found.duals.ineq[i], found.certificate.farkas.ineq[i]
        if found.status[i] == Status.SUCCESS:
            assert found.value[i] == pytest.approx(values[i], abs=error, rel=error)
            assert max(distance(product, b - A @ x), distance(product, z, dual=True)) <= error
            np.testing.assert_allclose(P @ x + c + z @ A, 0, atol=error * (1 + abs(z).max()))
        if found.status[i] == Status.INFEASIBLE:
            left = max(abs(farkas @ A).max(), distance(product, farkas, dual=True))
            assert left <= error * -(b @ farkas)
        if found.status[i] == Status.UNBOUNDED:
            ray = found.certificate.ray[i]
            assert max(distance(product, -A @ ray), abs(P @ ray).max()) <= error * -(c @ ray)


@pytest.mark.slow
def test_linear_programs_agree_with_highs_and_infinite_limits_switch_rows_off():
    rng = np.random.default_rng(1)
    c, A, b = rng.normal(size=(60, 4)), rng.normal(size=(60, 9, 4)), rng.normal(1, 1, (60, 9))
    b[:, 3] = np.inf
    solve = jax.vmap(lambda *data: jopt.coneprog(*data, [cones.NonNegative(9)]))
    found, statuses = jax.device_get(solve(c, A, b)), {}
    for i in range(60):
        rows = np.delete(A[i], 3, 0), np.delete(b[i], 3)
        highs = scipy.optimize.linprog(
            c[i], *rows, bounds=(None, None), options={"presolve": False}
        )
        statuses[i] = {0: Status.SUCCESS, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[highs.status]
        if highs.success:
            np.testing.assert_allclose(found.x[i], highs.x, atol=1e-7)
    assert list(found.status) == list(statuses.values()) and len(set(statuses.values())) == 3
    np.testing.assert_array_equal(found.duals.ineq[:, 3], 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_second_order_cone_is_factored_sparsely(dtype):
    n, cone = 2000, cones.SecondOrder(2001)
    A = sparse.vstack([sparse.csr_array((1, n)), -sparse.eye_array(n)]).astype(dtype)
    c, b = np.random.default_rng(0).normal(size=n).astype(dtype), np.eye(1, n + 1, dtype=dtype)[0]
    assert system.plan(jopt.ConeProgram(c, A, b, [cone]).trace(None)).sparse
    x, slope = jax.jvp(lambda c: jopt.coneprog(c, A, b, [cone], throw=False).x, (c,), (c**2,))
    exact = jax.jvp(lambda c: -c / jnp.linalg.norm(c), (c,), (c**2,))
    np.testing.assert_allclose((x, slope), exact, atol=np.finfo(dtype).eps ** 0.6)


@pytest.mark.slow
def test_a_warm_start_that_is_close_takes_no_step():
    first = jopt.coneprog([3, 4], *DISC, history=True)
    assert first.history.value[first.steps - 1] == pytest.approx(-5, abs=1e-3)
    near, far = (jopt.coneprog(c, *DISC, warm_start=first) for c in ([3.0, 4.01], [-4.0, -3.0]))
    assert near.success and near.steps == 0 and far.success
    np.testing.assert_allclose(far.x, [0.8, 0.6], atol=1e-8)


@pytest.mark.slow
def test_trouble_is_a_status():
    assert jopt.coneprog([3, 4], *DISC, P=np.diag([1, -1])).status == Status.NONCONVEX
    assert jopt.coneprog([3, 4], *DISC, max_steps=1).status == Status.MAX_STEPS


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("control1", 17.78463), ("demb761", 22.310861)])
def test_public_problems(data, name, value):
    problem, offset = read_cone_program(data / "cones" / f"{name}.npz")
    found = jopt.solve(problem)
    assert found.success and found.value + offset == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"cones": [cones.SecondOrder(2)]}, ValueError, "cover 2 rows, but A has 3"),
        ({"cones": [cones.Exponential]}, TypeError, "Pass an instance"),
        ({"cones": {"q": [3]}}, TypeError, "must be a list"),
        ({"cones": [3]}, TypeError, r"cones\[0\] is 3"),
        ({"b": [1, 0]}, ValueError, "b"),
        ({"P": np.eye(3)}, ValueError, "P"),
        ({"smoothing": -1}, ValueError, "smoothing"),
        ({"solver": jopt.InteriorPoint()}, TypeError, "ConeProgram"),
        ({"solver": jopt.ConicInteriorPoint(memory_limit=1)}, ValueError, "memory_limit"),
    ],
)
def test_wrong_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jopt.coneprog([3, 4], **dict(zip(("A", "b", "cones"), DISC, strict=True)) | changes)


@pytest.mark.slow
def test_large_blocks_make_no_batched_call_of_xlas_lapack():
    """Two such calls at once can block both of a small machine's threads for ever."""
    cone = cones.PSD(300)
    A = sparse.csr_array(-np.tile(cone.pack(np.eye(300)), 2)[:, None])
    solve = jax.jit(lambda b: jopt.coneprog([1], A, b, [cone, cone]).x)
    assert not jopt.routes(solve, np.ones(A.shape[0]))[0].native
    for native in True, False:
        with jopt.use_native(native):
            text = solve.lower(np.ones(A.shape[0])).as_text()
        assert bool(re.search(r"custom_call @lapack_.*300x300", text)) != native

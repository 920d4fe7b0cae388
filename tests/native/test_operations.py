"""Inexact operations and factorizations, against higher precision, NumPy and XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

import jopt
from jopt.linalg.arithmetic import max_norm
from jopt.linalg.jacobian import jacobian_columns
from jopt.native import kernel, plan

FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
ULPS = {
    "exp": 1.5,
    "log": 1.5,
    "log1p": 2,
    "expm1": 3,
    "tanh": 4,
    "sin": 2.5,
    "cos": 2.5,
    "cbrt": 4,
}


def on_lanes(function, *args):
    batch = jax.jit(jax.vmap(kernel(function)))
    assert [route.lanes > 1 for route in jopt.routes(batch, *args)] == [True]
    return batch(*args)


def specials(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.tiny, info.eps, 0.3, 0.5, 1, 1.5, 2.5, 30, 1e10, info.max, np.inf]
    return np.array([*sizes, *(-float(size) for size in sizes), np.nan], dtype)


@FLOATS
@pytest.mark.parametrize("name", ULPS)
def test_an_elementary_function_over_its_whole_range(name, dtype):
    if dtype == np.float64 and np.finfo(np.longdouble).nmant < 60:
        pytest.skip("there is no type more precise than float64")
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    patterns = np.frombuffer(rng.bytes(100_000 * info.dtype.itemsize), dtype)
    scales = [1e-3, 1, 10, np.log(info.max) + 1, 2.0**21]
    x = [patterns[np.isfinite(patterns)], *(rng.uniform(-s, s, 40_000) for s in scales)]
    x += [1 + rng.normal(0, 1e-4, 9999), np.arange(9999) * 101 * np.pi / 2, specials(dtype)]
    x = np.concatenate(x).astype(dtype)
    x = x[~(np.abs(x) < info.tiny) | (x == 0)]  # XLA's threads treat subnormal numbers as zero.
    got = np.asarray(on_lanes(getattr(lax, name), x))
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(np.longdouble))
        rounded = exact.astype(dtype)
        errors = np.abs(got - exact) / np.spacing(np.minimum(np.abs(rounded), info.max / 2))
    normal = np.isfinite(rounded) & (np.abs(rounded) >= info.tiny)
    assert errors[normal].max() <= ULPS[name]
    np.testing.assert_allclose(got[~normal], rounded[~normal], rtol=0, atol=info.tiny)
    assert np.array_equal(np.signbit(got[x == 0]), np.signbit(rounded[x == 0]))


@FLOATS
def test_special_values_give_what_xla_gives(dtype):
    x, y = map(np.array, zip(*itertools.product(specials(dtype), repeat=2), strict=True))
    unary = [lax.sqrt, lax.rsqrt, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round, lax.logistic]
    unary += [lax.atan, lax.tan, lax.erf, jax.nn.softplus, jnp.square, lambda x: x**-3]
    unary += [lambda x, t=t: x.astype(t) for t in ("i1", "u4", "i8", "?", "f4")]
    binary = [lax.div, lax.max, lax.min, lax.pow, lax.atan2, jnp.hypot, jnp.logaddexp, jnp.copysign]
    binary += [lambda x, y: lax.max(abs(x), abs(y)), lambda x, _: jnp.clip(x, 0, 1)]

    def everything(x, y):
        return [f(x) for f in unary] + [f(x, y) for f in binary]

    info = np.finfo(dtype)
    pairs = zip(on_lanes(everything, x, y), jax.jit(everything)(x, y), strict=True)
    for k, (got, right) in enumerate(jax.device_get(list(pairs))):
        np.testing.assert_allclose(got, right, 30 * info.eps, 4 * info.tiny, err_msg=str(k))
        zeros = (right == 0) & (got == 0)
        assert np.array_equal(np.signbit(got[zeros]), np.signbit(right[zeros])), k


@FLOATS
def test_extrema_keep_nan_and_the_sign_of_zero_whatever_is_known_of_their_operands(dtype):
    values = np.array([0, -0.0, 1, -1, np.inf, -np.inf, np.nan], dtype)
    x, y = map(np.array, zip(*itertools.product(values, repeat=2), strict=True))
    forms = [lambda x: x, abs, lambda x: jnp.where(x < jnp.inf, x, jnp.inf), max_norm]
    forms += [lambda x, c=c: jnp.full_like(x, c) for c in (0.0, -0.0, 1, -1)]
    cases = list(itertools.product([lax.max, lax.min], forms[:4], forms))

    def everything(x, y):
        return [pick(*pair) for pick, f, g in cases for pair in [(f(x), g(y)), (g(y), f(x))]]

    def exactly(pick, a, b):
        # In the order of these keys, −0 lies below +0.
        keys = [np.where(np.signbit(v), -1 - np.abs(v), 1 + np.abs(v)) for v in (a, b)]
        first = (keys[0] > keys[1]) == (pick is lax.max)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, np.where(first, a, b))

    results = np.reshape(on_lanes(everything, x, y), (len(cases), 2, -1))
    for (pick, f, g), both in zip(cases, results, strict=True):
        right = exactly(pick, np.asarray(jax.vmap(f)(x)), np.asarray(jax.vmap(g)(y)))
        for got in both:
            np.testing.assert_array_equal(got, right)
            assert np.array_equal(np.signbit(got[right == 0]), np.signbit(right[right == 0]))


def test_a_quotient_is_rounded_once():
    x = np.arange(1.0, 100)
    assert np.all(on_lanes(lambda x: jnp.full(8, x) * jnp.arange(1, 9) / x, x) == np.arange(1, 9))


@pytest.mark.parametrize(("n", "m"), [(1, 5), (3, 3), (4, 21), (8, 16), (9, 20), (7, 2)])
def test_a_jacobian_in_a_loop_gives_what_xla_gives(n, m):
    rng = np.random.default_rng(n)
    t, matrix = rng.normal(size=m), rng.normal(size=(m, n))

    def model(p):
        bump = p[0] * jnp.exp(-(((t - p[1 % n]) / (2 + p[2 % n] ** 2)) ** 2))
        return bump - p[-1] * t + (jnp.sin(matrix @ p) if n % 2 else -p[::2].sum())

    def iterate(p):
        def step(_, carry):
            value, columns = jacobian_columns(model, carry[0])
            return carry[0] - columns @ value / (8 * m), columns

        return lax.fori_loop(0, 3, step, (p, jnp.zeros((n, m))))[1]

    points = rng.normal(size=(11, n))
    right = jax.jit(jax.vmap(iterate))(points)
    np.testing.assert_allclose(on_lanes(iterate, points), right, 1e-11, 1e-12)
    np.testing.assert_allclose(jax.jit(kernel(iterate))(points[0]), right[0], 1e-11, 1e-12)


@FLOATS
def test_the_derivatives_of_lgamma(dtype):
    x = np.concatenate([np.geomspace(1e-8, 1e8, 500), -np.arange(30) - 0.3]).astype(dtype)
    first, second = on_lanes(jax.value_and_grad(jax.grad(lax.lgamma)), x)
    tol = 40 * np.finfo(dtype).eps
    np.testing.assert_allclose(first, scipy.special.digamma(x.astype(float)), tol, tol)
    np.testing.assert_allclose(second, scipy.special.polygamma(1, x.astype(float)), tol)


@pytest.mark.parametrize(("n", "dtype"), [(1, float), (5, float), (6, np.float32), (35, float)])
def test_factorizations_give_what_xla_gives(n, dtype, monkeypatch):
    monkeypatch.setattr(plan, "_MANY_VECTORS", np.inf)
    matrices = np.random.default_rng(n).normal(size=(5, n + 2, n)).astype(dtype)
    matrices[3, 0, 0] = np.nan

    def everything(tall):
        gram, square = tall.T @ tall + jnp.eye(n, dtype=tall.dtype), tall[:n]
        sides = itertools.product([False, True], repeat=3)
        triangle = square / n + 2 * jnp.eye(n, dtype=tall.dtype)
        solves = [
            lax.linalg.triangular_solve(
                triangle, b, left_side=left, lower=lower, transpose_a=flip, unit_diagonal=flip
            )
            for left, lower, flip in sides
            for b in [(tall.T if lower else tall.T[:, :1]) if left else tall]
        ]
        return (
            *(
                jnp.linalg.cholesky(jnp.stack([gram, -gram])),
                jnp.linalg.solve(gram, tall.T),
                solves,
            ),
            *(lax.linalg.lu(tall), lax.linalg.lu(tall.T), jnp.linalg.slogdet(square)),
            *(jnp.linalg.qr(tall), jnp.linalg.qr(tall, "complete"), jnp.linalg.qr(tall.T)),
            *(jax.scipy.linalg.qr(tall, pivoting=True), jnp.linalg.eigh(gram)),
            *(jnp.linalg.svd(tall), jnp.linalg.svdvals(tall.T), jnp.linalg.pinv(tall)),
        )

    tol, reference = 1e4 * np.finfo(dtype).eps, jax.jit(everything)
    batch, alone = on_lanes(everything, matrices), jax.jit(kernel(everything))(matrices[0])
    for got, k in [(alone, 0), *((jax.tree.map(lambda x, k=k: x[k], batch), k) for k in (2, 4))]:
        right = reference(matrices[k])
        for (path, a), b in zip(
            jax.tree.leaves_with_path(got), jax.tree.leaves(right), strict=True
        ):
            np.testing.assert_allclose(a, b, tol, tol, err_msg=f"{k} {path}")
    assert np.isnan(batch[-2][3]).all()


@pytest.mark.parametrize(("first", "dtype"), [(1, np.float64), (36, np.float32)])
def test_loops_of_every_length_do_each_entry_once(first, dtype):
    def iterate(x):
        def step(_, x):
            return 2 * x + jnp.sum(x, axis=0) - jnp.max(x, axis=1, keepdims=True)

        return lax.fori_loop(0, 2, step, x)

    def everything(arrays):
        return [iterate(x) for x in arrays]

    rng = np.random.default_rng(0)
    arrays = [rng.integers(-9, 9, (68 - n % 5, n)).astype(dtype) for n in range(first, first + 35)]
    results = jax.jit(kernel(everything, everything))(arrays)
    for got, x in zip(results, arrays, strict=True):
        for _ in range(2):
            x = 2 * x + x.sum(0) - x.max(1, keepdims=True)
        np.testing.assert_array_equal(got, x)

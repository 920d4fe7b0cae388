"""A detected pattern holds the Jacobian, and colouring recovers the Jacobian from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from jax import lax
from jax.experimental.sparse import BCOO

from jopt.linalg.layout import Layout
from jopt.linalg.sparse import to_dense
from jopt.linalg.sparse.colouring import colour, sparse_jacobian
from jopt.linalg.sparse.structure import Pattern
from jopt.tracing import VectorFunction, vector_function
from jopt.tracing.sparsity import jacobian_pattern

N = 24
RNG = np.random.default_rng(0)
PICKS, ORDER, SMALL = RNG.integers(-N, N, N), RNG.permutation(N), RNG.normal(size=(3, 3))


def convolved(x):
    image, kernel = x.reshape(1, 2, 3, 4), jnp.arange(1.0, 13).reshape(1, 2, 2, 3)
    found = lax.conv_general_dilated(image, kernel, (1, 2), [(1, 0), (2, 3)], (2, 1), (1, 2))
    return jnp.resize(found, N)


def blocks_solved(x):
    return jax.vmap(lambda v: jnp.linalg.solve(SMALL + jnp.outer(v, v), v))(x.reshape(-1, 3))


# For these the pattern is exactly the Jacobian's.
EXACT = {
    "difference": lambda x: jnp.diff(jnp.pad(x, 1), 2) * jnp.exp(x),
    "roll": lambda x: jnp.roll(x, 5) * x[::-1],
    "transpose": lambda x: x.reshape(2, 3, 4).transpose(2, 0, 1),
    "stack": lambda x: jnp.stack(jnp.split(x, 3)[::-1], axis=1),
    "tile": lambda x: jnp.tile(x[1::4], 4) + jnp.repeat(x[:8], 3),
    "gather": lambda x: x[PICKS] ** 2,
    "gather beyond the end": lambda x: x.at[2 * abs(PICKS)].get(mode="fill", fill_value=1),
    "computed index": lambda x: x[(jnp.asarray(PICKS, float).astype(int) * 7) % N],
    "add at": lambda x: x.at[PICKS].add(x**2),
    "add at rows": lambda x: jnp.zeros((8, 3)).at[PICKS[:8] // 2, 1:].add(x.reshape(8, 3)[:, :2]),
    "update": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [30], [4]), [2]),
    "norm": lambda x: x.reshape(4, 6) / jnp.linalg.norm(x.reshape(4, 6), axis=0),
    "product": lambda x: SMALL @ x.reshape(3, 8),
    "einsum": lambda x: jnp.einsum(
        "bij,bkj->ibk", x[:12].reshape(6, 2, 1), x[12:].reshape(6, 2, 1)
    ),
    "convolve": lambda x: jnp.convolve(x, jnp.array([1.0, 2, 3]), "same"),
    "dilated": convolved,
    "solve": blocks_solved,
    "complex": lambda x: jnp.abs(jnp.exp(x + 1j * x[ORDER]) + 1),
    "bcoo": lambda x: BCOO.fromdense(np.eye(N)[ORDER] + np.eye(N), nse=2 * N) @ x,
    "map": lambda x: lax.map(lambda v: v * v[0], x.reshape(6, 4)),
    "scan": lambda x: lax.scan(lambda c, v: (v, c * v), x[0], x, reverse=True)[1],
    "loop": lambda x: lax.fori_loop(1, 5, lambda i, y: y.at[i].set(x[2 * i] * x[i]), x),
    "checkpoint": jax.checkpoint(lambda x: jax.nn.softplus(x[ORDER])),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.sin(x[1:] * x[:-1])) + x[0] * jnp.sum(x)),
}
# These read values, or have no rule of their own.
WIDER = {
    "set at": lambda x: x.at[ORDER[:9]].set(x[:9] ** 2),
    "where": lambda x: jnp.where(x > 0, x, x[ORDER]),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[::-1], lambda: x**2),
    "sort": lambda x: jnp.sort(x.reshape(6, 4), axis=1),
    "maximum": lambda x: x.reshape(6, 4) - jnp.max(x.reshape(6, 4), axis=1, keepdims=True),
    "cumsum": lambda x: jnp.cumsum(x.reshape(6, 4), axis=1),
    "fft": lambda x: jnp.fft.fft(x.reshape(6, 4)).real,
    "traced index": lambda x: x.at[jnp.argmax(x)].set(x[jnp.argmin(x)]),
    "while": lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: jnp.roll(y, 1) ** 2 + 2, x),
}
ALL = EXACT | WIDER


def detect(fun, *args, n=N):
    function = vector_function(fun, args, Layout.of(np.zeros(n), "x"), "fun")
    return jacobian_pattern(VectorFunction.__call__, function, function.domain)


def compare(fun):
    """The detected pattern, which must hold what several points show; and that."""
    points = np.random.default_rng(1).normal(size=(8, N)) / 2
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: fun(x).ravel())))(points)
    found, seen = detect(fun).to_scipy().toarray(), np.any(np.asarray(jacobians) != 0, axis=0)
    assert np.all(found | ~seen)
    return found, seen


@pytest.mark.parametrize("name", ALL)
def test_each_operation(name):
    found, seen = compare(ALL[name])
    if name in EXACT:
        np.testing.assert_array_equal(found, seen)
    elif name not in ("traced index", "while"):
        assert found.sum(axis=1).max() <= 4


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 30))]
)
def test_random_compositions(seed):
    names = np.random.default_rng(seed).choice(list(ALL), 4)
    f, g, h, k = (lambda x, name=name: jnp.tanh(ALL[name](x).ravel()) for name in names)
    compare(lambda x: f(g(x)) * h(k(x)))


def test_new_indices_give_a_new_pattern_and_new_values_do_not():
    def fun(x, indices, weights):
        return weights * x[indices]

    first = detect(fun, ORDER, np.ones(N))
    assert detect(fun, ORDER.copy(), np.zeros(N)) is first
    assert detect(fun, ORDER[::-1], np.ones(N)).columns.tolist() == ORDER[::-1].tolist()
    found = []
    jax.eval_shape(lambda i: found.append(detect(fun, i, np.ones(N))), ORDER)
    assert found[0].size == N * N


def test_a_large_dense_jacobian_is_given_up():
    assert detect(lambda x: x - jnp.mean(x), n=100_000) is None


@pytest.mark.parametrize("seed", range(3))
def test_colouring_recovers_a_jacobian_with_a_dense_row_and_column(seed):
    matrix = sparse.random_array((90, 120), density=0.02, rng=seed).toarray()
    matrix[seed], matrix[:, seed] = 1, 2
    pattern, x = Pattern.of(sparse.coo_array(matrix)), np.linspace(0, 1, 120)
    assert colour(pattern).products <= 15
    _, found = jax.jit(lambda x: sparse_jacobian(lambda x: matrix @ jnp.sin(x), x, pattern))(x)
    np.testing.assert_allclose(to_dense(found), matrix * np.cos(x), atol=1e-15)

"""Lanes compute what `jax.vmap` computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jopt
from jopt.core import control
from jopt.lanes import batch, logarithm, plan
from jopt.linalg.cholesky import cholesky

RNG = np.random.default_rng(0)
SMALL, LARGE = RNG.normal(size=(3, 6)), RNG.normal(size=(300, 6))


def iterate(start, running, advance, conclude, data, width):
    """`batch.iterate`, without a review."""
    review, end = (lambda _, c: (c, None)), (lambda own, c, _: conclude(own, c))
    return batch.iterate(start, running, advance, review, end, data, width)


def on_lanes(fun, arguments, width):
    """`jax.vmap(fun)(*arguments)`, as the end of a loop without passes."""
    phases = (
        lambda _: jnp.zeros(()),
        lambda *_: jnp.bool(False),
        lambda _, c: c,
        lambda own, _: fun(*own),
    )
    return iterate(*phases, arguments, width)


def views(v, M):
    stacked = jnp.stack([v, v[::-1], jnp.pad(v[1:-1], 1, constant_values=2.0)])
    left, right = jnp.split(M, [2], axis=1)
    empty = jnp.concatenate([v[:0], v, M[:0] @ v]), v[:0]
    padded = lax.pad(v, v[0], [(1, 1, 0)])
    return stacked.T, left.reshape(-1), right[::5] * v[None, :4], empty, padded


def reductions(v, M):
    long = jnp.outer(M[:, 0], M[:, 1]).ravel()
    flags = jnp.any(M > 2, axis=0), jnp.all(v > -1)
    return M.sum(), M.max(0), M.min(1), v.prod(), long.sum(), jnp.exp(M).sum(0), flags, v[:0].sum()


def products(v, M):
    paired = jnp.einsum("ij,ij->j", M, M)
    return M @ v, M.T @ M, SMALL @ v, LARGE @ v, v @ SMALL.T, paired, jnp.tensordot(M, M, 2)


def thin_product(v, M):
    return M.T[:4] @ M.T[:4].T, (rows := M.T[:3] * v[0]) @ rows.T


def picks(v, M):
    ties, broken = jnp.round(M), jnp.where(M > 2, jnp.nan, M)
    places = [
        f(A, axis) for f in (jnp.argmax, jnp.argmin) for A in (ties, broken) for axis in (0, 1)
    ]
    far = (40 * v[0]).astype(int)  # Often out of range, where a slice is moved back inside.
    block = lax.dynamic_slice(M, (far, places[1][0]), (3, 2))
    return places, M[far], M[2, far], block, lax.dynamic_index_in_dim(LARGE, far)


def narrow_indices(v, M):
    long = jnp.outer(M[:, 0], M[:, 1]).ravel()
    picked = [long[(40 * abs(v[0])).astype(dtype)] for dtype in (np.uint8, np.int8, np.uint64)]
    return picked, lax.argmax(long[:128], 0, np.int8), lax.argmin(long[:256], 0, np.uint8)


def precisions(v, M):
    whole = jnp.round(4 * v)  # Exact in every dtype.
    copies = [whole.astype(dtype) for dtype in (np.float32, np.int32, np.float16, np.float64)]
    return [(copy + 1, copy * copy) for copy in copies]


def repeats(v, M):
    near_twins = (M + 0.0).sum(0), (M + 1.0).sum(0), (M + 1.0).sum(1), 1 / (v * 0.0), 1 / (v * -0.0)
    slopes = jax.jacfwd(lambda v: (M[:, 0] - v[0]) / v[1])(v)
    return (
        abs(M) @ v,
        abs(M) @ v,
        abs(M) @ -v,
        near_twins,
        jnp.broadcast_to(v, M.shape) / v[0],
        slopes,
    )


def fallbacks(v, M):
    index = jnp.argmax(v)
    noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), index))
    spectrum = jnp.abs(jnp.fft.fft(v))
    return jnp.sort(v), jnp.cumsum(M, 0), M[index], v.at[index].set(0), noise, spectrum


def control_flow(v, M):
    halved = lax.while_loop(lambda c: c[0] @ c[0] > 1, lambda c: (c[0] / 2, c[1] + 1), (v, 0))
    summed = lax.fori_loop(0, 5, lambda i, c: (c[0] + M[i] * c[1], c[1] + 1.0), (jnp.zeros(6), 1.0))
    chosen = lax.switch(jnp.argmax(v[:3]), [jnp.sin, jnp.cos, lambda v: v], v)

    def grow(a):  # This would never end on a lane that does not take the branch.
        return lax.while_loop(lambda a: a < 99, lambda a: a * v[0], a)

    rare = control.when(v[0] > 1, grow, 1.0)
    each = jax.vmap(lambda a: lax.while_loop(lambda a: a < 9, lambda a: a + 1, a))(v)
    return halved, each, summed, chosen, rare, lax.scan(lambda c, row: (c + row, c @ row), v, M)


def derivatives(v, M):
    def loss(v):
        return jnp.sum(jax.nn.softplus(M @ v)) + jnp.sum(jax.nn.relu(v[1:] - v[:-1]) ** 2)

    gradient = jax.grad(loss)(v)
    return gradient, cholesky(jax.hessian(loss)(v)).solve(gradient)


@pytest.mark.parametrize(
    "fun",
    [
        views,
        reductions,
        products,
        thin_product,
        picks,
        narrow_indices,
        precisions,
        repeats,
        fallbacks,
        control_flow,
        derivatives,
    ],
)
def test_operations(fun):
    arguments = RNG.normal(size=(21, 6)), RNG.normal(size=(21, 37, 6))
    found = jax.jit(lambda *a: on_lanes(fun, a, 16))(*arguments)
    wanted = jax.jit(lambda *a: lax.map(lambda one: fun(*one), a))(*arguments)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("ours", "theirs"), [(logarithm.log, np.log), (logarithm.log1p, np.log1p)])
def test_logarithms_are_right_to_rounding(ours, theirs):
    sizes = np.exp(RNG.uniform(-700, 700, 5000))
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, np.finfo(float).max]
    x = np.concatenate([sizes, -sizes, RNG.uniform(-1, 3, 5000), 1 + sizes.clip(max=1), special])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(ours)(x), theirs(x), rtol=3 * np.finfo(float).eps)


@pytest.mark.parametrize("size", [11, 16, 17, 101, 400])
def test_every_instance_gets_its_own_number_of_passes(size):
    first = {"done": jnp.int32(0), "odd": jnp.bool(False), "sum": jnp.zeros(2), "no": jnp.zeros(0)}
    phases = (
        lambda n: first,
        lambda n, c: c["done"] < n,
        lambda n, c: c | {"done": c["done"] + 1, "odd": ~c["odd"], "sum": c["sum"] + n},
        lambda n, c: (c["done"], c["odd"], c["sum"][1]),
    )
    run = jax.jit(lambda counts: iterate(*phases, counts, 16))
    uneven = RNG.integers(0, 9, size) * np.where(RNG.random(size) < 0.2, 50, 1)
    # With no two alike, every turn leaves as many unfinished as it may, and the queue is longest.
    distinct = [7 * RNG.permutation(size) ** 2 // size + RNG.permutation(size) for _ in range(9)]
    for counts in (uneven, np.zeros(size, int), np.arange(size), *distinct):
        np.testing.assert_array_equal(run(counts), [counts, counts % 2, counts**2])


def test_spare_lanes_hold_only_states_that_an_instance_reaches():
    def look(n, carry):
        def note(n, carry):
            seen.append(carry[0] == n and 1 <= carry[1] <= n)
            return carry

        return jax.pure_callback(note, carry, n, carry, vmap_method="sequential")

    seen, counts, step = [], jnp.arange(1, 33), np.array([0, 1])
    phases = (
        lambda n: jnp.stack([n, 1]),
        lambda n, c: c[1] < n,
        lambda n, c: look(n, c) + step,
        lambda n, c: look(n, c)[1],
    )
    np.testing.assert_array_equal(iterate(*phases, counts, 16), counts)
    assert seen and all(seen)


def test_a_random_key_can_wait_in_the_queue():
    def advance(n, carry):
        return carry[0] + 1, jax.random.split(carry[1])[0]

    def run(n):
        return lax.while_loop(lambda c: c[0] < n, lambda c: advance(n, c), first)[1]

    first, counts = (jnp.int32(0), jax.random.key(0)), jnp.arange(40)
    phases = (lambda n: first, lambda n, c: c[0] < n, advance, lambda n, c: c[1])
    assert (iterate(*phases, counts, 16) == jax.vmap(run)(counts)).all()


def test_the_route_follows_the_sizes():
    def width(fun, *shape):
        return plan.width_for(fun, (jnp.zeros(shape),))

    assert (width(jnp.sin, 10_000, 8) is None) == (jax.__version_info__ >= (0, 12))
    assert width(jnp.sin, 5, 8) is None
    assert width(lambda v: jnp.outer(v, v), 1000, 200) is None
    assert width(lambda v: jnp.ones((100, 5000)) @ v, 1000, 5000)
    assert width(lambda v: jax.debug.print("{}", v), 1000, 8) is None


def test_a_nested_batch_of_solves_with_a_failure_and_a_gradient():
    def argmin(a, b):
        solution = jopt.minimize(lambda x: jnp.exp(x) - a * b * x, 0.0)
        return solution.x, solution.status

    a, b = np.linspace(1, 2, 27), np.array([1, 2, np.nan, 3, 4])
    both = jax.vmap(jax.vmap(jax.value_and_grad(argmin, has_aux=True), (None, 0)), (0, None))
    (x, status), slope = jax.jit(both)(a, b)
    good = np.isfinite(b)
    np.testing.assert_allclose(x[:, good], np.log(np.outer(a, b[good])), atol=1e-7)
    np.testing.assert_allclose(slope, np.outer(1 / a, good), atol=1e-7)
    assert (status == np.where(good, jopt.Status.SUCCESS, jopt.Status.NONFINITE)).all()


def test_a_batch_of_full_batches():
    def root(a, b):
        return jopt.root_scalar(lambda x: x**2 - a * b, (0.0, 9.0), solver=jopt.Bisection()).x

    a, b = np.array([1.0, 2.0]), np.linspace(1, 9, 70)
    found = jax.jit(jax.vmap(jax.vmap(root, (None, 0)), (0, None)))(a, b)
    np.testing.assert_allclose(found, np.sqrt(np.outer(a, b)), atol=1e-6)


def test_a_shared_matrix_is_not_copied():
    A, size = RNG.normal(size=(400, 20)), 512

    def solve(q, A):
        return jopt.linprog(q, A, np.ones(400), bounds=None).x

    compiled = jax.jit(jax.vmap(solve, (0, None))).lower(np.ones((size, 20)), A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < size * A.nbytes / 2


def test_a_factorization_takes_the_form_that_suits_its_route():
    roots = RNG.normal(size=(3, 12, 12))
    matrices, rhs = roots @ roots.mT + np.eye(12), np.ones(12)

    def solve(matrix):
        return cholesky(matrix).solve(rhs)

    routes = {True: lambda many: on_lanes(solve, (many,), 8), False: jax.vmap(solve)}
    for by_rows, route in routes.items():
        compiled = jax.jit(route).lower(matrices).compile()
        assert ("potrf" not in compiled.as_text()) == by_rows
        np.testing.assert_allclose(compiled(matrices), np.linalg.inv(matrices) @ rhs, rtol=1e-9)

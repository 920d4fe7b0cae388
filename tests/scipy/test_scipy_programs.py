"""`jopt.scipy.linprog` and `milp` beside HiGHS, on the same calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as theirs
import scipy.sparse
from numpy.testing import assert_allclose

import jopt
import jopt.scipy as ours

slow = pytest.mark.slow
BLOCKS = "ineqlin", "eqlin", "lower", "upper"


def test_random_linear_programs():
    statuses = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        shapes = 4, (3, 4), 3, (1, 4), 1
        call = [rng.normal(size=shape).tolist() for shape in shapes]
        call.append([(0, None), (None, 1), (-1, 1), (None, None)])
        mine, other = ours.linprog(*call), theirs.linprog(*call)
        assert (mine.status, mine.success) == (other.status, other.success)
        statuses.add(mine.status)
        if not other.success:
            assert mine.x is mine.fun is mine.eqlin.marginals is None
            continue
        assert mine.keys() == other.keys()
        for field in ("x", "fun", "slack", "con"):
            assert_allclose(mine[field], other[field], atol=1e-8)
        for block in BLOCKS:
            assert_allclose(mine[block].residual, other[block].residual, atol=1e-8)
            assert_allclose(mine[block].marginals, other[block].marginals, atol=1e-8)
    assert statuses == {0, 2, 3}


@slow
@pytest.mark.parametrize(
    "bounds",
    [None, [], (1, 2), [(1, 2)], [[1], [2]], ([1, 2], [0, 3]), np.array([[1, None], [np.nan, 2]])],
    ids=str,
)
def test_bounds_are_read_as_scipy_reads_them(bounds):
    mine, other = (m.linprog([[1, -1]], [[0, 1]], 5, bounds=bounds) for m in (ours, theirs))
    assert_allclose(mine.x, other.x)


@slow
def test_a_tie_is_settled_at_a_vertex():
    eye, ones = scipy.sparse.eye(9), np.ones((1, 9))
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    result = ours.linprog(np.ones(81), A_eq=sums, b_eq=np.ones(18))
    assert set(result.x.round(9)) == {0, 1} and np.abs(result.con).max() < 1e-9


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_batch_with_an_infeasible_program_and_its_gradient(x64):
    def total(shift):
        def solve(need):
            return ours.linprog([1, 2], [[-1, -1]], [-need - shift], bounds=[(0, 1), (0, 4)])

        results = jax.vmap(solve)(jnp.array([3.0, 9.0]))
        return jnp.where(results.success, results.fun, 0).sum(), results

    with jax.enable_x64(x64):
        slope, results = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert results.status.tolist() == [0, 2] and "infeasible" in results.message[1]
    assert_allclose(results.ineqlin.marginals, [[-2], [np.nan]], rtol=1e-6)
    assert_allclose(slope, 2, rtol=1e-6)


A = [[-1, 1], [3, 2], [2, 3]]
CONSTRAINTS = {
    "object": ours.LinearConstraint(A, ub=[1, 12, 12]),
    "tuple": (A, -np.inf, [1, 12, 12]),
    "three rows": [([-1, 1], -np.inf, 1), ([3, 2], -np.inf, 12), ([[2, 3]], [-np.inf], [12])],
    "sparse, ranged and equal": [(scipy.sparse.csr_array(A), -9, [1, 12, 12]), ([1, 1], 4, 4)],
}


@slow
@pytest.mark.parametrize("form", CONSTRAINTS)
def test_milp(form):
    call = {"constraints": CONSTRAINTS[form], "integrality": [1, 1], "bounds": (0, [3, 9])}
    mine, other = ours.milp([-0.1, -1], **call), theirs.milp([-0.1, -1], **call)
    assert mine.keys() == other.keys()
    for field in ("x", "fun", "status", "mip_dual_bound", "mip_gap"):
        assert_allclose(mine[field], other[field], atol=1e-6)


@slow
def test_integers_in_linprog_and_none_in_milp():
    assert ours.linprog([0, -1], A, [1, 12, 12], integrality=1).fun == -2
    relaxed = ours.milp([0, -1], constraints=CONSTRAINTS["object"])
    assert relaxed.fun == pytest.approx(-2.8) and relaxed.mip_gap is None
    assert ours.milp([1], bounds=(0.2, 0.8), integrality=1).x is None


@slow
def test_a_time_limit_keeps_the_best_point():
    weights = np.random.default_rng(0).integers(0, 5, (60, 200))

    def pack(c):
        call = {"constraints": (weights, -np.inf, 100), "options": {"time_limit": 0.5}}
        return ours.milp(c, integrality=1, bounds=(0, 1), **call)

    result = pack(-np.ones(200))
    assert result.status == 1 and result.mip_dual_bound < result.fun == -result.x.sum()
    assert (weights @ result.x <= 100).all()
    with pytest.warns(ours.OptimizeWarning, match="time_limit"):
        jax.eval_shape(pack, np.ones(200))


@slow
def test_milp_under_jit_with_traced_data():
    def best(room):
        rows = jnp.array([[2.0, 1.0]]), -jnp.inf, room
        return ours.milp([-3, -1], integrality=[1, 0], constraints=rows, bounds=jopt.Bounds(0)).fun

    assert_allclose(jax.jit(jax.value_and_grad(best))(4.5), (-6.5, -1))

"""`SparseMatrix`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from jax.experimental.sparse import BCOO, BCSR

from jopt import SparseMatrix

DENSE = np.array([[0, 2.0, 0], [3, 0, 4]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: SparseMatrix.from_dense(DENSE),
        lambda: SparseMatrix.from_scipy(sparse.csc_matrix(DENSE)),
        lambda: SparseMatrix.from_bcoo(BCOO.fromdense(DENSE, nse=5)),
        lambda: SparseMatrix.from_bcoo(BCSR.fromdense(DENSE)),
        lambda: SparseMatrix([1.0, 3, 4, 1], [0, 1, 1, 0], [1, 0, 2, 1], (2, 3)),
    ],
)
def test_products_agree_with_the_array(make):
    matrix, x, y = make(), np.array([1.0, 2, 3]), np.array([5.0, 7])
    np.testing.assert_array_equal(jax.jit(lambda A: A @ x)(matrix), DENSE @ x)
    np.testing.assert_array_equal(y @ matrix, y @ DENSE)
    np.testing.assert_array_equal(matrix @ np.eye(3), DENSE)


def test_the_values_are_the_only_leaf_and_equal_patterns_share_a_compilation():
    matrix, other = SparseMatrix.from_dense(DENSE), SparseMatrix.from_dense(2 * DENSE)
    assert jax.tree.structure(matrix) == jax.tree.structure(other)
    assert jax.tree.structure(matrix) != jax.tree.structure(SparseMatrix.from_dense(DENSE[::-1]))
    gradient = jax.grad(lambda A: jnp.sum(A @ jnp.arange(3.0)))(matrix)
    assert gradient.data.tolist() == [1, 0, 2]
    batch = matrix.with_data(jnp.stack([matrix.data, other.data]))
    assert jax.vmap(lambda A: A @ jnp.ones(3))(batch).tolist() == [[2, 7], [4, 14]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SparseMatrix([1.0], [2], [0], (2, 2)), "rows holds 2"),
        (lambda: SparseMatrix([1.0], [0.5], [0], (2, 2)), "must be integers"),
        (lambda: SparseMatrix([1.0, 2], [0], [0], (2, 2)), "of one length"),
        (lambda: SparseMatrix.from_dense(DENSE).with_data([1.0]), "stores 3 entries"),
        (lambda: SparseMatrix.from_scipy(DENSE), "takes a SciPy sparse matrix"),
        (lambda: jax.jit(SparseMatrix.from_dense)(DENSE), "with_data"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()

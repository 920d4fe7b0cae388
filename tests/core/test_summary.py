"""A solve's outcome in words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status
from jopt.core import summary


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stall_says_what_to_do_when_the_dtype_cannot_resolve_the_problem(dtype):
    text = summary.message(np.int32(Status.STALLED), dtype(0.1), dtype(1e-5), np.int32(3))
    assert "centre the data" in text and "rescale the unknowns" in text
    assert ("64-bit mode" in text) == (dtype == np.float32)


def with_norm(x, c=1.0):
    return jnp.linalg.norm(x) ** 2 + jnp.sum((x - c) ** 2)


def test_a_nan_gradient_at_a_finite_value_is_named():
    text = jopt.minimize(with_norm, jnp.zeros(2)).message
    assert "value is finite, and only the gradient is NaN" in text
    assert "norm or a root at zero" in text and "jnp.where" in text
    assert "value is finite" not in jopt.minimize(with_norm, jnp.zeros(2), np.nan).message
    with pytest.raises(jopt.SolveError, match="only the gradient"):
        jopt.minimize(with_norm, jnp.zeros(2), throw=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda x0: jopt.minimize(with_norm, x0, bounds=(-1, 2)),
        lambda x0: jopt.minimize(with_norm, x0, penalty=jopt.penalties.L1(0.1)),
        lambda x0: jopt.minimize(with_norm, x0, eq=lambda x: x[0] - x[1]),
        lambda x0: jopt.least_squares(lambda x: jnp.append(x - 1, jnp.linalg.norm(x)), x0),
    ],
    ids=["bounds", "penalty", "constraints", "fit"],
)
def test_a_nan_gradient_is_named_for_each_kind_of_problem_and_in_a_batch(solve):
    text = jax.vmap(solve)(jnp.array([[1.0, 1.0], [0.0, 0.0]])).message
    assert "at [1]" in text and "value is finite" in text and "norm or a root at zero" in text

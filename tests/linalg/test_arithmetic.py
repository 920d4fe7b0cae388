"""Small operations on vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jopt.linalg.arithmetic import irregular
from jopt.native import kernel


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_irregular_vector_is_like_a_short_one(dtype):
    def vector(seed):
        return irregular(jnp.zeros(10**6, dtype), seed)

    for run in (jax.jit(vector), jax.jit(kernel(vector, vector))):
        first, second = np.asarray(run(0)), np.asarray(run(1))
        assert first.dtype == dtype
        assert np.abs(first).min() >= 0.5
        assert np.abs(first).max() <= 1 + 1e-6
        assert abs(np.abs(first).mean() - 0.82) < 0.01
        assert max(abs(first.mean()), abs(np.mean(first * second))) < 0.01
        np.testing.assert_allclose(first[:20], irregular(jnp.zeros(20, dtype), 0), atol=2e-3)

"""Derivatives through the iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

pytestmark = pytest.mark.slow

UNROLLED = jopt.Unrolled()


def descend(x0, centre, step_size, steps, derivative=UNROLLED):
    solver = jopt.GradientDescent(line_search=jopt.linesearch.Constant(step_size))
    options = {"solver": solver, "max_steps": steps, "tol": 0.0, "derivative": derivative}
    return jopt.minimize(lambda x: jnp.sum((x - centre) ** 2) / 2, x0, **options).x


def test_a_truncated_run_has_its_own_forward_derivative():
    # After k steps, x = c + (1 − t)ᵏ (x0 − c).
    found = jax.jit(jax.jacfwd(lambda *a: descend(*a, steps=5), (0, 1, 2)))(3.0, 1.0, 0.2)
    assert found == pytest.approx((0.8**5, 1 - 0.8**5, -5 * 0.8**4 * 2))


def test_it_agrees_with_the_implicit_derivative_at_convergence_and_shields_failures():
    def loss(p, d):
        def fun(x):
            return jnp.cosh(x[0] - p**2 * d) + 2 * (x[1] - p * x[0]) ** 2

        return jopt.minimize(fun, np.zeros(2), derivative=UNROLLED, max_steps=40).x[1]

    total = jax.jit(jax.grad(lambda p: jax.vmap(loss, (None, 0))(p, np.array([1, np.nan])).sum()))
    assert total(1.5) == pytest.approx(3 * 1.5**2, rel=1e-5)


def test_memory_is_flat_for_implicit_and_sublinear_for_unrolled():
    def memory(steps, derivative):
        gradient = jax.grad(lambda c: descend(np.ones(5000), c, 0.1, steps, derivative).sum())
        return (
            jax.jit(gradient).lower(np.zeros(5000)).compile().memory_analysis().temp_size_in_bytes
        )

    short = memory(25, UNROLLED)
    assert memory(2500, jopt.Implicit()) == memory(25, jopt.Implicit())
    assert short < memory(2500, UNROLLED) < 10 * short

"""Watching or limiting the default solver of small programs changes nothing."""

import functools

import jax
import numpy as np
import pytest

import jopt
from jopt import Status
from jopt.solvers.programs.interior.state import Attempt

N = 10


def draw(seed):
    """A regular program; for some seeds one with a repeated row, a flat direction or no point."""
    rng = np.random.default_rng(seed)
    A, b, curvatures = rng.normal(size=(14, N)), rng.uniform(0.1, 1, 14), rng.uniform(1, 2, N)
    if seed % 4 == 1:
        A[7:], b[7:] = A[:7], b[:7]
    if seed % 4 == 2:
        curvatures[0] = 0
    if seed % 8 == 3:
        A[1], b[1] = -A[0], -b[0] - 1
    return np.diag(curvatures), 3 * rng.normal(size=N), A, b


def solve(curved, P, q, A, b, **options):
    return jopt.quadprog(P if curved else None, q, A, b, bounds=(-2, 2), **options)


@pytest.fixture(scope="module", params=[True, pytest.param(False, marks=pytest.mark.slow)])
def default(request):
    return functools.partial(solve, request.param)


def test_a_history_holds_the_steps_of_the_plain_call(default):
    attempts = set()
    for seed in range(24):
        plain, watched = jax.device_get([default(*draw(seed), history=h) for h in (False, True)])
        assert (watched.status, watched.steps) == (plain.status, plain.steps)
        assert plain.status == (Status.INFEASIBLE if seed % 8 == 3 else Status.SUCCESS)
        values = watched.history.value
        assert np.isfinite(values[: plain.steps + 1]).all()
        assert np.isnan(values[plain.steps + 1 :]).all()
        if plain.success:
            np.testing.assert_allclose(watched.x, plain.x, atol=1e-12)
            attempts.add(int(plain.state.attempt))
    assert attempts == {Attempt.PIVOTED, Attempt.COLD}


def test_a_limit_stops_where_the_history_was(default):
    data = draw(0)
    watched = jax.device_get(default(*data, history=True))
    assert watched.steps > 2
    for limit in range(watched.steps + 2):
        cut = default(*data, solver=jopt.DualPivoting(), max_steps=limit)
        assert cut.steps == min(limit, watched.steps)
        assert cut.status == (Status.MAX_STEPS if limit < watched.steps else Status.SUCCESS)
        assert cut.value == pytest.approx(watched.history.value[cut.steps], abs=1e-12)


@pytest.mark.slow
def test_unrolled_pivots_have_the_implicit_derivative(default):
    def total(derivative, *data):
        return default(*data, derivative=derivative, max_steps=40).x @ np.arange(N)

    slopes = jax.jit(jax.grad(total, (2, 3, 4)))
    for seed in (0, 4, 2):
        unrolled, implicit = (slopes(d, *draw(seed)) for d in (jopt.Unrolled(), jopt.Implicit()))
        for one, other in zip(unrolled, implicit, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-5)


def test_the_fallback_is_checked():
    with pytest.raises(TypeError, match="fallback must be"):
        jopt.DualPivoting(fallback=jopt.Simplex())
    with pytest.raises(TypeError, match=r"DualPivoting\(\) does not handle smoothing"):
        jopt.linprog([1], solver=jopt.DualPivoting(), smoothing=0.1)

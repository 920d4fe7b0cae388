"""SciPy's four codes of `integrality`."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

import jopt
from jopt import Status

INF, N = np.inf, 5


@jax.jit
def solve(c, A, b, lower, upper, codes):
    return jopt.milp(c, A, b, bounds=jopt.Bounds(lower, upper), integrality=codes)


def draw(seed, signed):
    rng = np.random.default_rng(seed)
    lower = rng.choice([0, 0.5, 1.5, 2.25, *[-1.5, -4.5] * signed], N)
    upper = lower + rng.choice([1, 2.25, 3, *[INF, -0.25] * signed], N)
    codes = rng.choice([0, 1, 2, 2, 3, 3], N)
    upper = np.where(codes < 2, np.maximum(upper, lower + 1), upper)
    lower = np.where(signed & (rng.random(N) < 0.1), -INF, lower)
    return rng.normal(size=N), rng.normal(size=(3, N)), rng.normal(size=3) + 1, lower, upper, codes


def by_cases(c, A, b, lower, upper, codes):
    """The least value over all choices of on and off, each solved by HiGHS."""
    values = [INF]
    for off in itertools.product(*[(False, True)[: 1 + (code > 1)] for code in codes]):
        low, high = np.where(off, 0, lower), np.where(off, 0, upper)
        low, high = np.where(codes % 2, [np.ceil(low), np.floor(high)], [low, high])
        given = {"constraints": (A, -INF, b), "bounds": (low, high), "integrality": codes % 2}
        if np.all(low <= high) and optimize.milp(0 * c, **given).success:
            result = optimize.milp(c, **given, options={"mip_rel_gap": 0})
            values.append(result.fun if result.success else -INF)
    return min(values)


def assert_answer(data, solution, value):
    c, A, b, lower, upper, codes = data
    x, duals = solution.x, solution.duals
    endings = {INF: Status.INFEASIBLE, -INF: Status.UNBOUNDED}
    assert solution.status == endings.get(value, Status.SUCCESS)
    if value < INF:
        assert np.all(((lower <= x) & (x <= upper)) | ((codes > 1) & (x == 0)))
        assert np.all((x == np.round(x)) | (codes % 2 == 0)) and np.all(A @ x <= b + 1e-8)
    if solution.success:
        assert solution.value == pytest.approx(value, abs=1e-5)
        np.testing.assert_allclose(c + duals.ineq @ A - duals.lower + duals.upper, 0, atol=1e-9)


def test_positive_bounds_agree_with_scipy():
    for seed in range(60):
        data = c, A, b, lower, upper, codes = draw(seed, signed=False)
        # HiGHS may round a fractional bound of an integer the wrong way.
        bounds = np.where(codes % 2, [np.ceil(lower), np.floor(upper)], [lower, upper])
        result = optimize.milp(c, constraints=(A, -INF, b), bounds=bounds, integrality=codes)
        assert_answer(data, jax.device_get(solve(*data)), result.fun if result.success else INF)


@pytest.mark.slow
def test_negative_infinite_and_crossed_bounds_agree_with_enumeration():
    programs = [draw(seed, signed=True) for seed in range(60)]
    batch = jax.device_get(jax.vmap(solve)(*map(np.stack, zip(*programs, strict=True))))
    for i, data in enumerate(programs):
        assert_answer(data, jax.tree.map(lambda leaf, i=i: leaf[i], batch), by_cases(*data))


def test_zero_is_allowed_and_a_traced_wrong_code_is_a_status():
    data = np.ones(N), np.zeros((3, N)), np.ones(3), np.full(N, 0.5), np.full(N, 1.5)
    assert solve(*data, np.array([0, 1, 2, 3, 2])).x.tolist() == [0.5, 1, 0, 0, 0]
    assert solve(*data, np.array([0, 1, 2, 3, 4])).status == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_derivatives_hold_each_variable_on_or_off(dtype):
    def plan(numbers):
        """A cheap plant that has a least output, and a dear one that has none."""
        demand, least = numbers
        bounds = jopt.Bounds(least * np.array([1, 0], dtype), None)
        costs = np.array([1, 3], dtype)
        solution = jopt.milp(costs, [[-1, -1]], -demand[None], bounds=bounds, integrality=[2, 0])
        return solution.x, solution.x

    numbers = np.array([[1, 4], [3, 4], [5, 4]], dtype)
    slopes, x = jax.jit(jax.vmap(jax.jacrev(plan, has_aux=True)))(numbers)
    np.testing.assert_allclose(x, [[0, 1], [4, 0], [5, 0]], atol=1e-6)
    np.testing.assert_allclose(slopes.reshape(3, 4), np.eye(4)[[2, 1, 0]], atol=1e-5)


@pytest.mark.parametrize("codes", [0.5, 4, -1, np.nan, [1, 1.5]])
def test_any_other_code_is_an_error(codes):
    with pytest.raises(ValueError, match=r"integrality holds .* 2 for semi-continuous"):
        jopt.milp([1, 1], integrality=codes)


def test_what_would_lose_the_gap_to_zero_is_refused():
    problem = jopt.QuadraticProgram(None, [1.0], bounds=(1, 2), integrality=2)
    with pytest.raises(ValueError, match="semi-continuous"):
        problem.standard_form()

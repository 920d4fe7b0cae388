"""The fits of `jopt.scipy` beside SciPy's, on the same calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as theirs
import scipy.sparse
from numpy.testing import assert_allclose

import jopt.scipy as ours

slow = pytest.mark.slow
T = np.linspace(0, 4, 12)
Y = 3 / (1 + 0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=12)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def model(t, height, rate):
    return height / (1 + rate * t)


def misfit(p, y, t=None):
    return model(np.abs(t), *p) - y


def cube_root_loss(z):
    return [3 * (1 + z) ** (1 / 3) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]


@slow
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", cube_root_loss])
def test_least_squares(loss):
    call = {"args": (Y + 2 * (T == 4),), "kwargs": {"t": T}, "bounds": (0, [2.9, np.inf])}
    mine = ours.least_squares(misfit, [2.5, 1], loss=loss, f_scale=0.3, **call)
    loss = (lambda z: np.array(cube_root_loss(z))) if callable(loss) else loss
    other = theirs.least_squares(misfit, [2.5, 1], "cs", loss=loss, f_scale=0.3, **call, **TIGHT)
    assert mine.keys() == other.keys() and mine.success and mine.status > 0
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask", "optimality"):
        assert_allclose(mine[field], other[field], atol=1e-6, err_msg=field)


@slow
def test_least_squares_cut_short_or_started_at_nan():
    call = {"args": (Y,), "kwargs": {"t": T}}
    short = ours.least_squares(misfit, [1, 9], max_nfev=2, **call)
    assert (short.success, short.status, short.nfev) == (False, 0, 2)
    with pytest.raises(ValueError, match="not finite in the initial point"):
        ours.least_squares(misfit, [1, -0.25], **call)


SIGMAS = {"none": None, "vector": 0.1 + T, "matrix": 0.5 ** np.abs(T[:, None] - T)}


@pytest.mark.parametrize(
    "sigma", [k if k == "vector" else pytest.param(k, marks=slow) for k in SIGMAS]
)
def test_curve_fit(sigma):
    for absolute in (False, True):
        call = model, T.tolist(), Y, None, SIGMAS[sigma], absolute
        for mine, other in zip(ours.curve_fit(*call), theirs.curve_fit(*call), strict=True):
            assert_allclose(mine, other, rtol=1e-4)


@slow
def test_curve_fit_with_bounds_a_jacobian_and_missing_data():
    def jacobian(t, height, rate):
        return jnp.stack([1 / (1 + rate * t), -height * t / (1 + rate * t) ** 2], axis=1)

    call = {"bounds": (0, [2.5, 9]), "jac": jacobian, "nan_policy": "omit", "full_output": True}
    mine, other = (
        m.curve_fit(model, T, np.where(T == 4, np.nan, Y), **call) for m in (ours, theirs)
    )
    for part in (lambda r: r[0], lambda r: r[1], lambda r: r[2]["fvec"]):
        assert_allclose(part(mine), part(other), rtol=1e-4, atol=1e-6)
    assert isinstance(mine[3], str) and mine[4] in (1, 2, 3, 4)


@slow
def test_curve_fit_failures():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        ours.curve_fit(model, T, Y, maxfev=2)
    with pytest.warns(ours.OptimizeWarning, match="Covariance of the parameters"):
        pcov = ours.curve_fit(lambda t, a, b: (a + b) * t, T, Y)[1]
    assert np.isinf(pcov).all()


@slow
def test_a_batch_of_curve_fits_with_a_gradient():
    def total(shift, fit):
        popt, pcov = fit(shift)
        return jnp.nansum(popt[..., 1]) + jnp.nansum(pcov[..., 1, 1]), popt

    def batch(shift):
        return jax.vmap(lambda y: ours.curve_fit(model, T, y + shift))(np.array([Y, np.nan * Y]))

    slope, popt = jax.jit(jax.grad(lambda shift: total(shift, batch), has_aux=True))(0.0)
    ends = [total(h, lambda h: ours.curve_fit(model, T, Y + h))[0] for h in (1e-4, -1e-4)]
    assert np.isnan(popt[1]).all()
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-4)


@slow
def test_curve_fit_in_float32():
    with jax.enable_x64(False):
        popt, pcov = ours.curve_fit(model, T.tolist(), Y.tolist(), xtol=1e-12)
    assert popt.dtype == pcov.dtype == np.float32
    assert_allclose(popt, theirs.curve_fit(model, T, Y)[0], rtol=1e-4)


@slow
@pytest.mark.parametrize("shape", [(12, 6), (6, 12), (60, 40)])
def test_nnls(shape):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=shape) + seed % 3, rng.normal(size=shape[0]) + 1
        A *= 10.0 ** rng.integers(-3, 3, shape[1])
        (x, norm), (other, least) = ours.nnls(A, b), theirs.nnls(A, b)
        assert (x >= 0).all() and norm == pytest.approx(least, abs=1e-9)
        assert least < 1e-9 or ((x == 0) == (other == 0)).all()


@slow
def test_nnls_has_a_gradient():
    A = np.array([[1.0, 0], [0, 2], [1, 0]])
    gradient = jax.jit(jax.grad(lambda b: ours.nnls(A, b)[0].sum()))(jnp.array([1.0, -1, 3]))
    assert_allclose(gradient, [0.5, 0, 0.5], atol=1e-9)


@slow
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_lsq_linear(kind):
    A = np.random.default_rng(1).normal(size=(12, 4))
    for bounds in ((-0.1, 0.1), ours.Bounds([-99] * 4, [99] * 4)):
        mine, other = ours.lsq_linear(kind(A), Y, bounds), theirs.lsq_linear(A, Y, bounds, "bvls")
        assert mine.keys() == other.keys() and mine.optimality < 1e-8
        for field in ("x", "cost", "fun", "active_mask", "status"):
            assert_allclose(mine[field], other[field], atol=1e-8, err_msg=field)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_bound_of_zero_does_not_trap_a_square(x64):
    def fit(p):
        return jnp.stack([p[0] + p[1] ** 2 - 3, 10 * (p[0] ** 2 - 4), p[2] + 1])

    with jax.enable_x64(x64):
        for start in ([0.5, 0.1, 1], [9, 3, 0], [20, 0.5, 5]):
            result = ours.least_squares(fit, start, bounds=(0, np.inf))
            assert result.success and result.active_mask.tolist() == [0, 0, -1]
            assert_allclose(result.x, [2, 1, 0], atol=1e-4)
        for start in ([0, 0], [1, 50], [90, 1]):
            popt = ours.curve_fit(model, T.tolist(), Y.tolist(), start, bounds=(0, np.inf))[0]
            assert_allclose(popt, theirs.curve_fit(model, T, Y)[0], rtol=1e-3)


@slow
def test_a_pattern_for_the_jacobian():
    def chain(x):
        return (3 - x) * x + 1 - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1))

    pattern = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (30, 30))
    result = ours.least_squares(chain, -np.ones(30), jac_sparsity=pattern)
    assert result.success and np.abs(chain(result.x)).max() < 1e-8

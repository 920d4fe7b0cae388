"""Complex unknowns, residuals and data, against NumPy, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jopt

slow = pytest.mark.slow


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def squares(z):
    return jnp.vdot(z, z).real


def check_gradient(fun, point, rtol=1e-5, step=1e-5):
    """A real function's gradient, along a complex direction, against central differences."""
    both = jax.jit(jax.value_and_grad(fun))
    direction = normal(99, *np.shape(point)) * np.abs(point)
    ahead, behind = (both(point + h * direction)[0] for h in (step, -step))
    slope = jnp.sum(both(point)[1] * direction).real
    assert abs(slope) > 0
    assert_allclose(slope, (ahead - behind) / (2 * step), rtol=rtol)


A, B = normal(0, 7, 3), normal(1, 7)
FIT = np.linalg.lstsq(A, B)[0]


def test_a_linear_fit():
    solution = jopt.lstsq(A, B)
    assert solution.success
    assert_allclose(solution.x, FIT, rtol=1e-12)
    assert_allclose(solution.value, np.linalg.norm(A @ FIT - B))
    check_gradient(lambda A: squares(jopt.lstsq(A, B).x - 1j), A)


@slow
@pytest.mark.parametrize(
    ("A", "b"), [(A.T, B[:3]), (A.real, B), (A, B.real), (np.c_[A, 1j * A[:, 0]].tolist(), B)]
)
def test_wide_half_real_and_deficient_linear_fits(A, b):
    assert_allclose(jopt.lstsq(A, b).x, np.linalg.lstsq(A, b)[0], rtol=1e-10)


@slow
def test_a_linear_fit_with_an_equality():
    C, d = normal(2, 1, 3), np.array([2j])
    solution = jopt.lstsq(A, B, A_eq=C, b_eq=d)
    residual = A @ solution.x - B
    assert_allclose(C @ solution.x, d, atol=1e-12)
    balance = A.conj().T @ residual / solution.value + C.conj().T @ solution.duals.eq
    assert_allclose(balance, 0, atol=1e-10)
    assert jopt.lstsq(A, B, A_eq=C, b_eq=d, warm_start=solution).success


OMEGA = np.logspace(1, 7, 30)
CIRCUIT = np.array([20.0, 3e3, 4e-8])


def impedance(p):
    return p[0] + p[1] / (1 + 1j * OMEGA * p[1] * p[2])


@slow
def test_an_impedance_fit():
    def fit(measured):
        start = np.array([5.0, 1e3, 1e-7])
        return jopt.least_squares(lambda p: impedance(p) / measured - 1, start, bounds=(0, None))

    def parts(q):
        misfit = impedance(q * CIRCUIT) / measured - 1
        return np.r_[misfit.real, misfit.imag]

    measured = impedance(CIRCUIT) * (1 + 0.01 * normal(3, 30))
    expected = scipy.optimize.least_squares(parts, np.ones(3), xtol=1e-14, ftol=1e-14).x * CIRCUIT
    solution = fit(measured)
    assert solution.success
    assert_allclose(solution.x, expected, rtol=1e-6)
    check_gradient(lambda measured: jnp.log(fit(measured).x[2]), measured, 1e-4, 1e-4)


@slow
@pytest.mark.parametrize("door", ["minimize", "least_squares"])
def test_phase_retrieval(door):
    signal, probes = normal(4, 3), normal(5, 24, 3)

    def retrieve(probes):
        def misfit(z):
            return jnp.abs(probes @ z) ** 2 - intensities

        fun = misfit if door == "least_squares" else lambda z: squares(misfit(z))
        return getattr(jopt, door)(fun, signal + 0.3 * normal(6, 3), tol=1e-10)

    def relative_phase(probes):
        z = retrieve(probes).x
        return (z[0] * z[1].conj()).imag

    intensities = np.abs(probes @ signal) ** 2
    found = retrieve(probes)
    assert found.success
    assert_allclose(np.outer(found.x, found.x.conj()), np.outer(signal, signal.conj()), atol=1e-7)
    check_gradient(relative_phase, probes, 1e-4)


def polynomial_root(coefficients, start=0.3 + 1j, **options):
    return jopt.root(lambda z: jnp.polyval(coefficients, z), start, **options)


@slow
def test_a_root_of_a_polynomial():
    coefficients = np.poly([1.1j, 2 - 1j, -3])
    assert_allclose(polynomial_root(coefficients).x, 1.1j, atol=1e-9)
    for root in (2 - 1j, -3):  # A part that is zero passes too.
        solution = polynomial_root(coefficients, root + 0.3 + 0.2j)
        assert solution.success and abs(solution.x - root) < 1e-8
    check_gradient(lambda c: jnp.abs(polynomial_root(c).x - 1), coefficients)


@slow
def test_holomorphic_derivatives_of_two_orders():
    first = jax.grad(lambda c: jopt.root(lambda z: z**2 - c, 1 + 1j).x, holomorphic=True)
    slope, curvature = jax.jit(lambda c: jax.jvp(first, (c,), (1 + 0j,)))(-3 + 4j)
    assert_allclose([slope, curvature], [1 / (2 + 4j), -1 / (4 * (1 + 2j) ** 3)], rtol=1e-7)


@slow
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("size", [5, 300])
def test_a_batch_of_roots_with_a_spoiled_instance(dtype, size):
    roots = normal(7, size, 3) + np.array([0, 9, -9])
    roots[::2, 0] = roots[::2, 0].real
    roots[1::4, 0] = 1j * roots[1::4, 0].imag
    coefficients = np.array([np.poly(row) for row in roots], dtype)
    coefficients[3] = np.nan

    def total(shift):
        solved = jax.vmap(lambda c: polynomial_root(c.at[-1].add(shift), dtype(0.1j)))
        solutions = solved(jnp.asarray(coefficients))
        return jnp.sum(jnp.where(solutions.success, solutions.x, 0).real), solutions

    gradient, solutions = jax.jit(jax.grad(total, has_aux=True))(dtype(0))
    sound = np.arange(size) != 3
    assert solutions.x.dtype == dtype and (solutions.success == sound).all()
    assert_allclose(solutions.x[sound], roots[sound, 0], atol=1e-4)
    slopes = (roots[:, 0] - roots[:, 1]) * (roots[:, 0] - roots[:, 2])
    assert_allclose(gradient, np.sum(-1 / slopes[sound]), rtol=1e-3)


MINIMIZERS = [jopt.LBFGS(), jopt.Newton(), jopt.TrustRegion(), jopt.NonlinearCG(), jopt.SQP()]
MINIMIZERS += [jopt.NelderMead(), jopt.ProximalGradient(), jopt.Optax(optax.sgd(0.02))]


@slow
@pytest.mark.parametrize("solver", MINIMIZERS, ids=lambda solver: type(solver).__name__)
def test_every_kind_of_minimizer(solver):
    options = {"solver": solver, "history": "iterates", "max_steps": 5000}
    solution = jopt.minimize(lambda z: squares(A @ z - B), np.zeros(3, complex), **options)
    assert solution.success
    assert_allclose(solution.x, FIT, rtol=1e-5)
    assert solution.history.x.shape == (5001, 3) and solution.state.x.dtype == complex


@slow
@pytest.mark.parametrize("derivative", [jopt.Implicit(), jopt.Unrolled()])
def test_a_fixed_point_that_is_not_holomorphic(derivative):
    def solve(c):
        options = {"solver": jopt.FixedPointIteration(), "derivative": derivative, "max_steps": 60}
        return jopt.fixed_point(lambda z: z.conj() / 2 + c, 0j, **options).x

    assert_allclose(solve(1 + 3j), 2 + 2j)
    assert_allclose(jax.grad(lambda c: solve(c).real + solve(c).imag)(1 + 3j), 2 - 2j / 3, 1e-6)


def test_real_and_complex_leaves_in_float32():
    def fun(x):
        return jnp.abs(x["gain"] - (2 + 1j) * x["level"]) ** 2 + x["level"]

    with jax.enable_x64(False):
        bounds = jopt.Bounds({"gain": None, "level": 0.5})
        solution = jopt.minimize(fun, {"gain": 0j, "level": 3}, bounds=bounds)
    assert solution.success
    assert (solution.x["gain"].dtype, solution.x["level"].dtype) == (np.complex64, np.float32)
    assert_allclose(solution.x["gain"], 1 + 0.5j, rtol=1e-4)
    assert_allclose(solution.duals.lower["level"], 1, rtol=1e-3)


@slow
def test_a_complex_equality_and_its_multiplier():
    problem = jopt.Minimization(squares, eq=lambda z: z[0] + 1j * z[1] - 2j)
    solution = jopt.solve(problem, np.ones(2, complex))
    assert_allclose([*solution.x, solution.duals.eq], [1j, 1, -2j], atol=1e-7)
    assert jopt.solve(problem, warm_start=solution).steps == 0
    report = jopt.check_optimality(problem, solution.x)
    assert report.verdict == "strict local minimizer"
    assert_allclose(report.duals.eq, -2j, atol=1e-6)


@slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_sees_moduli(loss):
    rho = {
        "huber": lambda z: np.where(z < 1, z, 2 * np.sqrt(z) - 1),
        "soft_l1": lambda z: 2 * np.sqrt(1 + z) - 2,
        "cauchy": np.log1p,
    }[loss]
    points = np.r_[0.2 * normal(8, 9) + 1j, 30 + 5j]

    def cost(pair):
        return np.sum(rho(np.abs(pair @ [1, 1j] - points) ** 2 / 0.25)) / 8

    def fit(points):
        return jopt.least_squares(lambda z: z - points, points[0], loss=loss, loss_scale=0.5)

    expected, solution = scipy.optimize.minimize(cost, [0, 1], tol=1e-10), fit(points)
    assert solution.success
    assert_allclose([solution.x, solution.value], [expected.x @ [1, 1j], expected.fun], rtol=1e-6)
    check_gradient(lambda points: fit(points).x.real, points, 1e-3, 1e-4)


def test_sets_and_penalties_use_moduli():
    z, penalties = np.array([3 + 4j, 0.3j]), jopt.penalties
    assert_allclose(penalties.L1(2.0)(z), 10.6)
    assert_allclose(penalties.L1(np.array([2.5, 1])).prox(z), [1.5 + 2j, 0])
    assert_allclose(penalties.SquaredL2(1.0).prox(z), z / 2)
    assert_allclose(penalties.GroupLasso(2.5, [[0]]).prox(z), [1.5 + 2j, 0.3j])
    assert_allclose(jopt.sets.Ball(1.0, np.array([3 + 1j, 0.3j])).project(z), [3 + 2j, 0.3j])


@slow
def test_a_complex_lasso_and_a_set_of_ones_own():
    class UnitModuli:
        def project(self, z):
            return z / jnp.abs(z)

    def nearest(target, **term):
        return jopt.minimize(lambda z: squares(z - target) / 2, np.ones(2, complex), **term).x

    target, lasso = np.array([3 + 4j, 0.3j]), jopt.penalties.L1(2.5)
    assert_allclose(nearest(target, penalty=lasso), [1.5 + 2j, 0], atol=1e-7)
    assert_allclose(nearest(target, within=UnitModuli()), [0.6 + 0.8j, 1j], atol=1e-6)
    check_gradient(lambda target: nearest(target, penalty=lasso)[0].imag, target, 1e-4)


@slow
def test_a_function_with_a_loop_allows_both_modes():
    def cube(z):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * z), (0, z))[1]

    def solve(c):
        return jopt.least_squares(lambda z: cube(z) - c, 1 + 1j).x

    assert_allclose(jax.grad(solve, holomorphic=True)((1 + 2j) ** 3), 1 / (3 * (1 + 2j) ** 2), 1e-6)


SLIPS = {
    "fun is complex": lambda: jopt.minimize(lambda z: z * z.conj(), 1j),
    "ineq is complex": lambda: jopt.minimize(squares, 1j, ineq=lambda z: z),
    "bounds limit a complex": lambda: jopt.minimize(squares, 1j, bounds=(0, None)),
    "have no order": lambda: jopt.least_squares(sum, [1j, 2.0], bounds=jopt.Bounds(None, [1, 2])),
    "Give None for": lambda: jopt.minimize(squares, 1j, within=jopt.sets.NonNegative()),
    "Simplex is for real": lambda: jopt.minimize(squares, 1j, within=jopt.sets.Simplex()),
    "needs a complex x0": lambda: jopt.root(lambda z: z**2 + 1j, 1.0),
    "complex where x0 is real": lambda: jopt.fixed_point(lambda z: z / 2 + 1j, 1.0),
    "use jopt.root": lambda: jopt.root_scalar(lambda x: x + 1j, (0, 1)),
    "only p=2": lambda: jopt.lstsq(A, B, p=1),
    "b is complex": lambda: jopt.conjugate_gradient(np.eye(7), B),
    "of A is complex": lambda: jopt.conjugate_gradient(lambda v: 1j * v, B.real),
}


@pytest.mark.parametrize("cause", SLIPS)
def test_what_must_be_real_says_so(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        SLIPS[cause]()

"""The measure, the certificates and the derivatives that all LP and QP solvers share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Duals, Status
from jopt.problems.programs import certificates, conditions
from jopt.solvers.programs.state import ProgramState, first_fields

measure = jax.jit(conditions.optimality)
proves_infeasible = jax.jit(certificates.proves_infeasible)
proves_unbounded = jax.jit(certificates.proves_unbounded)


def flat(q, A_ub, b_ub, P=((0, 0), (0, 0)), lower=0.0):
    data = (np.array(part, float) for part in (P, q, A_ub, b_ub))
    return jopt.QuadraticProgram(*data, bounds=(lower, np.inf)).trace(None).flatten()


def duals(ineq, lower=(0, 0)):
    return Duals(np.zeros(0), np.array(ineq, float), np.array(lower, float), np.zeros(2))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_measure_ignores_the_scale_of_the_objective(scale):
    problem = flat([scale, 2 * scale], [[-1, -1], [0, 0]], [-3, 0])
    right = duals([scale, 0], [0, scale])
    assert measure(problem, np.array([3.0, 0]), right) <= 1e-14
    assert measure(problem, np.array([2.9, 0.1]), right) == pytest.approx(0.1 / 3.1, rel=1e-2)


def test_a_multiplier_of_the_wrong_sign_does_not_pass():
    problem = flat([1, 0], [[1, 0], [0, 0]], [1, 0])
    assert measure(problem, np.array([1.0, 0]), duals([-1, 0])) > 0.5


def test_a_point_that_has_run_off_does_not_pass():
    apart = flat([0, 0], [[1, -1], [-1, 1]], [0, -1])
    assert measure(apart, np.full(2, 1e17), duals([0, 0])) > 1e-6
    sloped = flat([-1, -1], np.zeros((2, 2)), [0, 0], P=[[1, -1], [-1, 1]])
    assert measure(sloped, np.full(2, 1e17), duals([0, 0])) > 1e-6


def test_large_numbers_are_no_proof():
    distant = flat([1, 1], [[-1, 0], [0, 0]], [-1e12, 0])
    assert not proves_infeasible(distant, duals([1, 0]))
    narrow = flat([0, -1], [[1, 1e-10], [0, 0]], [1, 0])
    assert not proves_unbounded(narrow, np.zeros(2), np.array([0.0, 1]))


def test_negative_curvature_proves_a_ray():
    problem = flat([0, 1], np.zeros((2, 2)), [0, 0], P=[[1, 0], [0, -1]])
    assert proves_unbounded(problem, np.zeros(2), np.array([0.0, 1]))
    assert not proves_unbounded(problem, np.zeros(2), np.array([1.0, 0]))


def test_a_claim_needs_its_certificate():
    @jax.jit
    def judged(problem, status, x, farkas, ray):
        fields = first_fields(problem, x) | {"certificate": jopt.Certificate(farkas, ray)}
        return conditions.judge(problem, ProgramState(**fields).replace(status=status), 1e-8).status

    empty, open_ = (flat([0, -1], [[1, 0], [0, 0]], [b, 0]) for b in (-1, 1))
    proofs = np.zeros(2), duals([1, 0], [1, 0]), np.array([0.0, 1])
    for true, false, status in (
        (empty, open_, Status.INFEASIBLE),
        (open_, empty, Status.UNBOUNDED),
    ):
        assert judged(true, np.int32(status), *proofs) == status
        assert judged(false, np.int32(status), *proofs) == Status.STALLED


def test_derivatives_at_vertices_and_on_flat_faces():
    def outputs(b, c, twin):
        rows = [[-1, -1], [-twin, -twin]]
        solution = jopt.linprog(c, rows, [-b, -b * twin], bounds=[(0, 1), (0, None)])
        return jnp.append(solution.x, solution.value), solution.x

    change = jax.jit(jax.jacrev(outputs, has_aux=True))
    for twin in 0.0, 2.0:
        slopes, x = change(3.0, np.array([1.0, 2]), twin)
        np.testing.assert_allclose([*x, *slopes], [1, 2, 0, 1, 2], atol=1e-7 if twin else 1e-10)
    np.testing.assert_allclose(change(3.0, np.array([1.0, 1]), 0.0)[0], [0.5, 0.5, 1], atol=1e-7)


@pytest.mark.slow
def test_a_batch_sets_no_memory_aside_for_its_flat_instances():
    def total(q, curvatures):
        solver = jopt.InteriorPoint()
        return jopt.quadprog(jnp.diag(curvatures), q, bounds=(-9, 9), solver=solver).x.sum()

    size, n = 6000, 12  # Enough that the workers' own memory does not count.
    curvatures = np.random.default_rng(0).uniform(1, 2, (size, n))
    curvatures[::7, 0] = 0
    compiled = jax.jit(jax.vmap(jax.grad(total))).lower(curvatures, curvatures).compile()
    exact = -np.divide(1, curvatures, out=np.zeros((size, n)), where=curvatures > 0)
    np.testing.assert_allclose(compiled(curvatures, curvatures), exact, atol=1e-7)
    # The least-norm solve forms the whole system, of 3n unknowns.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * size * (3 * n) ** 2 * 1.5


@pytest.mark.slow
def test_second_derivatives_of_point_dual_and_value():
    def outputs(p):
        """x = (4/(1 + p), 1), and the row's multiplier is 3 − p."""
        P = jnp.diag(jnp.stack([1 + p, p]))
        solution = jopt.quadprog(P, [-4, -3], [[0, 1]], [1])
        return jnp.stack([solution.x[0], solution.duals.ineq[0], solution.value])

    np.testing.assert_allclose(jax.jit(jax.hessian(outputs))(1.0), [1, 0, -2], atol=1e-8)


@pytest.mark.slow
def test_smoothing_gives_the_central_path_and_its_derivative():
    def on_path(numbers):
        c, smoothing = numbers
        solution = jopt.linprog([c, 0], A_eq=[[1, 1]], b_eq=[1], smoothing=smoothing)
        result = jnp.stack([solution.x[0], solution.value, solution.duals.lower[0]])
        return result, result

    def exact(numbers):
        """The root in (0, 1) of c = μ/x − μ/(1 − x)."""
        c, mu = numbers
        x = (c + 2 * mu - jnp.sqrt(c**2 + 4 * mu**2)) / (2 * c)
        return jnp.stack([x, c * x, mu / x])

    both, slope = jax.jit(jax.jacrev(on_path, has_aux=True)), jax.jit(jax.jacfwd(exact))
    for numbers in np.array([[1, 0.1], [-2, 1e-3], [0.5, 30]]):
        jacobian, result = both(numbers)
        np.testing.assert_allclose(result, exact(numbers), rtol=1e-6)
        np.testing.assert_allclose(jacobian, slope(numbers), rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(both(np.array([1.0, 0]))[1], [0, 0, 1], atol=1e-9)

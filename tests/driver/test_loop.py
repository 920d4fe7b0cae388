"""The driver's options, and its last word on success."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt
from jopt import Status

START = np.array([-1.2, 1.0])


def rosenbrock(x, a=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def solve(a=1.1, **options):
    return jopt.minimize(rosenbrock, START, a, **options)


@pytest.mark.slow
def test_tol_and_max_steps_decide_the_status():
    loose, tight, short = solve(tol=1e-2), solve(tol=1e-9), solve(max_steps=3)
    assert loose.success and tight.success and loose.steps < tight.steps
    assert (short.status, short.steps) == (Status.MAX_STEPS, 3)
    assert "Raise max_steps" in short.message
    assert solve(max_steps=int(tight.steps), tol=1e-9).success


def test_a_tol_below_the_dtype_is_named():
    solution = jopt.minimize(lambda x: (x**2 - 2) ** 2, np.float32(1), tol=1e-12)
    assert solution.status == Status.STALLED
    assert "below what float32 can resolve" in solution.message


@pytest.mark.slow
def test_history_holds_each_accepted_step():
    solution = solve(history="iterates", max_steps=100)
    record, count = solution.history, int(solution.steps) + 1
    assert record.value.shape == (101,) and np.isnan(record.value[count:]).all()
    np.testing.assert_array_equal(record.x[np.array([0, count - 1])], [START, solution.x])
    np.testing.assert_allclose(
        record.value[:count], rosenbrock(record.x[:count].T, 1.1), atol=1e-12
    )
    assert record.optimality[count - 1] == solution.optimality


@pytest.mark.slow
def test_solutions_pass_through_scan_and_a_failure_does_not_spoil_the_next():
    def step(previous, a):
        solution = solve(a, warm_start=previous)
        return solution, solution

    cold = solve()
    _, path = jax.lax.scan(step, cold, jnp.array([1.1, 1.11, np.nan, 1.1]))
    assert path.status.tolist() == [Status.SUCCESS] * 2 + [Status.NONFINITE, Status.SUCCESS]
    assert path.steps[0] == 0 and path.steps[1] < cold.steps / 3
    assert "3 SUCCESS, 1 NONFINITE" in repr(path) and "at [2]" in path.message


@pytest.mark.slow
def test_a_failed_warm_start_without_x0_starts_cold():
    problem = jopt.Minimization(lambda x: (x - 1) ** 2)
    failed = jopt.solve(problem, np.inf)
    assert jopt.solve(problem, warm_start=failed).x == pytest.approx(1)


def test_a_bad_start_ends_at_once_and_alone():
    def run(x0):
        return jopt.minimize(lambda x: (x - 1) ** 2, x0, max_steps=10_000)

    solutions = jax.vmap(run)(jnp.array([4, np.inf, -2]))
    assert solutions.status.tolist() == [Status.SUCCESS, Status.NONFINITE, Status.SUCCESS]
    np.testing.assert_allclose(solutions.x[::2], 1)
    assert solutions.steps.max() <= 3


def test_a_float64_value_leaves_a_float32_answer():
    solution = jopt.minimize(lambda x: jnp.sum((x - np.array([1.0, 2.0])) ** 2), np.zeros(2, "f4"))
    assert solution.success and solution.x.dtype == solution.value.dtype == np.float32


def test_a_solver_cannot_claim_success():
    class Boaster(jopt.Solver):
        def init(self, problem, x0):
            return jopt.State(x=x0, value=0.0, optimality=0.0, status=Status.SUCCESS, steps=0)

        def update(self, problem, state):
            return state

    solution = solve(solver=Boaster())
    assert solution.status == Status.STALLED
    assert solution.value == pytest.approx(rosenbrock(START, 1.1))


def test_stepping_by_hand_with_args_that_change():
    solver = jopt.GradientDescent(line_search=jopt.linesearch.Constant(0.25))

    def problem(centre):
        return jopt.Minimization(lambda x, c: (x["a"] - c) ** 2, args=centre)

    def step(state, centre):
        return solver.update(problem(centre), state), None

    centres = jnp.repeat(jnp.array([5.0, -3.0]), 40).at[:30].set(jnp.arange(30.0))
    state, _ = jax.lax.scan(step, solver.init(problem(0.5), {"a": 0.0}), centres)
    assert state.x["a"] == pytest.approx(-3)


@pytest.mark.slow
def test_throw_raises_eagerly_and_under_transformations():
    assert solve(throw=True).success
    with pytest.raises(jopt.SolveError, match="MAX_STEPS after 3 steps"):
        solve(max_steps=3, throw=True)
    run = jax.jit(jax.vmap(jax.grad(lambda a: solve(a, throw=True).x[0])))
    np.testing.assert_allclose(run(np.array([1.0, 2.0])), 1, rtol=1e-6)
    with pytest.raises(Exception, match="1 SUCCESS, 1 NONFINITE"):
        jax.block_until_ready(run(np.array([1.0, np.nan])))
    jax.effects_barrier()


def test_message_is_for_concrete_solutions():
    with pytest.raises(TypeError, match="inside, use `status`"):
        jax.eval_shape(lambda a: solve(a).message, 1.0)


@pytest.mark.slow
def test_progress_sums_up_a_batch_with_and_without_tqdm(capfd, monkeypatch):
    run = jax.jit(jax.vmap(lambda a: solve(a, progress=True).x))
    for _ in range(2):
        np.testing.assert_allclose(run(np.array([1.0, 2.0]))[:, 0], [1, 2], rtol=1e-6)
        jax.effects_barrier()
        shown = capfd.readouterr().err
        assert "0/2 done" in shown and "BFGS: Batch of 2: 2 SUCCESS" in shown
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    solve(progress=True).x.block_until_ready()
    jax.effects_barrier()
    assert "step 0, value" in capfd.readouterr().err


@pytest.mark.slow
def test_defaults_with_64_bit_mode_off():
    script = """
import jax, numpy as np, pytest
before = dict(jax.config.values)
import jopt
assert all(jax.config.values[name] == value for name, value in before.items())
with pytest.warns(UserWarning, match="cut to float32") as caught:
    solution = jopt.minimize(lambda x: ((x - 3) ** 2).sum(), np.zeros(2))
assert caught[0].filename == "<string>"
assert solution.success and solution.x.dtype == np.float32
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_batch_and_its_gradient_ask_an_accelerator_for_full_precision():
    def argmin(b):
        return jopt.least_squares(lambda x: jnp.ones((3, 2)) @ x - b, jnp.zeros(2)).x.sum()

    traced = jax.jit(jax.vmap(jax.value_and_grad(argmin))).trace(jnp.ones((4, 3)))
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)

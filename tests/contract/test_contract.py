"""What every solver promises, checked over the table in `cases/`."""

import contextlib
import functools
import gc
import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

FAMILIES = sorted(path.stem for path in (Path(__file__).parent / "cases").glob("*.py"))
CASES = [c for f in FAMILIES for c in importlib.import_module(f"tests.contract.cases.{f}").CASES]
# One solver for each of the main kinds of problem. The other rows are slow.
QUICK = {"BFGS", "ProximalGradient", "LevenbergMarquardt", "NewtonRoot", "Brent", "InteriorPoint"}
ROWS = [pytest.param(c, marks=() if c.name in QUICK else pytest.mark.slow) for c in CASES]
POINTS = np.array([1.1, 1.5, 1.9])
STEP = 1e-3
BATCH = np.concatenate([POINTS, POINTS + STEP, POINTS - STEP, [np.nan]])
AT, AHEAD, BEHIND = np.arange(9).reshape(3, 3)


@pytest.fixture(scope="module", params=ROWS, ids=lambda case: case.name)
def case(request):
    return request.param


@contextlib.contextmanager
def strict_modes():
    """No implicit broadcasting across ranks, no implicit promotion, and no leaked tracer."""
    gc.freeze()  # The searches for leaks then walk only what is new.
    try:
        with (
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
            jax.check_tracer_leaks(),
        ):
            yield
    finally:
        gc.unfreeze()


def start(case, dtype):
    return None if case.x0 is None else jnp.asarray(case.x0, dtype)


def solve(case, p, watch=lambda fun: fun):
    return jopt.solve(case.problem(p, watch), start(case, p.dtype), solver=case.solver)


def singly(case, points):
    with strict_modes():
        traced = jax.jit(functools.partial(solve, case)).trace(points[0])
    return jax.device_get(list(map(traced.lower().compile(), points)))


def with_slopes(solve):
    """The function from `p` to the reverse-mode Jacobian of `x`, and `x`."""
    return jax.jacrev(lambda p: (solve(p).x,) * 2, has_aux=True)


def assert_right(case, found, exact):
    slopes, x = jax.device_get(found)
    np.testing.assert_allclose(x, exact[0], atol=case.accuracy[0])
    np.testing.assert_allclose(slopes, exact[1], atol=10 * case.accuracy[0])


@pytest.fixture(scope="module")
def exact(case):
    """The answers at `POINTS`, and their derivatives."""
    return jax.device_get(jax.jit(jax.vmap(lambda p: jax.jvp(case.answer, (p,), (1.0,))))(POINTS))


@pytest.fixture(scope="module")
def one_by_one(case):
    """The solutions at `POINTS`, in float32."""
    return singly(case, POINTS.astype(np.float32))


@pytest.fixture(scope="module")
def traced(case):
    """The program for `batch`, and the name of a user function for each time that it was traced."""
    names = []

    def watch(fun):
        def watched(*args):
            names.append(fun.__name__)
            return fun(*args)

        return watched

    def outputs(p):
        solution = solve(case, p, watch)
        return jnp.append(solution.x, solution.value), solution

    with strict_modes():
        return jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True))).trace(BATCH), names


@pytest.fixture(scope="module")
def lowered(traced):
    return traced[0].lower()


@pytest.fixture(scope="module")
def batch(lowered):
    """The reverse-mode Jacobians and the solutions at `BATCH`, in float64."""
    return jax.device_get(lowered.compile()(BATCH))


def test_every_solver_is_in_the_table():
    classes = {c for c in vars(jopt).values() if inspect.isclass(c) and issubclass(c, jopt.Solver)}
    assert classes - {jopt.Solver} == {type(case.solver) for case in CASES}


def test_jit_finds_the_answer(case, batch, exact):
    _, solutions = batch
    assert solutions.success[:-1].all(), solutions.message
    assert (solutions.optimality <= solutions.tol)[:-1].all()
    np.testing.assert_allclose(solutions.x[AT], exact[0], atol=case.accuracy[0])


def test_vmap_equals_one_by_one(case, one_by_one, batch):
    _, together = batch
    for i, alone in enumerate(one_by_one):
        assert together.status[i] == alone.status
        np.testing.assert_allclose(together.x[i], alone.x, atol=case.accuracy[1])
        np.testing.assert_allclose(together.value[i], alone.value, atol=case.accuracy[1])


@pytest.mark.slow
def test_vmap_equals_one_by_one_in_the_same_dtype(case, batch):
    _, together = batch
    for i, alone in enumerate(singly(case, POINTS)):
        assert together.status[i] == alone.status
        np.testing.assert_allclose(together.x[i], alone.x, atol=case.accuracy[0])
        np.testing.assert_allclose(together.value[i], alone.value, atol=case.accuracy[0])


def test_a_healthy_solution_holds_no_nan_for_debug_nans_to_find(batch):
    for path, leaf in jax.tree.leaves_with_path(batch[1]):
        assert leaf.dtype.kind != "f" or not np.isnan(leaf[:-1]).any(), jax.tree_util.keystr(path)


def test_derivatives_match_closed_form_and_differences(case, batch, exact):
    jacobians, solutions = batch
    slopes = exact[1].reshape(len(POINTS), -1)
    np.testing.assert_allclose(jacobians[AT, :-1], slopes, atol=10 * case.accuracy[0])
    outputs = np.column_stack([solutions.x, solutions.value])
    differences = (outputs[AHEAD] - outputs[BEHIND]) / (2 * STEP)
    np.testing.assert_allclose(jacobians[AT], differences, atol=case.accuracy[0] / STEP)


def test_nan_data_is_a_status_with_zero_derivative(batch):
    jacobians, solutions = batch
    assert solutions.status[-1] == jopt.Status.NONFINITE
    np.testing.assert_array_equal(jacobians[-1], 0)


def test_float32_stays_float32(case, one_by_one, exact):
    for solution, answer in zip(one_by_one, exact[0], strict=True):
        assert solution.success, solution.message
        floats = {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"}
        assert floats == {np.dtype("float32")}
        np.testing.assert_allclose(solution.x, answer, atol=case.accuracy[1])


def test_update_keeps_the_state_structure(case):
    def states(p):
        problem = case.problem(p, lambda fun: fun)
        first = case.solver.init(problem, start(case, p.dtype))
        return first, case.solver.update(problem, first)

    with strict_modes():
        first, second = jax.eval_shape(states, np.float64(1.5))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.leaves(first) == jax.tree.leaves(second)


def test_lowers_for_accelerators_with_one_trace_and_no_callback(traced, lowered):
    program, names = traced
    for module in lowered, program.lower(lowering_platforms=("cuda", "tpu")):
        assert not re.search(r"custom_call @\w*callback", module.as_text())
    assert len(names) == len(set(names))


@pytest.mark.slow
def test_a_derivative_without_jit_under_debug_nans(case, exact):
    with jax.debug_nans(), jax.disable_jit():
        found = with_slopes(functools.partial(solve, case))(jnp.asarray(POINTS[0]))
    assert_right(case, found, [part[0] for part in exact])


@pytest.mark.slow
def test_export_with_a_symbolic_batch(case, exact):
    mapped = jax.jit(jax.vmap(with_slopes(functools.partial(solve, case))))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), POINTS.dtype)
    assert_right(case, jax.export.export(mapped)(batch).call(POINTS), exact)


@pytest.mark.slow
def test_vmap_on_a_mesh_with_explicit_axes(case, exact):
    def problem(p):
        return case.problem(p, lambda fun: fun)

    # JAX cannot stack a sharded batch with a constant, as the cases do to build a program's data.
    if isinstance(problem(jnp.asarray(1.0)), jopt.QuadraticProgram | jopt.ConeProgram):
        problem = jax.sharding.auto_axes(problem, out_sharding=jax.P())

    def solution(p):
        return jopt.solve(problem(p), start(case, p.dtype), solver=case.solver)

    with jax.set_mesh(jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))):
        points = jax.device_put(np.resize(POINTS, 4), jax.P("batch"))
        found = jax.jit(jax.vmap(with_slopes(solution)))(points)
    assert jax.typeof(found[1]).sharding.spec[0] == "batch"
    assert_right(case, [np.asarray(part)[:3] for part in found], exact)

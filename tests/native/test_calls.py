"""A kernel among JAX's transformations, in other processes, and on other machines."""

import concurrent.futures
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jopt
from jopt.native import build, instances, interface, kernel, linking, plan, target
from jopt.native.call import primitive

STARTS = np.random.default_rng(0).uniform(-1.5, 1.5, (203, 4))
PROGRAM = """
import jax, jax.numpy as jnp, jopt
solve = jax.jit(jax.vmap(lambda c: jopt.root_scalar(lambda x: x**3 - c, bracket=(0, 9)).x))
levels = jnp.array([1.0, 8.0, 27.0])
"""


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@jax.jit
@jax.vmap
def solve(x):
    solution = jopt.minimize(rosenbrock, x)
    return solution.x, solution.status, solution.steps


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_an_answer_is_the_same_whatever_its_neighbours_and_its_place():
    first = solve(STARTS)
    assert np.all(first[1] == jopt.Status.SUCCESS)
    order = np.random.default_rng(1).permutation(len(STARTS))
    spoiled = np.where(np.arange(len(STARTS))[:, None] % 2, np.nan, STARTS)
    for rows, got in [(order, solve(STARTS[order])), ([7], solve(STARTS[7:8]))]:
        for a, b in zip(got, first, strict=True):
            np.testing.assert_array_equal(a, np.asarray(b)[rows])
    np.testing.assert_array_equal(solve(spoiled)[0][::2], first[0][::2])


def test_threads_may_call_at_once():
    expected = np.asarray(solve(STARTS)[0])
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda k: np.asarray(solve(np.roll(STARTS, k, 0))[0]), range(24))
    for k, result in enumerate(results):
        np.testing.assert_array_equal(result, np.roll(expected, k, 0))


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("sizes", [(3, 1, 70), (2, 0, 2)])
def test_nested_batches_with_data_at_each_level(sizes, native):
    def collatz(a, b, c):
        step = lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1)  # noqa: E731
        return lax.while_loop(lambda s: s[0] > 1, step, (a + b[0] * c, 0))[1]

    def nested(f):
        return jax.vmap(jax.vmap(jax.vmap(f, (None, None, 0)), (None, 1, None)), (0, None, 0))

    rng, (i, j, k) = np.random.default_rng(0), sizes
    args = [rng.integers(1, 99, shape) for shape in [i, (2, j), (i, k)]]
    with jopt.use_native(native):
        np.testing.assert_array_equal(nested(kernel(collatz))(*args), nested(collatz)(*args))


@pytest.mark.parametrize("native", [True, False])
def test_shared_data_is_not_copied(native):
    matrix, rows = np.ones((300, 40)), np.ones((2000, 40))
    batch = jax.jit(jax.vmap(kernel(lambda A, x: jnp.sum(jnp.tanh(A @ x))), (None, 0)))
    with jopt.use_native(native):
        memory = batch.lower(matrix, rows).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * matrix.nbytes * max(os.cpu_count() // 4, 1)


def test_an_idle_lane_indexes_nothing_out_of_range():
    def total(indices, count):
        def step(carry):
            inside = jnp.clip(carry[0] + 1, 0, 19)
            taken = jnp.take(jnp.arange(20.0) ** 2, inside, mode="clip")
            return inside, carry[1] + 1, carry[2].at[inside].add(taken, mode="clip")

        return lax.while_loop(lambda c: c[1] < count, step, (indices, 0, jnp.zeros(20)))

    args = np.full((9, 30), 2**30, np.int32), np.arange(9) % 3
    got, right = jax.vmap(kernel(total))(*args), jax.vmap(total)(*args)
    jax.tree.map(np.testing.assert_array_equal, got, right)


@pytest.mark.slow
def test_long_programs_need_no_deep_recursion():
    def unrolled(x, which):
        for k in range(1, 1100):
            x = x.at[k].set(x[k - 1] + x[0])
        y = x
        for _ in range(1100):
            y = y + 1
        return y[-1] + lax.switch(which, [lambda k=k: float(k) for k in range(400)])

    got = jax.vmap(kernel(unrolled))(jnp.ones((3, 1100)), jnp.array([0, 123, 999]))
    assert got.tolist() == [2200, 2323, 2599]


def test_the_plain_form_serves_derivatives_and_accelerators():
    f = kernel(lambda x: lax.while_loop(lambda y: y < 2 * x, lambda y: y + x, x), lambda x: 2 * x)
    assert jax.vmap(f)(jnp.array([1.0, 3.0])).tolist() == [2, 6]
    assert jax.vmap(jax.grad(f))(jnp.ones(2)).tolist() == [2, 2]
    for platform in ("cuda", "tpu"):
        text = (
            jax.jit(jax.vmap(f)).trace(np.ones(2)).lower(lowering_platforms=(platform,)).as_text()
        )
        assert "custom_call" not in text
        assert "while" not in text


def test_the_route_and_its_reason(monkeypatch):
    def route(objective, n, **options):
        one = lambda x: jopt.minimize(objective, x, **options).x  # noqa: E731
        return jopt.routes(jax.vmap(one), np.ones((9, n)))[0]

    assert route(rosenbrock, 4)[:2] == ("BFGS", True)
    assert route(rosenbrock, 4).lanes >= 4
    assert route(rosenbrock, 150, solver=jopt.BFGS()).lanes == 1
    monkeypatch.setattr(plan, "cores", lambda: 2)
    assert route(rosenbrock, 10**5).native
    monkeypatch.setattr(plan, "cores", lambda: 64)
    assert "entries" in route(rosenbrock, 10**5).reason
    with jopt.use_native(False):
        assert route(rosenbrock, 4) == ("BFGS", False, 0, "the native route is turned off")
    with pytest.raises(TypeError, match="True or False"):
        jopt.use_native("off")


def test_a_primitive_without_a_rule_takes_the_plain_route():
    root = jax.vmap(
        lambda c: jopt.root_scalar(lambda x: lax.erf_inv(x) - c, bracket=(-0.99, 0.99)).x
    )
    levels = jnp.linspace(-1, 1, 70)
    assert "erf_inv" in jopt.routes(root, levels)[0].reason
    np.testing.assert_allclose(root(levels), lax.erf(levels), atol=1e-7)


def test_a_random_key_in_a_loop_takes_the_plain_route():
    def draws(key):
        step = lambda s: (jax.random.split(s[0])[0], s[1] + 1)  # noqa: E731
        return lax.while_loop(lambda s: jax.random.uniform(s[0]) < 0.8, step, (key, 0))[1]

    keys = jax.random.split(jax.random.key(0), 70)
    np.testing.assert_array_equal(jax.vmap(kernel(draws))(keys), jax.vmap(draws)(keys))


def test_an_unknown_interface_takes_the_plain_route(monkeypatch):
    monkeypatch.setattr(interface, "_MAJOR", 1)
    monkeypatch.setattr(interface, "version", interface.version.__wrapped__)
    double = kernel(lambda x: 2 * x)
    assert "unknown version" in jopt.routes(double, 1.0)[0].reason
    assert double(1.0) == 2


@pytest.mark.parametrize(
    ("machine", "magic"),
    [
        (target.Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), b"\x7fELF"),
        (target.Target("arm64-apple-darwin", "apple-m1", "+neon"), b"\xcf\xfa\xed\xfe"),
        (target.Target("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512vl"), b"\x7fELF"),
    ],
    ids=["graviton", "apple", "avx512"],
)
def test_a_solve_compiles_for_another_machine(machine, magic, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: machine)
    solver = jopt.GradientDescent()
    one = kernel(lambda x: jopt.minimize(lambda y: jnp.sum(jnp.exp(y) - y), x, solver=solver).x)
    (eqn,) = jax.make_jaxpr(jax.vmap(one))(STARTS).eqns
    assert eqn.primitive is primitive
    plan = build.analyse(eqn.params["batch"], [var.aval for var in eqn.invars])
    assert linking.object_code(instances.write(plan, machine)[0].text(), machine).startswith(magic)


@pytest.mark.slow
def test_an_exported_solve_runs_without_jopt(tmp_path):
    exported = jax.export.export(solve)(STARTS)
    assert "jopt_" not in "".join(line for line in exported.mlir_module().split() if "@" in line)
    (path := tmp_path / "solve").write_bytes(exported.serialize())
    code = f"""
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
x = jax.export.deserialize(open({str(path)!r}, "rb").read()).call(np.full({STARTS.shape}, 0.5))[0]
print(np.allclose(x, 1), "jopt" in sys.modules)
"""
    assert python(code) == "True False"


@pytest.mark.slow
def test_the_persistent_cache_keeps_object_code_and_survives_damage(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    show = "print([round(x, 3) for x in solve(levels).tolist()])"
    forbid = "jopt.native.linking.object_code = None\n"
    assert python(PROGRAM + show, **settings) == "[1.0, 2.0, 3.0]"
    assert python(PROGRAM + forbid + show, **settings) == "[1.0, 2.0, 3.0]"
    (path,) = (tmp_path / "jopt").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert python(PROGRAM + show, **settings) == "[1.0, 2.0, 3.0]"


@pytest.mark.slow
def test_without_llvmlite_or_when_turned_off():
    show = (
        "print(jopt.routes(solve, levels)[0].reason, [round(x, 3) for x in solve(levels).tolist()])"
    )
    missing = python("import sys; sys.modules['llvmlite'] = None" + PROGRAM + show)
    assert missing.startswith("llvmlite cannot be imported")
    assert missing.endswith("[1.0, 2.0, 3.0]")
    assert python(PROGRAM + show, JOPT_NATIVE="0").endswith("turned off [1.0, 2.0, 3.0]")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of resident pages")
def test_memory_stays_flat_and_an_interrupt_ends_a_run_of_calls():
    code = f"""{PROGRAM}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts out ignoring it.
levels = jnp.linspace(1, 99, 300)
def pages(calls):
    for _ in range(calls):
        solve(levels).block_until_ready()
    return int(open("/proc/self/statm").read().split()[1])
before = pages(1000)
try:
    print(pages(10_000) - before, flush=True)
    pages(10**9)
except KeyboardInterrupt:
    print("interrupted")
"""
    # With the suite's settings, glibc would take thousands of calls to fill its threads' caches.
    command, env = [sys.executable, "-c", code], os.environ | {"GLIBC_TUNABLES": ""}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as run:
        try:
            growth = int(run.stdout.readline())
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            run.kill()
    assert growth < 100

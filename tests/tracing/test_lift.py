"""A function is traced on each call, compiled once, and never answered from a stale trace."""

import collections
import functools
import gc
import logging
import operator
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jopt
from jopt.tracing import lift

SCALAR = (jax.ShapeDtypeStruct((), np.float64),)
WEIGHT = 1.0


@pytest.fixture(autouse=True)
def small_heap():
    """Searches for leaks need not walk what earlier tests left in JAX's caches."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def compilations(caplog):
    def count():
        return sum("Finished XLA compilation of jit(solve)" in r.message for r in caplog.records)

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield count


@pytest.mark.slow
def test_new_args_reuse_one_compilation(compilations):
    traces = []

    def fun(x, centre):
        traces.append(None)
        return jnp.sum((x - centre) ** 2) + 1

    for centre in np.random.default_rng(0).normal(size=(200, 2)):
        np.testing.assert_allclose(jopt.minimize(fun, np.zeros(2), centre).x, centre, atol=1e-8)
    assert (len(traces), compilations()) == (200, 1)


@pytest.mark.slow
def test_fresh_closures_share_a_compilation_and_release_their_arrays(compilations):
    references = []
    for i in range(30):
        data = jnp.asarray(np.full(1000, float(i)))
        references.append(weakref.ref(data))
        solution = jopt.minimize(lambda x, data=data: jnp.mean((x - data) ** 2), 0.0)
        assert solution.x == pytest.approx(i)
    del data
    gc.collect()
    assert compilations() == 1
    assert sum(reference() is not None for reference in references) <= 1


def test_changed_python_state_is_seen(monkeypatch):
    settings, array = {"a": 1.0}, np.ones(2)
    holder = types.SimpleNamespace(b=1.0)

    def fun(x):
        return x * WEIGHT * settings["a"] * holder.b * (2 * array).mean() / 2

    def value():
        return float(lift(fun, SCALAR, (), "fun")(1.0))

    assert value() == 1
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert value() == 2
    settings["a"] = 3.0
    assert value() == 6
    holder.b = 5.0
    assert value() == 30
    array[:] = 7
    assert value() == 210


def test_less_common_containers_and_callables():
    window, dates = collections.deque([1.0]), np.array(["2020-01-01"], "datetime64[D]")

    def fun(x):
        return x * sum(window) * len(dates)

    assert lift(fun, SCALAR, (), "fun")(1.0) == 1
    window.append(2.0)
    assert lift(fun, SCALAR, (), "fun")(1.0) == 3
    assert [lift(f, SCALAR, 2.0, "fun")(1.0) for f in (operator.add, operator.sub)] == [3, -1]


def test_methods_see_their_instance_change():
    class Model:
        slope = 2.0

        def loss(self, x):
            return self.slope * x

    model = Model()
    assert lift(model.loss, SCALAR, (), "fun")(1.0) == 2
    model.slope = 3.0
    assert lift(model.loss, SCALAR, (), "fun")(1.0) == 3


def test_programs_that_differ_are_not_confused():
    def with_slope(slope):
        fun = jax.custom_jvp(lambda x: x)
        fun.defjvp(lambda x, t: (x[0], slope * t[0]))
        return fun

    functions = [
        lambda x: x + 1,
        lambda x: x + 1 + 1e-15,
        lambda x: x**2,
        lambda x: x**3,
    ]
    functions += [with_slope(1.0), with_slope(2.0)]
    assert len({lift(fun, SCALAR, (), "fun").program for fun in functions}) == len(functions)
    assert (
        lift(lambda y: y**2, SCALAR, (), "").program == lift(functions[2], SCALAR, (), "").program
    )


def test_args_may_hold_python_values_that_shape_the_program():
    def fun(x, count, mode, function):
        return function(sum(x for _ in range(count))) * (2 if mode == "double" else 1)

    assert lift(fun, SCALAR, (3, "double", jnp.square), "fun")(1.0) == 18
    assert lift(fun, SCALAR, (4, "double", jnp.square), "fun")(1.0) == 32
    assert lift(fun, SCALAR, (4, "single", jnp.negative), "fun")(1.0) == -4


def test_no_tracer_outlives_its_transformation():
    def argmin(p):
        return jopt.minimize(lambda x: (x - p) ** 2, 0.0).x

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(argmin), 1.0).shape == ()


class ReadsInInit:
    def __init__(self):
        self.weight = WEIGHT


class ReadsInMethod(eqx.Module):
    def weight(self):
        return WEIGHT


def changing_weights(path, monkeypatch):
    """For each way to reach a weight: a function of `x`, its `args`, and a setter."""
    package, module = types.ModuleType("package"), types.ModuleType("module")
    package.config = types.ModuleType("config")

    def own(x):
        return (x - own.weight) ** 2

    def reloaded(x):
        return x

    def reload(w):
        reloaded.__code__ = eval(f"lambda x: (x - {w}) ** 2").__code__

    def attribute(owner):
        return functools.partial(setattr, owner, "weight")

    set_global = functools.partial(monkeypatch.setitem, globals(), "WEIGHT")
    yield lambda x: (x - package.config.weight) ** 2, (), attribute(package.config)
    yield lambda x, m: (x - m.weight) ** 2, (module,), attribute(module)
    yield lambda x: (x - ReadsInInit().weight) ** 2, (), set_global
    yield lambda x, m: (x - m.weight()) ** 2, (ReadsInMethod(),), set_global
    yield own, (), attribute(own)
    yield reloaded, (), reload
    yield lambda x: (x - float(path.read_text())) ** 2, (), lambda w: path.write_text(str(w))


def test_a_second_call_solves_the_second_problem(tmp_path, monkeypatch):
    for fun, args, change in changing_weights(tmp_path / "weight", monkeypatch):
        for weight in (1.0, 2.0):
            change(weight)
            assert jopt.minimize(fun, 0.0, args).x == pytest.approx(weight)


def test_python_values_in_args_have_python_s_arithmetic():
    def argmin(centre, *args):
        return jopt.minimize(lambda x, *args: (x - centre(*args)) ** 2, 0.0, args).x

    with jax.enable_x64(False):
        assert argmin(lambda n: 1e10 / (n * n), 100_000) == pytest.approx(1)
        assert argmin(lambda n: 1e10 / (n * n), np.int64(100_000)) == pytest.approx(1)
        assert argmin(lambda k: 10**-k, 1) == pytest.approx(0.1)
        assert argmin(lambda n: float(n % 7), 10**30) == pytest.approx(10**30 % 7)
        assert argmin(lambda a, b: (a + b) - a, 1e9, 1.0) == pytest.approx(1)
        assert argmin(lambda w: 2.0 if type(w) is float and w.is_integer() else 5.0, 3.0) == 2
        assert argmin(lambda d: 3.0 * (d == {"a": None, "b": True}), {"a": None, "b": True}) == 3


def test_dictionaries_in_args_keep_their_order_and_any_keys():
    def polynomial(x, terms):
        return sum(c * x**k for k, c in enumerate(terms["inner"].values()))

    terms = {"inner": {"z": jnp.array(1.0), "a": 2.0, 3: np.array(4.0)}, None: ()}
    assert lift(polynomial, (jax.ShapeDtypeStruct((), float),), terms, "fun")(10.0) == 421


def test_a_function_may_need_the_values_of_the_arrays_in_args():
    def misfit(x, data, keep):
        return jnp.sum((x - np.log2(data)[keep]) ** 2)

    for data, mean in [([2.0, 4, 16], 3), ([2.0, 8, 32], 4)]:
        args = np.array(data), np.array([False, True, True])
        assert jopt.minimize(misfit, 0.0, args).x == pytest.approx(mean)
    with pytest.raises(TypeError, match="passes a traced value to NumPy"):
        jopt.minimize(lambda x, data: np.sum(np.log(x * data)), 0.0, np.ones(2))


def through_scan(x, w):
    def step(carry, row):
        return carry * w + row, jnp.sin(carry + w)

    last, rows = lax.scan(step, x, np.arange(3.0), reverse=True)
    return last + rows @ np.arange(3.0)


def through_while(x, w):
    return lax.while_loop(lambda c: c[0] < 3 * w, lambda c: (c[0] + 1, c[1] * w + x), (0, x))[1]


@jax.custom_vjp
def reverse_cube(x):
    return x**3


reverse_cube.defvjp(lambda x: (reverse_cube(x), x), lambda x, g: (3 * x**2 * g,))

same_in_a_batch = jax.custom_batching.custom_vmap(jnp.sin)
same_in_a_batch.def_vmap(lambda size, batched, x: (same_in_a_batch(x), True))

USES = {
    "custom_vmap": lambda x, w: same_in_a_batch(w * x),
    "relu": lambda x, w: jax.nn.relu(x - w) + jax.nn.softplus(w * x),
    "custom_vjp": lambda x, w: reverse_cube(x * w),
    "jit": lambda x, w: jax.jit(lambda y: jax.nn.softplus(y * np.full(2, w)).sum() + w)(x),
    "scan": through_scan,
    "while": through_while,
    "cond": lambda x, w: lax.cond(x > w, lambda: x * w, lambda: x + 2 * w),
    "checkpoint": lambda x, w: jax.checkpoint(lambda y: jnp.sin(y * w))(x),
    "power": lambda x, w: x ** (w / 7) + x**2.0,
    "result": lambda x, w: w,
    "integer": lambda x, w: x * int(10 * w) + jnp.sum(jnp.arange(40) < int(10 * w)),
    "callback": lambda x, w: w * jax.pure_callback(lambda y: np.sin(y), SCALAR[0], x),
    "debug": lambda x, w: jax.debug.callback(id, x) or w * x,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_changing_number_keeps_the_program_wherever_it_is_used(use):
    first = lift(use, SCALAR, (0.5,), "fun")
    run = jax.jit(lambda lifted, x: lifted(x))
    for w in (1.0, 2.0):
        for lifted in lift(use, SCALAR, (w,), ""), lift(lambda x, w=w: use(x, w), SCALAR, (), ""):
            assert lifted.program is first.program
            expected = jax.jit(lambda x, w=w: use(x, w))(np.float64(1.5))
            assert run(lifted, np.float64(1.5)) == pytest.approx(expected)


def test_a_sweep_over_a_float_compiles_once(compilations):
    def fun(x, w):
        return jax.nn.softplus(x) - w * x + jax.nn.relu(-x - 50)

    for w in np.linspace(0.1, 0.9, 50).tolist():
        for found in jopt.minimize(fun, 0.0, w), jopt.minimize(lambda x, w=w: fun(x, w), 0.0):
            assert found.x == pytest.approx(np.log(w / (1 - w)), abs=1e-6)
    assert compilations() == 1


@pytest.mark.slow
def test_a_sweep_over_a_solve_inside_a_function_keeps_the_program():
    def outer(y, w):
        return jopt.minimize(lambda x: (x - w * y) ** 2, 0.0).x

    one, other = (lift(outer, SCALAR, w, "fun") for w in (1.0, 3.0))
    assert one.program is other.program
    assert other(np.float64(2.0)) == pytest.approx(6)


def test_rules_and_callbacks_see_changed_state():
    state = {"slope": np.ones(())}
    forward, reverse, outer = (
        w(lambda x: x) for w in (jax.custom_jvp, jax.custom_vjp, jax.custom_jvp)
    )
    forward.defjvp(lambda x, t: (forward(*x), state["slope"] * t[0]))
    reverse.defvjp(lambda x: (x, None), lambda _, g: (state["slope"] * g,))
    outer.defjvp(lambda x, t: (outer(*x), forward(*x) * t[0]))

    def on_host(x):
        return jax.pure_callback(lambda y: y * state["slope"], SCALAR[0], x)

    @jax.jit
    def measure(a, b, c, d, x):
        return jax.grad(a)(x), jax.grad(b)(x), jax.grad(jax.grad(c))(x), d(x)

    for slope in (1.0, 2.0):
        state["slope"][...] = slope
        lifted = [lift(fun, SCALAR, (), "fun") for fun in (forward, reverse, outer, on_host)]
        np.testing.assert_array_equal(measure(*lifted, np.float64(1)), slope)


@pytest.mark.slow
def test_own_terms_optimizers_and_manual_steps_see_changed_state(monkeypatch, caplog):
    class Cap:
        def project(self, x):
            return jnp.minimum(x, WEIGHT)

    class Ridge:
        def __call__(self, x):
            return WEIGHT * x**2

        def prox(self, x, step):
            return x / (1 + 2 * WEIGHT * step)

    def fun(x):
        return (x - 6) ** 2

    solver = jopt.Optax(optax.sgd(lambda _: WEIGHT / 8))
    problem = jopt.Minimization(lambda x: (x - WEIGHT) ** 2)

    def answers():
        capped, shrunk = (
            jopt.minimize(fun, 0.0, within=Cap()),
            jopt.minimize(fun, 0.0, penalty=Ridge()),
        )
        return jax.device_get(
            [capped.x, shrunk.x, solver.update(problem, solver.init(problem, 0.0)).x]
        )

    np.testing.assert_allclose(answers(), [1, 3, 0.25], atol=1e-6)
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        np.testing.assert_allclose(answers(), [2, 2, 1], atol=1e-6)
    assert "XLA compilation" not in caplog.text


@pytest.mark.slow
def test_a_function_may_read_a_reference_but_not_write_to_it():
    centre = jax.new_ref(jnp.array([1.0, 2.0]))

    def total(c):
        return lax.fori_loop(0, 2, lambda i, s: s + c[i] + c[jax.ds(i, 1)][0], -c[:2].sum())

    def argmin(p):
        return jopt.minimize(lambda x, c: (x - p * centre[1] - total(c)) ** 2, 0.0, centre).x

    assert argmin(1.0) == pytest.approx(5)
    centre[1] = 3.0
    assert argmin(1.0) == pytest.approx(7)
    found = jax.jit(jax.vmap(jax.value_and_grad(argmin)))(jnp.arange(64.0))
    np.testing.assert_allclose(found, [3 * np.arange(64) + 4, np.full(64, 3)], atol=1e-6)

    def counting(x):
        centre[0] += 1
        return x**2

    with pytest.raises(TypeError, match=r"fun writes to a jax\.new_ref"):
        jopt.minimize(counting, 1.0)

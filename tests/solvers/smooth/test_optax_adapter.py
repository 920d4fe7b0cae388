"""Optax optimizers as solvers, and the parameter trees of Flax and Equinox."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jopt

pytestmark = pytest.mark.slow

INPUTS = np.random.default_rng(0).normal(size=(20, 3))
SLOPES = np.array([1.0, -2.0, 0.5])
OUTPUTS = INPUTS @ SLOPES + 3
START = {"w": np.zeros(3), "b": np.zeros(())}


def loss(params):
    return jnp.mean((INPUTS @ params["w"] + params["b"] - OUTPUTS) ** 2)


def test_steps_equal_a_plain_optax_loop_and_continue_from_a_warm_start():
    noisy = optax.chain(optax.add_noise(0.1, 0.5, key=0), optax.adam(0.1))
    optimizer = optax.partition({"w": noisy, "b": optax.sgd(0.1)}, {"w": "w", "b": "b"})

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    params, state = START, optimizer.init(START)
    for _ in range(12):
        params, state = step(params, state)
    options = {"solver": jopt.Optax(optimizer), "max_steps": 6}
    first = jopt.minimize(loss, START, **options)
    second = jopt.minimize(loss, START, warm_start=first, **options)
    assert second.status == jopt.Status.MAX_STEPS
    np.testing.assert_allclose(second.x["w"], params["w"], rtol=1e-6)
    np.testing.assert_allclose(second.x["b"], params["b"], rtol=1e-12)


def test_lbfgs_gets_its_extra_arguments_in_float32():
    start = jax.tree.map(np.float32, START)
    solution = jopt.minimize(loss, start, solver=jopt.Optax(optax.lbfgs()))
    assert solution.success
    assert solution.x["w"].dtype == np.float32
    np.testing.assert_allclose(solution.x["w"], SLOPES, atol=1e-4)


def test_a_batch_of_learning_rates_gets_true_statuses():
    def solve(rate):
        return jopt.minimize(loss, START, solver=jopt.Optax(optax.sgd(rate)))

    solutions = jax.vmap(solve)(np.array([0.1, 1e-7, 0.0, 50.0]))
    names = [jopt.Status(status).name for status in solutions.status.tolist()]
    assert names == ["SUCCESS", "MAX_STEPS", "STALLED", "NONFINITE"]


def test_a_function_that_builds_an_optimizer_is_refused():
    with pytest.raises(TypeError, match="with its learning rate"):
        jopt.Optax(optax.adam)


def linen():
    layer = pytest.importorskip("flax.linen").Dense(1, param_dtype=float)
    return layer.init(jax.random.key(0), INPUTS), layer.apply


def nnx():
    nnx = pytest.importorskip("flax.nnx")
    return nnx.Linear(3, 1, param_dtype=float, rngs=nnx.Rngs(0)), lambda model, x: model(x)


def equinox():
    layer = pytest.importorskip("equinox").nn.Linear(3, 1, key=jax.random.key(0))
    return layer, lambda model, x: jax.vmap(model)(x)


@pytest.mark.parametrize("library", [linen, nnx, equinox])
def test_a_model_as_the_unknowns_and_as_args(library):
    model, apply = library()
    solver = jopt.Optax(optax.sgd(0.2))
    fit = jopt.minimize(
        lambda m: jnp.mean((apply(m, INPUTS)[:, 0] - OUTPUTS) ** 2), model, solver=solver
    )
    assert fit.success
    assert jax.tree.structure(fit.x) == jax.tree.structure(model)
    np.testing.assert_allclose(apply(fit.x, INPUTS)[:, 0], OUTPUTS, atol=1e-6)

    def half_the_output(model):
        def fun(x, model):
            return (x - apply(model, INPUTS[:1])[0, 0]) ** 2 + x**2

        return jopt.minimize(fun, 0.0, (model,), solver=solver).x

    gradient = np.concatenate(
        [np.ravel(v) for v in jax.tree.leaves(jax.grad(half_the_output)(model))]
    )
    np.testing.assert_allclose(np.sort(gradient), np.sort([*INPUTS[0], 1]) / 2)


def test_an_equinox_module_with_functions_among_its_leaves_as_args():
    eqx = pytest.importorskip("equinox")
    network = eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    solution = jopt.minimize(lambda x, net: (x - net(INPUTS[0])) ** 2, 0.0, (network,))
    np.testing.assert_allclose(solution.x, network(INPUTS[0]), atol=1e-7)

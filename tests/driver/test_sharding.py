"""Results on two devices, and on two processes, equal those on one."""

import contextlib
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jopt
from jopt.native import build, target

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
COLLECTIVE = r"all-reduce|all-gather|all-to-all|collective-permute"
SPLIT = PartitionSpec("devices")


def mesh_of(kind):
    return jax.make_mesh((2,), ("devices",), (kind,))


def argmin(d, w=1.0):
    """The answer is w · ln d."""
    return jopt.minimize(lambda x: w * jnp.exp(x / w) - d * x, 0.0).x


def test_devices_share_the_cores(monkeypatch):
    workers, scratch_size = [], build.Kernel.scratch_size

    def note(code, results, count):
        workers.append(count)
        return scratch_size(code, results, count)

    monkeypatch.setattr(target, "cores", lambda: 6)
    monkeypatch.setattr(build.Kernel, "scratch_size", note)
    data = np.linspace(1, 3, 50_000)
    np.testing.assert_array_equal(jopt.sharded_vmap(argmin)(data), jax.vmap(argmin)(data))
    assert workers == [3, 6]


def test_sharded_vmap_equals_vmap_with_gradients_and_an_odd_size():
    data = np.linspace(1, 3, 5)

    def loss(d, w):
        x = jopt.sharded_vmap(argmin, (0, None))(d, w)
        return jnp.sum(x), x

    (dd, dw), x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(data, 2.0)
    np.testing.assert_allclose([x, dd], [2 * np.log(data), 2 / data], atol=1e-7)
    assert dw == pytest.approx(np.log(data).sum())


def test_the_compiled_solve_holds_no_collective():
    compiled = jax.jit(jopt.sharded_vmap(argmin)).lower(np.ones(4)).compile()
    assert not re.search(COLLECTIVE, compiled.as_text())
    assert len(compiled(np.ones(4)).sharding.device_set) == 2


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("size", [0, 1, 3, 4])
def test_in_axes_and_meshes(kind, size):
    def fn(tree, mode):
        return {"sum": tree["a"] + tree["b"].sum() * (mode == "add")}

    tree, axes = {"a": np.ones((2, size)), "b": np.arange(3.0)}, ({"a": 1, "b": None}, None)
    found = jopt.sharded_vmap(fn, axes, mesh_of(kind))(tree, "add")
    np.testing.assert_array_equal(found["sum"], np.full((size, 2), 4.0))


def test_sharded_vmap_names_bad_input():
    with pytest.raises(ValueError, match=r"sizes \[2, 3\]"):
        jopt.sharded_vmap(jnp.add)(np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="in_axes"):
        jopt.sharded_vmap(jnp.add, (0,))(np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match=r"shape \(\)"):
        jopt.sharded_vmap(jnp.add)(np.ones(2), 1.0)
    with pytest.raises(TypeError, match="mesh"):
        jopt.sharded_vmap(jnp.add, mesh=2)


def test_a_constant_start_inside_shard_map_solves_each_device_s_own_problem():
    def local(d):
        return jax.vmap(jax.value_and_grad(argmin))(d)

    data = np.array([1.5, 2.0, 3.0, 4.0])
    run = jax.shard_map(local, mesh=mesh_of(AxisType.Auto), in_specs=SPLIT, out_specs=SPLIT)
    np.testing.assert_allclose(jax.jit(run)(data), [np.log(data), 1 / data], atol=1e-7)


def test_a_program_with_some_constant_data_inside_shard_map():
    def first_entry(b):
        return jopt.quadprog(np.eye(2), np.zeros(2), A_eq=[[1.0, 1.0]], b_eq=b).x[0]

    mesh = mesh_of(AxisType.Auto)
    run = jax.shard_map(jax.grad(first_entry), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    np.testing.assert_allclose(jax.jit(run)(np.array([1.0, 2.0])), 0.5)


def test_a_summed_objective_inside_shard_map_is_one_problem():
    def local(d):
        return jopt.minimize(lambda x: jax.lax.psum(jnp.sum((x - d) ** 2), "devices"), 0.0).x

    mesh = mesh_of(AxisType.Auto)
    run = jax.shard_map(local, mesh=mesh, in_specs=SPLIT, out_specs=PartitionSpec())
    assert jax.jit(run)(np.arange(4.0)) == pytest.approx(1.5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_one_problem_with_sharded_data_is_not_gathered(kind):
    rng, mesh = np.random.default_rng(0), mesh_of(kind)
    A, b = rng.normal(size=(200, 3)), rng.normal(size=200)

    def fit(A, b):
        return jopt.minimize(lambda x: jnp.sum((A @ x - b) ** 2), jnp.zeros(3)).x

    with jax.set_mesh(mesh):
        data = jax.device_put((A, b), NamedSharding(mesh, SPLIT))
        compiled = jax.jit(fit).lower(*data).compile()
    assert "all-gather" not in compiled.as_text()
    np.testing.assert_allclose(compiled(*data), np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_vmap_over_an_explicitly_sharded_batch():
    mesh, data = mesh_of(AxisType.Explicit), np.array([1.5, 2.0, 3.0, 4.0])
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(argmin))(jax.device_put(data, NamedSharding(mesh, SPLIT)))
    np.testing.assert_allclose(found, np.log(data), atol=1e-7)


@pytest.mark.parametrize("door", ["quadprog", "least_squares"])
def test_inner_loops_take_an_explicitly_sharded_batch(door):
    def clipped(c):
        if door == "quadprog":
            return jopt.quadprog([[1.0]], -c[None], bounds=(0, 2.5)).x[0]
        return jopt.least_squares(lambda x: x - c, 1.0, bounds=(0, 2.5)).x

    mesh, data = mesh_of(AxisType.Explicit), np.array([1.5, 2.0, 3.0, 4.0])
    with jax.set_mesh(mesh):
        both = jax.jit(jax.vmap(jax.value_and_grad(clipped)))
        found = both(jax.device_put(data, NamedSharding(mesh, SPLIT)))
    np.testing.assert_allclose(found, [data.clip(max=2.5), data < 2.5], atol=1e-7)


@pytest.mark.parametrize("mesh_is_set", [True, False])
def test_any_function_takes_an_explicitly_sharded_batch(mesh_is_set):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, x), lambda x, g: (jnp.where(x < 9, g, 0),))

    def fun(x, d):
        pair = jnp.linalg.solve(jnp.eye(2), jnp.stack([x, 1.0]))
        doubled = jax.lax.fori_loop(
            0, 2, lambda _, y: y + pair[jnp.argmin(pair - 9 * pair[1])], 0.0
        )
        return jax.nn.relu(pair[0] - 9) + jax.nn.softplus(x) - same(x) * d + 0 * doubled

    mesh, data = mesh_of(AxisType.Explicit), np.array([0.2, 0.4, 0.6, 0.8])
    both = jax.vmap(jax.value_and_grad(lambda d: jopt.minimize(fun, 0.0, d).x))
    with jax.set_mesh(mesh) if mesh_is_set else contextlib.nullcontext():
        run = both if mesh_is_set else jax.jit(both)
        found = run(jax.device_put(data, NamedSharding(mesh, SPLIT)))
    np.testing.assert_allclose(found, [np.log(data / (1 - data)), 1 / data / (1 - data)], atol=1e-6)


def test_a_function_may_name_an_explicit_axis():
    def residual(x, b):
        return jnp.broadcast_to(x, b.shape, out_sharding=SPLIT) - b

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        b = jax.device_put(np.arange(4.0), SPLIT)
        mean, slopes = jax.value_and_grad(lambda b: jopt.least_squares(residual, 0.0, b).x)(b)
    np.testing.assert_allclose([mean, *np.asarray(slopes)], [1.5, 0.25, 0.25, 0.25, 0.25])


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "examples.distributed", address, "2"]
    workers = [
        subprocess.Popen([*command, str(i)], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for i in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    expected = np.log(np.linspace(1, 3, 9)).sum()
    for worker, output in zip(workers, outputs, strict=True):
        assert worker.returncode == 0
        numbers = re.search(r"2 devices: total (\S+), gradient (\S+)", output).groups()
        assert [float(number) for number in numbers] == pytest.approx([2 * expected, expected])

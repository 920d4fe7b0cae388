"""Random programs give XLA's results: on lanes, one instance at a time, and on a narrow CPU.

`JOPT_FUZZ=first:last` sets the seeds of the slow test, for a long run.
"""

import os

import jax
import numpy as np
import pytest

import jopt
from jopt.native import flow, kernel, nests, target
from tests.native.programs import case

NARROW = target.Target(target.host().triple, "x86-64", "+sse2")


@pytest.fixture(autouse=True)
def tune_small_loops(monkeypatch, seed):
    """Every other program gets the code of large loops."""
    if seed % 2:
        for name in ("_HOT", "_LARGE", "_HEAVY", "_LONG_CHAIN", "_MANY", "_LONG_SUM"):
            monkeypatch.setattr(nests, name, 1)
        monkeypatch.setattr(flow, "_WORTH_TWO_VERSIONS", 1)


def check(seed):
    function, args, axes = case(seed)
    one = lambda k: [a if axis is None else a[k] for a, axis in zip(args, axes, strict=True)]  # noqa: E731
    with jopt.use_native(False):
        reference = jax.jit(function).lower(*one(0)).compile()
    expected = [np.stack(x) for x in zip(*(reference(*one(k)) for k in range(37)), strict=True)]
    traced = jax.jit(function)
    alone = jax.jit(kernel(traced, traced))
    batch = jax.jit(jax.vmap(alone, axes))
    (route,) = jopt.routes(batch, *args)
    assert route.native, route.reason
    for right, got in zip(expected, batch(*args), strict=True):
        np.testing.assert_array_equal(got, right, strict=True)
    for k in range(4):
        for right, got in zip(expected, alone(*one(k)), strict=True):
            np.testing.assert_array_equal(got, right[k], strict=True)


@pytest.mark.parametrize("seed", range(8))
def test_random_program(seed):
    check(seed)


@pytest.mark.skipif(not NARROW.triple.startswith("x86"), reason="SSE2 needs an x86 processor")
@pytest.mark.parametrize("seed", range(8, 11))
def test_random_program_with_sse2_alone(seed, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: NARROW)
    check(seed)


@pytest.mark.parametrize("seed", range(11, 14))
def test_random_program_with_the_widest_vectors(seed, monkeypatch):
    monkeypatch.setattr(target.Target, "bits", 512)
    monkeypatch.setattr(target.Target, "has_masks", True)
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(*map(int, os.environ.get("JOPT_FUZZ", "14:80").split(":"))))
def test_many_random_programs(seed):
    check(seed)

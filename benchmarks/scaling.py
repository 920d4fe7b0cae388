"""How speed and memory hold up across sizes, and what the conveniences cost.

Run `python benchmarks/scaling.py [PART ...]`.
"""

import argparse
import functools
import itertools
import statistics

import harness
import jax
import jax.numpy as jnp
import numpy as np
import report
from batches import logistic, lp, peaks, qp, qp_gradient, rosenbrock

import jopt


def medians(calls, rounds=7):
    """The median seconds of each `(function, *inputs)`, interleaved, after one call to compile."""
    times = [[harness.seconds(run, inputs) for run, *inputs in calls] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def sweep(build=rosenbrock.build, title="Rosenbrock, beside optimistix"):
    """The time of the second entry, a JAX peer, over jopt's, by size, dtype and batch size."""
    columns = list(itertools.product((np.float64, np.float32), (1, 100, 10_000)))
    shares = []

    def ratio(n, dtype, size):
        if size * n**3 > 4e8:  # The peer would take many minutes.
            return ""
        batch = build(n, size, dtype)
        with jax.enable_x64(dtype == np.float64):
            rounds = 1 if size * n**3 > 1e8 else 5
            own, peer = harness.measure(batch._replace(entries=batch.entries[:2]), rounds)
        harness.detail(batch.title, dtype.__name__, own, peer)
        shares.append((own.share_solved, peer.share_solved))
        jax.clear_caches()
        return f"{peer.seconds / own.seconds:.1f}"

    rows = [[f"n = {n}", *(ratio(n, *column) for column in columns)] for n in (2, 8, 32, 128)]
    print(harness.markdown([title, *(f"{size:,} in {d.__name__}" for d, size in columns)], rows))
    print(
        "In each cell jopt solves at least {:.0%}, and the peer {:.0%}.\n".format(
            *np.min(shares, 0)
        )
    )


def sweep_qp():
    """The sweep for QPs."""
    sweep(qp.build, "QP with 2n rows, beside qpax")


def single():
    """One solve of each headline batch, without `vmap`, beside the fastest JAX peer."""
    rows = []
    for module in (rosenbrock, peaks, logistic, qp, qp_gradient, lp):
        batch = module.build(size=1)
        entries = [e._replace(run=_alone(e.run)) for e in batch.entries if not e.native]
        own, *others = harness.measure(batch._replace(entries=entries))
        peer = report.fastest(others, native=False)
        cells = [batch.title.removeprefix("1 "), f"{1e6 * own.seconds:.0f}", peer.name]
        cells += [f"**{peer.seconds / own.seconds:.1f}×**"]
        rows.append(cells + [f"{r.compile_seconds:.1f}" for r in (own, peer)])
    head = ["one of the", "jopt µs", "fastest JAX peer", "ratio"]
    print(harness.markdown([*head, "jopt compiles, s", "peer compiles, s"], rows))


def _alone(mapped):
    """The function that `vmap` was given, for a batch of one."""
    return lambda *batch: jax.tree.map(
        lambda x: x[None], mapped.__wrapped__(*(x[0] for x in batch))
    )


def growth():
    """Time per instance, and memory besides data and answers, as the batch grows tenfold."""
    for build, first in ((rosenbrock.build, 1000), (qp.build, 1000), (peaks.build, 100_000)):
        for size in (first, 10 * first):
            batch = build(size=size)
            inputs = jax.device_put(batch.inputs)
            compiled = jax.jit(batch.entries[0].run).lower(*inputs).compile()
            (seconds,) = medians([(compiled, *inputs)], 3)
            memory = compiled.memory_analysis().temp_size_in_bytes
            print(f"- {batch.title}: {1e6 * seconds / size:.2f} µs each, {memory:,} bytes in all")


def stragglers():
    """A batch in which 1% of the instances take 50 times the steps, beside an even one."""

    def solve(x0, steps):
        solver = jopt.GradientDescent()
        return jopt.minimize(rosenbrock.rosenbrock, x0, solver=solver, max_steps=steps).x

    run = jax.jit(jax.vmap(solve))
    for size in (1024, 4096, 16_384):
        (starts,) = rosenbrock.build(size=size).inputs
        even = np.full(size, 40)
        uneven = np.where(np.arange(size) % 100 == 0, 50 * even, even)
        base, slow = medians([(run, starts, even), (run, starts, uneven)])
        print(f"- 1% of {size:,} instances at 50 times the steps: {slow / base:.2f} times the cost")


def overhead():
    """A small solve without `jit` and with a new weight each time, beside `jax.grad` likewise."""
    matrix, x0 = jnp.eye(4) + 0.1, jnp.zeros(4)
    functions = {
        "a quadratic": lambda x, w: jnp.sum((x - w) ** 2),
        "relu and softplus": lambda x, w: jnp.sum(
            jax.nn.softplus(matrix @ x) + jax.nn.relu(x - w) ** 2 + w * x**2
        ),
    }
    weights = itertools.count(1.0, 1e-3)
    for name, fun in functions.items():
        solve, gradient = functools.partial(jopt.minimize, fun, x0), jax.grad(fun)
        calls = [solve, functools.partial(gradient, x0), jax.jit(solve)]
        times = medians([(lambda call=call: call(next(weights)),) for call in calls], 25)
        eager, grad, compiled = (1e6 * seconds for seconds in times)
        print(
            f"- Without jit, {name}: {eager:.0f} µs, of which the solve is {compiled:.0f}. "
            f"The rest is {(eager - compiled) / grad:.2f} times jax.grad's {grad:.0f} µs"
        )


def gradient():
    """An implicit gradient's cost beside the solve's."""
    (starts,) = rosenbrock.build().inputs

    def shifted(shift):
        return jopt.minimize(lambda x: rosenbrock.rosenbrock(x - shift), np.zeros(8)).x

    solves = {
        "Rosenbrock": (shifted, (-starts,)),
        "QP": (lambda *data: jopt.quadprog(*data).x, qp.build().inputs),
    }
    for name, (solve, inputs) in solves.items():
        inputs = jax.device_put(inputs)
        slopes = jax.grad(lambda *a, solve=solve: solve(*a).sum(), range(len(inputs)))
        alone, both = medians([(jax.jit(jax.vmap(f)), *inputs) for f in (solve, slopes)])
        print(f"- The gradient of the {name} batch adds {both / alone - 1:.2f} of a solve")


PARTS = {
    part.__name__: part
    for part in (single, sweep, sweep_qp, growth, stragglers, overhead, gradient)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()

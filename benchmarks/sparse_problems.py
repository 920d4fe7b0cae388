"""Sparse problems at their real size: a control QP, pose graphs and a boundary-value problem.

Run `python benchmarks/sparse_problems.py [PART ...]`. Contenders are timed in turn, the
median counts, and every answer is checked here.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import pose_graphs
import scipy.sparse as sparse

import jopt

STATES, INPUTS, BATCH = 10, 4, 256
UNKNOWNS = 100_000


def medians(runs, rounds):
    """Each function's result, the seconds of its first call, and the median of later ones."""
    results, times = {}, {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - began)
    first = {name: seconds[0] for name, seconds in times.items()}
    return results, first, {name: np.median(seconds[1:]) for name, seconds in times.items()}


def control_problem(horizon):
    """`P`, the dynamics, the bound on each variable, and the map from a start to `b_eq`."""
    rng = np.random.default_rng(0)
    A = np.eye(STATES) + 0.1 * rng.normal(size=(STATES, STATES))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(STATES, INPUTS)) / 2
    stages, earlier = sparse.eye_array(horizon), sparse.eye_array(horizon, k=-1)
    states = sparse.eye_array(horizon * STATES) - sparse.kron(earlier, A, format="coo")
    dynamics = sparse.hstack([states, -sparse.kron(stages, B, format="coo")], format="csc")
    counts = [horizon * STATES, horizon * INPUTS]
    P = sparse.diags_array(np.repeat([1.0, 0.1], counts), format="csc")
    return P, dynamics, np.repeat([5.0, 0.5], counts), np.eye(horizon * STATES, STATES) @ A


def control_horizon(horizon):
    P, dynamics, bound, entry = control_problem(horizon)
    q, starts = 0 * bound, np.random.default_rng(1).uniform(-1.5, 1.5, (BATCH, STATES))
    matrices = jax.device_put([jopt.SparseMatrix.from_scipy(M) for M in (P, dynamics)])

    def with_jopt(matrices, start):
        b = jnp.asarray(entry) @ start
        found = jopt.quadprog(matrices[0], q, A_eq=matrices[1], b_eq=b, bounds=(-bound, bound))
        return jnp.where(found.success, found.x, jnp.nan)

    def with_piqp(start):
        solver = piqp.SparseSolver()
        solver.setup(P, q, dynamics, entry @ start, x_l=-bound, x_u=bound)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x.copy()

    one, batch = jax.jit(with_jopt), jax.jit(jax.vmap(with_jopt, (None, 0)))
    gradient = jax.jit(jax.grad(lambda start, matrices: with_jopt(matrices, start)[-1] ** 2))
    few = starts[:8]
    runs = {
        "jopt": lambda: [jax.block_until_ready(one(matrices, start)) for start in few],
        "PIQP": lambda: [with_piqp(start) for start in few],
        "gradient": lambda: [jax.block_until_ready(gradient(start, matrices)) for start in few],
    }
    results, first, seconds = medians(runs, 7)
    np.testing.assert_allclose(results["jopt"], results["PIQP"], atol=1e-3)
    own, peer, both = (1e3 * seconds[name] / len(few) for name in runs)
    print(
        f"- Control QP, horizon {horizon}: jopt {own:.2f} ms, PIQP {peer:.2f} ms; "
        f"a gradient adds {both / own - 1:.2f} solves; first call {first['jopt']:.1f} s"
    )
    if horizon == 20:
        runs = {
            "jopt": lambda: batch(matrices, starts),
            "PIQP": lambda: list(map(with_piqp, starts)),
        }
        results, _, seconds = medians(runs, 5)
        np.testing.assert_allclose(results["jopt"], results["PIQP"], atol=1e-3)
        print(
            f"- A batch of {BATCH} of those: jopt {1e3 * seconds['jopt']:.0f} ms, "
            f"{seconds['PIQP'] / seconds['jopt']:.1f} times as fast as a PIQP loop"
        )
    return own


def control():
    short, long = control_horizon(20), control_horizon(200)
    print(f"- Ten times the horizon costs {long / short:.1f} times as much")


def poses():
    graph = pose_graphs.read("m3500")
    solve = jax.jit(lambda x: jopt.least_squares(pose_graphs.planar_residual, x, (graph,)))
    runs = {
        "jopt": lambda: solve(graph.poses[1:]),
        "SuperLU": lambda: pose_graphs.gauss_newton(graph),
    }
    results, first, seconds = medians(runs, 3)
    found = results["jopt"]
    print(
        f"- Pose graph m3500: {jopt.Status(int(found.status)).name} at {found.value:.6f} in "
        f"{found.steps} steps, "
        f"{seconds['jopt']:.2f} s (first call {first['jopt']:.1f} s); by SuperLU "
        f"{results['SuperLU'][0]:.6f} in {results['SuperLU'][1]} steps, {seconds['SuperLU']:.2f} s"
    )
    graph = pose_graphs.read("sphere2500")
    start = pose_graphs.spatial_start(graph)
    solve = jax.jit(lambda x: jopt.least_squares(pose_graphs.spatial_residual, x, (graph,)))
    results, first, seconds = medians({"jopt": lambda: solve(start)}, 1)
    found = results["jopt"]
    slope = jax.jit(jax.grad(lambda x: jnp.sum(pose_graphs.spatial_residual(x, graph) ** 2) / 2))
    print(
        f"- Pose graph sphere2500: {jopt.Status(int(found.status)).name} at {found.value:.6f} in "
        f"{found.steps} steps, "
        f"{seconds['jopt']:.1f} s (first call {first['jopt']:.1f} s); the gradient falls to "
        f"{abs(slope(found.x)).max() / abs(slope(start)).max():.0e} of the first"
    )


def boundary():
    """Bratu's problem `u'' + λ exp(u) = 0`, whose middle value is `2 ln cosh(θ/4)`."""

    def equations(u, strength):
        padded = jnp.pad(u, 1)
        return jnp.diff(padded, 2) * (UNKNOWNS + 1) ** 2 + strength * jnp.exp(u)

    def middle(strength):
        found = jopt.root(equations, jnp.zeros(UNKNOWNS), strength)
        return found.x[UNKNOWNS // 2], (found.status, found.steps)

    theta = 2.0
    strength = theta**2 / 2 / np.cosh(theta / 4) ** 2
    slope = np.tanh(theta / 4) / 2 / (strength * (2 / theta - np.tanh(theta / 4) / 2))
    run = jax.jit(jax.value_and_grad(middle, has_aux=True))
    results, first, seconds = medians({"jopt": lambda: run(strength)}, 1)
    (value, (status, steps)), derivative = results["jopt"]
    print(
        f"- Bratu, {UNKNOWNS:,} unknowns: {jopt.Status(int(status)).name} in {steps} steps; with "
        f"the derivative {seconds['jopt']:.2f} s, first call {first['jopt']:.1f} s; errors "
        f"{value / (2 * np.log(np.cosh(theta / 4))) - 1:.0e} and {derivative / slope - 1:.0e}"
    )


PARTS = {"control": control, "poses": poses, "boundary": boundary}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    jax.config.update("jax_enable_x64", True)
    for part in parser.parse_args().parts:
        PARTS[part]()

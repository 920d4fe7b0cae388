"""The share of this CPU's peak arithmetic that each headline batch reaches.

Run `python benchmarks/efficiency.py`. The peak is the rate of a large product of matrices in BLAS.
The counts are those of the textbook method for the steps that were taken. They leave out rejected
trials, safeguards and the check of the answer, and count an addition as one operation although
it takes the time of a multiply-add, which is two.
"""

import math

import harness
import jax
import numpy as np
from batches import logistic, lp, peaks, qp, qp_gradient, rosenbrock

import jopt

# The operations in a polynomial for `exp` or `log`, with the reduction of its argument.
ELEMENTARY = 30


def bfgs(n, evaluation, steps):
    """Each step has two products with the matrix, its update, and some sums over vectors."""
    return (steps + 1) * evaluation + steps * (8 * n**2 + 12 * n)


def pivots(n, steps):
    return steps * math.ceil(n / 8)


def for_rosenbrock(x):
    return bfgs(x.size, 13 * x.size, jopt.minimize(rosenbrock.rosenbrock, x).steps)


def for_peaks(y):
    n, t = 4, np.linspace(-4, 4, y.size)
    solution = jopt.least_squares(lambda p: peaks.peak(p, t) - y, np.array([1.0, 0, 1, 0]))
    model, normal_equations = y.size * (ELEMENTARY + 12), y.size * (n + 1) * (n + 2) + n**3
    return (solution.steps + 1) * (model + normal_equations)


def for_logistic(features, labels):
    m, n = features.shape
    solution = jopt.minimize(logistic.loss, np.zeros(n), ((features, labels),))
    return bfgs(n, 4 * m * n + m * (2 * ELEMENTARY + 8), solution.steps)


def for_qp(P, q, G, h):
    m, n = G.shape
    return 2 * n**3 / 3 + pivots(n, jopt.quadprog(P, q, G, h).steps) * (2 * m * n + 8 * n**2)


def for_qp_gradient(P, q, G, h):
    m, n = G.shape
    return for_qp(P, q, G, h) + m * n**2 + n**3 / 3 + 7 * m * n + 5 * n**2


def for_lp(c, G, h):
    m, n = G.shape
    return pivots(n, jopt.linprog(c, G, h, bounds=lp.FREE).steps) * (2 * m * n + 4 * n**2)


def peak_rate(n=2000):
    matrix = np.random.default_rng(0).normal(size=(n, n))
    return 2 * n**3 / min(harness.seconds(np.matmul, (matrix, matrix + 1)) for _ in range(5))


def main():
    jax.config.update("jax_enable_x64", True)
    counts = {rosenbrock: for_rosenbrock, peaks: for_peaks, logistic: for_logistic}
    counts |= {qp: for_qp, qp_gradient: for_qp_gradient, lp: for_lp}
    peak = peak_rate()
    print(f"The peak is {peak / 1e9:.0f} GFLOP/s.\n")
    print("| batch | operations per instance | GFLOP/s | share of the peak |\n|---|--:|--:|--:|")
    for module, count in counts.items():
        batch = module.build()
        operations = np.asarray(jax.jit(jax.vmap(count))(*batch.inputs), float)
        (result,) = harness.measure(batch._replace(entries=batch.entries[:1]))
        rate = operations.sum() / result.seconds
        cells = batch.title, f"{operations.mean():,.0f}", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

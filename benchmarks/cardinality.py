"""A frontier of portfolios with a limit on the number of assets, in one `vmap`.

Run `python benchmarks/cardinality.py [--assets K] [--points N]`. The market is Beasley's `port1`.
Each point is checked against an enumeration of all sets of at most K assets.
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import DATA
from programs import read_portfolio

import jopt

ACCURACY = 1e-6


def least_variance(mean, covariance, most, target):
    """The weights, and then a binary for each asset that lets it be held."""
    n = mean.size
    zeros, ones, eye = np.zeros(n), np.ones(n), np.eye(n)
    return jopt.quadprog(
        np.kron([[2, 0], [0, 0]], covariance),
        np.zeros(2 * n),
        A_ub=np.block([[eye, -eye], [zeros, ones]]),
        b_ub=np.append(zeros, most),
        A_eq=np.block([[mean, zeros], [ones, zeros]]),
        b_eq=jnp.stack([target, 1]),
        bounds=(0, 1),
        integrality=np.arange(2 * n) >= n,
    )


def by_enumeration(mean, covariance, most, targets):
    """The best portfolio has positive weights on some set, where only the equalities bind."""
    best, limits = np.full(targets.size, np.inf), np.stack([targets, np.ones_like(targets)])
    for size in range(2, most + 1):
        sets = np.array(list(itertools.combinations(range(mean.size), size)))
        rows = np.stack([mean[sets], np.ones(sets.shape)], axis=1)
        spread = np.linalg.solve(covariance[sets[:, :, None], sets[:, None]], rows.mT)
        multipliers = np.linalg.solve(rows @ spread, limits)
        held = (spread @ multipliers >= 0).all(axis=1)
        variances = np.where(held, (multipliers * limits).sum(axis=1), np.inf)
        best = np.minimum(best, variances.min(axis=0))
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=5, help="the most that may be held")
    parser.add_argument("--points", type=int, default=20)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    mean, covariance = read_portfolio(DATA / "portfolio" / "port1.txt")
    returns = np.loadtxt(DATA / "portfolio" / "portef1.txt")[:, 0]
    targets = np.linspace(returns.min(), returns.max(), options.points, endpoint=False)
    frontier = jax.jit(jax.vmap(lambda t: least_variance(mean, covariance, options.assets, t)))
    seconds = []
    for _ in range(2):
        began = time.process_time()
        solution = jax.device_get(frontier(targets))
        seconds.append(time.process_time() - began)

    x = solution.x[:, : mean.size]
    variances = np.einsum("bi,ij,bj->b", x, covariance, x)
    wanted = by_enumeration(mean, covariance, options.assets, targets)
    misses = [variances / wanted - 1, x @ mean / targets - 1, x.sum(1) - 1, x.min(1).clip(max=0)]
    errors, few = np.abs(misses).max(axis=0), (x > ACCURACY).sum(axis=1) <= options.assets
    agree = np.sum(few & (errors <= ACCURACY))
    print(f"**port1 with at most {options.assets} assets**\n")
    print("| points | proved | equal to enumeration | worst error | nodes | first call | CPU s |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    print(
        f"| {targets.size} | {solution.success.sum()} | {agree} | {errors.max():.0e} "
        f"| {solution.steps.sum():,} | {seconds[0]:.1f} s | {seconds[1]:.2f} |"
    )


if __name__ == "__main__":
    main()

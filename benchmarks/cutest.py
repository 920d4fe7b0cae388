"""CUTEst problems with default options, beside SciPy and optimistix.

Run `python benchmarks/cutest.py`; `--help` lists the selections. A problem counts as solved if the
value is within 1e-6·max(1, |best|) of the best known, or the projected gradient is at most 1e-5.
A false success is a claim of success at a point that misses both tests by a factor of 100.
"""

import argparse
import importlib
import math
import time
import warnings
from typing import NamedTuple

import cutest_problems
import harness
import jax
import numpy as np
import scipy.optimize

import jopt

KINDS = ("unconstrained", "bounded", "constrained")
# Every solver gets jopt's default step limit, and the peers get tolerances as tight as jopt's.
MAX_STEPS = 10_000


class Run(NamedTuple):
    solved: bool
    claimed: bool
    far_off: bool
    steps: int
    seconds: float


def objective(problem):
    return lambda y: problem.objective(y, problem.args)


def sides(problem):
    bounds = getattr(problem, "bounds", None)
    if bounds is None or np.isinf(np.asarray(bounds)).all():
        return None
    return tuple(np.asarray(side, float) for side in bounds)


def with_jopt(solver):
    def prepare(problem):
        bounds = sides(problem) and jopt.Bounds(*sides(problem))

        @jax.jit
        def solve(x0):
            solution = jopt.minimize(objective(problem), x0, solver=solver, bounds=bounds)
            return solution.x, solution.success, solution.steps

        return solve.lower(np.asarray(problem.y0, float)).compile()

    return prepare


def with_scipy(method, **options):
    def prepare(problem):
        def compiled(transform):
            start = np.asarray(problem.y0, float)
            fun = jax.jit(transform(objective(problem))).lower(start).compile()
            return lambda x: jax.device_get(fun(x))

        arguments = {"method": method, "jac": True, "options": {"maxiter": MAX_STEPS, **options}}
        if method == "trust-exact":
            arguments["hess"] = compiled(jax.hessian)
        if sides(problem):
            arguments["bounds"] = scipy.optimize.Bounds(*sides(problem))
        fun = compiled(jax.value_and_grad)

        def solve(x0):
            try:
                result = scipy.optimize.minimize(fun, x0, **arguments)
            except (ValueError, np.linalg.LinAlgError):  # How it reports a Hessian with a NaN.
                return x0, False, 0
            return result.x, result.success, result.nit

        return solve

    return prepare


def with_optimistix(problem):
    import optimistix as optx

    @jax.jit
    def solve(x0):
        # Its limit counts the trials of a line search as steps.
        solver, limit = optx.BFGS(1e-10, 1e-10), 5 * MAX_STEPS
        result = optx.minimise(
            problem.objective, solver, x0, problem.args, max_steps=limit, throw=False
        )
        return result.value, result.result == optx.RESULTS.successful, result.stats["num_steps"]

    return solve.lower(np.asarray(problem.y0, float)).compile()


# Each entry takes a problem and returns a compiled function from x0 to (x, success, steps).
SOLVERS = {
    "unconstrained": {
        "jopt": with_jopt(None),
        "jopt TrustRegion": with_jopt(jopt.TrustRegion()),
        "SciPy BFGS": with_scipy("BFGS", gtol=1e-8),
        "SciPy trust-exact": with_scipy("trust-exact", gtol=1e-8),
        "optimistix BFGS": with_optimistix,
    },
    "bounded": {
        "jopt": with_jopt(None),
        "SciPy L-BFGS-B": with_scipy("L-BFGS-B", gtol=1e-8, ftol=0, maxfun=5 * MAX_STEPS),
    },
}
# These run only when named. At the listed sizes the default without bounds is BFGS.
ON_REQUEST = {
    "unconstrained": {
        "jopt BFGS": with_jopt(jopt.BFGS()),
        "jopt LBFGS": with_jopt(jopt.LBFGS()),
        "jopt Newton": with_jopt(jopt.Newton()),
        "jopt NonlinearCG": with_jopt(jopt.NonlinearCG()),
        "jopt dogleg": with_jopt(jopt.TrustRegion(step="dogleg")),
        "jopt steihaug": with_jopt(jopt.TrustRegion(step="steihaug")),
    },
    "bounded": {"jopt memory=10": with_jopt(jopt.LBFGSB(memory=10))},
}


def judge(row, problem, x):
    """Whether the point is solved, and whether it misses by a factor of 100."""
    value, gradient = jax.device_get(jax.jit(jax.value_and_grad(objective(problem)))(x))
    lower, upper = sides(problem) or (-np.inf, np.inf)
    gap = (value - row.best_value) / max(1, abs(row.best_value))
    projected = np.abs(np.clip(gradient, x - upper, x - lower)).max()
    inside = np.all((lower <= x) & (x <= upper))
    miss = np.fmin(gap / 1e-6, projected / 1e-5) if inside and np.isfinite(value) else np.inf
    return bool(miss <= 1), not miss <= 100


def measure(row, solvers, judge):
    """Run each solver on one problem, timing the solve without its compilation."""
    problem = cutest_problems.load(row.name)
    runs = {}
    for name, prepare in solvers.items():
        solve, x0 = prepare(problem), np.asarray(problem.y0, float)
        seconds = math.inf
        # The first call of a compiled function also loads it, so short solves are repeated.
        for _ in range(2):
            began = time.perf_counter()
            x, claimed, steps = jax.device_get(solve(x0))
            seconds = min(seconds, time.perf_counter() - began)
            if seconds > 0.2:
                break
        solved, far_off = judge(row, problem, x)
        runs[name] = Run(solved, bool(claimed), far_off, int(steps), seconds)
    return runs


def table(kind, results):
    """The summary of one kind in Markdown; `results` maps problem to solver to `Run`."""
    rows = []
    for solver in next(iter(results.values())):
        runs = {name: by_solver[solver] for name, by_solver in results.items()}
        cells = [
            solver,
            sum(run.solved for run in runs.values()),
            sum(run.solved and run.claimed for run in runs.values()),
            sum(run.far_off and run.claimed for run in runs.values()),
            f"{1e3 * np.median([run.seconds for run in runs.values()]):.3g}",
            ", ".join(name for name, run in runs.items() if not run.solved),
        ]
        rows.append(cells)
    head = [f"CUTEst, {len(results)} {kind}", "solved", "and says so", "false successes"]
    return harness.markdown([*head, "median ms", "not solved"], rows)


def plot_profiles(by_kind, path):
    """Dolan and Moré's profile: the share solved within each factor of the fastest time."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(by_kind), 4), layout="constrained")
    panels = figure.subplots(1, len(by_kind), squeeze=False)[0]
    for axes, (kind, results) in zip(panels, by_kind.items(), strict=True):
        rows = list(results.values())
        times = np.array(
            [[r.seconds if r.solved else np.inf for r in row.values()] for row in rows]
        )
        fastest = times.min(axis=1, keepdims=True)
        ratios = times / np.where(np.isfinite(fastest), fastest, 1)
        factors = np.geomspace(1, 2 * ratios[np.isfinite(ratios)].max(initial=1), 400)
        for solver, column in zip(rows[0], ratios.T, strict=True):
            axes.step(
                factors, (column <= factors[:, None]).mean(axis=1), where="post", label=solver
            )
        axes.set(title=kind, xscale="log", ylim=(0, 1.02))
        axes.set(xlabel="time / fastest solver's time", ylabel="share of problems solved")
        axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


def contenders(kind, options):
    """The selected solvers for one kind, and the function that judges their answers."""
    if kind == "constrained":
        module = importlib.import_module("cutest_constrained")
        usual, extra, check = module.SOLVERS, module.ON_REQUEST, module.judge
    else:
        usual, extra, check = SOLVERS[kind], ON_REQUEST[kind], judge
    if options.solvers:
        known = usual | extra
        usual = {name: known[name] for name in options.solvers if name in known}
    return {n: s for n, s in usual.items() if n.startswith("jopt") or not options.no_peers}, check


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    extras = ", ".join(name for solvers in ON_REQUEST.values() for name in solvers)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--names", nargs="+", help="problems to run")
    parser.add_argument("--solvers", nargs="+", help=f"names as in the tables, or: {extras}")
    parser.add_argument("--no-peers", action="store_true", help="run only jopt's solvers")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    parser.add_argument("--plot", metavar="FILE", help="save the performance profiles")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=RuntimeWarning)

    by_kind = {}
    for kind in options.kinds:
        rows = cutest_problems.listed([kind], options.names)
        solvers, check = contenders(kind, options) if rows else ({}, None)
        if not solvers:
            continue
        results = by_kind[kind] = {}
        for row in rows:
            results[row.name] = measure(row, solvers, check)
            for solver, run in results[row.name].items() if options.verbose else ():
                harness.detail(row.name, solver, run)
        print(table(kind, results), flush=True)
    if not by_kind:
        parser.error("no solver and problem match the selection")
    if options.plot:
        plot_profiles(by_kind, options.plot)


if __name__ == "__main__":
    main()

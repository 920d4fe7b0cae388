"""The public LP and QP test sets, beside HiGHS, PIQP and qpax.

Run `python benchmarks/programs.py [SET ...]`. A problem is solved if its objective and scaled
violation are within 1e-6, or its certificate holds, by the checks in `program_checks.py`. Size is
rows plus columns. A time is the processor's for one solve, with the peers' set-up and without
jopt's first call, which also analyzes and compiles.
"""

import argparse
import csv
import importlib
import resource
import time
import warnings

import jax
import numpy as np
from harness import DATA, detail, markdown
from program_checks import Answer, as_program, verdict

import jopt

SETS = ["netlib", "netlib_infeasible", "maros_meszaros", "mpc", "mps_forms", "portfolio", "miplib"]
FRONTIER_ACCURACY = 1e-4
SHIFT = 0.01


def with_jopt(problem, solver):
    solution = jax.device_get(jopt.solve(problem, solver=solver))
    status = jopt.Status(int(solution.status)).name.lower().replace("success", "optimal")
    return Answer(status, solution.x, solution.certificate, int(solution.steps))


def timed(run, *arguments):
    began = time.process_time()
    return run(*arguments), time.process_time() - began


def chosen(name, options):
    """The index entries of a set that the options select."""
    with open(DATA / name / "index.csv", encoding="utf-8") as index:
        for entry in csv.DictReader(index):
            entry["size"] = int(entry["rows"]) + int(entry["cols"])
            fits = options.min_size <= entry["size"] <= options.max_size
            if entry["name"] in options.names if options.names else fits:
                yield entry


def shifted_mean(seconds):
    return np.exp(np.mean(np.log(np.add(seconds, SHIFT)))) - SHIFT


def scores(title, results):
    """The table for `results[solver][problem] = verdict, seconds`, where jopt comes first.

    The ratio is of geometric means, shifted by 10 ms, over the problems that both solve.
    """
    results = {who: tried for who, tried in results.items() if tried}
    times = [{k: s for k, (word, s) in r.items() if word == "solved"} for r in results.values()]
    rows = []
    for (who, tried), solved in zip(results.items(), times, strict=True):
        both = [(times[0][key], seconds) for key, seconds in solved.items() if key in times[0]]
        ours, theirs = map(shifted_mean, zip(*both, strict=True)) if both else (np.nan, np.nan)
        missed = ", ".join(f"{key} ({tried[key][0]})" for key in tried if key not in solved)
        cells = [f"{len(solved)} of {len(tried)}", f"{1e3 * theirs:.3g}", f"{theirs / ours:.2f}"]
        rows.append([who, *cells, missed])
    return markdown([title, "solved", "mean ms", "time / jopt's", "not solved"], rows)


def report_files(name, options, solver, peers):
    results, slowest = {who: {} for who in ("jopt", *peers)}, 0
    for entry in chosen(name, options):
        with warnings.catch_warnings(action="ignore"):
            problem = jopt.read_mps(DATA / name / entry["file"])
        if problem.integrality is not None:
            continue
        program, first = as_program(problem), timed(with_jopt, problem, solver)[1]
        runs = {"jopt": timed(with_jopt, problem, solver)}
        if entry["name"] not in options.alone:
            runs |= {peer: timed(run, program) for peer, run in peers.items()}
        runs = {who: run for who, run in runs.items() if run[0] is not None}
        for who, (answer, seconds) in runs.items():
            results[who][entry["name"]] = verdict(program, answer, entry), seconds
        cells = ("{} {}, {:.3g} s".format(who, *results[who][entry["name"]]) for who in runs)
        detail(entry["name"], entry["size"], f"first call {first:.3g} s", *cells)
        slowest = max(slowest, first)
        if name != "mpc":
            # Only that set repeats its shapes, and live executables use up memory mappings.
            jax.clear_caches()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(scores(name, results))
    print(f"The slowest first call takes {slowest:.0f} s, and the process {peak:.1f} GiB.\n")


def read_portfolio(path):
    """The mean returns and their covariance."""
    numbers = np.array(path.read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = value
    return mean, correlation * np.outer(deviation, deviation)


def frontier(mean, covariance, targets, solver):
    def least_variance(target):
        rows = np.stack([mean, np.ones_like(mean)])
        return jopt.quadprog(
            covariance, 0 * mean, A_eq=rows, b_eq=[target, 1], bounds=(0, None), solver=solver
        )

    solution = jax.jit(jax.vmap(least_variance))(targets)
    return np.asarray(solution.x), np.asarray(solution.success)


def report_portfolios(options, solver):
    rows = []
    for entry in chosen("portfolio", options):
        if not entry["frontier_file"]:
            continue
        mean, covariance = read_portfolio(DATA / "portfolio" / entry["file"])
        published = np.loadtxt(DATA / "portfolio" / entry["frontier_file"])
        targets, variances = published[:: options.stride].T
        (x, success), seconds = timed(frontier, mean, covariance, targets, solver)
        variance = np.einsum("bi,ij,bj->b", x, covariance, x)
        misses = [variance / variances - 1, x @ mean - targets, x.sum(1) - 1, x.min(1).clip(max=0)]
        errors = np.abs(misses).max(axis=0)
        solved = np.sum(success & (errors <= FRONTIER_ACCURACY))
        cells = [entry["name"], mean.size, len(x), solved]
        rows.append([*cells, f"{errors.max():.0e}", f"{seconds:.3g}"])
    print(markdown(["frontier", "assets", "points", "solved", "worst error", "first call s"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS, help=", ".join(SETS))
    parser.add_argument("--solver", help="a solver's name, such as Simplex; by default jopt picks")
    parser.add_argument("--min-size", type=int, default=0)
    parser.add_argument("--max-size", type=int, default=np.inf)
    parser.add_argument("--names", nargs="+", default=(), help="just these, whatever their size")
    parser.add_argument("--alone", nargs="*", default=["qap15"], help="too slow for the peers")
    parser.add_argument("--peers", nargs="*", default=["HiGHS", "PIQP"], help="or qpax, or none")
    parser.add_argument("--stride", type=int, default=1, help="take every n-th frontier point")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no set named {unknown.pop()}; choose from {', '.join(SETS)}")
    jax.config.update("jax_enable_x64", True)
    solver = options.solver and getattr(jopt, options.solver)()
    known = importlib.import_module("program_peers").PEERS if options.peers else {}
    peers = {name: run for name, run in known.items() if name.split()[0] in options.peers}
    for name in options.sets:
        if name == "miplib":
            importlib.import_module("miplib").report(names=options.names)
        elif name == "portfolio":
            report_portfolios(options, solver)
        else:
            report_files(name, options, solver, peers)


if __name__ == "__main__":
    main()

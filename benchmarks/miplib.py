"""MIPLIB 3 problems, one at a time, beside HiGHS.

Run `python benchmarks/miplib.py [NAME ...] [--limit SECONDS] [--max-size N]`.
"""

import argparse
import csv
import time
from typing import NamedTuple

import highspy
import jax
import numpy as np
from harness import DATA, detail, markdown

import jopt
from jopt.linalg.sparse import to_dense

ACCURACY, SMALL = 1e-6, 500
# A slice of nodes should take about this share of the limit.
SLICE_SHARE = 1 / 10


class Run(NamedTuple):
    proved: bool
    value: float
    bound: float
    nodes: int
    seconds: float


def with_jopt(problem, limit, clock):
    """Search in slices until the time is up. Returns the run, its point and the compile time.

    Compiling counts against the limit, but is not part of the run's seconds.
    """

    def search(problem, earlier, nodes):
        return jopt.solve(
            problem, solver=jopt.BranchAndBound(), warm_start=earlier, max_steps=nodes
        )

    began = clock()
    # A warm start from zeros belongs to no problem, so one compilation serves every slice.
    shapes = jax.eval_shape(search, problem, None, 0)
    solution = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    compiled = jax.jit(search).lower(problem, solution, 0).compile()
    compile_seconds, began, nodes = clock() - began, clock(), 1
    limit -= compile_seconds
    while True:
        solution = jax.block_until_ready(compiled(problem, solution, nodes))
        spent, state = clock() - began, solution.state
        if solution.status != jopt.Status.MAX_STEPS or solution.steps < nodes or spent >= limit:
            break
        affordable = int(state.nodes) / spent * min(limit * SLICE_SHARE, limit - spent)
        nodes = 1 + int(affordable)
    proved = bool(solution.success) and spent <= limit
    run = Run(proved, float(solution.value), float(state.bound), int(state.nodes), spent)
    return run, solution, compile_seconds


def with_highs(path, limit, clock):
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "mip_rel_gap": ACCURACY}.items():
        highs.setOptionValue(option, value)
    highs.setOptionValue("time_limit", float(limit))
    highs.readModel(str(path))
    began = clock()
    highs.run()
    info, proved = highs.getInfo(), highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    numbers = (info.objective_function_value, info.mip_dual_bound, info.mip_node_count)
    return Run(proved, *numbers, clock() - began)


def is_truthful(problem, run, solution, reference):
    """Whether the status, the bound and the point all agree with the published optimum."""
    slack = 2 * ACCURACY * max(1, abs(reference))
    if solution.status in (jopt.Status.INFEASIBLE, jopt.Status.UNBOUNDED):
        return False
    if run.bound > reference + slack or (solution.success and abs(run.value - reference) > slack):
        return False
    if not np.isfinite(run.value):
        return True
    p, x = problem, np.asarray(solution.x)
    misses = [
        (np.asarray(to_dense(p.A_ub)) @ x - p.b_ub) / (1 + np.abs(p.b_ub)),
        np.abs(np.asarray(to_dense(p.A_eq)) @ x - p.b_eq) / (1 + np.abs(p.b_eq)),
        p.bounds.lower - x,
        x - p.bounds.upper,
        [abs(p.q @ x + p.constant - run.value) / max(1, abs(reference))],
    ]
    whole = x[p.integrality] == np.round(x[p.integrality])
    return np.concatenate(misses).max() <= ACCURACY and whole.all()


def describe(run):
    if run.proved:
        return "optimal"
    if not np.isfinite(run.value):
        return "no point"
    return f"gap {(run.value - run.bound) / max(abs(run.value), ACCURACY):.1%}"


def report(names=(), limit=60.0, max_size=SMALL, peers=True, clock=time.perf_counter):
    """Print the table for the named problems, or for all with rows + columns up to `max_size`."""
    jax.config.update("jax_enable_x64", True)
    with open(DATA / "miplib" / "index.csv") as index:
        entries = list(csv.DictReader(index))
    small = [e["name"] for e in entries if int(e["rows"]) + int(e["cols"]) <= max_size]
    entries = [entry for entry in entries if entry["name"] in (names or small)]
    runs, false_claims = {"jopt": {}, "HiGHS": {}} if peers else {"jopt": {}}, []
    for entry in entries:
        name, path = entry["name"], DATA / "miplib" / entry["file"]
        problem = jopt.read_mps(path)
        ours, solution, compile_seconds = with_jopt(problem, limit, clock)
        if not is_truthful(problem, ours, solution, float(entry["objective"])):
            ours, false_claims = ours._replace(proved=False), [*false_claims, name]
        runs["jopt"][name] = ours
        if peers:
            runs["HiGHS"][name] = with_highs(path, limit, clock)
        detail(name, f"compiled in {compile_seconds:.1f} s", *(r[name] for r in runs.values()))
        jax.clear_caches()
    lesser = [e["name"] for e in entries if int(e["rows"]) + int(e["cols"]) <= SMALL]
    rows = []
    for who, own in runs.items():
        left = {name: run for name, run in own.items() if not run.proved}
        cells = [f"{len(set(part) - left.keys())} of {len(part)}" for part in (own, lesser)]
        cells.append(f"{np.median([run.seconds for run in own.values()]):.1f}")
        rows.append([who, *cells, ", ".join(f"{k} ({describe(run)})" for k, run in left.items())])
    head = [f"MIPLIB 3, {limit:g} s each", "proved", f"of size ≤ {SMALL}", "median s", "not proved"]
    print(markdown(head, rows))
    print(f"False claims by jopt: {', '.join(false_claims) or 'none'}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run; the default is by size")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each problem")
    parser.add_argument("--max-size", type=int, default=SMALL, help="the most rows + columns")
    parser.add_argument("--no-peers", action="store_true", help="leave HiGHS out")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, not wall time")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    report(options.names, options.limit, options.max_size, not options.no_peers, clock)


if __name__ == "__main__":
    main()

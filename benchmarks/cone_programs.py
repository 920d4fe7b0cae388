"""The public cone programs, beside Clarabel.

Run `python benchmarks/cone_programs.py [NAME ...]`. A problem is solved if the solver says so, its
objective is within 1e-4 and `b − Ax` within 1e-6 of the cones, or if its certificate holds. A cell
has the processor time of one solve, with Clarabel's set-up and without jopt's first call. The mean
is geometric, shifted by 10 ms, over the problems that both solve.
"""

import argparse
import csv

import clarabel
import jax
import numpy as np
import scipy.sparse as sparse
from harness import DATA
from programs import print_head, print_row, shifted_mean, timed

import jopt
from tests.cones.reference import distance, read_cone_program

OBJECTIVE, DISTANCE = 1e-4, 1e-6
CLARABEL_CONES = {
    jopt.cones.Zero: lambda cone: clarabel.ZeroConeT(cone.m),
    jopt.cones.NonNegative: lambda cone: clarabel.NonnegativeConeT(cone.m),
    jopt.cones.SecondOrder: lambda cone: clarabel.SecondOrderConeT(cone.m),
    jopt.cones.PSD: lambda cone: clarabel.PSDTriangleConeT(cone.k),
    jopt.cones.Exponential: lambda _: clarabel.ExponentialConeT(),
    jopt.cones.Power: lambda cone: clarabel.PowerConeT(cone.alpha),
}
CLARABEL_WORDS = {
    "Solved": "success",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}


def with_jopt(p):
    found = jax.device_get(jopt.solve(p))
    status = jopt.Status(int(found.status)).name.lower()
    x = found.certificate.ray if status == "unbounded" else found.x
    return status, x, found.certificate.farkas.ineq, int(found.steps)


def with_clarabel(p):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [CLARABEL_CONES[type(cone)](cone) for cone in p.cones]
    P = sparse.csc_matrix((p.c.size,) * 2)
    found = clarabel.DefaultSolver(P, p.c, p.A, p.b, cones, settings).solve()
    status = CLARABEL_WORDS.get(str(found.status), str(found.status))
    return status, np.array(found.x), np.array(found.z), found.iterations


def verdict(p, offset, entry, status, x, z):
    """ "solved", "FALSE" for a claim that does not hold, or the status of a solver that gave up."""
    if status == "success":
        wanted = float(entry["objective"] or "nan")
        right = abs(p.c @ x + offset - wanted) <= OBJECTIVE * max(1, abs(wanted))
        holds = right and distance(p.cones, p.b - p.A @ x) <= DISTANCE * (1 + abs(p.b).max())
    elif status == "infeasible":
        error = max(abs(z @ p.A).max(), distance(p.cones, z, dual=True))
        holds = entry["status"] == status and error <= DISTANCE * -(p.b @ z)
    elif status == "unbounded":
        holds = entry["status"] == status and distance(p.cones, -p.A @ x) <= DISTANCE * -(p.c @ x)
    else:
        return status
    return "solved" if holds else "FALSE"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--alone", action="store_true", help="do not run Clarabel")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with open(DATA / "cones" / "index.csv", encoding="utf-8") as index:
        entries = [e for e in csv.DictReader(index) if e["name"] in (options.names or e["name"])]
    print_head("cones", "problem", "first call", "jopt", "Clarabel")
    solved, tried = {"jopt": {}, "Clarabel": {}}, {"jopt": 0, "Clarabel": 0}
    for entry in entries:
        problem, offset = read_cone_program(DATA / "cones" / f"{entry['name']}.npz")
        cells, runs = [f"{timed(with_jopt, problem)[1]:.3g} s"], {"jopt": with_jopt}
        # Clarabel forms the square of a semidefinite block: from order 100 it takes many minutes.
        if not options.alone and entry["clarabel"] != "not run":
            runs["Clarabel"] = with_clarabel
        for who, run in runs.items():
            (*answer, steps), seconds = timed(run, problem)
            result, tried[who] = verdict(problem, offset, entry, *answer), tried[who] + 1
            if result == "solved":
                solved[who][entry["name"]] = seconds
            cells.append(f"{result}, {steps} steps, {seconds:.3g} s")
        print_row(entry["name"], *cells)
        jax.clear_caches()
    print_row("**solved**", "", *(f"{len(solved[who])} of {tried[who]}" for who in tried))
    if both := solved["jopt"].keys() & solved["Clarabel"].keys():
        means = (shifted_mean([own[name] for name in both]) for own in solved.values())
        print_row(f"**mean of {len(both)}**", "", *(f"{mean:.3g} s" for mean in means))


if __name__ == "__main__":
    main()

"""The public cone programs, beside Clarabel.

Run `python benchmarks/cone_programs.py [NAME ...]`. A problem is solved if the solver says so, its
objective is within 1e-4 and `b − Ax` within 1e-6 of the cones, or if its certificate holds. A time
is the processor's for one solve, with Clarabel's set-up and without jopt's first call.
"""

import argparse
import csv
import importlib
import sys
from pathlib import Path

import clarabel
import jax
import numpy as np
import scipy.sparse as sparse
from harness import DATA, detail
from programs import scores, timed

import jopt

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
reference = importlib.import_module("tests.cones.reference")
distance = reference.distance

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
    results, firsts = {"jopt": {}} if options.alone else {"jopt": {}, "Clarabel": {}}, []
    for entry in entries:
        name, runs = entry["name"], {"jopt": with_jopt}
        problem, offset = reference.read_cone_program(DATA / "cones" / f"{name}.npz")
        firsts.append(timed(with_jopt, problem)[1])
        # Clarabel forms the square of a semidefinite block: from order 100 it takes many minutes.
        if not options.alone and entry["clarabel"] != "not run":
            runs["Clarabel"] = with_clarabel
        for who, run in runs.items():
            (*answer, steps), seconds = timed(run, problem)
            results[who][name] = verdict(problem, offset, entry, *answer), seconds
            detail(name, who, *results[who][name], f"{steps} steps")
        jax.clear_caches()
    print(scores("cones", results))
    print(
        f"A first call takes {np.median(firsts):.1f} s in the median, {max(firsts):.0f} s at most."
    )


if __name__ == "__main__":
    main()

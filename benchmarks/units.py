"""Easy problems in random systems of units, beside SciPy.

Run `python benchmarks/units.py [TEXT ...]` for the problems whose names hold one of the texts.
They are those of `tests/units/cases/`, with more draws and another seed than the tests use.
"""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from harness import detail, markdown

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
trial = importlib.import_module("tests.units.trial")

COUNTS = ["draws", "solved", "false successes", "wrong derivatives"]


def measure(case, dtype, options):
    p, units = trial.draw(case, dtype, options.draws, options.seed)
    ours, theirs = trial.count(case, p, *trial.with_jopt(case, p, units)), (0, 0, 0)
    if case.scipy is not None and options.scipy_draws:
        p, units = jax.tree.map(lambda a: a[: options.scipy_draws], (p, units))
        with warnings.catch_warnings(action="ignore"):
            theirs = trial.count(case, p, *trial.with_scipy(case, p, units))[:3]
    return [*ours, *theirs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--scipy-draws", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = [c for c in trial.all_cases() if any(text in c.name for text in options.names)]
    rows = []
    for dtype in trial.DECADES:
        total = np.zeros(7, int)
        for case in cases:
            total += (counts := measure(case, dtype, options))
            detail(case.name, dtype.__name__, *counts)
        rows += [[dtype.__name__, "jopt", *total[:4]], [dtype.__name__, "SciPy", *total[4:], ""]]
    print(markdown([f"{len(cases)} problems in units of", "solver", *COUNTS], rows))


if __name__ == "__main__":
    main()

"""Batches of small problems under `jit` and `vmap`, beside other solvers.

Run `python benchmarks/batched.py [BATCH ...]`. Each module in `batches/` builds one batch.
"""

import argparse
import importlib
from pathlib import Path

import harness
import jax
import report

NAMES = sorted(path.stem for path in (Path(__file__).parent / "batches").glob("[!_]*.py"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batches", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="run just the entries whose name holds this")
    parser.add_argument(
        "--chart", metavar="FILE", help="print a summary, and save a chart in docs/"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measured = {}
    for name in options.batches:
        batch = importlib.import_module(f"batches.{name}").build()
        batch = batch._replace(entries=[e for e in batch.entries if options.only in e.name])
        measured[batch.title] = harness.measure(batch, options.rounds)
        harness.detail(harness.table(batch.title, measured[batch.title]))
    if options.chart:
        print(report.section(measured, options.chart))


if __name__ == "__main__":
    main()

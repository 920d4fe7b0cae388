"""Measure the figures of docs/benchmarks.md again, and write them into it.

Run `python benchmarks/figures.py [TEXT ...] [--newest PYTHON]` for the blocks whose opening comment
holds one of the texts, or for all. The comment names a script, whose standard output becomes the
block. The scripts write each problem's own result to standard error.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
OPENING, CLOSING = re.compile(r"<!-- (oldest|newest) JAX: (.*?) -->", re.S), "<!-- end -->"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""])
    parser.add_argument("--newest", metavar="PYTHON", help="an interpreter with the newest JAX")
    options = parser.parse_args()
    pythons = {"oldest": sys.executable, "newest": options.newest}
    blocks = OPENING.finditer(PAGE.read_text(encoding="utf-8"))
    chosen = [block for block in blocks if any(text in block[0] for text in options.texts)]
    if not chosen:
        parser.error("no block's comment holds any of these texts")
    if options.newest is None and any(block[1] == "newest" for block in chosen):
        parser.error("some blocks are for the newest JAX: pass --newest, or the text 'oldest'")
    failed = [block[2] for block in chosen if not rewrite(block[0], pythons[block[1]], block[2])]
    if failed:
        sys.exit(f"These failed, and their blocks are as they were: {'; '.join(failed)}")


def rewrite(opening, python, command):
    """Run one block's script, and say whether it succeeded."""
    print(opening, flush=True)
    # The scripts are to measure this checkout, whatever the interpreter has installed.
    environment = os.environ | {"PYTHONPATH": str(FOLDER.parent)}
    done = subprocess.run(
        [python, *shlex.split(command)], cwd=FOLDER, env=environment, stdout=subprocess.PIPE
    )
    if done.returncode == 0:
        before, _, rest = PAGE.read_text(encoding="utf-8").partition(opening)
        # HiGHS writes some lines of its own to standard output, whatever its options.
        figures = re.sub(r"(?m)^Highs.*\n", "", done.stdout.decode()).strip()
        parts = before + opening, figures, rest[rest.index(CLOSING) :]
        PAGE.write_text("\n\n".join(parts), encoding="utf-8")
    return done.returncode == 0


if __name__ == "__main__":
    main()

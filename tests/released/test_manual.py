"""The examples in the manual and the README of release 0.1.0 still run, unchanged."""

import re
import shutil
import subprocess
from pathlib import Path

import jax
import pytest

RELEASE = "5b8ba74"

pytestmark = pytest.mark.slow


def git(*arguments):
    """The command's output, or nothing if git or the release's commit is missing."""
    if shutil.which("git") is None:
        return ""
    done = subprocess.run(["git", *arguments], cwd=Path(__file__).parents[2], capture_output=True)
    return done.stdout.decode()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", git("show", f"{RELEASE}:{page}"), re.S | re.M)


PAGES = git("grep", "-l", "^```python", RELEASE, "--", "README.md", "docs").split()


@pytest.mark.parametrize("page", [page.partition(":")[2] for page in PAGES] or [None])
def test_a_released_page(page, tmp_path, monkeypatch):
    """The examples hold their own assertions."""
    if page is None:
        pytest.skip(f"the release's commit, {RELEASE}, is not in this checkout")
    blocks = examples(page)
    assert blocks
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with jax.enable_x64(page != "README.md"):
        exec(compile("\n".join(blocks), page, "exec"), {"__name__": "example"})

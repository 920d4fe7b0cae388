"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopt

ROOT = Path(__file__).parents[1]
MODULES = [
    m.name for m in pkgutil.walk_packages(jopt.__path__, "jopt.") if "__main__" not in m.name
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def doctests(name):
    names = {"jopt": jopt, "jax": jax, "jnp": jnp, "np": np}
    found = doctest.DocTestFinder().find(importlib.import_module(name), globs=names)
    return [test for test in found if test.examples]


def test_the_demo_is_the_readme_example_and_it_trains(capsys):
    (example,) = blocks(ROOT / "README.md")
    assert example == (ROOT / "examples" / "demo.py").read_text(encoding="utf-8")
    with jax.enable_x64(False):
        exec(example, {})
    lines = capsys.readouterr().out.splitlines()
    errors = [float(re.search(r"error ([\d.]+)", line)[1]) for line in lines]
    assert errors[-1] < 0.8 * errors[0]
    assert all("512 of 512 solved" in line for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in sorted((ROOT / "docs").glob("*.md")) if blocks(p)], ids=lambda p: p.stem
)
def test_manual(page, tmp_path, monkeypatch):
    """The examples hold their own assertions."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODULES if doctests(name)])
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    runner = doctest.DocTestRunner()
    assert not sum(runner.run(test).failed for test in doctests(name))

"""Imports point one way, and the package keeps to public JAX."""

import ast
import graphlib
from pathlib import Path

import pytest

import jopt

PACKAGE = Path(jopt.__file__).parent
LAYERS = [
    {"core"},
    {"native"},
    {"linalg"},
    {"tracing"},
    {"problems"},
    {"driver"},
    {"solvers"},
    {"sets", "penalties", "cones", "linesearch"},
    {"api"},
    {"analysis"},
    {"cli", "plot", "io", "scipy", "cvxpy"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def scan():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield from ((part, name) for name in imported(path))


@pytest.fixture(scope="module")
def imports():
    return list(scan())


def test_imports_point_down(imports):
    upward = {
        (part, name)
        for part, name in imports
        if name.startswith("jopt.") and LEVEL[name.split(".")[1]] > LEVEL[part]
    }
    assert not upward


def test_no_private_jax_and_no_scipy_in_a_solve(imports):
    assert not [name for _, name in imports if name.startswith("jax._")]
    working = {"solvers", "driver", "sets", "penalties", "cones"}
    assert not [name for part, name in imports if part in working and name.startswith("scipy")]


def test_no_circle_between_files():
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }

    def owner(name):
        candidates = (name, f"{name}.__init__", name.rpartition(".")[0])
        return next((c for c in candidates if c in modules), f"{candidates[2]}.__init__")

    graph = {module: {owner(name) for name in imported(path)} for module, path in modules.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jopt.core.status") < order.index("jopt.driver.loop")

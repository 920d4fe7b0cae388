"""The public names and signatures are pinned. Run this file to rewrite the pins after adding."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jopt

PINS = Path(__file__).with_name("public_interface.txt")
OPTIONS = (
    "tol=None, max_steps=None, warm_start=None, derivative=Implicit(), history=False, "
    "progress=False, throw=False)"
)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return re.sub(r"<dataclasses[^>]*>", "...", str(inspect.Signature(public)))


def describe(name, item):
    if inspect.ismodule(item):
        for member in sorted(item.__all__):
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif isinstance(item, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    elif dataclasses.is_dataclass(item) or inspect.isfunction(item):
        yield name + signature(item)
    else:
        yield name


def interface():
    return [
        *describe("jopt", jopt),
        *describe("jopt.scipy", jopt.scipy),
        *describe("jopt.cvxpy", jopt.cvxpy),
    ]


def test_names_and_signatures_are_as_pinned():
    assert interface() == PINS.read_text(encoding="utf-8").splitlines()


def test_every_front_door_takes_the_same_options():
    doors = "minimize least_squares root fixed_point root_scalar minimize_scalar lstsq linprog"
    for name in (*doors.split(), "quadprog", "milp", "coneprog", "solve", "conjugate_gradient"):
        assert signature(getattr(jopt, name)).endswith(OPTIONS), name


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [name for name in jopt.__all__ if f"::: jopt.{name}\n" not in reference]


if __name__ == "__main__":
    PINS.write_text("\n".join(interface()) + "\n", encoding="utf-8")

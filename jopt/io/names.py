"""The names that a file gave to a program's rows and columns."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence

from jopt.io.fields import quote

# The longest name that CPLEX, Gurobi and GLPK read.
LONGEST = 255


@dataclasses.dataclass(frozen=True, repr=False)
class Names:
    """What ties a `QuadraticProgram`'s arrays to the file that it came from.

    Attributes:
        title: The problem's name.
        objective: The name of the objective row.
        columns: The name of each entry of `x`.
        eq: The name of each row of `A_eq`.
        ineq: The name of each row of `A_ub`. A ranged row gives two neighbours of one name: its
            upper side, then its lower side.
        negated: For each row of `A_ub`, whether it is the file's `≥` side, multiplied by −1.
    """

    title: str
    objective: str
    columns: tuple[str, ...]
    eq: tuple[str, ...]
    ineq: tuple[str, ...]
    negated: tuple[bool, ...]

    def __repr__(self) -> str:
        sizes = f"{len(self.columns)} columns, {len(self.eq)} eq, {len(self.ineq)} ineq"
        return f"Names({self.title!r}, {sizes})"


def claim(name: str, taken: set[str]) -> str:
    """Add the name to the set and return it, with a numbered suffix if it is there already."""
    free, number = name, len(taken)
    while free in taken:
        free, number = f"{name}_{number}", number + 1
    taken.add(free)
    return free


def names_to_write(names: Names | None, columns: int, eq: int, ineq: int) -> Names:
    """Names for a program of these sizes: its own where they still fit, else numbered ones."""
    names = names or Names("", "", (), (), (), ())

    def fitted(given: tuple[str, ...], size: int, prefix: str) -> tuple[str, ...]:
        if len(given) == size:
            return tuple(given)
        return tuple(claim(f"{prefix}{i}", taken) for i in range(size))

    taken = {names.objective, *names.columns, *names.eq, *names.ineq}
    return Names(
        " ".join("".join(c if c.isprintable() else " " for c in str(names.title)).split()),
        names.objective or claim("cost", taken),
        fitted(names.columns, columns, "x"),
        fitted(names.eq, eq, "eq"),
        fitted(names.ineq, ineq, "ub"),
        tuple(names.negated) if len(names.negated) == ineq else (False,) * ineq,
    )


def legible(names: Names, plain: bool) -> Names:
    """The names, with a substitute for each that is repeated or that an MPS file cannot hold.

    Args:
        names: As `names_to_write` gives them.
        plain: Whether to keep only names that no reader can take for anything else.
    """
    given = names.objective, *names.columns, *names.eq, *names.ineq
    # Only the fixed format allows a space in a name, and it has room for eight characters.
    spaces = all(len(str(name)) <= 8 for name in given)

    def substitute(name: str) -> str:
        if plain:
            return re.sub(r"[^!#%&(-~]|^\*|^(?=MARKER$)", "_", name[:LONGEST], flags=re.I) or "_"
        if name and name.isprintable() and (spaces or " " not in name):
            return name
        return "".join(c if c.isprintable() and c != " " else "_" for c in name) or "_"

    title = substitute(names.title) if names.title and plain else names.title
    return dataclasses.replace(substituted(names, substitute), title=title)


def substituted(names: Names, substitute: Callable[[str], str]) -> Names:
    """The names as the function spells them, each one distinct but for the sides of a range."""
    rows = names.objective, *names.eq, *names.ineq
    taken = set(map(str, (*names.columns, *rows)))

    def distinct(given: Sequence[str], second_sides: set[int]) -> tuple[str, ...]:
        chosen: list[str] = []
        seen: set[str] = set()
        for i, name in enumerate(map(str, given)):
            if i in second_sides:
                chosen.append(chosen[-1])
                continue
            new = substitute(name)
            chosen.append(name if new == name and name not in seen else claim(new, taken))
            seen.add(name)
        return tuple(chosen)

    first = 1 + len(names.eq)
    ranged = {
        first + i
        for i in range(1, len(names.ineq))
        if names.ineq[i] == names.ineq[i - 1] and names.negated[i] and not names.negated[i - 1]
    }
    rows = distinct(rows, ranged)
    columns = distinct(names.columns, set())
    return Names(names.title, rows[0], columns, rows[1:first], rows[first:], names.negated)


def warn_of_changes(before: Names, after: Names) -> None:
    """Tell the caller of a writer about the names that differ."""
    old, new = ((n.objective, *n.columns, *n.eq, *n.ineq) for n in (before, after))
    if changes := [(a, b) for a, b in zip(old, new, strict=True) if a != b]:
        warnings.warn(
            f"{len(changes)} of the names are repeated, empty or would be misread, and are "
            f"changed in the file: {quote(str(changes[0][0]))} becomes {quote(changes[0][1])}.",
            stacklevel=3,
        )

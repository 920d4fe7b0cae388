"""The names that a file gave to a program's rows and columns."""

import dataclasses
import re
from collections.abc import Sequence

# The longest name that CPLEX, Gurobi and GLPK read.
_LONGEST = 255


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
    """The names, with a substitute for each that is repeated or that a file cannot hold.

    Args:
        names: As `names_to_write` gives them.
        plain: Whether to keep only names that no reader can take for anything else.
    """
    rows = names.objective, *names.eq, *names.ineq
    taken = set(map(str, (*names.columns, *rows)))
    # Only the fixed format allows a space in a name, and it has room for eight characters.
    spaces = all(len(name) <= 8 for name in taken)

    def substitute(name: str) -> str:
        if plain:
            return re.sub(r"[^!#%&(-~]|^\*|^(?=MARKER$)", "_", name[:_LONGEST], flags=re.I) or "_"
        if name and name.isprintable() and (spaces or " " not in name):
            return name
        return "".join(c if c.isprintable() and c != " " else "_" for c in name) or "_"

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
    title = substitute(names.title) if names.title and plain else names.title
    columns = distinct(names.columns, set())
    return Names(title, rows[0], columns, rows[1:first], rows[first:], names.negated)


def renamed(before: Names, after: Names) -> list[tuple[str, str]]:
    """The names that differ, in pairs."""
    old, new = ((n.objective, *n.columns, *n.eq, *n.ineq) for n in (before, after))
    return [(a, b) for a, b in zip(old, new, strict=True) if a != b]

"""`jopt.read_mps` and `jopt.read_lp`."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from jopt.io import lp_parser, parser
from jopt.io.assemble import assemble
from jopt.io.fields import LineError, TooMuchFiller
from jopt.io.lp_tokens import starts_as_lp
from jopt.io.model import Model
from jopt.io.text import Text, over_limit
from jopt.problems.programs.quadratic import QuadraticProgram

# 256 MiB hold about ten million entries, which take under a minute and about 1 GB to read.
MAX_BYTES = 2**28
# Short lines without an entry could fill that size and take many minutes. Two million take seconds.
_BYTES_PER_FILLER = 2**7


def read_mps(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> QuadraticProgram:
    """Read a linear, quadratic or integer program from an MPS or QPS file.

    The format (fixed or free), the compression (gzip, bzip2, xz) and the text encoding are told
    from the content. An `E` row becomes a row of `A_eq`, an `L` row one of `A_ub`, a `G` row a
    negated one, and a ranged row two; `problem.names` maps them back. The matrices are sparse,
    and all numbers are NumPy float64 whatever JAX's 64-bit mode is.

    Args:
        path: The file.
        max_bytes: The limit on its size, packed and unpacked: 256 MiB by default.

    Raises:
        ValueError: The file is broken, truncated or too large, or holds something that a
            `QuadraticProgram` cannot express. The message gives the line and the cause.
        OSError: The file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> lines = ["ROWS", " N cost", " G need", "COLUMNS", " x cost 2 need 1", "RHS", " need 3"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.mps")
        ...     _ = path.write_text("\\n".join([*lines, "ENDATA"]))
        ...     problem = jopt.read_mps(path)
        >>> problem.names.columns, round(float(jopt.solve(problem).value), 4)
        (('x',), 6.0)
    """
    return _read(path, max_bytes, parser.parse)


def read_lp(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> QuadraticProgram:
    """Read a linear, quadratic or integer program from a file in the CPLEX LP format.

    Compression, encodings, limits and errors are as for `read_mps`, and so is the program that a
    file becomes. The variables are in the order in which the file first names them.

    Args:
        path: The file.
        max_bytes: The limit on its size, packed and unpacked: 256 MiB by default.

    Examples:
        >>> import pathlib, tempfile
        >>> lines = ["Minimize", " 2 x + 3 y", "Subject To", " need: x + y >= 3", "End"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.lp")
        ...     _ = path.write_text("\\n".join(lines))
        ...     problem = jopt.read_lp(path)
        >>> problem.names.columns, problem.b_ub
        (('x', 'y'), array([-3.]))
    """
    return _read(path, max_bytes, lp_parser.parse)


def read_either(path: Path, max_bytes: int) -> QuadraticProgram:
    """Read the format that the first line shows or, failing that, the one that the name does."""

    def parse(lines: Iterable[str], filler: float) -> Model:
        start = next((line for line in islice(lines, int(filler)) if not line.isspace()), "")
        is_mps = start.lstrip()[:8].upper().startswith(("*", "NAME", "ROWS", "OBJSENSE"))
        named_lp = ".lp" in (suffix.lower() for suffix in path.suffixes[-2:])
        is_lp = starts_as_lp(start) or (named_lp and not is_mps)
        return (lp_parser if is_lp else parser).parse(lines, filler)

    return _read(path, max_bytes, parse)


def _read(
    path: str | os.PathLike[str], max_bytes: int, parse: Callable[[Iterable[str], float], Model]
) -> QuadraticProgram:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or a Path, not a {type(path).__name__}.")
    max_bytes = int(min(max_bytes, sys.maxsize - 1))  # 1e9 and math.inf are limits too.
    filler = max(max_bytes, MAX_BYTES) // _BYTES_PER_FILLER
    try:
        model = parse(Text(Path(path), max_bytes), filler)
    except TooMuchFiller:
        raise over_limit(
            f"{path}: the file has more than the limit of {filler:,} lines that are blank, "
            "comments or otherwise no entry"
        ) from None
    except LineError as error:
        raise ValueError(f"{path}, line {error.line}: {error}") from None
    try:
        problem = assemble(model)
    except LineError as error:
        raise ValueError(f"{path}, line {model.line}: {error}") from None
    for note in model.notes.values():
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return problem

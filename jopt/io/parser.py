"""From the lines of an MPS file to a `Model`: sections, comments, fixed and free format."""

import math
from collections.abc import Iterable

from jopt.io.fields import FILLER_PER_ENTRY, LineError, TooMuchFiller, fixed_fields, quote
from jopt.io.lp_tokens import starts_as_lp
from jopt.io.model import Entries, Model

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_READERS = {
    "OBJSENSE": Model.read_sense,
    "OBJNAME": Model.read_objective_name,
    "ROWS": Model.read_row,
    "LAZYCONS": Model.read_row,
    "COLUMNS": Model.read_column,
    "RHS": Model.read_side,
    "RANGES": Model.read_side,
    "BOUNDS": Model.read_bound,
    **dict.fromkeys(_QUADRATIC, Model.read_quadratic),
}
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "USERCUTS": "user cuts",
    "MODELCUTS": "model cuts",
    "DELAYEDROWS": "delayed rows",
    "REFROW": "special ordered sets",
    "PWLCON": "piecewise-linear constraints",
    "PWLNAM": "piecewise-linear functions",
    "BRANCH": "branching priorities",
    "SCENARIOS": "multiple scenarios",
    **dict.fromkeys(("STOCH", "TIME", "PERIODS", "INDEP", "BLOCKS"), "stochastic programs"),
}
_HEADERS = {*_READERS, *_UNSUPPORTED, "NAME", "ENDATA"}
# Far more than five fields need. It keeps a file that is not MPS from being split into words.
_LONGEST_LINE = 2**16


def parse(lines: Iterable[str], filler: float = math.inf) -> Model:
    """Read the lines as free format or, failing that, as fixed format.

    The two agree unless a name is blank or holds a space, and then the free reading fails. If
    both fail, the one that got further knows the cause.

    Args:
        lines: The file's lines, which may be gone through twice.
        filler: How many may hold no entry, beyond a few for each one that does.
    """
    errors = []
    for fixed in (False, True):
        model = Model()
        try:
            _read(model, lines, fixed, filler)
        except LineError as error:
            error.line = model.line
            errors.append(error.with_traceback(None))
        else:
            return model
    raise max(errors, key=lambda error: error.line)


def _read(model: Model, lines: Iterable[str], fixed: bool, filler: float) -> None:
    for model.line, line in enumerate(lines, 1):
        if model.line > filler:
            raise TooMuchFiller
        if line[0] == "*":
            if line.upper().startswith("*SENSE:MAX"):
                model.notes["sense"] = (
                    f"line {model.line}: only a comment says to maximize, so the objective is "
                    "minimized. Add an OBJSENSE section with MAX."
                )
            continue
        if len(line) > _LONGEST_LINE:
            raise LineError(f"the line has more than {_LONGEST_LINE:,} characters.")
        words = line.split()
        if not words:
            continue
        if "$" in line or "*" in line:
            if _is_indented_comment(model, words):
                continue
            words = _without_comment(model, words)
        # Old editors end a file with Ctrl-Z.
        keyword = words[0].upper().rstrip("\x1a")
        if keyword in _HEADERS and _is_header(model, keyword, words, line):
            _begin(model, keyword, words[1:])
        elif model.section in _READERS:
            _read_entry(model, words, line, fixed)
            filler += 1 + FILLER_PER_ENTRY
        elif model.section != "ENDATA":
            hint = " An LP file is read by read_lp." * starts_as_lp(line)
            raise LineError(
                f"expected an MPS section such as NAME or ROWS, but found {quote(line.strip())}."
                + hint
            )
    if not model.section:
        model.line = max(model.line, 1)
        raise LineError("the file is empty.")
    if model.section != "ENDATA":
        raise LineError(f"the file ends in {model.section} without ENDATA. Is it truncated?")
    if not model.columns:
        raise LineError("the file has no variables: COLUMNS is missing or empty.")
    if model.maximize is not None:
        model.notes.pop("sense", None)


def _read_entry(model: Model, words: list[str], line: str, fixed: bool) -> None:
    if model.section.startswith("OBJ"):
        return _READERS[model.section](model, words)
    if len(words) == 1:
        raise LineError(f"{quote(words[0])} is neither a section nor a whole entry.")
    try:
        fields = _without_comment(model, fixed_fields(line)) if fixed else words
        _READERS[model.section](model, fields)
    except LineError:
        if len(words) > 2 or line[0].isspace() or len(words[0]) <= 2 or _is_name(model, words[0]):
            raise
        raise LineError(f"the section {quote(words[0])} is not supported.") from None


def _is_name(model: Model, word: str) -> bool:
    return word in model.rows or word in model.columns


def _is_indented_comment(model: Model, words: list[str]) -> bool:
    """Past the first column a `*` or `$` may start a name, and then a declared name follows."""
    names_next = any(_is_name(model, word) for word in words[1:2])
    return words[0] in ("*", "$") and not names_next


def _without_comment(model: Model, words: list[str]) -> list[str]:
    """Cut the words at one that starts with `$` or `*`, unless it is in a name's place."""
    declares = model.section in ("ROWS", "LAZYCONS", "BOUNDS") and words[0].upper() not in _HEADERS
    for i in range(1 + declares, len(words)):
        word = words[i]
        if word.startswith(("$", "*")) and not _is_name(model, word):
            return words[:i]
    return words


def _is_header(model: Model, keyword: str, words: list[str], line: str) -> bool:
    """Whether a line that starts with a keyword opens a section: names may be keywords too."""
    indented = line[0].isspace()
    if model.section == "ENDATA":
        longest = 2 if keyword in ("QSECTION", "QCMATRIX", "SCENARIOS") else 1
        return not indented and keyword != "NAME" and len(words) <= longest
    if keyword == "NAME":
        return not model.rows
    if len(words) == 1 or not model.rows:
        return True
    if keyword in _UNSUPPORTED:
        is_entry = _is_name(model, words[0]) or (len(words) > 2 and _is_name(model, words[1]))
        return not is_entry and (len(words) == 2 or not (indented or "MARKER" in line))
    if indented:
        return keyword in ("OBJSENSE", "QSECTION") and len(words) == 2 and keyword not in model.rows
    return keyword == "ENDATA" or (len(words) == 2 and words[0] not in model.rows)


def _begin(model: Model, keyword: str, rest: list[str]) -> None:
    if keyword in _UNSUPPORTED:
        raise LineError(f"{_UNSUPPORTED[keyword]} ({keyword}) are not supported.")
    # Some QPS files put the quadratic part in a second block, after the linear part's ENDATA.
    if model.section == "ENDATA" and keyword not in (*_QUADRATIC, "ENDATA"):
        raise LineError(f"the section {keyword} comes after ENDATA. A file holds one problem.")
    if model.section == "OBJSENSE" and model.maximize is None:
        raise LineError("OBJSENSE is not followed by MAX or MIN.")
    model.section = keyword
    if keyword == "NAME":
        model.title = " ".join(rest)
    elif keyword in ("OBJSENSE", "OBJNAME") and rest:
        _READERS[keyword](model, rest)
    elif keyword in _QUADRATIC:
        if keyword == "QSECTION" and rest and model.row(" ".join(rest)) != model.objective_row():
            raise LineError("quadratic constraints (QSECTION of a constraint) are not supported.")
        if model.quadratic:
            raise LineError(f"{keyword} is a second quadratic section. A file holds only one.")
        model.quadratic[keyword] = Entries()

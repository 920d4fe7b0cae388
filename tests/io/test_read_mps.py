"""The reader: the format's rules, files as people save them, and broken files."""

import bz2
import csv
import gzip
import lzma
import re
import time
import warnings

import jax
import numpy as np
import pytest
import scipy.optimize

import jopt

INF = np.inf
CLEAN = """\
NAME          BAKERY
OBJSENSE
    MAX
ROWS
 N  profit
 L  oven
 G  demand
 E  crème
COLUMNS
    bread     profit    3.5            oven      2
    bread     demand    1
    MARKER    'MARKER'                 'INTORG'
    gâteau    profit    1.2e1          crème     4
    MARKER    'MARKER'                 'INTEND'
RHS
    rhs       oven      9              demand    1
    rhs       crème     8              profit    -7
RANGES
    rng       oven      4              demand    5
BOUNDS
 UP bnd       gâteau    6
 MI bnd       bread
QUADOBJ
    bread     gâteau    -1
ENDATA
"""


def dense(matrix):
    array = np.zeros(matrix.shape)
    np.add.at(array, (matrix.rows, matrix.columns), matrix.data)
    return array.tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "problem.mps"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jopt.read_mps(path, **options)

    return read


def small(*sections, rows=" G r", columns=" x c 1 r 1"):
    return "\n".join(["ROWS", " N c", rows, "COLUMNS", columns, *sections, "ENDATA"])


def lower_keywords(text):
    return re.sub(r"(?<!NAME {10})\b[A-Z]+\b", lambda word: word[0].lower(), text)


SAVED = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN.rstrip() + "\x1a",
    "blank lines": "\n" + CLEAN.replace("\n", "\n \t\n\n"),
    "tabs": re.sub(" +", "\t", CLEAN),
    "single spaces": re.sub(" +", " ", CLEAN),
    "no indent": re.sub("(?m)^ +", "", CLEAN),
    "all indented": re.sub("(?m)^", "  ", CLEAN),
    "lower case": lower_keywords(CLEAN),
    "d exponent": CLEAN.replace("1.2e1", "1.2D+1"),
    "comments": "* title\n" + CLEAN.replace("\nRHS", " $ why\n* 1 2\n  * aside\nRHS"),
    "inline sense": CLEAN.replace("OBJSENSE\n   ", "OBJSENSE").replace("MAX", "MAXIMIZE"),
    "blank set names": re.sub("rhs|rng|bnd", "   ", CLEAN),
    "blank repeated column": CLEAN.replace("bread     demand", "          demand"),
    "fields after a marker": CLEAN.replace("'INTORG'", "'INTORG'  0"),
    "card numbers": re.sub("(?m)^ .{7,}", lambda line: f"{line[0]:<72}CARD0001", CLEAN),
    "text after the end": CLEAN + "IMPORTANCES\nbread 2\n",
    "second block": CLEAN.replace("QUADOBJ", "ENDATA\nNAME          BAKERY\nQUADOBJ"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.filterwarnings("error")
def test_every_way_of_saving_reads_the_same(read, form):
    with jax.enable_x64(False):
        p = read(SAVED[form])
    assert (p.maximize, p.constant, p.q.tolist(), p.q.dtype) == (True, 7, [3.5, 12], np.float64)
    assert dense(p.P) == [[0, -1], [-1, 0]]
    assert (dense(p.A_eq), p.b_eq.tolist()) == ([[0, 4]], [8])
    assert (dense(p.A_ub), p.b_ub.tolist()) == ([[2, 0], [-2, 0], [1, 0], [-1, 0]], [9, -5, 6, -1])
    assert (p.bounds.lower.tolist(), p.bounds.upper.tolist()) == ([-INF, 0], [INF, 6])
    assert p.integrality.tolist() == [False, True]
    names = p.names
    assert (names.title, names.columns, names.eq) == ("BAKERY", ("bread", "gâteau"), ("crème",))
    assert names.ineq == ("oven", "oven", "demand", "demand")
    assert names.negated == (False, True, False, True)


def test_fixed_format_allows_spaces_in_names(read):
    p = read(CLEAN.replace("bread", "my ry").replace("oven", "ov 1").replace("rhs", "r h"))
    assert (p.names.columns[0], p.names.ineq[0]) == ("my ry", "ov 1")
    assert (p.q.tolist(), p.b_ub.tolist()) == ([3.5, 12], [9, -5, 6, -1])


def test_names_may_be_keywords_or_numbers(read):
    columns = " RHS c 1 1 2\n 7 c 3\n NAME c 4\n ENDATA c 5"
    p = read(small("RHS", " 1 6", "BOUNDS", " UP 7 8", " FR 7 RHS", rows=" L 1", columns=columns))
    assert p.names.columns == ("RHS", "7", "NAME", "ENDATA")
    assert (p.b_ub.tolist(), p.bounds.upper[1], p.bounds.lower[0]) == ([6], 8, -INF)


@pytest.mark.parametrize(
    ("kind", "side", "span", "low", "high"),
    [
        ("L", 9, 4, 5, 9),
        ("L", 9, -4, 5, 9),
        ("G", 9, -4, 9, 13),
        ("E", 6, -2, 4, 6),
        ("E", 6, 2, 6, 8),
    ],
)
def test_ranges(read, kind, side, span, low, high):
    p = read(small("RHS", f" b r {side}", "RANGES", f" s r {span}", rows=f" {kind} r"))
    assert (dense(p.A_ub), p.b_ub.tolist(), p.b_eq.size) == ([[1], [-1]], [high, -low], 0)


def test_ranges_of_no_width_and_of_infinite_width(read):
    p = read(small("RHS", " b r 2", "RANGES", " s r 0"))
    assert (p.b_ub.size, p.b_eq.tolist()) == (0, [2])
    p = read(small("RHS", " b r 2", "RANGES", " s r 1e30", rows=" E r"))
    assert (dense(p.A_ub), p.b_ub.tolist(), p.b_eq.size) == ([[-1]], [-2], 0)


@pytest.mark.parametrize(
    ("lines", "low", "high", "integer"),
    [
        ("LO b x -2", -2, INF, False),
        ("UP b x 0", 0, 0, False),
        ("FX b x -3", -3, -3, False),
        ("FR b x", -INF, INF, False),
        ("MI b x;UP b x 3", -INF, 3, False),
        ("UP b x 3;MI b x", -INF, 3, False),
        ("UP b x 3;PL b x", 0, INF, False),
        ("UP b x -1;LO b x -4", -4, -1, False),
        ("LO b x 0;UP b x -1", 0, -1, False),
        ("LO b x -1e30;UP b x Infinity", -INF, INF, False),
        ("BV b x 1", 0, 1, True),
        ("LI b x 2", 2, INF, True),
        ("UI b x 5", 0, 5, True),
        ("SC b x 5", 0, 5, False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bounds(read, lines, low, high, integer):
    p = read(small("BOUNDS", *(f" {line}" for line in lines.split(";"))))
    assert (*p.bounds.lower, *p.bounds.upper) == (low, high)
    assert (p.integrality is not None) == integer


def test_a_marked_integer_without_bounds_is_binary(read):
    p = read(small(columns=" m 'MARKER' 'INTORG'\n x c 1"))
    assert (*p.bounds.lower, *p.bounds.upper, *p.integrality) == (0, 1, True)


def test_a_negative_upper_bound_frees_the_lower_one(read):
    with pytest.warns(UserWarning, match="'x' has a negative upper bound"):
        p = read(small("BOUNDS", " UP b x -2"))
    assert (*p.bounds.lower, *p.bounds.upper) == (-INF, -2)


def test_a_semicontinuous_column_gets_a_switch(read):
    with pytest.warns(UserWarning, match="semi-continuous"):
        p = read(small("BOUNDS", " LO b x 2", " SC b x 5"))
    assert (p.names.columns, p.integrality.tolist()) == (("x", "x_on"), [False, True])
    assert (p.bounds.lower.tolist(), p.bounds.upper.tolist()) == ([0, 0], [5, 1])
    assert (dense(p.A_ub)[1:], p.b_ub.tolist()) == ([[-1, 2], [1, -5]], [0, 0, 0])


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n y y 2\n y x 1\n x x 4",
        "QUADOBJ\n x x 4 y 1\n y y 2",
        "QMATRIX\n y x 1\n y y 2\n x y 1\n x x 4",
        "QSECTION c\n y y 2\n y x 1\n x x 4",
        "QSECTION\n y x 1\n y y 2\n x y 1\n x x 4",
    ],
)
def test_quadratic_sections(read, section):
    assert dense(read(small(section, columns=" x c -6\n y c -5")).P) == [[4, 1], [1, 2]]


def test_the_objective_is_the_first_free_row_unless_named(read):
    text = small("RHS", " b c 1 d 2", rows=" N d", columns=" x c 3 d 4")
    first, named = read(text), read("OBJNAME d\n" + text)
    assert (*first.q, first.constant, *named.q, named.constant) == (3, -1, 4, -2)
    assert read("ROWS\n L r\nCOLUMNS\n x r 1\nENDATA").q.tolist() == [0]


def test_what_is_left_out_or_added_up_is_reported(read):
    with pytest.warns(UserWarning, match="line 8: RHS holds more than one set"):
        assert read(small("RHS", " one r 1", " two r 2")).b_ub.tolist() == [-1]
    with pytest.warns(UserWarning, match="line 6: an entry is repeated"):
        assert read(small(columns=" x c 1\n x c 2")).q.tolist() == [3]
    with pytest.warns(UserWarning, match="only a comment says to maximize"):
        assert not read("*SENSE:Maximize\n" + small()).maximize


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("3.5", "3,5", 10, "'3,5' is not a number. Write a decimal point"),
        ("3.5", "nan", 10, "'nan' is not a number"),
        ("3.5", "3_5", 10, "'3_5' is not a number"),
        ("3.5", "inf", 10, "not finite"),
        ("demand    1\n    M", "demand\n    M", 11, "pairs of a row and a value"),
        ("bread     demand", "bread     demond", 11, "'demond' is not declared in ROWS"),
        ("oven      9              demand    1", "oven      9 demand", 16, "pairs of a row"),
        ("rhs       crème     8", "rhs       oven      8", 17, "two values in RHS"),
        ("crème     8", "crème     1e30", 17, "infinite right-hand side"),
        (" G  demand", " X  demand", 7, "row type 'X'"),
        (" G  demand", " G  oven", 7, "declared twice"),
        (" N  profit", " N  profit 2 1 0 0", 5, "priorities and weights"),
        ("    MAX", "    MOST", 3, "MAX or MIN"),
        ("    MAX\n", "", 3, "not followed by MAX or MIN"),
        ("    MAX", "    MAX\n    MIN", 4, "both as MAX and as MIN"),
        ("OBJSENSE", "OBJNAME oven\nOBJSENSE", 2, "not a row of type N"),
        ("'INTORG'", "'OTHER'", 12, "neither 'INTORG' nor 'INTEND'"),
        ("'INTORG'", "'INTEND'", 12, "'INTORG' marker is missing"),
        (" UP bnd", " XX bnd", 21, "bound type 'XX'"),
        ("gâteau    6", "gateau    6", 21, "'gateau' is not declared in COLUMNS"),
        ("gâteau    6", "gâteau", 21, "a column and a value"),
        ("gâteau    6", "gâteau    -inf", 21, "no number meets"),
        (" UP bnd       gâteau    6", " LO bnd gâteau 2\n SC bnd gâteau 1", 22, "lower ≤ upper"),
        ("RANGES", "RANGE", 18, "'RANGE' is neither a section"),
        ("RANGES", "SOS", 18, "special ordered sets"),
        ("QUADOBJ", "QCMATRIX oven", 23, "quadratic constraints"),
        ("QUADOBJ", "QSECTION oven", 23, "quadratic constraints"),
        ("QUADOBJ", "QMATRIX", 24, "no mirror image"),
        ("ENDATA", " gâteau bread -1\nENDATA", 24, "in both triangles"),
        ("ENDATA", "QMATRIX\nENDATA", 25, "second quadratic section"),
        ("BOUNDS", "ENDATA\nBOUNDS", 21, "comes after ENDATA"),
        ("NAME ", "<html> ", 1, "expected an MPS section"),
        pytest.param("BAKERY", "B" * 70_000, 1, "more than 65,536 characters", id="long"),
        pytest.param(CLEAN, "", 1, "empty", id="empty"),
        pytest.param(CLEAN, "ROWS\n N c\nENDATA", 3, "no variables", id="no columns"),
    ],
)
def test_a_broken_file_gives_the_line_and_the_cause(read, old, new, line, cause):
    with pytest.raises(ValueError, match=rf"problem.mps, line {line}: .*{re.escape(cause)}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize("form", ["clean", "gzip", "bzip2", "utf-16"])
def test_no_truncated_file_is_accepted(read, form):
    content = SAVED[form].encode() if form == "clean" else SAVED[form]
    for length in range(0, len(content) - 2, 3):
        with pytest.raises(ValueError, match=r"line \d+|truncated"):
            read(content[:length])


def test_the_size_limit_holds_packed_and_unpacked(read):
    padded = CLEAN + "*\n" * 10_000
    with pytest.raises(ValueError, match="the file is larger than the limit of 5,000 bytes"):
        read(padded, max_bytes=5000)
    with pytest.raises(ValueError, match="the unpacked file is larger"):
        read(gzip.compress(padded.encode()), max_bytes=5000)


def padded_header():
    packed = gzip.compress(b"ROWS\n")
    return packed[:3] + b"\x08" + packed[4:10] + b"n" * 10**8 + b"\0" + packed[10:]


BOMBS = {
    "blank lines": (lambda: gzip.compress(b"\n" * 10**7) * 20, "lines that are blank"),
    "comments": (lambda: CLEAN.encode() + b"*\r\n" * 10**7, "lines that are blank"),
    "headers": (lambda: b"ROWS\n" * 10**7, "lines that are blank"),
    "wide text": (lambda: lzma.compress(" \n".encode("utf-16-le") * 10**6) * 20, "that are blank"),
    "empty streams": (lambda: bz2.compress(b"") * 10**6, "16,384 bz2 streams"),
    "zeros": (lambda: gzip.compress(b"ROWS\n") + bytes(10**8), "without ENDATA"),
    "a long name in the header": (padded_header, "without ENDATA"),
}


@pytest.mark.parametrize(
    "kind", [k if k == "blank lines" else pytest.param(k, marks=pytest.mark.slow) for k in BOMBS]
)
def test_padding_is_refused_in_seconds(read, kind):
    build, cause = BOMBS[kind]
    content, began = build(), time.process_time()
    with pytest.raises(ValueError, match=cause):
        read(content)
    assert time.process_time() - began < 10


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_file_of_several_streams(read, packer):
    content = CLEAN.encode()
    packed = packer.compress(content[:100]) + bytes(4) + packer.compress(content[100:]) + bytes(8)
    assert read(packed, max_bytes=1e6).q.tolist() == [3.5, 12]


@pytest.mark.parametrize(
    ("text", "feature"),
    [
        (small("SCENARIOS 2", " NAME first"), "multiple scenarios (SCENARIOS)"),
        (small("RHS", " rhs r 1", " scenarios 2"), "multiple scenarios (SCENARIOS)"),
        (small() + "\nQCMATRIX r\n x x 1\nENDATA", "quadratic constraints"),
        (small("INDEP DISCRETE"), "stochastic programs"),
        (small("BOUNDS", "NOVELTY 2"), "the section 'NOVELTY'"),
        (small(" set 'MARKER' 'SOSORG'"), "special ordered sets"),
        (small(" S2 set 'MARKER' 'SOSORG'"), "special ordered sets"),
    ],
)
def test_what_is_not_supported_is_named(read, text, feature):
    with pytest.raises(ValueError, match=rf"{re.escape(feature)}.* not supported"):
        read(text)


def test_a_name_may_be_that_of_an_unsupported_section(read):
    problem = read(small("RHS", "TIME 2", rows=" G r\n L TIME", columns="BLOCKS c 1 TIME 1"))
    assert (problem.names.columns, problem.b_ub.tolist()) == (("BLOCKS",), [0, 2])


def test_what_is_no_mps_file(read, tmp_path):
    with pytest.raises(ValueError, match="zip archive"):
        read(b"PK\x03\x04rest")
    with pytest.raises(ValueError, match="line 1: expected an MPS section"):
        read(bytes(range(128, 256)))
    with pytest.raises(FileNotFoundError):
        jopt.read_mps(tmp_path / "absent.mps")
    with pytest.raises(TypeError, match="path must be"):
        jopt.read_mps(3)


@pytest.mark.parametrize("folder", ["mps_forms", "miplib"])
def test_public_files_have_their_listed_sizes(data, folder):
    for entry in csv.DictReader((data / folder / "index.csv").read_text().splitlines()):
        with warnings.catch_warnings(action="ignore"):
            names = jopt.read_mps(data / folder / entry["file"]).names
        size = (len({*names.eq, *names.ineq}), len(names.columns))
        assert size == (int(entry["rows"]), int(entry["cols"])), entry["name"]


def test_public_linear_files_hold_their_listed_optima(data):
    for entry in csv.DictReader((data / "mps_forms" / "index.csv").read_text().splitlines()):
        with warnings.catch_warnings(action="ignore"):
            p = jopt.read_mps(data / "mps_forms" / entry["file"])
        if p.P is not None or entry["status"] != "optimal":
            continue
        sense, bounds = -1 if p.maximize else 1, np.stack([p.bounds.lower, p.bounds.upper], 1)
        rows = dense(p.A_ub) or None, p.b_ub, dense(p.A_eq) or None, p.b_eq
        result = scipy.optimize.linprog(sense * p.q, *rows, bounds, integrality=p.integrality)
        listed = pytest.approx(float(entry["objective"]), abs=1e-6)
        assert sense * result.fun + p.constant == listed, entry["name"]

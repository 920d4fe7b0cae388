"""The LP reader: the format's rules, other programs' dialects, and broken files."""

import gzip
import lzma
import re

import jax
import numpy as np
import pytest

import jopt

INF = np.inf
CLEAN = """\
\\Problem name: bakery
Maximize
 profit: 3.5 bread + 1.2e+1 gâteau - [ 2 bread ^ 2 + 6 bread * gâteau ] / 2 + 7
Subject To
 oven: 5 <= 2 bread <= 9
 demand: bread - rye >= -1
 crème: 4 gâteau + tin = 8
Bounds
 bread free
 -inf <= gâteau <= 6
 rye >= 0.5
General
 gâteau
Binary
 tin
End
"""


def dense(matrix):
    array = np.zeros(matrix.shape)
    np.add.at(array, (matrix.rows, matrix.columns), matrix.data)
    return array.tolist()


def bounds(problem):
    return list(zip(problem.bounds.lower.tolist(), problem.bounds.upper.tolist(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "problem.lp"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jopt.read_lp(path, **options)

    return read


def small(*lines, objective="x + y"):
    return "\n".join(["min", f" {objective}", "st", *lines, "end"])


KEYWORDS = r"Maximize|Subject To|Bounds|General|Binary|End|free|inf|e(?=\+)"
SAVED = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN.rstrip() + "\x1a",
    "blank lines": "\n" + CLEAN.replace("\n", "\n \t\n\n"),
    "tabs": CLEAN.replace("m n", "m~n").replace(" ", "\t").replace("~", " "),
    "no-break spaces": CLEAN.replace(" +", "\u00a0+"),
    "no indent": re.sub("(?m)^ +", "", CLEAN),
    "all indented": re.sub("(?m)^", "  ", CLEAN),
    "lower case": re.sub(KEYWORDS, lambda word: word[0].lower(), CLEAN),
    "upper case": re.sub(KEYWORDS, lambda word: word[0].upper(), CLEAN),
    "no spaces": re.sub(r" *([-+*^/<>=\[\]]+) *|(?<=\d) ", r"\1", CLEAN),
    "a term to a line": re.sub(r" ([-+]|[<>]?=) ", r"\n \1 ", CLEAN),
    "short headers": CLEAN.replace("Maximize\n", "max ").replace("Subject To", "s.t."),
    "plurals": CLEAN.replace("General", "Integers").replace("Binary", "Binaries"),
    "strict signs": CLEAN.replace("<=", "<").replace(">=", "=>"),
    "typeset signs": CLEAN.replace("<=", "≤").replace(">=", "≥").replace("-", "−"),
    "comments": CLEAN.replace("\nBounds", " \\ why <= 3\n\\ End\nBounds"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16-be", "utf-32", "latin-1")},
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_reads_the_same(read, form):
    with jax.enable_x64(False):
        p = read(SAVED[form])
    assert (p.maximize, p.constant, p.q.tolist(), p.q.dtype) == (True, 7, [3.5, 12, 0, 0], "f8")
    assert dense(p.P) == [[-2, -3, 0, 0], [-3, 0, 0, 0], [0] * 4, [0] * 4]
    assert (dense(p.A_eq), p.b_eq.tolist()) == ([[0, 4, 0, 1]], [8])
    assert dense(p.A_ub) == [[2, 0, 0, 0], [-2, 0, 0, 0], [-1, 0, 1, 0]]
    assert p.b_ub.tolist() == [9, -5, 1]
    assert bounds(p) == [(-INF, INF), (-INF, 6), (0.5, INF), (0, 1)]
    assert p.integrality.tolist() == [False, True, False, True]
    names = p.names
    assert (names.title, names.objective, names.eq) == ("bakery", "profit", ("crème",))
    assert names.columns == ("bread", "gâteau", "rye", "tin")
    assert (names.ineq, names.negated) == (("oven", "oven", "demand"), (False, True, True))


@pytest.mark.parametrize(
    ("row", "matrix", "sides"),
    [
        ("x + 2 x - y + 1 <= 3", [[3, -1]], [2]),
        ("- x + -2 y - -1e1x <= -.5", [[9, -2]], [-0.5]),
        ("2 * x <= +3.", [[2, 0]], [3]),
        ("3 >= x", [[1, 0]], [3]),
        ("4 >= x + 1 >= 2", [[1, 0], [-1, 0]], [3, -1]),
        ("-inf <= y <= 2", [[0, 1]], [2]),
        ("2 <= y <= 1e30", [[0, -1]], [-2]),
        ("r: >= 1", [[0, 0]], [-1]),
        ("x <= 1\n- y <= 2", [[1, 0], [0, -1]], [1, 2]),
    ],
)
def test_rows(read, row, matrix, sides):
    p = read(small(row))
    assert (dense(p.A_ub), p.b_ub.tolist()) == (matrix, sides)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("x = -2", (-2, -2)),
        ("2 >= x", (0, 2)),
        ("3 >= x >= -1", (-1, 3)),
        ("-Infinity <= x <= +INF", (-INF, INF)),
        ("x >= -1e30\nx <= -1", (-INF, -1)),
        ("x free\nx <= 3", (-INF, 3)),
        ("x = 1\nbinary\nx", (1, 1)),
        ("x free\nbinary\nx", (0, 1)),
        ("x >= 2\ngeneral\nx", (2, INF)),
    ],
)
def test_bounds(read, lines, expected):
    assert bounds(read(small("bounds", lines)))[0] == expected


def test_brackets_without_a_divisor_count_in_full(read):
    p = read(small(objective="[ x^2 + 3 x*y + y*x ]"))
    assert dense(p.P) == [[2, 4], [4, 0]]


def test_names_may_be_keywords_or_hold_indices(read):
    rows = " st: bounds + x[1,-2] <= 1", " r: end + e1 >= 2"
    p = read(small(*rows, "general", " end", objective="min + 2e1"))
    assert p.names.columns == ("min", "bounds", "x[1,-2]", "end", "e1")
    assert (p.names.ineq, p.constant, p.integrality[3]) == (("st", "r"), 20, True)


def test_a_semicontinuous_variable_is_zero_or_within_its_bounds(read):
    text = small("x + y >= 1", "bounds", "2 <= x <= 5", "y >= 2.5", "general", "y", "semi", "x y")
    with pytest.warns(UserWarning, match="gets a binary column"):
        p = read(text)
    assert (p.names.columns, p.integrality.tolist()) == (("x", "y", "x_on"), [0, 3, 1])
    assert dense(p.A_ub)[1:] in ([[-1, 0, 2], [1, 0, -5]], [[1, 0, -5], [-1, 0, 2]])


HIGHS = "\\ File written by HiGHS .lp file handler\nmin\n obj: +1 1 +2 20 +3 .x\nst\n"


def test_highs_writes_names_that_are_numbers(read):
    p = read(HIGHS + " 5: +2 20 -1 1 >= +1\nbounds\n 7 <= 20\n 1 <= 3\nbin\ngen\n 1\nsemi\nend\n")
    assert (p.names.columns, p.q.tolist()) == (("1", "20", ".x"), [1, 2, 3])
    assert bounds(p) == [(0, 3), (7, INF), (0, INF)]
    with pytest.raises(ValueError, match="line 6: either of '1' and '20'"):
        read(HIGHS + "bounds\n 1 <= 20\nend")
    assert bounds(read(HIGHS + "bounds\n 1 <= 20 <= inf\nend"))[1] == (1, INF)


def test_the_layouts_of_pulp_and_pyomo(read):
    pulp = "\\* plan *\\\nMinimize\nOBJ: 2 x - y\nSubject To\n_C1: x\n + y <= 3\nBounds\n y free\n"
    pyomo = "\\* Source *\\\n\nmin \no:\n+2 x\n-1 y\n\ns.t.\n\nc_u_r(1)_:\n+1 x\n+1 y\n<= 3\n\n"
    pyomo += "bounds\n   0 <= x <= +inf\n   -inf <= y <= +inf\n"
    for p in map(read, (pulp + "Generals\nx\nEnd\n", pyomo + "general\n  x\nend\n")):
        assert (p.q.tolist(), dense(p.A_ub), p.b_ub.tolist()) == ([2, -1], [[1, 1]], [3])
        assert (bounds(p), p.integrality.tolist()) == ([(0, INF), (-INF, INF)], [True, False])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (small("bounds", "x <= -1"), "lower bound stays 0"),
        (small("general", "z"), "'z' in General appears nowhere before"),
        (small("x/2 <= 1"), "'x/2' is read as the name"),
        (small("2 (x + y) <= 1"), "no parentheses"),
        (small("r: x <= 1", "r: y <= 1"), "'r' is repeated"),
        (small() + "\nthanks", "after End"),
    ],
)
def test_what_may_be_a_slip_is_reported(read, text, note):
    with pytest.warns(UserWarning, match=re.escape(note)):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("3.5", "3,5", 3, "decimal point"),
        ("3.5", "7/2", 3, "fraction"),
        ("3.5", "1e999", 3, "not finite"),
        ("3.5", "nan", 3, "finite"),
        ("^ 2", "^ 3", 3, "the power 2"),
        ("/ 2", "/ 4", 3, "the divisor 2"),
        ("Maximize", "Maximze", 2, "Minimize or Maximize"),
        ("Subject To\n", "", 4, "after a line Subject To"),
        ("<= 9", ">= 9", 5, "<= twice"),
        ("bread - rye", "bread rye", 6, "+ or - missing"),
        (">= -1", ">= tin", 6, "Variables go on the left"),
        (">= -1", ">= -1 + tin", 6, "Variables go on the left"),
        (">= -1", ">= -1;", 6, "lp_solve"),
        (">= -1", ">= inf", 6, "no number is >= inf"),
        ("Bounds", "Bonds", 8, "'Bonds' is neither a constraint nor a supported section"),
        ("rye >= 0.5", "2 rye >= 1", 11, "no coefficient"),
        ("rye >= 0.5", "-rye >= 1", 11, "no sign"),
        ("rye >= 0.5", "rye >= tin", 11, "'tin' is not a number"),
        ("General", "Whole", 12, "'Whole' is neither a bound nor"),
        ("End\n", "", 15, "truncated"),
        ("End\n", "End\nMinimize\n x\nEnd", 17, "one problem"),
    ],
)
def test_an_error_gives_the_line_and_the_cause(read, old, new, line, cause):
    with pytest.raises(ValueError, match=rf"problem\.lp, line {line}: .*{re.escape(cause)}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("text", "feature"),
    [
        (small("q: x + [ x ^ 2 ] <= 1"), "quadratic constraints"),
        (small("x * y <= 1"), "quadratic constraints"),
        (small("i: y = 1 -> x <= 2"), "indicator constraints"),
        (small("SOS", " s1: S1:: x:1 y:2"), "special ordered sets"),
        (small("General Constraints", " g: x = MAX ( y , 1 )"), "general constraints"),
        (small("PWLObj", " x: (0, 1) (1, 2)"), "piecewise-linear"),
        (small("User Cuts", " x <= 1"), "user cuts"),
        (small("Maximize", " x"), "multiple objectives"),
        ("Minimize multi-objectives\n first: x\nEnd", "multiple objectives"),
    ],
)
def test_what_is_not_supported_is_named(read, text, feature):
    with pytest.raises(ValueError, match=rf"{feature}.* not supported"):
        read(text)


def test_what_is_no_lp_file(read):
    with pytest.raises(ValueError, match="Is this an MPS file"):
        read("NAME x\nROWS\n")
    with pytest.raises(ValueError, match="empty"):
        read("\\ nothing\n")
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN, max_bytes=100)


@pytest.mark.slow
@pytest.mark.parametrize("filler", [b"\n", b"+ x\n"])
def test_padding_is_refused(read, filler):
    content = gzip.compress(b"min\n x\n") + gzip.compress(filler * 10**6) * 20
    with pytest.raises(ValueError, match="raise max_bytes"):
        read(content)

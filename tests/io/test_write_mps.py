"""Writing and reading back gives the same problem."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jopt

INF = np.inf
RANGED = """\
NAME          RANGED
ROWS
 N  cost
 G  at least
 L  band
 G  strip
COLUMNS
    my x      cost      0.1            at least  1
    my x      band      2              strip     3
RHS
    rhs       at least  -1             band      0.7
    rhs       strip     0.001
RANGES
    rng       band      0.3            strip     123456.7
ENDATA
"""


def dense(matrix):
    array = np.zeros(matrix.shape)
    np.add.at(array, (matrix.rows, matrix.columns), matrix.data)
    return array


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.fixture
def round_trip(tmp_path):
    def round_trip(problem, name="out.mps"):
        jopt.write_mps(problem, tmp_path / name)
        return jopt.read_mps(tmp_path / name)

    return round_trip


@pytest.fixture
def ranged(tmp_path):
    (tmp_path / "in.mps").write_text(RANGED)
    return jopt.read_mps(tmp_path / "in.mps")


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("error")
def test_random_programs_come_back_to_the_last_digit(round_trip, seed):
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return (
            rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape) * (rng.random(shape) < 0.5)
        )

    half = numbers(6, 6)
    lower = rng.choice([-INF, -2.5, 0, 1 / 3], 6)
    upper = rng.choice([INF, -1, 0, 1 / 3, 1], 6)
    given = jopt.QuadraticProgram(
        half + half.T if seed % 2 else None,
        numbers(6),
        numbers(3, 6),
        np.append(numbers(2), INF),
        numbers(2, 6),
        numbers(2),
        jopt.Bounds(lower, upper),
        constant=rng.normal(),
        maximize=seed % 3 == 0,
        integrality=rng.permutation(6) < 3,
    )
    with jax.enable_x64(False):
        back = round_trip(given, ["p.mps", "p.mps.gz", "p.bz2", "p.xz"][seed % 4])
    matrices = {n: dense(m) for n in ("P", "A_ub", "A_eq") if (m := getattr(back, n)) is not None}
    assert_same(back.replace(**matrices, names=None), given)


def test_absent_parts_stay_absent(round_trip):
    back = round_trip(jopt.QuadraticProgram(None, [0, 2]))
    assert (back.P, back.integrality, back.b_ub.size, back.b_eq.size) == (None, None, 0, 0)
    assert (back.q.tolist(), back.bounds.lower.tolist()) == ([0, 2], [-INF, -INF])


def test_names_and_ranges_are_kept(round_trip, ranged):
    assert_same(round_trip(ranged), ranged)


def test_a_range_whose_sides_were_edited_apart_becomes_two_rows(round_trip, ranged):
    edited = ranged.replace(A_ub=dense(ranged.A_ub) * np.arange(1, 6)[:, None])
    back = round_trip(edited)
    assert len(set(back.names.ineq)) == 5
    np.testing.assert_array_equal(dense(back.A_ub), edited.A_ub)
    np.testing.assert_array_equal(back.b_ub, edited.b_ub)


def test_names_that_no_longer_fit_are_replaced(round_trip, ranged):
    back = round_trip(ranged.replace(A_ub=np.ones((1, 1)), b_ub=np.ones(1)))
    assert (back.names.columns, back.names.ineq, back.b_ub.tolist()) == (("my x",), ("ub0",), [1])


def test_spaces_give_way_to_a_long_name(round_trip, ranged):
    names = dataclasses.replace(ranged.names, objective="a_long_objective")
    with pytest.warns(UserWarning, match="'my x' becomes 'my_x'"):
        back = round_trip(ranged.replace(names=names))
    assert (back.names.columns, back.names.ineq[0]) == (("my_x",), "at_least")


AWKWARD = [
    "",
    " ",
    "a",
    "a",
    "a\tb",
    "a\nb",
    " a",
    "a ",
    "a  b",
    "a b",
    "a c 1",
    "c",
    "1",
    "$",
    "*",
]
AWKWARD += ["$a", "*a", "a $b", "'MARKER'", "MARKER", "'INTORG'", "RHS", "BOUND", "ENDATA", "TIME"]
AWKWARD += ["é", "a\u00a0b", "\ud800", "a\x1a", "long name with spaces", "x" * 70_000]


def test_no_names_make_a_file_read_as_another_model(round_trip):
    rng = np.random.default_rng(0)
    rows = [[1.0, 2, 0], [-1, -2, 0], [-1, -2, 0]]
    bounds = jopt.Bounds(np.array([-INF, 0, 1]), np.array([INF, 3, 1]))
    problem = jopt.QuadraticProgram(np.ones((3, 3)), [1, 0, 2], rows, [4, 1, 0.5], [[0, 1, 1]], [2])
    plain = round_trip(problem.replace(bounds=bounds, integrality=[False, True, False]))
    for _ in range(200):
        pool = [AWKWARD[i] for i in rng.integers(len(AWKWARD), size=3)] + ["p", "q"]
        title, objective, *rest = (pool[i] for i in rng.integers(5, size=9))
        parts = tuple(rest[:3]), tuple(rest[3:4]), tuple(rest[4:]), (False, True, True)
        names = type(plain.names)(title, objective, *parts)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            back = round_trip(plain.replace(names=names))
        assert_same(back.replace(names=None), plain.replace(names=None))
        kept = (back.names.columns, back.names.eq, back.names.ineq) == parts[:3]
        assert kept or "changed in the file" in str(caught[0].message)


@pytest.mark.parametrize("columns", [("a", "a"), ("", "b"), ("a\tb", "c")])
def test_repeated_empty_and_tabbed_names_are_changed_with_a_warning(round_trip, columns):
    plain = round_trip(jopt.QuadraticProgram(None, [1.0, 2.0]))
    with pytest.warns(UserWarning, match="1 of the names"):
        back = round_trip(plain.replace(names=dataclasses.replace(plain.names, columns=columns)))
    assert back.q.tolist() == [1, 2]


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    path, problem = tmp_path / "out.mps", jopt.QuadraticProgram(None, [1.0], [[1.0]], [1.0])
    with pytest.raises(ValueError, match="q holds NaN"):
        jopt.write_mps(problem.replace(q=[np.nan]), path)
    with pytest.raises(ValueError, match="b_ub holds NaN, or an infinite limit"):
        jopt.write_mps(problem.replace(b_ub=[-INF]), path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda q: jopt.write_mps(problem.replace(q=q), path))(np.ones(1))
    with pytest.raises(TypeError, match=r"write_mps\(problem, path\)"):
        jopt.write_mps(path, problem)
    assert not path.exists()
    with pytest.warns(UserWarning, match="reads as infinite"):
        jopt.write_mps(problem.replace(b_ub=[1e25]), path)


def test_public_files_come_back_the_same(data, round_trip):
    for path in [*(data / "mps_forms").glob("*.mps"), data / "netlib" / "forplan.mps.gz"]:
        with warnings.catch_warnings(action="ignore"):
            problem = jopt.read_mps(path)
        assert_same(round_trip(problem), problem)

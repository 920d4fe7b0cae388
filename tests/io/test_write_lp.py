"""An LP file that is written and read back gives the same problem."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
import scipy.optimize

import jopt

INF = np.inf


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.fixture
def round_trip(tmp_path):
    def round_trip(problem, name="out.lp"):
        jopt.write_lp(problem, tmp_path / name)
        return jopt.read_lp(tmp_path / name)

    return round_trip


def dense(matrix):
    array = np.zeros(matrix.shape)
    np.add.at(array, (matrix.rows, matrix.columns), matrix.data)
    return array


def arrays(problem):
    present = [name for name in ("P", "A_ub", "A_eq") if getattr(problem, name) is not None]
    return problem.replace(**{name: dense(getattr(problem, name)) for name in present}, names=None)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_come_back_to_the_last_digit(round_trip, seed):
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        sizes = 10.0 ** rng.integers(-9, 9, shape)
        return rng.normal(size=shape) * sizes * (rng.random(shape) < 0.5)

    half = numbers(6, 6)
    given = jopt.QuadraticProgram(
        half + half.T if seed % 2 else None,
        numbers(6),
        numbers(3, 6),
        np.append(numbers(2), INF),
        numbers(2, 6),
        numbers(2),
        jopt.Bounds(rng.choice([-INF, -2.5, 0, 1 / 3], 6), rng.choice([INF, -1, 0, 1 / 3, 1], 6)),
        constant=rng.normal(),
        maximize=seed % 3 == 0,
        integrality=rng.permutation(6) < 3,
    )
    with jax.enable_x64(False):
        back = round_trip(given, ["p.lp", "p.lp.gz", "p.bz2", "p.xz"][seed % 4])
    assert_same(arrays(back), given)


AWKWARD = ["", "a", "a", "a b", "1", "2x", ".5", "e1", "E", "inf", "Infeasible", "nan", "free"]
AWKWARD += ["st", "End", "bounds", "subject", "to", "x[1]", "a+b", "a:b", "a\\b", "é", "x/2", "a;"]
AWKWARD += ["(a", "a)", "a,", "a\nb", "\ud800", "min", "s.t.", "x" * 70_000]


def test_no_names_make_a_file_read_as_another_model(round_trip):
    rng = np.random.default_rng(0)
    bounds = jopt.Bounds(np.array([-INF, 0, 1]), np.array([INF, 3, 1]))
    rows = [[1.0, 2, 0], [-1, -2, 0]], [4, 1], [[0, 1, 1]], [2]
    problem = jopt.QuadraticProgram(np.ones((3, 3)), [1, 0, 2], *rows, bounds, integrality=1)
    plain = round_trip(problem)
    for _ in range(150):
        title, objective, *rest = (AWKWARD[i] for i in rng.integers(len(AWKWARD), size=8))
        parts = tuple(rest[:3]), tuple(rest[3:4]), tuple(rest[4:]), (False, True)
        names = type(plain.names)(title, objective, *parts)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            back = round_trip(plain.replace(names=names))
        assert_same(arrays(back), arrays(plain))
        assert back.names.columns == parts[0] or "changed in the file" in str(caught[0].message)


def test_a_range_becomes_two_rows(round_trip):
    plain = round_trip(jopt.QuadraticProgram(None, [1.0], [[1], [-1]], [3, -2]))
    names = dataclasses.replace(plain.names, ineq=("band", "band"), negated=(False, True))
    back = round_trip(plain.replace(names=names))
    assert (back.names.ineq, back.b_ub.tolist()) == (("band", "band_low"), [3, -2])


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(8))
def test_semicontinuous_variables_keep_their_optimum(tmp_path, suffix, seed):
    rng, path = np.random.default_rng(seed), tmp_path / f"semi.{suffix}"
    c, need, codes = rng.uniform(1, 2, 4), rng.uniform(0.1, 9), [2, 3, 2, 3]
    lower, upper = rng.choice([0, 1.5, 2.5], 4), np.array([4, 4.5, 9, 6])
    row = -np.ones((1, 4)), [-need]
    given = jopt.QuadraticProgram(None, c, *row, bounds=(lower, upper), integrality=codes)
    getattr(jopt, f"write_{suffix}")(given, path)
    with warnings.catch_warnings(action="ignore"):
        p = getattr(jopt, f"read_{suffix}")(path)

    def optimum(c, A, b, lower, upper, codes):
        options = {"integrality": codes, "bounds": (lower, upper)}
        return scipy.optimize.milp(c, constraints=(A, -INF, b), **options).fun

    back = optimum(p.q, dense(p.A_ub), p.b_ub, p.bounds.lower, p.bounds.upper, p.integrality)
    assert back == pytest.approx(optimum(c, *row, lower, upper, codes), abs=1e-5)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_semicontinuous_variable_without_an_upper_bound_keeps_its_code(tmp_path, suffix):
    bounds = jopt.Bounds(np.array([2, 1.5, -INF]), np.array([INF, INF, -1]))
    given = jopt.QuadraticProgram(None, [1, 1, -1], bounds=bounds, integrality=[2, 3, 2])
    getattr(jopt, f"write_{suffix}")(given, tmp_path / "semi")
    back = getattr(jopt, f"read_{suffix}")(tmp_path / "semi")
    assert back.integrality.tolist() == [2, 3, 2]
    assert_same(back.bounds, bounds)


def test_public_files_come_back_the_same(data, round_trip):
    for path in [*(data / "mps_forms").glob("*.mps"), data / "netlib" / "forplan.mps.gz"]:
        with warnings.catch_warnings(action="ignore"):
            problem = jopt.read_mps(path)
            assert_same(arrays(round_trip(problem)), arrays(problem))

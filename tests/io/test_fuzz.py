"""A damaged file of either format gives a sound model, or an error that names the file."""

import random
import re
import warnings

import jax
import numpy as np
import pytest

import jopt

WORDS = [*"+-*^/[]:<>=\\$\n\t\0é", "1e999", "1e30", "-1e30", "1e308", "nan", "inf", "0", "-1", "x0"]
WORDS += ["\nEnd\n", "\nBounds\n", "\nSemi\n", "\nRANGES\n", "\nENDATA\n", "free", "'MARKER'", "SC"]


def damaged(text, rng):
    parts = re.split(r"(\s+)" if rng.random() < 0.7 else r"(?<=\n)", text)
    for _ in range(rng.randint(1, 4)):
        i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
        cut = parts[i][: rng.randint(0, len(parts[i]))]
        parts[i] = rng.choice(["", cut, parts[j], parts[i] + parts[j], *rng.sample(WORDS, 2)])
    return "".join(parts)


@pytest.mark.parametrize("trials", [400, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_damaged_files(tmp_path, suffix, trials):
    path, rng, models = tmp_path / f"model.{suffix}", random.Random(trials), 0
    bounds = jopt.Bounds(np.array([-np.inf, 0, 2]), np.array([np.inf, 1, 5]))
    rows = [[1, 2, 0], [0, -1, 3]], [4, 1], [[1, 1, 1]], [2]
    problem = jopt.QuadraticProgram(
        np.ones((3, 3)), [1, -2, 3], *rows, bounds, constant=1, integrality=[0, 1, 2]
    )
    getattr(jopt, f"write_{suffix}")(problem, path)
    text = path.read_text()
    for _ in range(trials):
        path.write_text(damaged(text, rng), encoding="utf-8")
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                p = getattr(jopt, f"read_{suffix}")(path)
        except ValueError as error:
            assert re.match(rf"{re.escape(str(path))}, line \d+: ", str(error)), path.read_text()
            continue
        models += 1
        finite = jax.tree.leaves((p.P, p.q, p.A_ub, p.A_eq, p.b_eq, p.constant))
        assert all(np.isfinite(part).all() for part in finite), path.read_text()
        assert not np.isnan([*p.b_ub, *p.bounds.lower, *p.bounds.upper]).any()
        assert p.q.size == len(p.names.columns) == p.A_ub.shape[1]
    assert 0.02 * trials < models < 0.9 * trials

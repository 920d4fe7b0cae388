"""Success, answers and derivatives do not depend on units."""

import numpy as np
import pytest

from tests.units import trial

DRAWS = 50


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", trial.all_cases(), ids=lambda case: case.name)
def test_random_units(case, dtype):
    p, units = trial.draw(case, dtype, DRAWS, seed=0)
    counts = trial.count(case, p, *trial.with_jopt(case, p, units))
    assert counts.false_successes == 0
    assert counts.wrong_derivatives == 0
    assert counts.solved >= 0.98 * DRAWS

"""A solve's outcome in words."""

import numpy as np
import pytest

from jopt import Status
from jopt.core import summary


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stall_says_what_to_do_when_the_dtype_cannot_resolve_the_problem(dtype):
    text = summary.message(np.int32(Status.STALLED), dtype(0.1), dtype(1e-5), np.int32(3))
    assert "centre the data" in text and "rescale the unknowns" in text
    assert ("64-bit mode" in text) == (dtype == np.float32)

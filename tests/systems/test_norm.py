import math

import numpy as np
import pytest

from fe_resum.numerics.norm import Norm


@pytest.mark.parametrize("length", [7, 2000, 2017])
def test_fields_in_runs_interleaved_or_empty_have_their_own_norms(length):
    random = np.random.default_rng(length)
    scales, wider = random.uniform(0, 2, length), random.standard_normal((3, length + 5))
    vectors, half = wider[:, :length], length // 2
    fields = [np.arange(0, half, 2), np.arange(1, half, 2), np.arange(half, length), np.arange(0)]
    exact = [[math.hypot(*(vector * scales)[field]) for field in fields] for vector in vectors]
    norm = Norm(scales, fields)
    assert norm(vectors) == pytest.approx(np.array(exact), rel=1e-14)
    assert norm(vectors[1]) == pytest.approx(exact[1], rel=1e-14)
    vectors[0, [0, -1]] = np.nan, np.inf
    assert np.array_equal(norm(vectors[0])[[0, 2]], [np.nan, np.inf], equal_nan=True)

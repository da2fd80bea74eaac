import json
from pathlib import Path

import pytest


def test_one_two_and_four_ranks_agree(mpirun):
    script = Path(__file__).with_name("parallel_flows.py")
    serial, *others = (json.loads(mpirun(ranks, script).stdout) for ranks in (1, 2, 4))
    assert len(serial) == 5
    for other in others:
        for name, values in serial.items():
            assert other[name] == pytest.approx(values, abs=1e-6 * max(map(abs, values))), name

import json
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_several_ranks_agree_with_one(mpirun, ranks):
    script = Path(__file__).with_name("parallel_flows.py")
    serial, other = (json.loads(mpirun(count, script).stdout) for count in (1, ranks))
    assert len(serial) == 5
    for name, values in serial.items():
        assert other[name] == pytest.approx(values, abs=1e-6 * max(map(abs, values))), name

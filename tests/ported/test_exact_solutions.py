import data_cases
import field_cases
import periodic_cases
import pytest
import seriesless_cases
from exact import cases_of, check

MODULES = field_cases, periodic_cases, data_cases, seriesless_cases
CASES = {name: case for module in MODULES for name, case in cases_of(module).items()}
WITH_SERIES = [name for module in MODULES[:3] for name in cases_of(module)]


@pytest.mark.parametrize("name", CASES)
def test_by_default(name, tmp_path):
    check(CASES[name](), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["series", "bdf"])
@pytest.mark.parametrize("name", WITH_SERIES)
def test_with_each_method(name, method, tmp_path):
    check(CASES[name](), tmp_path, method=method)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_on_two_ranks(module, mpirun):
    assert "all checked" in mpirun(2, module.__file__).stdout

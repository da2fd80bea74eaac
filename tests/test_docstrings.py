"""The examples in the docstrings of the public names print what they say."""

import doctest

import pytest

import fe_resum as fr

PUBLIC = {name: getattr(module, name) for module in (fr, fr.wavelets) for name in module.__all__}
EXAMPLES = [
    found
    for name, item in PUBLIC.items()
    for found in doctest.DocTestFinder().find(item, name, globs={})
    if found.examples
]


def test_the_main_names_have_examples():
    steppers = {"Stepper", "NavierStokes", "LevelSet", "SeriesSolver", "ReducedModel"}
    helpers = {"Output", "Event", "Probe", "table", "read_mesh", "resum", "diagnose"}
    assert steppers | helpers <= {example.name for example in EXAMPLES}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not outcome.failed, "".join(report)

from mpi4py import MPI

import families
import pytest

# One for each way in which a form reaches into another rank's cells or dofs.
ACROSS_RANKS = [
    "shuffled triangles, degree 3",
    "DG on triangles",
    "Nedelec on quadrilaterals",
    "Boussinesq",
    "thermoelastic",
    "heat capacity",
]
SLOW = {("enthalpy", "bdf"), ("curved cells", "bdf"), ("Nedelec", "bdf")}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=[pytest.mark.slow] * ((name, method) in SLOW))
        for name in families.FAMILIES
        for method in ("series", "bdf")
    ],
)
def test_exact_solution_is_reproduced(name, method):
    assert families.check(name, MPI.COMM_WORLD, method=method).methods[-1].method == method


@pytest.mark.parametrize("summation", ["taylor", "borel", "factorial"])
@pytest.mark.parametrize("name", ["Boussinesq", "elastic wave"])
def test_other_summations(name, summation):
    assert families.check(name, MPI.COMM_WORLD, summation=summation).steps > 0


@pytest.mark.parametrize(
    ("method", "names"),
    [
        ("series", ACROSS_RANKS),
        *(pytest.param(m, families.FAMILIES, marks=pytest.mark.slow) for m in ("series", "bdf")),
    ],
    ids=["some", "series", "bdf"],
)
def test_families_on_two_ranks(mpirun, method, names):
    output = mpirun(2, families.__file__, method, *names, timeout=500).stdout
    assert f"{len(names)} families" in output

from mpi4py import MPI

import families
import pytest


@pytest.mark.parametrize("method", ["series", "bdf"])
@pytest.mark.parametrize("name", families.FAMILIES)
def test_exact_solution_is_reproduced(name, method):
    assert families.check(name, MPI.COMM_WORLD, method=method).methods[-1].method == method


@pytest.mark.parametrize("summation", ["taylor", "borel", "factorial"])
@pytest.mark.parametrize("name", ["Boussinesq", "elastic wave"])
def test_other_summations(name, summation):
    assert families.check(name, MPI.COMM_WORLD, summation=summation).steps > 0


@pytest.mark.parametrize("method", ["series", pytest.param("bdf", marks=pytest.mark.slow)])
def test_every_family_on_two_ranks(mpirun, method):
    output = mpirun(2, families.__file__, method, timeout=500).stdout
    assert f"{len(families.FAMILIES)} families" in output

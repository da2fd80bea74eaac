"""Networks and shells keep their joints on any number of ranks. Run under mpirun."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import mesh as meshing
from mesh_cases import area, volume

import fe_resum as fr

world = MPI.COMM_WORLD
ARMS = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0.6, 0.8, 0]])
UP = np.array([0, 0, 1])


def star(arms, shape, seed):
    """Pipes or sheets of three cells each, shuffled, that meet on the z axis. The joint is 7."""
    line = np.vstack([[0, 0, 0], *(arm * k / 3 for arm in ARMS[:arms] for k in (1, 2, 3))])
    ends = np.arange(1, len(line))
    cells = np.column_stack([np.where(ends % 3 == 1, 0, ends - 1), ends])
    points, joint = line, ("vertex", [[0]])
    if shape != "line":
        points, joint = np.vstack([line, line + UP]), ("line", [[0, len(line)]])
        cells = np.hstack([cells, cells[:, ::-1] + len(line)])
    if shape == "triangle":
        cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    cells = np.random.default_rng(seed).permutation(cells)
    tags = {"cell_tags": [np.ones(len(cells), dtype=int), np.array([7])]}
    return meshio.Mesh(points, [(shape, cells), joint], cell_data=tags)


for arms, shape, ending in [
    (3, "line", "vtu"),
    (5, "line", "xdmf"),
    (3, "triangle", "mesh"),
    (4, "quad", "vtk"),
]:
    name = f"star{arms}{shape}.{ending}"
    if world.rank == 0:
        meshio.write(name, star(arms, shape, arms))
    for refine in (0, 2):
        data = fr.read_mesh(name, world, refine=refine, geometric_dimension=3)
        topology, n = data.mesh.topology, 2**refine
        layers = 1 if shape == "line" else n + 1
        assert topology.index_map(0).size_global == (1 + 3 * n * arms) * layers
        assert volume(data.mesh) == pytest.approx(arms)
        assert area(data, 7) == pytest.approx(1)
        outside = world.allreduce(len(meshing.exterior_facet_indices(topology)))
        assert outside == (arms if shape == "line" else 7 * n * arms)
        # The owner of a joint sees all the cells that meet in it.
        joints = data.facets(7)
        for facet in joints[joints < topology.index_map(topology.dim - 1).size_local]:
            assert len(topology.connectivity(topology.dim - 1, topology.dim).links(facet)) == arms

with pytest.raises(fr.OptionError, match="limit for this mesh"):
    fr.read_mesh(name, world, refine=30)

"""Level sets for the tests. As a script, it prints figures that must not depend on the ranks."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fe_resum as fr


def circle(x, centre=(0.5, 0.7), radius=0.2):
    return np.hypot(x[0] - centre[0], x[1] - centre[1]) - radius


def field(initial, cells=16, cell_type="quadrilateral", degree=2, comm=MPI.COMM_SELF):
    kind = getattr(mesh.CellType, cell_type)
    if cell_type == "interval":
        domain = mesh.create_unit_interval(comm, cells)
    elif mesh.cell_dim(kind) == 2:
        domain = mesh.create_unit_square(comm, cells, cells, kind)
    else:
        domain = mesh.create_unit_cube(comm, cells, cells, cells, kind)
    phi = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    phi.interpolate(initial)
    return phi, fem.Constant(domain, 0.0)


def reversing_vortex(phi, t, **options):
    """Back at the start at t = 1."""
    x, y = np.pi * ufl.SpatialCoordinate(phi.function_space.mesh)
    swirl = ufl.as_vector([-(ufl.sin(x) ** 2) * ufl.sin(2 * y), ufl.sin(2 * x) * ufl.sin(y) ** 2])
    return fr.LevelSet(phi, t, velocity=ufl.cos(np.pi * t) * swirl, **options)


def figures(comm):
    phi, t = field(lambda x: 3 * circle(x), comm=comm)
    level_set = reversing_vortex(phi, t, reinitialize=True, rtol=1e-8, max_step=0.02)
    level_set.solve(0.2)
    values = fr.Probe(phi, [(0.1, 0.1), (0.55, 0.7), (0.8, 0.9)])().ravel()
    return [level_set.inside_measure(), level_set.interface_measure(), *values]


if __name__ == "__main__":
    found = figures(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))

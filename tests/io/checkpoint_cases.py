"""Meshes and spaces for the checkpoint tests. As a script: `write` or `read` them all."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.ufl import element, enriched_element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh

from fe_resum.io import checkpoint

CELL = mesh.CellType
POINT_MESHES = ["interval", "two cells", "refined", "triangle", "tetrahedron", "hexahedron"]


def curved(comm, cell_type, seed):
    """Cubic cells on a bent square or cube, numbered and turned as the seed has it."""
    dimension = mesh.cell_dim(cell_type)
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    straight = create(MPI.COMM_SELF, *[2] * dimension, cell_type)
    cubic = element("P", cell_type.name, 3, basix.LagrangeVariant.equispaced, shape=(dimension,))
    linear = basix.create_element(basix.ElementFamily.P, straight.basix_cell(), 1)
    weights = linear.tabulate(0, cubic.basix_element.points)[0, :, :, 0]
    random, corners = np.random.default_rng(seed), []
    for cell in random.permutation(straight.geometry.dofmaps[0]):
        if len(cell) == dimension + 1:
            cell = random.permutation(cell)
        else:
            flips = [axis for axis in range(dimension) if random.random() < 0.5]
            cell = np.flip(cell.reshape([2] * dimension), flips)
            cell = cell.transpose(random.permutation(dimension)).ravel()
        corners.append(straight.geometry.x[cell, :dimension])
    lattice = np.rint(6 * weights @ np.array(corners)).astype(int).reshape(-1, dimension)
    points, cells = np.unique(lattice, axis=0, return_inverse=True)
    points, cells = points / 6, cells.reshape(len(corners), -1)
    points = points + 0.1 * np.sin(2 * points[:, ::-1])
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, ufl.Mesh(cubic), points, partitioner)


def refined(comm):
    coarse = mesh.create_unit_square(comm, 3, 3)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0]


def half(comm):
    whole = mesh.create_unit_square(comm, 4, 4)
    return mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.6))[0]


def meshes(comm, seed):
    yield "interval", mesh.create_unit_interval(comm, 7)
    yield "two cells", mesh.create_unit_square(comm, 1, 1)
    yield "refined", refined(comm)
    yield "submesh", half(comm)
    yield "prisms", mesh.create_unit_cube(comm, 2, 2, 2, CELL.prism)
    for cell_type in (CELL.triangle, CELL.quadrilateral, CELL.tetrahedron, CELL.hexahedron):
        yield cell_type.name, curved(comm, cell_type, seed)


def elements(domain):
    cell, dimension = domain.basix_cell(), domain.topology.dim
    found = {"DG": element("DG", cell, 1), "P1": element("P", cell, 1, shape=(dimension,))}
    if cell.name == "prism":
        return found
    found["P4"] = element("P", cell, 4)
    found["Legendre"] = element("DG", cell, 2, basix.LagrangeVariant.legendre)
    if dimension > 1:
        found["symmetric"] = element("P", cell, 2, shape=(dimension,) * 2, symmetry=True)
        found["RT"], found["Nedelec"] = element("RT", cell, 2), element("N1E", cell, 2)
        inner = mixed_element([found["RT"], element("P", cell, 3, shape=(dimension,))])
        found["mixed"] = mixed_element([element("DG", cell, 0), inner, found["Nedelec"]])
    if cell.name == "triangle":
        found["mini"] = enriched_element([element("P", cell, 1), element("Bubble", cell, 3)])
        found["vector mini"] = basix.ufl.blocked_element(found["mini"], (2,))
        found["Regge"] = element("Regge", cell, 1)
    return found


def quadrature_function(domain):
    return fem.Function(
        fem.functionspace(domain, quadrature_element(domain.basix_cell(), degree=2))
    )


def fill(function, first=0):
    """Interpolates a smooth field that differs in every component."""
    if function.ufl_element().is_mixed:
        for k in range(function.function_space.num_sub_spaces):
            fill(function.sub(k), 3 * first + k + 1)
    else:
        shape = function.ufl_shape
        numbers = np.indices(shape).sum(axis=0).reshape(-1, 1) + first
        function.interpolate(lambda x: np.sin(numbers + 2 * x[0] + 3 * x[1] ** 2 - x[2]))
    function.x.scatter_forward()
    return function


def functions(domain):
    spaces = {name: fem.functionspace(domain, kind) for name, kind in elements(domain).items()}
    return {name: fem.Function(space) for name, space in spaces.items()}


def probe(function):
    """Values at points fixed in space, from this rank's cells, ghosts included."""
    domain = function.function_space.mesh
    nodes = domain.geometry.x[domain.geometry.dofmaps[0]]
    weights = np.exp(nodes @ [0.9, 0.5, 0.3])
    points = (weights[..., None] * nodes).sum(axis=1) / weights.sum(axis=1)[:, None]
    cells = np.arange(len(nodes), dtype=np.int32)
    if function.ufl_element().is_mixed:
        parts = range(function.function_space.num_sub_spaces)
        return np.hstack([points, *(probe(function.sub(k))[:, 3:] for k in parts)])
    size = int(np.prod(function.ufl_shape))
    return np.hstack([points, function.eval(points, cells, tol=1e-13).reshape(-1, size)])


def point_functions(domain):
    """Quadrature and Real fields, whose values follow from where their points are."""
    cell = domain.basix_cell()
    scalar, vector = (quadrature_element(cell, shape, degree=2) for shape in [(), (2,)])
    kinds = {
        "scalar": scalar,
        "vector": vector,
        "tensor": quadrature_element(cell, (2, 2), degree=2),
        "symmetric": quadrature_element(cell, (2, 2), degree=2, symmetry=True),
        "mixed": mixed_element([vector, scalar]),
        "real": real_element(cell, ()),
        "real vector": real_element(cell, (3,)),
        "real tensor": real_element(cell, (2, 2)),
    }
    geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
    shapes = geometry.tabulate(0, scalar.custom_quadrature()[0])[0, :, :, 0]
    places = shapes @ domain.geometry.x[domain.geometry.dofmaps[0]] @ [0.9, 0.5, 0.3]
    found = {}
    for name, kind in kinds.items():
        found[name] = function = fem.Function(fem.functionspace(domain, kind))
        values, dofs = function.x.array, function.function_space.dofmap.list
        if name.startswith("real"):
            values[:] = 1 + np.arange(len(values))
        elif name == "mixed":
            values[dofs] = np.hstack([places.repeat(2, axis=1), places]) + np.append(
                np.tile([1, 2], places.shape[1]), np.full(places.shape[1], 3)
            )
        else:
            values.reshape(-1, kind.block_size)[dofs] = places[..., None] + range(kind.block_size)
    return found


def write_points(domains, folder):
    for name in POINT_MESHES:
        path = f"{folder}/{name}-points.npz"
        checkpoint.write_checkpoint(path, point_functions(domains[name]), {})


def read_points(domains, folder):
    for name in POINT_MESHES:
        truth = point_functions(domains[name])
        loaded = {key: fem.Function(function.function_space) for key, function in truth.items()}
        checkpoint.read_checkpoint(f"{folder}/{name}-points.npz", loaded)
        for key, function in loaded.items():
            np.testing.assert_allclose(function.x.array, truth[key].x.array, err_msg=key)


def write_all(domains, folder):
    write_points(domains, folder)
    for name, domain in domains.items():
        written = {key: fill(function) for key, function in functions(domain).items()}
        checkpoint.write_checkpoint(f"{folder}/{name}.npz", written, {"time": 0.1})
        pieces = domain.comm.gather({key: probe(function) for key, function in written.items()})
        if domain.comm.rank == 0:
            probes = {key: np.vstack([piece[key] for piece in pieces]) for key in written}
            np.savez(f"{folder}/{name}-probes", **probes)
        domain.comm.barrier()


def read_all(domains, folder):
    for name, domain in domains.items():
        loaded = functions(domain)
        assert checkpoint.read_checkpoint(f"{folder}/{name}.npz", loaded) == {"time": 0.1}
        with np.load(f"{folder}/{name}-probes.npz") as probes:
            for key, function in loaded.items():
                found, truth = probe(function), probes[key]
                rows = np.abs(found[:, None, :3] - truth[:, :3]).sum(axis=2).argmin(axis=1)
                assert np.abs(truth[:, 3:]).max() > 0.1
                np.testing.assert_allclose(found, truth[rows], atol=1e-9, err_msg=f"{name} {key}")


if __name__ == "__main__":
    world, checkpoint._BLOCK_VALUES = MPI.COMM_WORLD, 2000
    domains = dict(meshes(world, seed=2))
    read_all(domains, "from1")
    read_points(domains, "from1")
    write_all(domains, "from3")
    read_all({"refined": refined(world.Split(world.rank // 2))}, "from3")

"""Checks of `Output` and `plot` on any number of ranks. VTK reads what they write."""

import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element, quadrature_element
from dolfinx import fem, mesh

import fe_resum as fr
from fe_resum.parallel import LoneFailureGuard

COMM = MPI.COMM_WORLD


def frames(index):
    """Each time and grid of a .pvd file."""
    import pyvista

    reader = pyvista.PVDReader(index)
    assert len(reader.datasets) == len(reader.time_values), "a time is doubled"
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


def growth(cells=6, **options):
    """u' = rate + source, with rate 1 and source 0 at first."""
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, source, t = fem.Function(V), fem.Function(V), fem.Constant(domain, 0.0)
    rate = fem.Constant(domain, 1.0)
    F = (fr.Dt(u) - rate - source) * ufl.TestFunction(V) * ufl.dx
    return fr.Stepper(F, u, t, **options), u, t, rate, source


def polynomial(x, degree, shape):
    """Differs in every component, and is symmetric as a tensor."""
    base = (1 + x[0] + 2 * x[1] - 0.5 * x[2]) ** degree
    weights = (1 + np.indices(shape)).prod(axis=0) if shape else np.ones(())
    return weights[..., np.newaxis] * base


def filled(domain, kind, degree):
    function = fem.Function(fem.functionspace(domain, kind))
    parts = function.split() if function.ufl_element().is_mixed else [function]
    for part in parts:
        shape = part.ufl_shape
        if part.ufl_element().is_quadrature:
            points, dofmap = part.ufl_element().custom_quadrature()[0], part.function_space.dofmap
            cells = np.arange(len(dofmap.list))
            x = fem.Expression(ufl.SpatialCoordinate(domain), points).eval(domain, cells)
            x = np.pad(x, [(0, 0), (0, 0), (0, 3 - x.shape[2])]).reshape(-1, 3).T
            values = polynomial(x, degree, shape)
            if part.ufl_element().is_symmetric:
                values = values[np.tril_indices(shape[0])]
            values = np.moveaxis(values, -1, 0).reshape(-1, dofmap.bs)
            function.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = values
        else:
            size = int(np.prod(shape))
            part.interpolate(lambda x, s=shape, n=size: polynomial(x, degree, s).reshape(n, -1))
    return function


def plane_fields():
    square = mesh.create_unit_square(COMM, 3, 2)
    edge = mesh.locate_entities_boundary(square, 1, lambda x: x[1] < 1e-9)
    edge = mesh.create_submesh(square, 1, edge)[0]
    P2, RT = element("P", "triangle", 2, shape=(2,)), element("RT", "triangle", 3)
    return {
        "mixed": (filled(square, mixed_element([P2, RT]), 2), 2),
        "N1curl": (filled(square, ("N1curl", 2), 1), 1),
        "quadrature": (filled(square, quadrature_element("triangle", (2,), degree=2), 1), 1),
        "on an edge <&>/": (filled(edge, ("DG", 3), 3), 3),
    }


def further_fields():
    fields = {}
    for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"):
        is_plane, kind = cell in ("triangle", "quadrilateral"), getattr(mesh.CellType, cell)
        make = mesh.create_unit_square if is_plane else mesh.create_unit_cube
        domain, size = make(COMM, *[2] * (3 - is_plane), kind), 3 - is_plane
        tensor = {"shape": (size, size)}
        kinds = {"P1": (("P", 1), 1)}
        if cell != "prism":
            kinds |= {
                "P4": (("P", 4), 4),
                "DG0": (("DG", 0), 0),
                "RT": (("RT", 2), 1),
                "N1curl": (("N1curl", 3), 2),
                "tensor": (element("P", cell, 1, **tensor), 1),
                "symmetric": (element("DG", cell, 1, symmetry=True, **tensor), 1),
                "one point": (quadrature_element(cell, degree=1), 0),
                "stress": (quadrature_element(cell, (size, size), degree=4, symmetry=True), 2),
                "both": (
                    mixed_element(
                        [element("P", cell, 1), quadrature_element(cell, (size,), degree=2)]
                    ),
                    1,
                ),
            }
        if cell == "triangle":
            bubble = element("Bubble", cell, 3)
            kinds["MINI"] = enriched_element([element("P", cell, 1), bubble]), 1
            kinds["CR"] = ("CR", 1), 1
            corners = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] + x[1] < 1e-9)
            points = fem.Function(
                fem.functionspace(mesh.create_submesh(domain, 0, corners)[0], ("DG", 0))
            )
            points.x.array[:] = 1
            fields["points"] = points, 0
        for name, (space, degree) in kinds.items():
            fields[f"{cell} {name}"] = filled(domain, space, degree), degree
        if cell == "prism":
            continue
        x = ufl.SpatialCoordinate(domain)
        linear = fields[f"{cell} P1"][0]
        fields[f"{cell} expression"] = (
            linear * (1 + x[0] + 2 * x[1] - 0.5 * (0 if is_plane else x[2])),
            2,
        )
    return fields


def check_fields(fields):
    """VTK's own interpolation inside the cells shows a wrong order of nodes."""
    import pyvista

    given = {name: field for name, (field, _) in fields.items()}
    output = fr.Output(growth()[0], "fields", given, checkpoint_every=None)
    output.solve([0.0])
    indices = sorted(output.folder.glob("*.pvd"))
    mixed = [f for f in given.values() if isinstance(f, fem.Function) and f.ufl_element().is_mixed]
    assert len(indices) == len(fields) + len(mixed)
    for index in indices if COMM.rank == 0 else ():
        ((_, grid),) = frames(index)
        (name,) = grid.point_data
        field, degree = fields[name.removesuffix("_0").removesuffix("_1")]
        domain = ufl.domain.extract_unique_domain(field).ufl_cargo()
        assert grid.n_cells == domain.topology.index_map(domain.topology.dim).size_global
        shape = field.sub(int(name[-1])).ufl_shape if name[-2] == "_" else field.ufl_shape
        weights, cell = [0.0] * grid.get_cell(0).n_points, grid.GetCell(grid.n_cells - 1)
        place = [0.0] * 3
        cell.EvaluateLocation(pyvista._vtk.reference(0), (0.13, 0.29, 0.41), place, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        points = np.vstack([grid.points, place])
        found = np.concatenate([grid[name], [np.tensordot(weights, grid[name][nodes], 1)]])
        expected = np.moveaxis(polynomial(points.T, degree, shape), -1, 0)
        expected = np.pad(expected, [(0, 0), *((0, 3 - size) for size in shape)])
        np.testing.assert_allclose(found, expected.reshape(found.shape), atol=1e-9, err_msg=name)
        if domain.topology.dim > 1 and "prism" not in name:
            sizes = grid.compute_cell_sizes()["Area" if domain.topology.dim == 2 else "Volume"]
            assert np.abs(sizes).sum() == pytest.approx(1), name


@contextmanager
def files_limited_to(size, rank=0):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    COMM.barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return found


def check_full_disk():
    stepper, u, *_ = growth()
    output = fr.Output(stepper, "full")
    output.solve(np.linspace(0, 1, 41))
    before = contents(output.folder)
    # The limits stop a piece on the last rank, and then only the index, which is the longest file.
    for size, rank, name in ((100, COMM.size - 1, r"\.vtu"), (2000, 0, r"u\.pvd")):
        with files_limited_to(size, rank), pytest.raises(fr.Error, match=f"{name}.*Free some"):
            output.solve([2.0])
        assert before.items() <= contents(output.folder).items()
    with files_limited_to(100), pytest.raises(fr.CheckpointError, match="free space"):
        fr.Output(stepper, "full").solve([2.0])
    output.solve([2.0, 3.0])
    assert [time for time, _ in frames(output.folder / "u.pvd")][-3:] == [1, 2, 3]

    picture = fr.plot(u, "full/u.png")
    assert picture is None if COMM.rank else picture._repr_png_().startswith(b"\x89PNG")
    before = contents(Path("full"))
    with files_limited_to(100), pytest.raises(fr.Error, match=r"u\.png.*Free some"):
        fr.plot({"other": u}, "full/u.png", overwrite=True)
    assert contents(Path("full")) == before
    assert not list(Path("full").rglob("*.partial"))


def check_lone_signal():
    output = fr.Output(growth()[0], "signal")
    with pytest.raises(SystemExit) as stop:
        for time in output.sample(range(10)):
            if time == 3 and COMM.rank == COMM.size - 1:
                signal.raise_signal(signal.SIGTERM)
    assert stop.value.code == 143
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    output = fr.Output(growth()[0], "signal", restart=True)
    assert list(output.sample(range(10))) == [4, 5, 6, 7, 8, 9]
    check_line(output.folder, range(10))


def check_line(folder, times):
    """The frames of `growth` are at these times, and each is whole and holds u = t."""
    found = list(frames(folder / "u.pvd"))
    assert [time for time, _ in found] == pytest.approx(list(times))
    for time, grid in found:
        assert grid.n_cells == 6
        np.testing.assert_allclose(grid["u"], time, atol=1e-9)


if __name__ == "__main__":
    LoneFailureGuard.install(COMM)
    if sys.argv[1:] == ["further"]:
        everything = further_fields()
        check_fields(everything)
        for name, (field, _) in everything.items():
            if name.startswith(("triangle", "hexa", "prism", "points")):
                fr.plot({name: field}, f"{name}.png", show_mesh=True, contours=[2.0])
    else:
        check_fields(plane_fields())
        check_full_disk()
        check_lone_signal()

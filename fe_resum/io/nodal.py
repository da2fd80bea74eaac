"""Any field as values at the nodes of VTK's cells."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from fe_resum.errors import OptionError

type Field = fem.Function | ufl.core.expr.Expr
type GivenFields = Field | Sequence[Field] | Mapping[str, Field]

# VTK's numbers for the cells of degree 1, and for those of any higher degree.
_LINEAR = {
    "point": 1,
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
    "prism": 13,
    "pyramid": 14,
}
_CURVED = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_FIT_DEGREES = (2, 1, 0)  # A higher fit to quadrature points swings wildly at the corners.


class Piece(NamedTuple):
    """A field on some cells.

    Attributes:
        points: Three coordinates for each node.
        cells: The nodes of each cell, in VTK's order.
        cell_type: VTK's number for the cells.
        values: One row for each node. Vectors and square tensors are filled up to three axes.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    values: np.ndarray


class NodalField:
    """Reads a field at the nodes of Lagrange cells that keep its jumps. All is collective.

    Attributes:
        mesh: The field's mesh.
    """

    _fit: np.ndarray | None  # from a cell's values at quadrature points to those at its nodes

    def __init__(self, field: Field, greatest_degree: int | None = None) -> None:
        self._field, self.mesh = field, _mesh_of(field)
        mesh, cell = self.mesh, self.mesh.topology.cell_name()
        element = field.ufl_element() if isinstance(field, fem.Function) else None
        is_quadrature = element is not None and element.is_quadrature
        own_degree, self._fit = _quadrature_fit(field) if is_quadrature else (_degree(field), None)
        degree = max(own_degree, mesh.geometry.cmaps[0].degree)
        degree = min(degree, greatest_degree or degree) if cell in _CURVED else 1
        self._cell_type = (_CURVED if degree > 1 else _LINEAR)[cell]
        self._owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        self._space = self._expression = None
        if cell == "point":
            self._used, self._nodes = mesh.geometry.dofmaps[0][self._owned, 0], self._owned[:, None]
            self._order = np.zeros(1, dtype=int)
            return
        nodal = basix.ufl.element(
            "Lagrange",
            cell,
            degree,
            lagrange_variant=basix.LagrangeVariant.equispaced,
            discontinuous=element is None or is_quadrature or element.sobolev_space != ufl.H1,
            dtype=mesh.geometry.x.dtype,
        )
        self._space = fem.functionspace(mesh, nodal)
        dofs, points = self._space.dofmap.list[self._owned], nodal.basix_element.points
        self._used, nodes = np.unique(dofs, return_inverse=True)
        self._nodes = nodes.reshape(dofs.shape)
        self._order = np.argsort(cpp.io.perm_vtk(mesh.topology.cell_type, dofs.shape[1]))
        if self._fit is None:
            self._expression = fem.Expression(field, points, comm=mesh.comm)
        else:
            self._fit = _polynomials(mesh.basix_cell(), own_degree, points).T @ self._fit

    def piece(self) -> Piece:
        """The present values and coordinates on this rank's own cells."""
        shape, space = self._field.ufl_shape, self._space
        values = np.zeros((len(self._used), *shape))
        if len(values):
            values[self._nodes] = self._cell_values().reshape(*self._nodes.shape, *shape)
        if shape in ((1,), (2,), (2, 2)):
            values = np.pad(values, [(0, 0), *((0, 3 - size) for size in shape)])
        points = self.mesh.geometry.x if space is None else space.tabulate_dof_coordinates()
        return Piece(
            points[self._used].astype(np.float64),
            self._nodes[:, self._order],
            self._cell_type,
            values.reshape(len(values), np.prod(values.shape[1:], dtype=int)),
        )

    def _cell_values(self) -> np.ndarray:
        if self._expression is not None:
            return self._expression.eval(self.mesh, self._owned)
        field, dofmap = self._field, self._field.function_space.dofmap
        values = field.x.array.reshape(-1, dofmap.bs)[dofmap.list[self._owned]]
        if self._fit is None:
            return values
        values = self._fit @ values.reshape(len(values), self._fit.shape[1], -1)
        if field.ufl_element().is_symmetric:  # Only the lower triangle is stored.
            rows, columns = np.indices(field.ufl_shape)
            far, near = np.maximum(rows, columns), np.minimum(rows, columns)
            return values[..., far * (far + 1) // 2 + near]
        return values


def named_fields(fields: GivenFields) -> dict[str, Field]:
    """The fields by name, with mixed ones split. Parts, and equal names, get numbers."""
    if isinstance(fields, Mapping):
        pairs = [(str(name), field) for name, field in fields.items()]
    else:
        listed = fields if isinstance(fields, Sequence) else [fields]
        pairs = [(getattr(field, "name", "f"), field) for field in listed]
    if not pairs or not all(isinstance(field, ufl.core.expr.Expr) for _, field in pairs):
        raise OptionError(
            "fields must be a Function or a UFL expression, a list of them, or a dictionary of "
            f"them by name, not {fields!r}."
        )
    pairs = [part for pair in pairs for part in _parts(*pair)]
    return dict(zip(distinct([name for name, _ in pairs]), (f for _, f in pairs), strict=True))


def distinct(names: list[str]) -> list[str]:
    """Numbers the names that are alike. Some file systems ignore the letter case."""
    folded = [name.casefold() for name in names]
    if len(set(folded)) == len(names):
        return names
    return distinct(
        [
            f"{name}_{folded[:k].count(folded[k])}" if folded.count(folded[k]) > 1 else name
            for k, name in enumerate(names)
        ]
    )


def check_same_ranks(comm: MPI.Comm, fields: Sequence[NodalField]) -> None:
    """Refuses fields that other ranks hold."""
    if any(comm.Compare(field.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT) for field in fields):
        raise OptionError("The meshes of all fields must have the same communicator.")


def _parts(name: str, field: Field) -> Iterator[tuple[str, Field]]:
    if isinstance(field, fem.Function) and field.ufl_element().is_mixed:
        for k in range(field.function_space.num_sub_spaces):
            yield from _parts(f"{name}_{k}", field.sub(k))
    else:
        yield name, field


def _mesh_of(field: Field) -> Mesh:
    functions = ufl.algorithms.extract_coefficients(field)
    if any(np.iscomplexobj(function.x.array) for function in functions):
        raise OptionError("A field must be real. Give its real and imaginary parts as two fields.")
    if isinstance(field, fem.Function):
        return field.function_space.mesh
    domains = ufl.domain.extract_domains(field)
    if len(domains) != 1 or field.ufl_free_indices or ufl.algorithms.extract_arguments(field):
        raise OptionError(
            f"The expression {field} must lie on one mesh, and have no test function or free "
            "index. Interpolate it into a Function, and give that."
        )
    if any(function.ufl_element().is_quadrature for function in functions):
        raise OptionError(
            f"The expression {field} has values only at quadrature points. Interpolate it into a "
            "Function in the quadrature space, and give that."
        )
    return Mesh(domains[0].ufl_cargo(), domains[0])


def _degree(field: Field) -> int:
    functions = ufl.algorithms.extract_coefficients(field)
    least = 1 if isinstance(field, fem.Function) else 2  # An expression may well be nonlinear.
    return max([least, *(f.ufl_element().embedded_superdegree or 1 for f in functions)])


def _quadrature_fit(field: fem.Function) -> tuple[int, np.ndarray]:
    """The degree that the points determine, and the map from values to the nearest polynomial."""
    element = field.ufl_element()
    points, weights = element.custom_quadrature()
    roots = np.sqrt(np.abs(weights))
    for degree in _FIT_DEGREES:
        basis = _polynomials(element.cell_type, degree, points).T * roots[:, np.newaxis]
        if np.linalg.matrix_rank(basis) == basis.shape[1]:
            break
    return degree, np.linalg.pinv(basis) * roots


def _polynomials(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    kind = basix.PolynomialType.legendre
    return basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(points, float))

"""The force of a flow on a part of its boundary."""

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.form_matrix import CompileOptions
from fe_resum.models.flow.boundaries import exterior_facets, facet_measure
from fe_resum.models.flow.momentum import Momentum


class BoundaryForce:
    """Tests the momentum equation with a function that is one on the facets. Collective.

    That converges faster than the traction's integral (John 2004), which serves only for the
    function's overlap with the neighbouring facets.

    Args:
        momentum: The equation.
        p: The pressure.
        facets: Owned boundary facets.
        compile_options: For `fem.form`.
    """

    def __init__(
        self,
        momentum: Momentum,
        p: fem.Function,
        facets: np.ndarray,
        compile_options: CompileOptions,
    ) -> None:
        u, nu, space = momentum.u, momentum.nu, momentum.u.function_space
        mesh, dimension = space.mesh, len(u)
        self._comm, self._acceleration = mesh.comm, fem.Function(space)
        one = fem.Function(space)
        nodes = fem.locate_dofs_topological(space, dimension - 1, facets)
        one.x.array.reshape(-1, dimension)[nodes] = 1
        one.x.scatter_forward()
        self._marked = one.x.array.reshape(-1, dimension)[:, 0] == 1

        owned = space.dofmap.list[: mesh.topology.index_map(dimension).size_local]
        cells = np.flatnonzero(self._marked[owned].any(axis=1)).astype(np.int32)
        dx = ufl.Measure("dx", mesh, subdomain_id=0, subdomain_data=[(0, cells)])
        ds = facet_measure(mesh, [facets, np.setdiff1d(exterior_facets(mesh), facets)])
        v, normal = ufl.TestFunction(space), ufl.FacetNormal(mesh)
        traction = nu * ufl.grad(u) * normal - p * normal
        # The rest of the stress, written with tangential derivatives only: zero on a fixed wall.
        transposed = nu * (ufl.grad(u).T * normal - ufl.div(u) * normal)
        residual = (
            momentum.form(self._acceleration, dx)
            - p * ufl.div(v) * dx
            + ufl.inner(transposed, v) * ds(0)
            - ufl.inner(traction, v) * ds(1)
        )
        self._form = fem.form(residual, **compile_options)

    def __call__(self, acceleration: np.ndarray, numbering: Numbering) -> np.ndarray:
        """The force, given the entries of the velocity's rate."""
        numbering.write(acceleration, [self._acceleration])
        residual = fem.assemble_vector(self._form).array.reshape(-1, len(self._acceleration))
        return -np.sum(self._comm.allgather(residual[self._marked].sum(axis=0)), axis=0)

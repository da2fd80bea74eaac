"""The constraint `div u = 0` as a matrix, and what it leaves undetermined of the pressure.

In a closed domain, a small imbalance of the boundary's flux, such as the leak at the ends of a
sliding lid, is spread evenly over the domain.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fe_resum.assembly.dofs.numbering import Numbering
from fe_resum.assembly.form_matrix import FormMatrix
from fe_resum.assembly.tolerance import dof_weights
from fe_resum.linalg.null_space import FluxBalance, FreeConstant
from fe_resum.linalg.solver import LinearSolver
from fe_resum.parallel import on_any_rank
from fe_resum.systems.form_system import FormSystem


class Constraint:
    """Arrays hold a rank's entries. All is collective, and `assemble` comes first.

    Args:
        system: The momentum equation.
        numbering: The pressure's.
        permeable: The owned boundary facets on which the normal velocity is free.

    Attributes:
        free: Marks the velocity dofs without boundary data.
        is_open: Marks the pressure dofs on permeable facets.
        divergence: The matrix `B`.
        magnitude: Its absolute values.
        reachable: Marks the pressure dofs that act on a free velocity. A corner cell may hold none.
        constant: The pressure's level, if the domain is closed.
        reachable_constant: The same for the reachable dofs alone.
    """

    def __init__(self, system: FormSystem, numbering: Numbering, permeable: np.ndarray) -> None:
        self._system, self.numbering, self._comm = system, numbering, numbering.comm
        (self.space,) = (space,) = numbering.spaces
        (velocity_space,) = system.layout.numbering.spaces
        self.free = ~system.boundary.fixed
        dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, permeable)
        self.is_open = numbering.marked(0, dofs)
        self._is_closed = not on_any_rank(self._comm, len(permeable) > 0)
        form = ufl.div(ufl.TrialFunction(velocity_space)) * ufl.TestFunction(space) * ufl.dx
        self.divergence_form = FormMatrix(
            form, system.compile_options, numbering, system.layout.numbering
        )
        self.constant: FreeConstant | None = None
        self.reachable_constant: FreeConstant | None = None

    @cached_property
    def laplace_form(self) -> FormMatrix:
        """The pressure's Laplacian."""
        p, q = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        form = ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx
        return FormMatrix(form, self._system.compile_options, self.numbering, self.numbering)

    def assemble(self) -> None:
        """Follows the mesh as it is now."""
        self.divergence = self.divergence_form.matrix()
        self.magnitude = self.divergence.absolute()
        self.reachable = reachable = self.magnitude @ self.free.astype(float) > 0
        self._extension: LinearSolver | None = None
        if on_any_rank(self._comm, not reachable.all()):
            self._neighbours = self.laplace_form.matrix(~reachable, reachable)
            laplace = self.laplace_form.matrix().with_identity_at(reachable)
            self._extension = LinearSolver(laplace, "laplace", self._system.settings, "pressure_")
        if self._is_closed:
            everywhere = np.ones(len(reachable), bool)
            means = dof_weights(self.numbering, self._system.clock.scalariser, 1)
            self._shares = means * reachable / self._comm.allreduce(means @ reachable)
            self.constant = FreeConstant(everywhere, means, self._comm)
            self.reachable_constant = FreeConstant(reachable, self._shares, self._comm)
            self._balance = FluxBalance(self.divergence, everywhere, ~self.free)

    def check_balance(self, velocity: np.ndarray, time: float) -> None:
        """Refuses boundary velocities that do not balance in a closed domain."""
        if self._is_closed:
            self._balance.check(velocity, time)

    def force(self, pressure: np.ndarray) -> np.ndarray:
        """`B^T pressure` on the free velocities, as a new array."""
        return self.divergence.transposed_product(pressure) * self.free

    def removable(self, divergence: np.ndarray) -> np.ndarray:
        """The part of a divergence that free velocities can change, as a new array."""
        divergence = divergence * self.reachable
        if self._is_closed:
            divergence -= self._shares * sum(self._comm.allgather(divergence.sum()))
        return divergence

    def completed(self, pressure: np.ndarray) -> np.ndarray:
        """A new pressure with the same force: smoothest where unreachable, and of mean zero."""
        pressure = pressure * self.reachable
        if self._extension is not None:
            pressure -= self._extension.solve(self._neighbours @ pressure)
        if self.constant is not None:
            self.constant.centre(pressure)
        return pressure

    def reduced(self, pressure: np.ndarray) -> np.ndarray:
        """The reverse of `completed`: zero where unreachable, and of mean zero elsewhere."""
        pressure = pressure * self.reachable
        if self.reachable_constant is not None:
            self.reachable_constant.centre(pressure)
        return pressure

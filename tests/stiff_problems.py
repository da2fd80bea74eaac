"""Stiff problems with an independent answer."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.integrate
import ufl
from dolfinx import fem, mesh
from ufl import dx

import fe_resum as fr


class Line:
    """P1 fields on an interval."""

    def __init__(self, cells, fields=1, length=1.0, comm=MPI.COMM_SELF):
        self.mesh = mesh.create_interval(comm, cells, [0.0, length])
        element = basix.ufl.element("Lagrange", "interval", 1)
        element = element if fields == 1 else basix.ufl.mixed_element([element] * fields)
        self.space = fem.functionspace(self.mesh, element)
        self.u, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.t, self.x = fem.Constant(self.mesh, 0.0), ufl.SpatialCoordinate(self.mesh)[0]
        self.diffusion = ufl.inner(self.u.dx(0), self.v.dx(0))

    def fixed(self, value, place):
        dofs = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0], place))
        return fr.dirichletbc(value, dofs, self.space)

    def integral(self, integrand):
        form = integrand if isinstance(integrand, ufl.Form) else integrand * dx
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    def distance(self, expression):
        """The relative L2 error."""
        gap = self.u - expression
        return np.sqrt(self.integral(ufl.inner(gap, gap)) / self.integral(self.u**2))


def ode_run(rates, start, times, **options):
    """An ODE system as uniform fields: its values at the times, Radau's, and the stats."""
    line = Line(1, len(start))
    for field, value in zip(line.u.split(), start, strict=True):
        field.interpolate(lambda x, value=value: value + 0 * x[0])
    form = ufl.inner(fr.Dt(line.u) - ufl.as_vector(rates(line.t, line.u)), line.v) * dx(degree=2)
    stepper = fr.Stepper(form, line.u, line.t, **options)
    places = [line.space.sub(i).dofmap.list[0, 0] for i in range(len(start))]
    found = np.array([line.u.x.array[places] for _ in stepper.sample(times)])
    truth = scipy.integrate.solve_ivp(
        lambda t, y: [float(rate) for rate in rates(t, y)],
        (0, times[-1]),
        start,
        "Radau",
        t_eval=times,
        rtol=1e-10,
        atol=1e-20,
    )
    return found, truth.y.T, stepper.stats

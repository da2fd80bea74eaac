"""Navier-Stokes flow through an L-shaped bend, driven by a pressure sin(3t) (Tayeh 2022, 3.4.7).

mpirun -n 4 python demos/lshape_ns.py

Any 2D or 3D mesh will do that has the boundaries "inlet", "outlet" and "walls".
"""

import common
import numpy as np
from dolfinx import fem
from ufl import dx, inner, sin

import fe_resum as fr

parser = common.Parser(__doc__, end=2.0, flow=True, mesh="lshape.msh")
parser.add_argument("--nu", type=common.positive, default=0.01, help="viscosity")
parser.add_argument("--projection", choices=["chorin", "darcy"], default="chorin", help="method")
options = parser.parse_args()

data = fr.read_mesh(options.mesh, common.COMM, refine=options.refine)
domain, dimension = data.mesh, data.mesh.topology.dim

# Taylor-Hood elements. The fluid starts at rest.
V = fem.functionspace(domain, ("Lagrange", 2, (dimension,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
t = fem.Constant(domain, 0.0)

walls = fem.locate_dofs_topological(V, dimension - 1, data.facets("walls"))
flow = fr.NavierStokes(
    u,
    p,
    t,
    nu=options.nu,
    bcs=[fem.dirichletbc(np.zeros(dimension), walls, V)],
    open_boundaries=[(data.facets("inlet"), sin(3 * t)), (data.facets("outlet"), 0.0)],
    projection=options.projection,
    **common.stepper_options(options),
)

# An fr.Output runs the stepper, and writes the fields for ParaView and checkpoints on the way.
output = common.output(options, flow, [u, p])
output.solve(common.times(options), progress=True)

energy = common.integral(inner(u, u) / 2 * dx)
common.summarise(options, output.folder, flow.stats, t, {"kinetic energy": energy})
common.picture(options, output.folder, {"speed": u, "pressure": p}, show_mesh=True)
